//! Telling an AOF that is merely idle from one that its server has stopped writing.

use keyspace::UnixMs;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::{Generation, Survey, replay};
use crate::fingerprint::{Fingerprint, has_expired};
use crate::text;
use crate::time::{self, show};

/// An idle server with history notes the time once a second.
const NOTE_PERIOD_MS: i64 = 1000;

/// Fails if the snapshot is newer than the AOF's end, and has other data.
pub(super) fn check(
    aof: &Generation,
    survey: &Survey,
    snapshot: &Generation,
) -> Result<(), String> {
    let noted_end = survey.last_time.map(|time| UnixMs(time.0.saturating_add(NOTE_PERIOD_MS)));
    let end = noted_end.map_or(aof.written_at(), |noted| noted.min(aof.written_at()));
    if snapshot.written_at() <= end {
        return Ok(());
    }
    let lineage = snapshot.lineage().filter(|lineage| lineage.latest().is_some());
    if lineage.is_some_and(|lineage| survey.lineage.includes(&lineage)) {
        return Ok(());
    }
    let now = time::now();
    let logged = digest(aof, now)?;
    if digest(snapshot, now) == Ok(logged) {
        return Ok(());
    }
    Err(format!(
        "{}, written at {}, is newer than the AOF, which ends at {}, and differs from it. Give \
         that file as the source, or {} for the older data",
        text::path(snapshot.path()),
        show(snapshot.written_at()),
        show(end),
        text::path(aof.path())
    ))
}

/// Only one of the two is in memory at a time.
fn digest(generation: &Generation, now: UnixMs) -> Result<u128, String> {
    let data = replay::replay(generation, None, None)?.data;
    let mut sum = 0u128;
    for (db, database) in (0..).zip(data.keyspace.databases()) {
        for entry in database.table().iter().filter(|entry| !has_expired(entry, now)) {
            let named = [&Fingerprint::of(entry, now).to_bytes()[..], entry.key()].concat();
            sum = sum.wrapping_add(xxh3_128_with_seed(&named, db));
        }
    }
    let libraries = data.libraries.values().map(|source| xxh3_128_with_seed(source, u64::MAX));
    Ok(libraries.fold(sum, u128::wrapping_add))
}
