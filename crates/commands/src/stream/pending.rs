//! Listing and acknowledging the entries that a group has been given.

use keyspace::stream::{Group, Pending};
use keyspace::{Stream, StreamId};
use resp_codec::ReplyBuf;

use super::range::reply_each;
use super::{group_for_update, id, no_key_or_group};
use crate::{Arg, Args, Ctx, Cursor, Error, Result};

pub(super) fn xack(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let acknowledged = match group_for_update(&mut ctx.db, args[1], args[2])? {
        Some((_, group)) => id::all_exact(&args[3..])?.filter(|&id| group.acknowledge(id)).count(),
        None => 0,
    };
    ctx.effects.add_changes(acknowledged);
    ctx.reply.count(acknowledged);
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
        let idle = pending.filter(|(_, entry)| entry.delivery.idle_ms(now_ms) >= self.min_idle_ms);
        reply_each(reply, idle.take(self.count), |reply, (id, entry)| {
            reply.array(4);
            reply.bulk(&*id.text());
            reply.bulk(entry.consumer());
            reply.integer(entry.delivery.idle_ms(now_ms));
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
