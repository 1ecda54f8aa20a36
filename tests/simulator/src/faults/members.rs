//! What operators and their tools do to the members of a group, and to their votes.

use std::io;
use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use persistence::check::{Repair, check_aof};
use resp_codec::Frame;

use super::restarts::{Ending, any_ending, begin, claim, cycle, end, lose_disk};
use super::{Fault, any_server, hamper, linger, listing, record};
use crate::checks::{Breach, Limit};
use crate::kernel::{clock, sleep, world};
use crate::plan::pick;
use crate::report::{self, note};
use crate::run::{plan, state};
use crate::site::{self, DATA, GROUP, Node};

/// An update that has waited this long for one step is given up.
const STEP_TIME: Duration = Duration::from_secs(15);

/// Each server in turn gives way to a blank one at a new address, as pods do. The next step waits
/// only for `PONG`, which says too little without the quorum.
pub fn roll(rng: &mut Rng) {
    if plan().has_group_line() {
        return listing::roll(rng);
    }
    if !plan().has_quorum() || state(|state| std::mem::replace(&mut state.storm.is_rolling, true)) {
        return;
    }
    let starts_first = rng.bool();
    let count_before = count_voters();
    let mut servers = site::servers();
    rng.shuffle(&mut servers);
    let is_done = servers.iter().all(|&old| replace_with_care(old, starts_first, rng));
    if !is_alone(Fault::RollingUpdate) {
        return;
    }
    if !is_done {
        report::fail(Breach::NoPrimary, "a rolling update is stuck, with no other fault");
    }
    let keeps_size = servers.len() % 2 == 1 || plan().voters != 0;
    let is_as_before = || count_voters() == count_before || !is_alone(Fault::RollingUpdate);
    if keeps_size && plan().voters <= servers.len() && !wait_until(is_as_before) {
        report::fail(Breach::Membership, "a rolling update has changed the number of voters");
    }
}

/// One more server starts, on a copy of another's folder.
pub fn add_clone(rng: &mut Rng) {
    let source = any_server(rng);
    let files = source.read_data();
    linger(rng);
    if site::servers().len() > plan().server_count + usize::from(plan().has_reader) {
        return;
    }
    let clone = match plan().has_group_line() {
        true => listing::add_reader(),
        false => Node::add_server(Some(site::named_primary().unwrap_or(source))),
    };
    note(format!("{} starts on a copy of the folder of {}", clone.name(), source.name()));
    clone.write_data(&files);
    lose_disk(clone);
    record(|storm| {
        storm.newcomers.insert(clone);
        storm.disturbed.insert(clone);
    });
    clone.start();
}

/// A byte of the AOF goes bad, and the operator has `--check-aof --fix` cut the file there.
pub fn repair_aof(rng: &mut Rng) {
    let place = rng.f64().sqrt();
    cycle(any_server(rng), any_ending(rng), rng, |node| {
        let mut files = node.read_data();
        let is_increment = |path: &Path| {
            path.starts_with("appendonlydir") && path.to_string_lossy().ends_with(".incr.aof")
        };
        let increments = files.iter_mut().filter(|(path, _)| is_increment(path));
        let Some((_, bytes)) = increments.last() else { return };
        let from = (bytes.len() as f64 * place) as usize;
        let Some(at) = bytes[from..].windows(3).position(|it| it == b"\r\n*") else { return };
        bytes[from + at + 2] = b'?';
        note(format!("{} has its AOF cut at {}", node.name(), from + at + 2));
        node.write_data(&files);
        let fix = || {
            let manifest = Path::new(DATA).join("appendonlydir/appendonly.aof.manifest");
            let _shows_at_the_start =
                check_aof(&manifest, Repair::Fix, &mut &b"y\n"[..], &mut io::sink());
        };
        let tool = world(|world| {
            world.hosts[node.0].has_power = true;
            world.start_process(node.0, "check-aof", fix)
        });
        wait_until(|| !world(|world| world.processes[tool].is_alive()));
        lose_disk(node);
        // Unless the tool was kept from its work, the file says that it has been cut.
        record(|storm| _ = storm.borrowed_votes.remove(&node));
    });
}

