//! Where a `group` line meets the rest of the server.

use config::Loaded;
use platform::hash;

use super::{Server, execution, guest, roles};
use crate::group::{self, GroupDriver};
use crate::relay::{self, Relay};

/// Each process draws the upper 21 of a client ID's 53 bits, which are all that a double holds exactly.
const ID_PREFIXES: u64 = (1 << 21) - 2;
const ID_PREFIX_SHIFT: u32 = 32;

/// It does nothing without the line.
pub(super) fn start(server: &mut Server, loaded: &Loaded) -> Result<(), String> {
    server.group = GroupDriver::new(loaded, &mut server.process)?;
    if server.group.is_none() {
        return Ok(());
    }
    server.relay = Some(Box::new(Relay::new(server.process.event_loop.handle().waker())));
    let prefix = 1 + platform::random_u64() % ID_PREFIXES;
    server.sessions.clients.skip_numbers_to(prefix << ID_PREFIX_SHIFT);
    adopt_hash_key(server);
    tag_cursors(server);
    Ok(())
}

pub(super) fn poll_group(server: &mut Server) {
    let Some(launch) = server.group().map(|mut ctx| group::poll(&mut ctx)) else { return };
    adopt_hash_key(server);
    roles::carry_out(server);
    if let Some(launch) = launch {
        guest::spawn(server, launch);
    }
}

/// Does the work of `primary-port`.
pub(super) fn carry(server: &mut Server) {
    let accepted = server.listeners.take_for_primary();
    let Some(mut ctx) = server.relay() else { return };
    accepted.into_iter().for_each(|socket| relay::accept(&mut ctx, socket));
    execution::with_read_buffer(server, |server, buffer| {
        if let Some(mut ctx) = server.relay() {
            relay::carry(&mut ctx, buffer);
        }
    });
}

/// Puts keys in the same order as the other members do. A server that has joined with data must wait
/// for its next start.
fn adopt_hash_key(server: &mut Server) {
    let key = server.group.as_ref().and_then(|group| group.hash_key());
    if let Some(key) = key.filter(|&key| key != hash::key())
        && server.process.config.hash_seed.is_none()
        && server.store.keyspace.is_empty()
        && !server.persistence.is_loading_in_any_way()
        && server.persistence.unlogged().is_empty()
    {
        hash::set_key(key);
        tag_cursors(server);
    }
}

fn tag_cursors(server: &mut Server) {
    server.store.settings.cursor_tag = 1 + (hash::of(b"cursor") % u64::from(u8::MAX)) as u8;
}
