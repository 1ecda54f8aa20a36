//! Tools and other groups that share the network.

use std::time::Duration;

use fastrand::Rng;

use super::{any_server, linger, span};
use crate::client::{request, strings};
use crate::kernel::{clock, sleep};
use crate::plan::pick;
use crate::report::note;
use crate::site::{self, DATA, GROUP, Node, SERVER_PORT};

const HELLO_CHANNEL: &str = "__sentinel__:hello";
/// As large as a cached value, so that it costs a full cache one key.
const BURST_VALUE_BYTES: usize = 16_000;

/// A tool that copies from another group of the same name passes on what is published there.
pub fn relay_hellos(rng: &mut Rng) {
    let server = Node::add_outsider("save \"\"");
    let sentinel = Node::add_outsider("");
    let ip = server.address().ip();
    let epoch = pick(rng, &[0, 1, 50]);
    sentinel.record(|record| record.is_sentinel = true);
    sentinel.write_config(&format!(
        "dir {DATA}
sentinel monitor {GROUP} {ip} {SERVER_PORT} 1
sentinel config-epoch {GROUP} {epoch}
sentinel current-epoch {epoch}
"
    ));
    server.start();
    sentinel.start();
    sleep(Duration::from_millis(100));
    let target = any_server(rng);
    note(format!("the hellos of another group, at epoch {epoch}, go to {}", target.name()));
    let end = clock::now() + Duration::from_secs(2) + span(rng, 6);
    while clock::now() < end {
        if relay_one(server, target).is_none() {
            sleep(Duration::from_millis(200));
        }
    }
    linger(rng);
    sentinel.kill();
    server.kill();
}

fn relay_one(source: Node, target: Node) -> Option<()> {
    let mut listener = source.connect()?;
    listener.call(&format!("SUBSCRIBE {HELLO_CHANNEL}")).ok()?;
    let hello = strings(&listener.next_frame().ok()?).pop()?;
    target.ask(&format!("PUBLISH {HELLO_CHANNEL} {hello}")).map(drop)
}

/// A tool asks to sync, from scratch or from a history that never was, and then reads nothing.
pub fn pose_as_replica(rng: &mut Rng) {
    let server = any_server(rng);
    let Some(mut client) = server.connect() else { return };
    let capabilities = pick(rng, &["capa eof", "capa eof capa regent-guard", "capa regent-guard"]);
    let made_up = format!("{} {}", "a".repeat(40), rng.u64(1..1 << 40));
    let position = pick(rng, &["? -1", &made_up]);
    note(format!("a tool with {capabilities} asks {} for PSYNC {position}", server.name()));
    let requests = [format!("REPLCONF {capabilities}"), format!("PSYNC {position}")];
    if requests.iter().all(|line| client.send(&[request(line)]).is_ok()) {
        sleep(span(rng, 6));
        linger(rng);
    }
}

/// A batch job overwrites one key as fast as it is answered. The data does not grow.
pub fn write_in_burst(rng: &mut Rng) {
    let Some(primary) = site::named_primary() else { return };
    let Some(mut client) = primary.connect() else { return };
    let count = rng.usize(20..150);
    note(format!("one key of {} is overwritten {count} times", primary.name()));
    let line = format!("SET burst {}", "b".repeat(BURST_VALUE_BYTES));
    for _ in 0..count {
        if client.call(&line).is_err() {
            return;
        }
    }
}