/// A Sentinel that is behind, or confused, asks one server for its vote.
pub fn ask_for_grant(rng: &mut Rng) {
    let node = pick(rng, &site::servers());
    let Some(id) = node.info("replication").and_then(|mut info| info.remove("quorum_id")) else {
        return;
    };
    note(format!("{} is asked for a grant", node.name()));
    let reply = node.ask(&format!("QUORUM GRANT {} {id}", rng.u8(2..40)));
    if reply.is_some_and(|reply| reply.as_error().is_some()) {
        return;
    }
    if is_alone(Fault::StrayGrant) {
        report::fail(
            Breach::Conduct,
            format_args!("{} voted against a healthy primary", node.name()),
        );
    }
    hamper(node);
}

/// It takes longer than `quorum-timeout`, and not so long that the Sentinels mind.
pub fn run_slow_command(_: &mut Rng) {
    let is_unnoticed = plan().down_after >= Duration::from_secs(3);
    let Some(primary) = site::named_primary().filter(|_| is_unnoticed) else { return };
    if state(|state| std::mem::replace(&mut state.storm.has_slow_command, true)) {
        return;
    }
    note(format!("{} runs a slow command", primary.name()));
    primary.ask("DEBUG SLEEP 2.2");
    if !is_alone(Fault::SlowCommand) {
        hamper(primary);
    }
}

/// Returns whether the update may go on.
fn replace_with_care(old: Node, starts_first: bool, rng: &mut Rng) -> bool {
    if !claim(old) {
        return false;
    }
    let began_at = clock::now();
    let add = || {
        let new = Node::add_server(Some(site::named_primary().unwrap_or(old)));
        note(format!("{} starts, to replace {}", new.name(), old.name()));
        record(|storm| _ = storm.newcomers.insert(new));
        new.start();
        await_pong(new)
    };
    if (starts_first && !add()) || !hand_over_from(old, rng) {
        old.record(|record| record.is_claimed = false);
        return false;
    }
    let before = state(|state| state.storm.clone());
    end(old, pick(rng, &[Ending::Stop, Ending::Kill]));
    if site::named_primary() == Some(old) {
        begin(old);
        return false;
    }
    old.record(|record| record.is_member = false);
    // This step loses nothing, though an earlier fault may have.
    record(|storm| {
        let sets =
            [(&mut storm.lost_recent, before.lost_recent), (&mut storm.lost_old, before.lost_old)];
        for (lost, lost_before) in sets {
            if !lost_before.contains(&old) {
                lost.remove(&old);
            }
        }
    });
    let is_ready = starts_first || add();
    // The primary changed as the successor started, and the manual says that it then takes no vote.
    if report::was_logged("follows a replica, so it gets no vote", began_at) {
        report::count_limit(Limit::ChainedNewcomer);
        record(|storm| {
            storm.lost_recent.insert(old);
            storm.lost_old.insert(old);
        });
    }
    is_ready
}

fn hand_over_from(old: Node, rng: &mut Rng) -> bool {
    wait_until(|| {
        let is_named = site::sentinels().into_iter().any(|it| site::named_by(it) == Some(old));
        if site::named_primary() == Some(old) {
            record(|storm| storm.role_changes_asked += 1);
            pick(rng, &site::sentinels()).ask(&format!("SENTINEL FAILOVER {GROUP} COORDINATED"));
            sleep(Duration::from_millis(500));
        }
        !is_named
    })
}

/// Returns whether it came in time.
pub(super) fn await_pong(server: Node) -> bool {
    wait_until(|| server.ask("PING").as_ref().and_then(Frame::as_str) == Some("PONG"))
}

fn count_voters() -> Option<usize> {
    Some(site::named_primary()?.info("replication")?.get("quorum_voters")?.split(',').count())
}

/// Whether the storm has had no other kind of fault so far.
pub(super) fn is_alone(fault: Fault) -> bool {
    state(|state| state.storm.faults.iter().all(|&other| other == fault))
}

fn wait_until(mut holds: impl FnMut() -> bool) -> bool {
    let deadline = clock::now() + STEP_TIME;
    while clock::now() < deadline {
        if holds() {
            return true;
        }
        sleep(Duration::from_millis(50));
    }
    false
}
