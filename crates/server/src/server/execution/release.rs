//! What a request depends on, so that nothing shows a write before it is safe.
//!
//! With a quorum, everything that shows the data waits for a round trip. The AOF holds back only
//! what may show a write that it lacks, so that other reads are answered while the disk stalls.

use commands::{Args, Effect, FixedKeys, Flags, Recorded, Row};
use keyspace::Key;
use session::Holds;

use super::Request;
use crate::persistence::Persistence;

/// Adds a command that is about to run to what its unit's reply depends on.
#[inline]
pub(super) fn note_dependence(
    holds: &mut Holds,
    persistence: &mut Persistence,
    row: &Row,
    request: &Request<'_>,
) {
    if !row.spec.shows_data(request.args) {
        return;
    }

    let disk_round = holds.disk_round;
    let unit = holds.depend();
    let Some(round) = disk_round else { return };
    let unlogged = persistence.unlogged();
    if row.has(Flags::WRITE) {
        unit.has_written = true;
        holds.is_disk_round_used = true;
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
pub(super) fn note_own_writes(
    holds: &mut Holds,
    persistence: &mut Persistence,
    recorded: &Recorded,
) {
    let Some(round) = holds.disk_round else { return };
    for (_, _, key) in recorded.iter().filter(|&(effect, ..)| effect == Effect::Changed) {
        persistence.unlogged().add(Key::new(key), round);
        holds.is_disk_round_used = true;
    }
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
