//! Removing entries with regard to the groups that still refer to them.
//!
//! It all replicates as `XACK`, `XDEL` and `XTRIM`, which every peer has.

use std::collections::BTreeMap;

use keyspace::stream::{IdText, Trim, TrimTo};
use keyspace::{Stream, StreamId};

use super::id;
use crate::{Arg, Args, Class, Ctx, Cursor, Effects, Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Policy {
    /// The entry stays pending wherever it is.
    KeepRef,
    /// It is acknowledged everywhere.
    DelRef,
    /// It is removed only if every group has read and acknowledged it.
    Acked,
}

/// What becomes of each ID.
const NOT_FOUND: i64 = -1;
const REMOVED: i64 = 1;
const AWAITED: i64 = 2;

/// One command's changes to a stream. End it with [`Deletions::finish`].
struct Deletions<'a> {
    stream: &'a mut Stream,
    acknowledged: BTreeMap<Box<[u8]>, Vec<IdText>>,
    deleted: Vec<IdText>,
}

pub(super) fn xdelex(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let (policy, ids) = parse(&args[2..])?;
    remove_each(ctx, args[1], None, ids, |deletions, id| match policy {
        Policy::Acked if Stream::is_awaited(&deletions.stream.groups, id) => AWAITED,
        _ if deletions.delete(id, policy) => REMOVED,
        _ => NOT_FOUND,
    })
}

pub(super) fn xackdel(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let (policy, ids) = parse(&args[3..])?;
    remove_each(ctx, args[1], Some(args[2]), ids, |deletions, id| {
        if !deletions.acknowledge(args[2], id) {
            return NOT_FOUND;
        }
        if policy == Policy::Acked && Stream::is_awaited(&deletions.stream.groups, id) {
            return AWAITED;
        }
        deletions.delete(id, policy);
        REMOVED
    })
}

/// Trims, replicates that, and returns how many entries were dropped.
pub(super) fn trim(
    stream: &mut Stream,
    key: &[u8],
    trim: Trim,
    policy: Policy,
    effects: Effects<'_>,
) -> u64 {
    if policy == Policy::KeepRef {
        return drop_oldest(stream, key, trim, effects);
    }
    let is_kept = |id| policy == Policy::Acked && Stream::is_awaited(&stream.groups, id);
    let ids = stream.log.entries_to_trim(trim, is_kept);
    // Up to the first entry that is kept, this is a plain trim. Beyond it, it leaves gaps.
    let oldest = stream.log.entries().zip(&ids).take_while(|(entry, id)| entry.id == **id).count();
    let to = TrimTo::MaxLen(stream.log.len() - oldest as u64);
    drop_oldest(stream, key, Trim { to, approximate: false, limit: None }, effects);
    let mut deletions = Deletions::new(stream);
    ids.iter().for_each(|&id| _ = deletions.delete(id, policy));
    deletions.finish(key, effects);
    ids.len() as u64
}

fn drop_oldest(stream: &mut Stream, key: &[u8], trim: Trim, effects: Effects<'_>) -> u64 {
    let dropped = stream.log.trim(trim);
    if dropped > 0 {
        effects.replicate(&[b"XTRIM", key, b"MAXLEN", stream.log.len().to_string().as_bytes()]);
    }
    dropped
}

fn remove_each(
    ctx: &mut Ctx<'_>,
    key: &[u8],
    group: Option<&[u8]>,
    ids: Args<'_>,
    mut remove: impl FnMut(&mut Deletions<'_>, StreamId) -> i64,
) -> Result {
    let stream = ctx.db.write_as::<Stream>(key)?;
    ctx.reply.array(ids.len());
    let Some(stream) = stream.filter(|it| group.is_none_or(|name| it.groups.contains_key(name)))
    else {
        ids.iter().for_each(|_| ctx.reply.integer(NOT_FOUND));
        return Ok(());
    };
    let mut deletions = Deletions::new(stream);
    for id in id::all_exact(ids)? {
        ctx.reply.integer(remove(&mut deletions, id));
    }
    if !deletions.deleted.is_empty() {
        ctx.effects.wrote(key, Class::STREAM, "xdel");
    }
    deletions.finish(key, ctx.effects);
    Ok(())
}

fn parse(args: Args<'_>) -> Result<(Policy, Args<'_>)> {
    let mut policy = None;
    let mut ids = None;
    let mut rest = Cursor::new(args);
    while !rest.is_empty() {
        if let Some(count) = rest.take_option("IDS") {
            let count =
                count.integer_or(1..=i64::MAX, "ERR Number of IDs must be a positive integer")?;
            let miscount =
                Error::new("ERR The `numids` parameter must match the number of arguments");
            ids = Some(rest.take_many(count as usize).ok_or(miscount)?);
        } else if policy.replace(Policy::parse(rest.value()?).ok_or(Error::SYNTAX)?).is_some() {
            return Err(Error::SYNTAX);
        }
    }
    Ok((policy.unwrap_or(Policy::KeepRef), ids.ok_or(Error::new("ERR IDS option is required"))?))
}

impl Policy {
    pub fn parse(word: &[u8]) -> Option<Self> {
        let policies =
            [("KEEPREF", Self::KeepRef), ("DELREF", Self::DelRef), ("ACKED", Self::Acked)];
        policies.into_iter().find(|(name, _)| word.is(name)).map(|(_, policy)| policy)
    }
}

impl<'a> Deletions<'a> {
    fn new(stream: &'a mut Stream) -> Self {
        Self { stream, acknowledged: BTreeMap::new(), deleted: Vec::new() }
    }

    /// Returns whether the entry was pending in that group.
    fn acknowledge(&mut self, group: &[u8], id: StreamId) -> bool {
        let was_pending = self.stream.groups.get_mut(group).is_some_and(|it| it.acknowledge(id));
        if was_pending {
            self.acknowledged.entry(group.into()).or_default().push(id.text());
        }
        was_pending
    }

    /// Returns whether the entry was in the stream.
    fn delete(&mut self, id: StreamId, policy: Policy) -> bool {
        for (name, group) in self.stream.groups.iter_mut().filter(|_| policy == Policy::DelRef) {
            if group.acknowledge(id) {
                self.acknowledged.entry(name.clone()).or_default().push(id.text());
            }
        }
        let existed = self.stream.log.delete(id);
        self.deleted.extend(existed.then(|| id.text()));
        existed
    }

    fn finish(self, key: &[u8], effects: Effects<'_>) {
        for (group, ids) in &self.acknowledged {
            effects.add_changes(ids.len());
            effects.replicate_with(&[b"XACK", key, group], &texts(ids));
        }
        effects.replicate_with(&[b"XDEL", key], &texts(&self.deleted));
    }
}

fn texts(ids: &[IdText]) -> Vec<&[u8]> {
    ids.iter().map(|id| &**id).collect()
}
