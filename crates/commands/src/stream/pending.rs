//! Listing, acknowledging and releasing the entries that a group has been given.

use keyspace::stream::{Group, Pending};
use keyspace::{Stream, StreamId};
use resp_codec::ReplyBuf;
use resp_codec::c_text::until_nul;

use super::idempotence::producers_for_write;
use super::range::reply_each;
use super::{group_for_update, id, no_key_or_group};
use crate::collection::find;
use crate::{Arg, Args, Ctx, Cursor, Error, Result};

/// The count of deliveries with which `XNACK FATAL` marks an entry. It rises no further.
const FATAL_COUNT: u64 = i64::MAX as u64;

pub(super) fn one_more(delivery_count: u64) -> u64 {
    if delivery_count == FATAL_COUNT { FATAL_COUNT } else { delivery_count.wrapping_add(1) }
}

pub(super) fn xack(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let acknowledged = match group_for_update(&mut ctx.db, args[1], args[2])? {
        Some((_, group)) => id::all_exact(&args[3..])?.filter(|&id| group.acknowledge(id)).count(),
        None => 0,
    };
    ctx.effects.add_changes(acknowledged);
    ctx.reply.count(acknowledged);
    Ok(())
}

pub(super) fn xnack(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let name = args[2];
    let at = find::<Stream>(ctx, key)?;
    let has_group = ctx.db.peek_as::<Stream>(key)?.is_some_and(|it| it.groups.contains_key(name));
    let at = at.filter(|_| has_group).ok_or_else(|| no_key_or_group(key, name))?;
    let request = Release::parse(&args[3..])?;

    producers_for_write(ctx, key, at)?;
    let Stream { log, groups } = ctx.db.collection_mut(at)?;
    let group = groups.get_mut(name).expect("the group was just found");
    let mut released = 0;
    for &id in &request.ids {
        let count = match group.pending(id) {
            Some(pending) => pending.delivery.count,
            None if request.force && log.get(id).is_some() => 0,
            None => continue,
        };
        group.release(id, request.delivery_count.unwrap_or((request.recount)(count)));
        released += 1;
    }
    if released > 0 {
        ctx.effects.add_changes(released);
        ctx.effects.signal(key);
    }
    ctx.reply.count(released);
    Ok(())
}

pub(super) fn xpending(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let group_name = args[2];
    let now_ms = ctx.db.now().0;
    let query = (args.len() > 3).then(|| Query::parse(&args[3..])).transpose()?;
    let group = ctx.db.read_as::<Stream>(key)?.and_then(|stream| stream.groups.get(group_name));
    let group = group.ok_or_else(|| no_key_or_group(key, group_name))?;

    let Some(query) = query else {
        reply_summary(ctx.reply, group);
        return Ok(());
    };
    let Query { start, end, .. } = query;
    match query.consumer.map(|name| group.consumer(name)) {
        None => query.reply(ctx.reply, group.pending_range(start, end), now_ms),
        Some(Some(consumer)) => {
            query.reply(ctx.reply, group.pending_of(consumer, start, end), now_ms)
        }
        Some(None) => ctx.reply.array(0),
    }
    Ok(())
}

/// The arguments of `XNACK`, from its mode on.
struct Release {
    /// What the mode makes of an entry's count of deliveries.
    recount: fn(u64) -> u64,
    ids: Vec<StreamId>,
    delivery_count: Option<u64>,
    /// Also release entries that are not pending.
    force: bool,
}

impl Release {
    fn parse(args: Args<'_>) -> Result<Self> {
        let recount: fn(u64) -> u64 = match args[0].to_ascii_lowercase().as_slice() {
            b"silent" => |count| count.saturating_sub(1),
            b"fail" => |count| count,
            b"fatal" => |_| FATAL_COUNT,
            _ => return Err(Error::new("ERR mode must be SILENT, FAIL, or FATAL")),
        };
        let mut request = Self { recount, ids: Vec::new(), delivery_count: None, force: false };
        let mut ids = None;
        let mut rest = Cursor::new(&args[1..]);
        while !rest.is_empty() {
            if let Some(count) = rest.take_option("IDS") {
                let count =
                    count.integer_or(1..=i64::MAX, "ERR numids must be a positive integer")?;
                let miscount = Error::new("ERR number of IDs doesn't match numids");
                ids = Some(rest.take_many(count as usize).ok_or(miscount)?);
            } else if let Some(count) = rest.take_option("RETRYCOUNT") {
                let negative = Error::new("ERR Invalid RETRYCOUNT value, must be >= 0");
                request.delivery_count = Some(count.integer()?.try_into().or(Err(negative))?);
            } else if rest.take_flag("FORCE") {
                request.force = true;
            } else {
                let option = until_nul(rest.value()?);
                return Err(Error::concat(&[b"ERR Unrecognized XNACK option '", option, b"'"]));
            }
        }
        let ids = ids.ok_or(Error::new("ERR syntax error, expected IDS keyword"))?;
        request.ids = id::all_exact(ids)?.collect();
        Ok(request)
    }
}

struct Query<'a> {
    min_idle_ms: i64,
    start: StreamId,
    end: StreamId,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Query<'a> {
    fn parse(args: Args<'a>) -> Result<Self> {
        if !(3..=6).contains(&args.len()) {
            return Err(Error::SYNTAX);
        }
        let mut args = Cursor::new(args);
        let min_idle_ms = args.take_option("IDLE").map_or(Ok(0), Arg::integer)?;
        let start = args.value()?;
        let end = args.value()?;
        let count = args.value()?;
        let count = usize::try_from(count.integer()?).unwrap_or(0);
        let start = id::range_start(start)?;
        let end = id::range_end(end)?;
        Ok(Self { min_idle_ms, start, end, count, consumer: args.next() })
    }

    fn reply<'g>(
        &self,
        reply: &mut ReplyBuf,
        pending: impl Iterator<Item = (StreamId, &'g Pending)>,
        now_ms: i64,
    ) {
        let idle = pending.filter(|(_, entry)| {
            entry.is_released() || entry.delivery.idle_ms(now_ms) >= self.min_idle_ms
        });
        reply_each(reply, idle.take(self.count), |reply, (id, entry)| {
            reply.array(4);
            reply.bulk(&*id.text());
            reply.bulk(entry.consumer());
            reply.integer(if entry.is_released() { -1 } else { entry.delivery.idle_ms(now_ms) });
            reply.integer(entry.delivery.count.cast_signed());
        });
    }
}

fn reply_summary(reply: &mut ReplyBuf, group: &Group) {
    let ids = || group.pending_range(StreamId::MIN, StreamId::MAX).map(|(id, _)| id.text());
    reply.array(4);
    reply.count(group.pending_len());
    reply.bulk_or_null(ids().next().as_deref());
    reply.bulk_or_null(ids().next_back().as_deref());
    if group.pending_len() == 0 {
        return reply.null_array();
    }
    let busy = group.consumers().filter(|consumer| consumer.pending_len() > 0);
    reply_each(reply, busy, |reply, consumer| {
        reply.array(2);
        reply.bulk(consumer.name());
        reply.bulk_integer(consumer.pending_len());
    });
}
