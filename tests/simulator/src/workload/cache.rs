//! A client that keeps a cache at its limit.

use std::io;

use super::Session;
use crate::checks::Breach;
use crate::client::{number, request};
use crate::report;
use crate::site::MAXMEMORY_BYTES;

const VALUE_BYTES: usize = 16_000;
const KEYS_PER_STEP: usize = 2;
/// Enough to fill the memory at once, since the server needs the other half itself.
const FIRST_KEYS: usize = MAXMEMORY_BYTES as usize / 2 / VALUE_BYTES;
/// The backlog and the clients' buffers count too, and may grow.
const SPARE_KEYS: usize = 25;

/// Eviction must make room for each key, and for no more than that.
pub fn fill(session: &mut Session) -> io::Result<()> {
    if session.memory.is_none() {
        session.call(request("SELECT 1"))?;
    }
    let is_new = session.call(request("DBSIZE"))?.as_integer() == Some(0);
    let count = if is_new { FIRST_KEYS } else { KEYS_PER_STEP };
    for _ in 0..count {
        let key = format!("cached:{}", session.rng.u32(..));
        let value = "v".repeat(VALUE_BYTES);
        session.call(["SET", &key, &value, "EX", "86400"].map(str::to_owned).into())?;
    }
    let keys = session.call(request("DBSIZE"))?.as_integer().expect("a count") as usize;
    let info = session.client.info("memory replication")?;
    if info.get("role").is_none_or(|role| role != "master") {
        return Err(io::Error::other("it is no longer the primary"));
    }
    let name = session.server.name();
    let most_keys = *session.memory.insert(session.memory.unwrap_or(0).max(keys));
    if keys + SPARE_KEYS < most_keys {
        report::fail(Breach::Eviction, format_args!("{name} fell from {most_keys} keys to {keys}"));
    }
    let counted = number(&info, "used_memory") - number(&info, "mem_not_counted_for_evict");
    if counted > MAXMEMORY_BYTES * 5 / 4 {
        report::fail(Breach::Memory, format_args!("{name} has {counted} bytes of data"));
    }
    Ok(())
}
