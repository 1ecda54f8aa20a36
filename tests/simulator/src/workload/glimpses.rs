//! Clients that learn of another connection's write without reading it.

use std::io;
use std::time::Duration;

use resp_codec::Frame;

use super::Session;
use crate::checks::{Fact, JOBS, Manner};
use crate::client::{Client, is_primary, request};
use crate::kernel::sleep;
use crate::run::state;
use crate::site::SERVER_PORT;

/// One connection adds a job, and a second looks for signs of it meanwhile.
pub fn glimpse(session: &mut Session) -> io::Result<()> {
    let value = state(|state| state.ledger.new_value(Manner::Plain));
    let flag = format!("flag:{value}");
    let mut onlooker = session.server.connect().ok_or(io::ErrorKind::NotConnected)?;
    onlooker.call(&format!("WATCH {flag}"))?;
    let lines =
        ["MULTI", &format!("RPUSH {JOBS} {value}"), &format!("SET {flag} 1 PX 500"), "EXEC"];
    session.client.send(&lines.map(request))?;
    sleep(Duration::from_millis(1));
    let has_seen = match session.rng.bool() {
        true => is_watch_broken(&mut onlooker)?,
        false => is_exported(&mut onlooker, &flag),
    };
    if has_seen {
        session.witness(Fact::Queued(value.clone()));
    }
    for _ in lines {
        session.reply()?;
    }
    session.witness(Fact::Queued(value));
    Ok(())
}

/// On a replica, a full sync may have broken it.
fn is_watch_broken(onlooker: &mut Client) -> io::Result<bool> {
    onlooker.send(&["MULTI", "EXEC", "ROLE"].map(request))?;
    onlooker.reply()?;
    let outcome = onlooker.reply()?;
    let is_aborted = outcome.as_array().is_none() && outcome.as_error().is_none();
    Ok(is_aborted && is_primary(&onlooker.reply()?))
}

/// What `MIGRATE` has handed to another server has been shown, whatever the reply.
fn is_exported(onlooker: &mut Client, key: &str) -> bool {
    let Some(archive) = state(|state| state.archive) else { return false };
    let line = format!("MIGRATE {} {SERVER_PORT} {key} 0 50 COPY", archive.address().ip());
    if onlooker.send(&[request(&line)]).is_err() {
        return false;
    }
    sleep(Duration::from_millis(20));
    archive.ask(&format!("EXISTS {key}")) == Some(Frame::Integer(1))
}
