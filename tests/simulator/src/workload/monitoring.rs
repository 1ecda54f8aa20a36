//! A client that reads the servers' figures, as an exporter of metrics does.

use std::io;
use std::time::Duration;

use super::Session;
use crate::checks::Breach;
use crate::client::number;
use crate::kernel::sleep;
use crate::plan::pick;
use crate::report;
use crate::site::{self, Node};

/// A disk with a little room may let a replica catch up once or twice before it fails for good.
const LOOKS: usize = 4;
const PAUSE: Duration = Duration::from_millis(300);

/// A replica that cannot write its AOF must not go on queueing its primary's stream.
pub fn watch_queues(session: &mut Session) -> io::Result<()> {
    let server = pick(&mut session.rng, &site::servers());
    let mut queued_bytes = 0;
    for _ in 0..LOOKS {
        match unwritable_bytes(server) {
            Some(bytes) if bytes > queued_bytes => queued_bytes = bytes,
            _ => return Ok(()),
        }
        sleep(PAUSE);
    }
    let name = server.name();
    report::fail(Breach::Memory, format_args!("{name} queues ever more for an AOF that fails"))
}

fn unwritable_bytes(server: Node) -> Option<u64> {
    let info = server.info("persistence replication")?;
    let is_stuck = info.get("aof_last_write_status")? == "err" && info.get("role")? == "slave";
    is_stuck.then(|| number(&info, "aof_buffer_length"))
}
