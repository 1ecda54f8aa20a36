//! What the commands of lists, hashes, sets and sorted sets have in common.

use std::ops::Range;

use fastrand::Rng;
use keyspace::{Collection, Item, Location, Value};
use platform::hash::HashSet;
use resp_codec::{MAX_UNMEASURED_BYTES, ReplyBuf, bulk_len};

use crate::{
    Arg, Args, Block, Class, Ctx, Cursor, Error, Result, TimeoutArg, mentions, parse_timeout_secs,
};

/// The arguments of `LMPOP` and `ZMPOP`, from the number of keys on.
pub(crate) struct MultiPop<'a, End> {
    pub keys: Args<'a>,
    pub end: End,
    pub count: usize,
}

/// What `HRANDFIELD`, `SRANDMEMBER` and `ZRANDMEMBER` are asked for.
pub(crate) struct Draw {
    /// If negative, an element may come more than once.
    pub count: i64,
    pub with_values: bool,
}

/// Stops a reply that may repeat a long value, before it grows to a size that its buffer refuses.
pub(crate) struct Gate {
    start: usize,
    /// The length of the buffer at which the reply is measured, unless it has been.
    due_len: usize,
}

/// Only the client bounds a draw with repeats, so its reply is refused beyond this size.
const MAX_DRAW_BYTES: usize = 512 << 20;
const TOO_LARGE: Error = Error::new("ERR value is out of range");

/// An integer whose negation is one too.
pub(crate) fn parse_signed_count(arg: &[u8]) -> Result<i64> {
    arg.integer_in(-i64::MAX..=i64::MAX)
}

pub(crate) fn parse_count(arg: &[u8], error: &'static str) -> Result<usize> {
    arg.integer_or(0..=i64::MAX, error).map(|count| count as usize)
}

