//! `XINFO`.

use keyspace::stream::{Consumer, Delivery, Group, StreamLog};
use keyspace::{Stream, StreamId, UnixMs};
use resp_codec::ReplyBuf;

use super::range::{reply_each, reply_entries, reply_entry};
use super::{count_or_all, no_group};
use crate::{Arg, Args, Ctx, Error, Result};

/// How many entries, and how many of each pending list, `FULL` shows unless told otherwise.
const DEFAULT_COUNT: usize = 10;

pub(super) fn stream(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let now = ctx.db.now();
    let stream = ctx.db.read_as::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    match &args[3..] {
        [] => reply_brief(ctx.reply, stream, now),
        [full] if full.is("FULL") => reply_full(ctx.reply, stream, DEFAULT_COUNT, now),
        [full, option, count] if full.is("FULL") && option.is("COUNT") => {
            let count = count.integer()?;
            reply_full(
                ctx.reply,
                stream,
                if count < 0 { DEFAULT_COUNT } else { count_or_all(count) },
                now,
            );
        }
        _ => return Err(Error::subcommand_syntax(args)),
    }
    Ok(())
}

pub(super) fn groups(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let Stream { log, groups } = ctx.db.read_as(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let reply = &mut *ctx.reply;
    reply.array(groups.len());
    for (name, group) in groups {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").count(group.consumers().len());
        field(reply, "pending").count(group.pending_len());
        reply_progress(reply, log, group);
    }
    Ok(())
}

pub(super) fn consumers(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[2];
    let name = args[3];
    let now_ms = ctx.db.now().0;
    let stream = ctx.db.read_as::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.groups.get(name).ok_or_else(|| no_group(key, name))?;
    let reply = &mut *ctx.reply;
    reply.array(group.consumers().len());
    for consumer in group.consumers() {
        reply.map(4);
        field(reply, "name").bulk(consumer.name());
        field(reply, "pending").count(consumer.pending_len());
        field(reply, "idle").integer(now_ms.saturating_sub(consumer.seen_ms).max(0));
        field(reply, "inactive").integer(match consumer.active_ms {
            -1 => -1,
            active_ms => now_ms.saturating_sub(active_ms),
        });
    }
    Ok(())
}

fn reply_brief(reply: &mut ReplyBuf, Stream { log, groups }: &Stream, now: UnixMs) {
    begin_stream(reply, log, 3, now);
    field(reply, "groups").count(groups.len());
    let ends = [("first-entry", log.entries().next()), ("last-entry", log.entries().next_back())];
    for (name, entry) in ends {
        match entry {
            Some(entry) => reply_entry(field(reply, name), &entry),
            None => field(reply, name).null(),
        }
    }
}

fn reply_full(reply: &mut ReplyBuf, Stream { log, groups }: &Stream, count: usize, now: UnixMs) {
    begin_stream(reply, log, 2, now);
    reply_entries(field(reply, "entries"), log.entries().take(count));
    field(reply, "groups").array(groups.len());
    for (name, group) in groups {
        let is_extended = log.producers().is_some();
        reply.map(7 + usize::from(is_extended));
        field(reply, "name").bulk(name);
        reply_progress(reply, log, group);
        field(reply, "pel-count").count(group.pending_len());
        if is_extended {
            field(reply, "nacked-count").count(group.released_len());
        }
        let pending = group.pending_range(StreamId::MIN, StreamId::MAX).take(count);
        reply_each(field(reply, "pending"), pending, |reply, (id, pending)| {
            reply.array(4);
            reply.bulk(&*id.text());
            reply.bulk(pending.consumer());
            reply_delivery(reply, pending.delivery);
        });
        field(reply, "consumers").array(group.consumers().len());
        group.consumers().for_each(|consumer| reply_consumer(reply, group, consumer, count));
    }
}

fn reply_consumer(reply: &mut ReplyBuf, group: &Group, consumer: &Consumer, count: usize) {
    reply.map(5);
    field(reply, "name").bulk(consumer.name());
    field(reply, "seen-time").integer(consumer.seen_ms);
    field(reply, "active-time").integer(consumer.active_ms);
    field(reply, "pel-count").count(consumer.pending_len());
    let pending = group.pending_of(consumer, StreamId::MIN, StreamId::MAX).take(count);
    reply_each(field(reply, "pending"), pending, |reply, (id, pending)| {
        reply.array(3);
        reply.bulk(&*id.text());
        reply_delivery(reply, pending.delivery);
    });
}

/// Starts a map, to which the caller adds `more` fields. Some clients fail on a field that they do not
/// know, so those of Redis 8 are shown only for a stream that has used what they tell of.
fn begin_stream(reply: &mut ReplyBuf, log: &StreamLog, more: usize, now: UnixMs) {
    reply.map(7 + more + if log.producers().is_some() { 6 } else { 0 });
    field(reply, "length").count(log.len() as usize);
    field(reply, "radix-tree-keys").count(log.node_count());
    field(reply, "radix-tree-nodes").count(log.index_block_count());
    field(reply, "last-generated-id").bulk(&*log.last_id().text());
    field(reply, "max-deleted-entry-id").bulk(&*log.max_deleted_id.text());
    field(reply, "entries-added").integer(log.entries_added.cast_signed());
    field(reply, "recorded-first-entry-id").bulk(&*log.first_id().text());
    let Some(producers) = log.producers() else { return };
    let lens: Vec<_> = producers.records(now).map(|(_, records)| records.len()).collect();
    field(reply, "idmp-duration").integer(producers.window().duration_secs.cast_signed());
    field(reply, "idmp-maxsize").integer(producers.window().max_records.cast_signed());
    field(reply, "pids-tracked").count(lens.len());
    field(reply, "iids-tracked").count(lens.iter().sum());
    field(reply, "iids-added").integer(producers.added.cast_signed());
    field(reply, "iids-duplicates").integer(producers.duplicates.cast_signed());
}

/// Three fields.
fn reply_progress(reply: &mut ReplyBuf, log: &StreamLog, group: &Group) {
    field(reply, "last-delivered-id").bulk(&*group.last_id.text());
    let entries_read = group.entries_read.map(u64::cast_signed);
    for (name, count) in [("entries-read", entries_read), ("lag", log.lag(group))] {
        match count {
            Some(count) => field(reply, name).integer(count),
            None => field(reply, name).null(),
        }
    }
}

fn reply_delivery(reply: &mut ReplyBuf, delivery: Delivery) {
    reply.integer(delivery.time_ms);
    reply.integer(delivery.count.cast_signed());
}

/// Writes a map's key, for its value to follow.
fn field<'a>(reply: &'a mut ReplyBuf, name: &str) -> &'a mut ReplyBuf {
    reply.bulk(name);
    reply
}
