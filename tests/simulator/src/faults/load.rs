//! So many slow requests that each turn of the primary's loop is long. Its other work must keep pace.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use fastrand::Rng;

use super::Fault;
use crate::checks::Breach;
use crate::client::{Client, Info, number, request};
use crate::kernel::{clock, sleep, world};
use crate::report::{self, note};
use crate::run::{plan, state};
use crate::site::{self, Node};

const CLIENT_COUNT: usize = 24;
/// In each, every client sends a write and a slow command.
const ROUNDS: usize = 16;
/// It stands for a script or a large read, which take no time on a virtual clock.
const SLOW_COMMAND: &str = "DEBUG SLEEP 0.005";
/// Requests come as fast as they are served, so a turn takes about a round and the loop is never idle.
const REQUEST_PERIOD: Duration = Duration::from_millis(5);
/// So small that the clients' buffers cost a full cache few keys.
const VALUE_BYTES: usize = 2000;
/// A replica's lag may grow by the writes of this many rounds.
const MAX_LAG_ROUNDS: usize = 3;
/// Four turns. A save of a few megabytes needs one to walk the keys, and one to hear that it is done.
const SAVE_TIME: Duration = Duration::from_millis(500);

pub fn crowd(rng: &mut Rng) {
    let Some(primary) = site::named_primary() else { return };
    // Several at once would make a turn as long as a failure.
    if state(|state| std::mem::replace(&mut state.has_crowd, true)) {
        return;
    }
    note(format!("{CLIENT_COUNT} clients keep {} busy", primary.name()));
    let _unless_cut_off = observe(primary, rng.bool());
    while state(|state| state.has_crowd) {
        sleep(Duration::from_millis(100));
    }
}

fn observe(primary: Node, saves: bool) -> Option<()> {
    let first_lags = primary.info("replication").map(|report| lags(primary, &report));
    let clients: Vec<_> = (0..CLIENT_COUNT).map_while(|_| primary.connect()).collect();
    let work = move || {
        let _unless_cut_off = keep_busy(clients);
        state(|state| state.has_crowd = false);
    };
    platform::thread::spawn("crowd", work).expect("starting a crowd");

    let mut observer = primary.connect()?;
    let started = clock::now();
    let own_save = if saves { begin_save(&mut observer) } else { None };
    sleep(SAVE_TIME);
    let report = observer.info("persistence replication").ok()?;
    // An operator may have begun another since. So may a replica, once this one was done.
    let has_gone_on = report::was_logged("Starting BGSAVE for SYNC", started);
    if own_save == Some(number(&report, "rdb_saves")) && !has_gone_on {
        check_save(primary, &report);
    }
    // An AOF holds the stream back for a turn or two, whose length is not known here.
    if number(&report, "aof_enabled") == 0 {
        check_lags(&first_lags?, &lags(primary, &report));
    }
    Some(())
}

/// Returns the server's count of saves while this one runs.
fn begin_save(observer: &mut Client) -> Option<u64> {
    observer.send(&[request("BGSAVE"), request("INFO persistence")]).ok()?;
    let has_begun = observer.reply().ok()?.as_error().is_none();
    let report = observer.reply().ok()?;
    let count = report.as_str()?.lines().find_map(|line| line.strip_prefix("rdb_saves:"))?;
    count.parse().ok().filter(|_| has_begun)
}

fn keep_busy(mut clients: Vec<Client>) -> io::Result<()> {
    let work = [request(&format!("SET crowd {}", "c".repeat(VALUE_BYTES))), request(SLOW_COMMAND)];
    for round in 0..ROUNDS {
        for client in &mut clients {
            client.send(&work)?;
            if round > 0 {
                sleep(REQUEST_PERIOD);
            }
        }
    }
    for client in &mut clients {
        (0..ROUNDS * work.len()).try_for_each(|_| client.reply().map(drop))?;
    }
    Ok(())
}

/// How many bytes each replica that is near, and in step, is behind the primary's report.
fn lags(primary: Node, report: &Info) -> BTreeMap<Node, u64> {
    let is_far = |server: Node| world(|world| world.hosts[server.0].is_far());
    let lag = |replica: Node| {
        let info = replica.info("replication")?;
        let follows = info.get("master_link_status")? == "up"
            && info.get("master_replid") == report.get("master_replid");
        // In a quorum, a replica holds writes for a round trip or two before it applies them.
        let held = |it: &Info| number(it, "master_repl_offset").max(number(it, "quorum_offset"));
        let offsets = [report, &info].map(held);
        follows.then(|| (replica, offsets[0].saturating_sub(offsets[1])))
    };
    let near = site::servers().into_iter().filter(|&it| !is_far(it) && !is_far(primary));
    near.filter(|&it| it != primary).filter_map(lag).collect()
}

fn check_lags(before: &BTreeMap<Node, u64>, after: &BTreeMap<Node, u64>) {
    let allowed_bytes = (MAX_LAG_ROUNDS * CLIENT_COUNT * VALUE_BYTES) as u64;
    for (replica, &lag) in after {
        let has_grown = before.get(replica).is_some_and(|first| lag > first + allowed_bytes);
        if has_grown && state(|state| state.storm.is_calm()) {
            let name = replica.name();
            report::fail(Breach::Starvation, format_args!("{name} has fallen {lag} bytes behind"));
        }
    }
}

fn check_save(primary: Node, info: &Info) {
    let is_slowed = plan().settings.iter().any(|line| line.starts_with("rdb-key-save-delay"));
    // A snapshot for a replica may have followed this one, and goes at its reader's pace.
    let is_alone = state(|state| state.storm.is_calm() && !state.storm.has(&[Fault::FalseReplica]));
    let done = number(info, "current_save_keys_processed");
    let total = number(info, "current_save_keys_total");
    if is_alone && !is_slowed && number(info, "rdb_bgsave_in_progress") == 1 && done < total {
        let name = primary.name();
        report::fail(Breach::Starvation, format_args!("{name} has saved {done} of {total} keys"));
    }
}