/// The optional count that ends a request to pop.
pub(crate) fn parse_pop_count(rest: Args<'_>) -> Result<Option<usize>> {
    match rest {
        [] => Ok(None),
        [count] => parse_count(count, "ERR value is out of range, must be positive").map(Some),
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

pub(crate) struct Removal {
    pub class: Class,
    pub event: &'static str,
    pub count: usize,
    pub is_empty: bool,
}

/// Ends a command that stores its result: an empty one removes the key instead.
pub(crate) fn store(
    ctx: &mut Ctx<'_>,
    key: &[u8],
    (value, len): (Value, usize),
    class: Class,
    event: &'static str,
) {
    if len > 0 {
        ctx.db.set_value(key, value);
        ctx.effects.wrote(key, class, event);
    } else if ctx.db.remove(key) {
        ctx.effects.wrote(key, Class::GENERIC, "del");
    }
    ctx.reply.count(len);
}

/// Runs `serve`, and if that finds nothing, waits for one of the keys. A caller that cannot wait
/// gets `nothing`.
pub(crate) fn serve_or_block(
    ctx: &mut Ctx<'_>,
    (keys, type_name): (Args<'_>, &'static str),
    (args, timeout_index): (Args<'_>, usize),
    nothing: fn(&mut ReplyBuf),
    serve: impl FnOnce(&mut Ctx<'_>) -> Result<bool>,
) -> Result {
    let timeout = parse_timeout_secs(args[timeout_index], ctx.db.now())?;
    match serve(ctx)? {
        true => {}
        false if ctx.caller.may_block => {
            let timeout_arg = Some(TimeoutArg::Seconds(timeout_index));
            ctx.block =
                Some(Box::new(Block { timeout_arg, ..Block::new(keys, type_name, timeout) }))
        }
        false => nothing(ctx.reply),
    }
    Ok(())
}

/// The first key, and then each distinct key after it. Nothing else decides which members a union,
/// an intersection or a difference has.
pub(crate) fn operands<'a>(keys: Args<'a>) -> Vec<&'a [u8]> {
    let others = mentions(&keys[1..]).into_iter().map(|(key, _)| key);
    std::iter::once(keys[0]).chain(others).collect()
}

/// What it costs to look each member up `times` times, in lookups of a short one.
pub(crate) fn lookup_cost<'a>(
    (len, members): (usize, impl Iterator<Item = Item<'a>>),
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

/// `count` distinct elements of a collection that has `len`, or all of them.
pub(crate) fn sample<'a, V>(
    rng: &mut Rng,
    (count, len): (usize, usize),
    all: impl Iterator<Item = (Item<'a>, V)>,
    mut random: impl FnMut(&mut Rng) -> Option<(Item<'a>, V)>,
) -> Vec<(Item<'a>, V)> {
    if count >= len {
        return all.collect();
    }
    // Drawing until enough are distinct is quick only while most draws are new.
    if count * 3 > len {
        let mut elements: Vec<_> = all.collect();
        (0..count).for_each(|index| elements.swap(index, rng.usize(index..len)));
        elements.truncate(count);
        return elements;
    }
    let mut seen = HashSet::default();
    std::iter::from_fn(|| random(rng)).filter(|(name, _)| seen.insert(*name)).take(count).collect()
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
        rest.finish().map(|()| Self { keys, end, count })
    }
}

impl Gate {
    pub fn new(reply: &ReplyBuf) -> Self {
        Self { start: reply.len(), due_len: reply.len() + MAX_UNMEASURED_BYTES }
    }

    /// Whether to go on writing. If not, the buffer has overflowed. `whole_len` is called at most
    /// once, and gives no more than all that the reply comes to from its start.
    #[inline]
    pub fn is_open(&mut self, reply: &mut ReplyBuf, whole_len: impl FnOnce() -> usize) -> bool {
        if reply.len() <= self.due_len {
            return !reply.has_overflowed();
        }
        self.due_len = usize::MAX;
        reply.admits(whole_len().saturating_sub(reply.len() - self.start))
    }
}

impl Draw {
    /// Reads `count [keyword]`.
    pub fn parse(args: Args<'_>, keyword: &str) -> Result<Self> {
        let count = parse_signed_count(args[0])?;
        match args[1..] {
            [] => Ok(Self { count, with_values: false }),
            [word] if word.is(keyword) && count.abs() > i64::MAX / 2 => {
                Err(Error::new("ERR value is out of range"))
            }
            [word] if word.is(keyword) => Ok(Self { count, with_values: true }),
            _ => Err(Error::SYNTAX),
        }
    }

    pub fn reply<'a, V: Copy>(
        &self,
        (reply, rng): (&mut ReplyBuf, &mut Rng),
        (len, all): (usize, impl Iterator<Item = (Item<'a>, V)>),
        mut random: impl FnMut(&mut Rng) -> Option<(Item<'a>, V)>,
        write_value: fn(&mut ReplyBuf, V),
    ) -> Result {
        let count = self.count.unsigned_abs() as usize;
        let write_value = self.with_values.then_some(write_value);
        if self.count >= 0 {
            let picks = sample(rng, (count, len), all, random);
            reply_pairs(reply, picks.len(), picks.into_iter(), write_value);
            return Ok(());
        }
        let start = reply.len();
        if count > MAX_DRAW_BYTES / "$0\r\n\r\n".len() {
            return Err(TOO_LARGE);
        }
        reply_pairs(reply, count, std::iter::empty(), write_value);
        // A compact collection is walked for each draw, so many draws come from a list of it.
        let listed: Option<Vec<_>> = (count > len).then(|| all.collect());
        let mut draw = |rng: &mut Rng| match &listed {
            Some(elements) => rng.choice(elements).copied(),
            None => random(rng),
        };
        let mut left = count;
        while left > 0 && reply.len() - start <= MAX_UNMEASURED_BYTES {
            let Some(pick) = draw(rng) else { return Ok(()) };
            reply_pair(reply, pick, write_value);
            left -= 1;
        }
        if left == 0 {
            return Ok(());
        }

        let room = MAX_DRAW_BYTES.checked_sub(reply.len() - start).ok_or(TOO_LARGE)?;
        let mut scratch = ReplyBuf::new(reply.protocol());
        let mut measure = |(name, value): (Item<'a>, V)| {
            scratch.truncate(0);
            reply_pair(&mut scratch, (Item::Bytes(b""), value), write_value);
            scratch.len() - bulk_len(0) + bulk_len(name.text().len())
        };
        // A copy of the generator makes the same draws.
        let mut rehearsal = rng.clone();
        let listed_lens: Option<Vec<_>> =
            listed.as_ref().map(|elements| elements.iter().map(|&pick| measure(pick)).collect());
        let next_len = || match &listed_lens {
            Some(lens) => rehearsal.choice(lens).copied(),
            None => draw(&mut rehearsal).map(&mut measure),
        };
        let spare = std::iter::from_fn(next_len).take(left).try_fold(room, usize::checked_sub);
        if reply.admits(room - spare.ok_or(TOO_LARGE)?) {
            let picks = std::iter::from_fn(|| draw(rng)).take(left);
            picks.for_each(|pick| reply_pair(reply, pick, write_value));
        }
        Ok(())
    }
}

/// An array of `len` names, each with its value if there is a way to write one. RESP3 nests pairs.
pub(crate) fn reply_pairs<'a, V>(
    reply: &mut ReplyBuf,
    len: usize,
    pairs: impl Iterator<Item = (Item<'a>, V)>,
    write_value: Option<fn(&mut ReplyBuf, V)>,
) {
    reply.array(if write_value.is_some() && !reply.is_resp3() { 2 * len } else { len });
    pairs.for_each(|pair| reply_pair(reply, pair, write_value));
}

#[inline]
fn reply_pair<V>(
    reply: &mut ReplyBuf,
    (name, value): (Item<'_>, V),
    write_value: Option<fn(&mut ReplyBuf, V)>,
) {
    if write_value.is_some() && reply.is_resp3() {
        reply.array(2);
    }
    name.reply(reply);
    if let Some(write_value) = write_value {
        write_value(reply, value);
    }
}

#[inline]
pub(crate) fn reply_item(reply: &mut ReplyBuf, item: Option<Item<'_>>) {
    match item {
        Some(item) => item.reply(reply),
        None => reply.null(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_draw_that_is_too_large_is_refused_before_it_is_written() {
        let member = vec![b'x'; 1 << 20];
        let pick = (Item::Bytes(&member), 1.5);
        let pair_len = bulk_len(member.len()) + bulk_len(3);
        // The first draws from a list of the elements, and the second from the collection.
        for len in [1, 1000] {
            for (count, fits) in [(20, true), (512, false)] {
                let mut reply = ReplyBuf::default();
                let outcome = Draw { count: -count, with_values: true }.reply(
                    (&mut reply, &mut Rng::with_seed(1)),
                    (len, std::iter::repeat_n(pick, len)),
                    |_| Some(pick),
                    ReplyBuf::double,
                );
                assert_eq!(outcome.is_ok(), fits);
                assert_eq!(reply.len() == "*40\r\n".len() + 20 * pair_len, fits);
                assert!(fits || reply.len() < 2 * MAX_UNMEASURED_BYTES);
            }
        }
    }
}
