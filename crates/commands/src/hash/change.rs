//! What every write to a hash goes through, so that no expiry is lost sight of.

use keyspace::{Collection, Hash, Location, UnixMs};

use crate::{Class, Db, Effects, Error, Result};

/// Removes some of a hash's fields that have expired, reports that, and returns how many they were.
/// Only a primary may call it.
pub fn remove_due_fields(db: &mut Db<'_>, effects: Effects<'_>, key: &[u8]) -> usize {
    let now = db.now();
    let Some(at) = db.find_quietly(key) else { return 0 };
    let names = change(db, at, |hash| hash.remove_due(now)).unwrap_or_default();
    if !names.is_empty() {
        effects.changed(key);
        effects.report_expired_fields(key, &names);
        effects.replicate_with(&[b"HDEL", key], &names);
        remove_if_empty(db, effects, key, at);
    }
    names.len()
}

/// With no expiry, the fields are made to persist.
pub(crate) fn replicate_expiry<F: AsRef<[u8]>>(
    effects: Effects<'_>,
    key: &[u8],
    expiry: Option<UnixMs>,
    fields: &[F],
) {
    let mut count = itoa::Buffer::new();
    let count = count.format(fields.len()).as_bytes();
    let Some(UnixMs(expiry)) = expiry else {
        return effects.replicate_with(&[b"HPERSIST", key, b"FIELDS", count], fields);
    };
    let mut time = itoa::Buffer::new();
    let time = time.format(expiry).as_bytes();
    effects.replicate_with(&[b"HPEXPIREAT", key, time, b"FIELDS", count], fields);
}

#[inline]
pub(super) fn hash_at<'a>(db: &'a Db<'_>, at: Location) -> Result<&'a Hash> {
    Hash::from_ref(db.entry(at).value()).ok_or(Error::WRONG_TYPE)
}

/// Do not leave the hash empty: see [`remove_if_empty`].
#[inline]
pub(super) fn change<T>(
    db: &mut Db<'_>,
    at: Location,
    change: impl FnOnce(&mut Hash) -> T,
) -> Result<T> {
    let hash = db.collection_mut::<Hash>(at)?;
    let earliest = hash.earliest_expiry();
    let outcome = change(hash);
    if hash.earliest_expiry() != earliest {
        db.reindex(at);
    }
    Ok(outcome)
}

/// Makes way for a write to these fields: removes those that expired before `now`, and returns them.
#[inline]
pub(super) fn take_expired<'a>(
    hash: &mut Hash,
    names: impl IntoIterator<Item = &'a [u8]>,
    now: UnixMs,
) -> Vec<&'a [u8]> {
    if !hash.may_have_expired(now) {
        return Vec::new();
    }
    let take = |name: &&[u8]| hash.get_at(name, now).is_none() && hash.remove(name);
    names.into_iter().filter(take).collect()
}

pub(super) fn remove_if_empty(db: &mut Db<'_>, effects: Effects<'_>, key: &[u8], at: Location) {
    if hash_at(db, at).is_ok_and(Hash::is_empty) {
        db.remove_at(at);
        effects.notify(key, Class::GENERIC, "del");
    }
}
