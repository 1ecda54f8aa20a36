//! Adding and removing entries.

use keyspace::stream::StreamLog;
use keyspace::{Stream, StreamId};

use super::id::{self, NewId};
use super::trim::TrimOptions;
use crate::{Arg, Args, Class, Ctx, Cursor, Error, Result};

pub(super) fn xadd(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let request = Addition::parse(args)?;
    let trim = request.trimming.resolve(ctx)?;
    let key = args[1];
    let fields = request.fields(args)?;
    if request.id == NewId::Exact(StreamId::MIN) {
        return Err(Error::new("ERR The ID specified in XADD must be greater than 0-0"));
    }

    let now_ms = u64::try_from(ctx.db.now().0).unwrap_or(0);
    let stream = match request.may_create {
        true => Some(ctx.db.write_or_create(key, Stream::default)?),
        false => ctx.db.write_as::<Stream>(key)?,
    };
    let Some(Stream { log, .. }) = stream else {
        ctx.reply.null();
        return Ok(());
    };
    // Neither check can fail for a stream that has just been made.
    if log.last_id() == StreamId::MAX {
        return Err(Error::new(
            "ERR The stream has exhausted the last possible ID, unable to add more items",
        ));
    }
    let id = request.id.after(log.last_id(), now_ms).ok_or(Error::new(
        "ERR The ID specified in XADD is equal or smaller than the target stream top item",
    ))?;

    log.append(id, fields, &ctx.settings.limits);
    ctx.effects.wrote(key, Class::STREAM, "xadd");
    if trim.is_some_and(|trim| log.trim(trim) > 0) {
        ctx.effects.notify(key, Class::STREAM, "xtrim");
    }
    let id = id.text();
    ctx.reply.bulk(&*id);

    let is_generated = !matches!(request.id, NewId::Exact(_));
    if ctx.effects.is_replicating() && (is_generated || request.trimming.is_approximate()) {
        let mut effect = args.to_vec();
        effect[request.id_at] = &id;
        request.trimming.replicate_exactly(effect, log, ctx.effects);
    }
    Ok(())
}

pub(super) fn xtrim(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let mut trimming = TrimOptions::default();
    let mut at = 2;
    while at < args.len() {
        at = trimming.take(args, at)?.ok_or(Error::SYNTAX)?;
    }
    if trimming.is_blank() {
        return Err(Error::new("ERR syntax error, XTRIM must be called with a trimming strategy"));
    }
    let key = args[1];
    let trim = trimming.resolve(ctx)?;

    let mut dropped = 0;
    if let Some((Stream { log, .. }, trim)) = ctx.db.write_as(key)?.zip(trim) {
        dropped = log.trim(trim) as usize;
        if dropped > 0 {
            ctx.effects.wrote(key, Class::STREAM, "xtrim");
            ctx.effects.add_changes(dropped - 1);
            trimming.replicate_exactly(args.to_vec(), log, ctx.effects);
        }
    }
    ctx.reply.count(dropped);
    Ok(())
}

pub(super) fn xdel(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let deleted = match ctx.db.write_as::<Stream>(key)? {
        Some(stream) => id::all_exact(&args[2..])?.filter(|&id| stream.log.delete(id)).count(),
        None => 0,
    };
    if deleted > 0 {
        ctx.effects.wrote(key, Class::STREAM, "xdel");
        ctx.effects.add_changes(deleted - 1);
    }
    ctx.reply.count(deleted);
    Ok(())
}

pub(super) fn xsetid(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let too_small = |than: &str| format!("ERR The ID specified in XSETID is smaller than {than}");
    let key = args[1];
    let last_id = id::exact(args[2])?;
    let mut entries_added = None;
    let mut max_deleted_id = StreamId::MIN;
    let mut options = Cursor::new(&args[3..]);
    while !options.is_empty() {
        if let Some(count) = options.take_option("ENTRIESADDED") {
            let count = u64::try_from(count.integer()?);
            entries_added = Some(count.or(Err(Error::new("ERR entries_added must be positive")))?);
        } else {
            max_deleted_id = id::exact(options.take_option("MAXDELETEDID").ok_or(Error::SYNTAX)?)?;
            if last_id < max_deleted_id {
                return Err(too_small("the provided max_deleted_entry_id").into());
            }
        }
    }

    let Stream { log, .. } = ctx.db.write_as(key)?.ok_or(Error::NO_SUCH_KEY)?;
    if last_id < log.max_deleted_id {
        return Err(too_small("current max_deleted_entry_id").into());
    }
    if log.has_entries_after(last_id) {
        return Err(too_small("the target stream top item").into());
    }
    if entries_added.is_some_and(|added| added < log.len()) {
        return Err(Error::new(
            "ERR The entries_added specified in XSETID is smaller than the target stream length",
        ));
    }

    log.set_last_id(last_id);
    log.entries_added = entries_added.unwrap_or(log.entries_added);
    if max_deleted_id != StreamId::MIN {
        log.max_deleted_id = max_deleted_id;
    }
    ctx.effects.add_changes(1);
    ctx.effects.notify(key, Class::STREAM, "xsetid");
    ctx.reply.ok();
    Ok(())
}

/// What comes before the fields in `XADD`.
struct Addition {
    may_create: bool,
    trimming: TrimOptions,
    id: NewId,
    /// Past the arguments, if they end before an ID.
    id_at: usize,
}

impl Addition {
    fn parse(args: Args<'_>) -> Result<Self> {
        let mut request =
            Self { may_create: true, trimming: TrimOptions::default(), id: NewId::Auto, id_at: 2 };
        while let Some(&arg) = args.get(request.id_at) {
            if let Some(next) = request.trimming.take(args, request.id_at)? {
                request.id_at = next;
            } else if arg.is("NOMKSTREAM") {
                request.may_create = false;
                request.id_at += 1;
            } else {
                request.id = NewId::parse(arg)?;
                break;
            }
        }
        Ok(request)
    }

    fn fields<'a>(&self, args: Args<'a>) -> Result<Args<'a>> {
        let fields = args.get(self.id_at + 1..).unwrap_or_default();
        if fields.is_empty() || !fields.len().is_multiple_of(2) {
            return Err(Error::wrong_arity("xadd"));
        }
        if fields.iter().map(|field| field.len()).sum::<usize>() > StreamLog::MAX_ENTRY_BYTES {
            return Err(Error::new("ERR Elements are too large to be stored"));
        }
        Ok(fields)
    }
}
