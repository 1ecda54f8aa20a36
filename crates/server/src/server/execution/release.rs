//! What a request depends on, so that nothing shows a write before it is safe.
//!
//! With a quorum, everything that shows the data waits for a round trip. The AOF holds back only
//! what may show a write that it lacks, so that other reads are answered while the disk stalls.

use commands::{Args, Effect, Error, FixedKeys, Flags, Recorded, Result};
use keyspace::Key;

use super::Request;
use crate::front::Front;
use crate::front::client::{ClientId, Kind};
use crate::front::pause::{Purpose, Scope};
use crate::server::Server;
use crate::table::Row;

/// How far an export has got, in the turn in which its data has become safe.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Export {
    #[default]
    None,
    /// This client's next request may run.
    Cleared(ClientId),
    /// The next one begins in a later turn, so that the writers who were paused get a share.
    Done,
}

pub(super) const UNCONFIRMED_EXPORT: Error = Error::new(
    "ERR With durability quorum, MIGRATE can't run in a script, or after a write in a \
     transaction. Send it as a request of its own.",
);

/// Adds a command that is about to run to what its unit's reply depends on.
#[inline]
pub(super) fn note_dependence(server: &mut Server, row: &Row, request: &Request<'_>) {
    if !row.spec.shows_data(request.args) {
        return;
    }
    let gate = &mut server.front.clients.gate;
    let disk_round = gate.disk_round;
    let unit = gate.depend();
    let Some(round) = disk_round else { return };
    let unlogged = server.persistence.unlogged();
    if row.has(Flags::WRITE) {
        unit.has_written = true;
        gate.is_disk_round_used = true;
        if !visit_keys(row, request, |key| unlogged.add(key, round)) {
            unlogged.add_everything(round);
        }
    } else if !unlogged.is_empty() {
        let mut seen = unlogged.round_of_everything();
        // A script depends on its library, and on whatever its commands do.
        let is_narrow = row.has(Flags::NO_MANDATORY_KEYS)
            || !row.spec.reads_unnamed_keys()
                && visit_keys(row, request, |key| seen = seen.max(unlogged.round_of(key)));
        if !is_narrow {
            seen = unlogged.last_round();
        }
        unit.seen_disk_round = unit.seen_disk_round.max(seen);
    }
}

/// Takes note of the keys that the server has changed by itself, as in an eviction.
pub(super) fn note_own_writes(server: &mut Server, recorded: &Recorded) {
    let gate = &mut server.front.clients.gate;
    let Some(round) = gate.disk_round else { return };
    for (_, _, key) in recorded.iter().filter(|&(effect, ..)| effect == Effect::Changed) {
        server.persistence.unlogged().add(Key::new(key), round);
        gate.is_disk_round_used = true;
    }
}

/// Checks a queued command against what its transaction has done so far.
#[inline]
pub(super) fn admit_within_unit(server: &Server, id: ClientId, row: &Row) -> Result {
    let clients = &server.front.clients;
    if clients.gate.round.is_none() || clients[id].is_replayed() || !row.has(Flags::WRITE) {
        return Ok(());
    }
    if row.has(Flags::EXPORTS) && (server.outbox.has_sent_early || !server.outbox.is_empty()) {
        return Err(UNCONFIRMED_EXPORT);
    }
    // After a `REPLICAOF`, a write would be in no stream.
    if server.replication.is_replica() {
        return Err(Error::new("READONLY You can't write against a read only replica."));
    }
    Ok(())
}

/// Whether a request that hands data to another server may run. If not, it is offered again.
///
/// What it sends cannot be held like a reply. So writes pause until all earlier ones are safe, and
/// then it runs first.
#[cold]
pub(super) fn admit_export(server: &mut Server, id: ClientId) -> bool {
    let Front { clients, pauses, .. } = &mut server.front;
    if !clients.gate.is_active() || clients[id].kind != Kind::Normal {
        return true;
    }
    match server.intake.export {
        Export::Cleared(cleared) if cleared == id => {
            server.intake.export = Export::Done;
            return true;
        }
        Export::Cleared(_) | Export::Done => clients.schedule(id),
        Export::None => {
            clients.gate.exporter = Some(id);
            clients.hold_next(id);
            pauses.begin(Purpose::Export, Scope::Writes, None);
            pauses.postpone(clients, id);
        }
    }
    false
}

/// Ends the pause for an export that is due. Returns its client, which must be served at once.
pub(super) fn poll_export(server: &mut Server) -> Option<ClientId> {
    server.intake.export = Export::None;
    let Front { clients, pauses, .. } = &mut server.front;
    if !clients.is_export_due() {
        return None;
    }
    pauses.end(Purpose::Export, clients, server.process.clock.now());
    let id = clients.gate.exporter.take().filter(|&id| clients.get(id).is_some())?;
    server.intake.export = Export::Cleared(id);
    Some(id)
}

/// Returns whether the request names any key.
#[inline]
fn visit_keys(row: &Row, request: &Request<'_>, mut visit: impl FnMut(Key<'_>)) -> bool {
    let args = request.args;
    let FixedKeys { first, last, is_complete, .. } = row.fixed_keys;
    if is_complete && first != 0 && last == first.cast_signed() {
        visit(request.hashed.unwrap_or_else(|| Key::new(args[first])));
        return true;
    }
    visit_several_keys(row, args, &mut visit)
}

fn visit_several_keys(row: &Row, args: Args<'_>, visit: &mut dyn FnMut(Key<'_>)) -> bool {
    let keys = row.spec.find_keys(args).unwrap_or_default();
    keys.iter().for_each(|&(index, _)| visit(Key::new(args[index])));
    !keys.is_empty()
}
