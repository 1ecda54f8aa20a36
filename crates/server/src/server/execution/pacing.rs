//! Keeping replication in step with the clients.
//!
//! A turn gives every client a share, so it has no fixed length: fifty writers make megabytes in
//! one, and fifty slow commands make it last. With one share for each turn, a replica would fall
//! behind until it was dropped. So between clients, replication gets as much time as they have
//! taken, for as long as it has something to do. It never waits for a socket.

use ::replication::Offset;
use session::ClientId;

use crate::replication;
use crate::server::{Server, roles};

/// Its times count only the work of the loop, and not its waits.
#[derive(Default)]
pub(super) struct Pace {
    /// What the clock is ahead of that count.
    idle_ns: u64,
    /// When replication last had its time, and where the stream was then.
    settled_ns: u64,
    settled_offset: Offset,
}

/// The fastest writers make less in this time than a socket's buffer holds.
const PERIOD_NS: u64 = 1_000_000;
/// After a long script, clients must not wait as long again: a Sentinel's ping is among them.
const MAX_SHARE_NS: u64 = 100_000_000;

pub(super) fn begin_turn(server: &mut Server) {
    // The turn within a long script is part of another.
    if server.scripts.is_running() {
        return;
    }
    let worked_ns = server.metrics.stats.totals.turn_ns;
    let pace = &mut server.scheduler.pace;
    pace.idle_ns = server.process.clock.elapsed_ns().saturating_sub(worked_ns);
    if !server.replication.has_links() || pace.settled_ns > worked_ns {
        pace.settled_ns = worked_ns;
        pace.settled_offset = server.replication.offset();
    }
}

/// Follows each client's share. `serve` gives one to another.
#[inline]
pub(super) fn keep_up(server: &mut Server, serve: impl FnMut(&mut Server, ClientId)) {
    let owed_ns = worked_ns(server).saturating_sub(server.scheduler.pace.settled_ns);
    if owed_ns >= PERIOD_NS && server.replication.has_links() && !server.scripts.is_running() {
        settle(server, owed_ns.min(MAX_SHARE_NS), serve);
    }
}

#[inline(never)]
fn settle(server: &mut Server, share_ns: u64, mut serve: impl FnMut(&mut Server, ClientId)) {
    let end_ns = worked_ns(server) + share_ns;
    let new_bytes = server.replication.offset().since(server.scheduler.pace.settled_offset);
    // Sending to many replicas takes longer than the writes did, and must keep up all the same.
    let mut sends_left = new_bytes.div_ceil(replication::STEP_BYTES as u64);
    loop {
        let has_time = worked_ns(server) < end_ns;
        if !has_time && sends_left == 0 {
            break;
        }
        let moved_before = moved(server);
        if has_time {
            take_in(server, &mut serve);
        }
        send_out(server);
        sends_left = sends_left.saturating_sub(1);
        server.process.clock.advance();
        if moved(server) == moved_before {
            break;
        }
    }
    server.scheduler.pace.settled_ns = worked_ns(server);
    server.scheduler.pace.settled_offset = server.replication.offset();
}

fn take_in(server: &mut Server, serve: &mut impl FnMut(&mut Server, ClientId)) {
    match replication::ready_stream(&mut server.replication()) {
        Some(link) => serve(server, link),
        None => replication::receive_snapshot(&mut server.replication()),
    }
}

fn send_out(server: &mut Server) {
    replication::flush_feeds(&mut server.replication());
    roles::carry_out(server);
    replication::send_snapshots(&mut server.replication());
    roles::carry_out(server);
    replication::send_streams(&mut server.replication());
}

/// Changes with every step that gets somewhere.
fn moved(server: &Server) -> (u64, u64, Offset) {
    let totals = &server.metrics.stats.totals;
    (totals.replication_input_bytes, totals.replication_output_bytes, server.replication.offset())
}

#[inline]
fn worked_ns(server: &Server) -> u64 {
    server.process.clock.elapsed_ns() - server.scheduler.pace.idle_ns
}
