//! What the commands of lists, hashes, sets and sorted sets have in common.

use std::ops::Range;

use keyspace::{Collection, Item, Location, Value, ValueRef};
use resp_codec::ReplyBuf;

use crate::{
    Arg, Args, Block, Class, Ctx, Cursor, Error, Result, TimeoutArg, mentions, parse_timeout_secs,
};

/// The arguments of `LMPOP` and `ZMPOP`, from the number of keys on.
pub(crate) struct MultiPop<'a, End> {
    pub keys: Args<'a>,
    pub end: End,
    pub count: usize,
}

/// What a blocking command does if it finds nothing.
pub(crate) struct Wait<'a> {
    pub keys: Args<'a>,
    /// As `TYPE` names it.
    pub type_name: &'static str,
    /// Which argument is the timeout, in seconds.
    pub timeout_index: usize,
    /// Answers a caller that cannot wait.
    pub give_up: fn(&mut ReplyBuf),
}

/// How several sets, or sorted sets, are combined.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operation {
    Intersection,
    Union,
    Difference,
}

/// Elements that a command has removed from one collection.
pub(crate) struct Removal {
    pub class: Class,
    pub event: &'static str,
    pub count: usize,
    /// They were the last.
    pub is_empty: bool,
}

/// An integer whose negation is one too.
pub(crate) fn parse_signed_count(arg: &[u8]) -> Result<i64> {
    arg.integer_in(-i64::MAX..=i64::MAX)
}

pub(crate) fn parse_count(arg: &[u8], error: &'static str) -> Result<usize> {
    arg.integer_or(0..=i64::MAX, error).map(|count| count as usize)
}

/// A count in which 0 means no limit.
pub(crate) fn parse_limit(arg: &[u8], error: &'static str) -> Result<usize> {
    parse_count(arg, error).map(|limit| if limit == 0 { usize::MAX } else { limit })
}

/// The optional count that ends a request to pop.
pub(crate) fn parse_pop_count(rest: Args<'_>) -> Result<Option<usize>> {
    match rest {
        [] => Ok(None),
        [count] => {
            let count = count.integer().ok().and_then(|count| usize::try_from(count).ok());
            count.map(Some).ok_or(Error::NOT_POSITIVE)
        }
        _ => Err(Error::SYNTAX),
    }
}

pub(crate) fn parse_key_count(arg: &[u8]) -> Result<usize> {
    arg.integer_or(1..=i64::MAX, "ERR numkeys should be greater than 0").map(|count| count as usize)
}

/// The indexes from `start` to `stop` inclusive, where negative ones count from the end.
pub(crate) fn resolve_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let resolve = |index: i64| if index < 0 { index + len as i64 } else { index };
    let start = resolve(start).max(0);
    let end = resolve(stop).saturating_add(1).min(len as i64);
    if start < end { start as usize..end as usize } else { 0..0 }
}

/// The key, if it exists and holds a `T`.
#[inline]
pub(crate) fn find<T: Collection>(ctx: &mut Ctx<'_>, key: &[u8]) -> Result<Option<Location>> {
    let Some(at) = ctx.db.find(key) else { return Ok(None) };
    T::from_ref(ctx.db.entry(at).value()).map(|_| Some(at)).ok_or(Error::WRONG_TYPE)
}

/// The first of the keys that exists.
pub(crate) fn find_first<'a, T: Collection>(
    ctx: &mut Ctx<'_>,
    keys: Args<'a>,
) -> Result<Option<(&'a [u8], Location)>> {
    for &key in keys {
        if let Some(at) = find::<T>(ctx, key)? {
            return Ok(Some((key, at)));
        }
    }
    Ok(None)
}

/// Reports that elements were removed, and removes the key if they were the last.
#[inline]
pub(crate) fn report_removal(ctx: &mut Ctx<'_>, key: &[u8], removal: Removal) {
    ctx.effects.add_changes(removal.count.saturating_sub(1));
    ctx.effects.wrote(key, removal.class, removal.event);
    if removal.is_empty {
        ctx.db.remove(key);
        ctx.effects.notify(key, Class::GENERIC, "del");
    }
}

/// Ends a command that stores its result, and replies with its length. An empty one removes the key
/// instead.
pub(crate) fn store(
    ctx: &mut Ctx<'_>,
    key: &[u8],
    value: Value,
    class: Class,
    event: &'static str,
) {
    let len = match value.as_ref() {
        ValueRef::String(string) => string.len(),
        ValueRef::List(list) => list.len(),
        ValueRef::Hash(hash) => hash.len(),
        ValueRef::Set(set) => set.len(),
        ValueRef::SortedSet(set) => set.len(),
        ValueRef::Stream(stream) => stream.log.len() as usize,
    };
    if len > 0 {
        ctx.db.set_value(key, value);
        ctx.effects.wrote(key, class, event);
    } else if ctx.db.remove(key) {
        ctx.effects.wrote(key, Class::GENERIC, "del");
    }
    ctx.reply.count(len);
}

/// Runs `serve`, which returns whether it found anything. If not, the caller waits.
pub(crate) fn serve_or_block(
    ctx: &mut Ctx<'_>,
    args: Args<'_>,
    wait: Wait<'_>,
    serve: impl FnOnce(&mut Ctx<'_>) -> Result<bool>,
) -> Result {
    let timeout = parse_timeout_secs(args[wait.timeout_index], ctx.db.now())?;
    if serve(ctx)? {
        return Ok(());
    }
    if ctx.caller.may_block {
        let mut block = Block::new(wait.keys, wait.type_name, timeout);
        block.timeout_arg = Some(TimeoutArg::Seconds(wait.timeout_index));
        ctx.block = Some(Box::new(block));
    } else {
        (wait.give_up)(ctx.reply);
    }
    Ok(())
}

/// The first key, and then each distinct key after it. Nothing else decides which members a union,
/// an intersection or a difference has.
pub(crate) fn operands<'a>(keys: Args<'a>) -> Vec<&'a [u8]> {
    let others = mentions(&keys[1..]).into_iter().map(|(key, _)| key);
    std::iter::once(keys[0]).chain(others).collect()
}

/// What it costs to look each of `len` members up `times` times, in lookups of a short one.
pub(crate) fn lookup_cost<'a>(
    members: impl Iterator<Item = Item<'a>>,
    len: usize,
    times: usize,
) -> usize {
    /// Hashing this much takes about as long as a cache miss.
    const BYTES_PER_LOOKUP: usize = 64;
    /// With so few, measuring the members would be a good part of the whole job.
    const FEW_TIMES: usize = 16;
    let extra = |member: Item<'_>| member.text().len() / BYTES_PER_LOOKUP;
    let extra = if times > FEW_TIMES { members.map(extra).sum() } else { 0 };
    (len + extra).saturating_mul(times)
}

impl<'a, End> MultiPop<'a, End> {
    pub fn parse(args: Args<'a>, parse_end: fn(&[u8]) -> Result<End>) -> Result<Self> {
        let (keys, rest) =
            args[1..].split_at_checked(parse_key_count(args[0])?).ok_or(Error::SYNTAX)?;
        let mut rest = Cursor::new(rest);
        let end = parse_end(rest.value()?)?;
        let parse =
            |count: &[u8]| count.integer_or(1..=i64::MAX, "ERR count should be greater than 0");
        let count = rest.take_option("COUNT").map_or(Ok(1), parse)? as usize;
        rest.finish()?;
        Ok(Self { keys, end, count })
    }
}
