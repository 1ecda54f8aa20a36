//! Replicating a command's result, in commands that every peer has.

use keyspace::{Item, UnixMs, ValueRef};
use resp_codec::float::Float;

use crate::Ctx;
use crate::hash::replicate_expiry;

/// Keeps each request short, however large the value is.
const ELEMENTS_PER_REQUEST: usize = 512;

/// Replicates what a key now holds, if the command has changed it: nothing, a string, a list, a
/// sorted set or a hash.
pub(crate) fn replicate_key(ctx: &Ctx<'_>, key: &[u8]) {
    ctx.effects.replicate_if_changed(&[b"DEL", key]);
    let Some(entry) = ctx.db.peek(key).filter(|_| ctx.effects.is_replicating()) else { return };
    match entry.value() {
        ValueRef::String(string) => ctx.effects.replicate(&[b"SET", key, string]),
        ValueRef::List(list) => {
            replicate_elements(ctx, [b"RPUSH", key], list.iter().map(|item| [item.to_vec()]));
        }
        ValueRef::SortedSet(set) => {
            let scored = |(member, score): (Item<'_>, f64)| {
                [Float::new(score).as_bytes().to_vec(), member.to_vec()]
            };
            replicate_elements(ctx, [b"ZADD", key], set.iter().map(scored));
        }
        ValueRef::Hash(hash) => {
            let pairs = hash.iter().map(|(name, value)| [name.to_vec(), value.to_vec()]);
            replicate_elements(ctx, [b"HSET", key], pairs);
            for field in hash.fields().filter(|field| field.expiry.is_some()) {
                replicate_expiry(ctx.effects, key, field.expiry, &[field.name.text()]);
            }
        }
        other => unreachable!("no caller stores a {}", other.type_name()),
    }
    if let Some(UnixMs(expiry)) = entry.expiry() {
        ctx.effects.replicate(&[b"PEXPIREAT", key, expiry.to_string().as_bytes()]);
    }
}

/// Replicates that a key is gone, in the word that one of the `lazyfree` settings asks for.
pub(crate) fn replicate_removal(ctx: &Ctx<'_>, key: &[u8], is_lazy: bool) {
    let name: &[u8] = if is_lazy { b"UNLINK" } else { b"DEL" };
    ctx.effects.replicate(&[name, key]);
}

fn replicate_elements<const WORDS: usize>(
    ctx: &Ctx<'_>,
    start: [&[u8]; 2],
    mut elements: impl Iterator<Item = [Vec<u8>; WORDS]>,
) {
    loop {
        let words: Vec<_> = elements.by_ref().take(ELEMENTS_PER_REQUEST).flatten().collect();
        if words.is_empty() {
            return;
        }
        ctx.effects.replicate_with(&start, &words);
    }
}
