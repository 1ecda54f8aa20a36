//! Reading entries by ID, and how entries look in replies.

use keyspace::stream::StreamEntry;
use keyspace::{End, Stream};
use resp_codec::ReplyBuf;

use super::id;
use crate::{Arg, Args, Ctx, Cursor, Error, Result};

pub(super) fn xlen(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let len = ctx.db.read_as::<Stream>(args[1])?.map_or(0, |stream| stream.log.len());
    ctx.reply.count(len as usize);
    Ok(())
}

pub(super) fn xrange(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    range(ctx, args, End::Front)
}

pub(super) fn xrevrange(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    range(ctx, args, End::Back)
}

/// `[id, [name, value, ...]]`
pub(super) fn reply_entry(reply: &mut ReplyBuf, entry: &StreamEntry<'_>) {
    reply.array(2);
    reply_id_and_fields(reply, entry);
}

pub(super) fn reply_id_and_fields(reply: &mut ReplyBuf, entry: &StreamEntry<'_>) {
    if reply.has_overflowed() {
        return;
    }
    reply.bulk(&*entry.id.text());
    reply.array(2 * entry.field_count());
    for (name, value) in entry.fields() {
        name.reply(reply);
        value.reply(reply);
    }
}

pub(super) fn reply_entries<'a>(
    reply: &mut ReplyBuf,
    entries: impl Iterator<Item = StreamEntry<'a>>,
) {
    reply_each(reply, entries, |reply, entry| reply_entry(reply, &entry));
}

/// An array whose length shows only once it has been written. Returns that length.
pub(super) fn reply_each<T>(
    reply: &mut ReplyBuf,
    items: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut ReplyBuf, T),
) -> usize {
    let header = reply.defer();
    let mut len = 0;
    for item in items {
        write(reply, item);
        len += 1;
    }
    reply.fill_array(header, len);
    len
}

fn range(ctx: &mut Ctx<'_>, args: Args<'_>, from: End) -> Result {
    let (start, end) = if from == End::Back { (args[3], args[2]) } else { (args[2], args[3]) };
    let start = id::range_start(start)?;
    let end = id::range_end(end)?;
    let mut count = usize::MAX;
    let mut options = Cursor::new(&args[4..]);
    while !options.is_empty() {
        let asked = options.take_option("COUNT").ok_or(Error::SYNTAX)?.integer()?;
        count = usize::try_from(asked).unwrap_or(0);
    }

    match ctx.db.read_as::<Stream>(args[1])? {
        None => ctx.reply.array(0),
        Some(_) if count == 0 => ctx.reply.null_array(),
        Some(Stream { log, .. }) if from == End::Back => {
            reply_entries(ctx.reply, log.range_rev(start, end).take(count));
        }
        Some(Stream { log, .. }) => reply_entries(ctx.reply, log.range(start, end).take(count)),
    }
    Ok(())
}
