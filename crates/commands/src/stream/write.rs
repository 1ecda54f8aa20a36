//! Adding and removing entries.

use keyspace::stream::{StreamLog, Trim};
use keyspace::{Location, Stream, StreamId};
use persistence::dialect::Features;

use super::id::{self, NewId};
use super::idempotence::{IdempotenceKey, producers_for_write};
use super::references::{self, Policy};
use super::replicate::replicate_without_counters;
use super::trim::TrimOptions;
use crate::collection::find;
use crate::{Arg, Args, Class, Ctx, Cursor, Error, Result};

pub(super) fn xadd(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let request = Addition::parse(args)?;
    let trim = request.trimming.resolve(ctx)?;
    let key = args[1];
    let fields = request.fields(args)?;
    if request.id == NewId::Exact(StreamId::MIN) {
        return Err(Error::new("ERR The ID specified in XADD must be greater than 0-0"));
    }

    let found = find::<Stream>(ctx, key)?;
    if found.is_none() && !request.may_create {
        ctx.reply.null();
        return Ok(());
    }
    let message = request
        .idempotence
        .as_ref()
        .map(|idempotence| (idempotence.producer, idempotence.message(fields)));
    if let Some((producer, message)) = &message {
        if request.id != NewId::Auto && !ctx.caller.is_replayed {
            return Err(Error::new(
                "ERR syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs",
            ));
        }
        ctx.require(Features::EXTENDED_STREAMS, key)?;
        if request.id == NewId::Auto && answer_repeat(ctx, found, producer, message)? {
            return Ok(());
        }
    }

    let now = ctx.db.now();
    let at = found.unwrap_or_else(|| ctx.db.find_or_create(key, Stream::default));
    let Stream { log, .. } = ctx.db.collection_mut(at)?;
    // Neither check can fail for a stream that has just been made.
    if log.last_id() == StreamId::MAX {
        return Err(Error::new(
            "ERR The stream has exhausted the last possible ID, unable to add more items",
        ));
    }
    let id = request.id.after(log.last_id(), u64::try_from(now.0).unwrap_or(0));
    let id = id.ok_or(Error::new(
        "ERR The ID specified in XADD is equal or smaller than the target stream top item",
    ))?;
    log.append(id, fields, &ctx.settings.limits);
    ctx.effects.wrote(key, Class::STREAM, "xadd");
    let id_text = id.text();
    ctx.reply.bulk(&*id_text);

    let dropped = if let Some((producer, message)) = &message {
        producers_for_write(ctx, key, at)?.record(producer, message, id, now);
        ctx.effects.replicate_with(&[b"XADD", key, b"IDMP", producer, message, &id_text], fields);
        trim_apart(ctx, key, at, trim, request.trimming.policy)?
    } else if request.trimming.policy.is_some() {
        ctx.effects.replicate_with(&[b"XADD", key, &id_text], fields);
        trim_apart(ctx, key, at, trim, request.trimming.policy)?
    } else {
        let dropped = trim.map_or(0, |trim| log.trim(trim));
        let is_generated = !matches!(request.id, NewId::Exact(_));
        if ctx.effects.is_replicating() && (is_generated || request.trimming.is_approximate()) {
            let mut effect = args.to_vec();
            effect[request.id_at] = &id_text;
            request.trimming.replicate_exactly(effect, log, ctx.effects);
        }
        dropped
    };
    if dropped > 0 {
        ctx.effects.notify(key, Class::STREAM, "xtrim");
    }
    Ok(())
}

/// Answers with the entry that the message became, if it has been added before.
fn answer_repeat(
    ctx: &mut Ctx<'_>,
    found: Option<Location>,
    producer: &[u8],
    message: &[u8],
) -> Result<bool> {
    let now = ctx.db.now();
    let mut known = None;
    if let Some(at) = found {
        let Stream { log, .. } = ctx.db.collection_mut(at)?;
        known = log.producers().and_then(|producers| producers.find(producer, message, now));
        if known.is_some() {
            log.producers_mut(&ctx.settings.limits).duplicates += 1;
        }
    }
    // Redis 8 replicates without an ID only a message that it has not added.
    let is_repeat = known.is_some() || ctx.caller.is_replayed;
    if is_repeat {
        ctx.reply.bulk_or_null(known.map(StreamId::text).as_deref());
    }
    Ok(is_repeat)
}

/// A trim that replicates by itself, and not as part of the request.
fn trim_apart(
    ctx: &mut Ctx<'_>,
    key: &[u8],
    at: Location,
    trim: Option<Trim>,
    policy: Option<Policy>,
) -> Result<u64> {
    let Some(trim) = trim else { return Ok(0) };
    let policy = policy.unwrap_or(Policy::KeepRef);
    Ok(references::trim(ctx.db.collection_mut(at)?, key, trim, policy, ctx.effects))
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
    if let Some((stream, trim)) = ctx.db.write_as::<Stream>(key)?.zip(trim) {
        dropped = match trimming.policy {
            Some(policy) => references::trim(stream, key, trim, policy, ctx.effects),
            None => stream.log.trim(trim),
        } as usize;
        if dropped > 0 {
            ctx.effects.wrote(key, Class::STREAM, "xtrim");
            ctx.effects.add_changes(dropped - 1);
        }
        if dropped > 0 && trimming.policy.is_none() {
            trimming.replicate_exactly(args.to_vec(), &stream.log, ctx.effects);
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
    replicate_without_counters(ctx, &args[..3]);
    ctx.reply.ok();
    Ok(())
}

/// What comes before the fields in `XADD`.
struct Addition<'a> {
    idempotence: Option<IdempotenceKey<'a>>,
    may_create: bool,
    trimming: TrimOptions,
    id: NewId,
    /// Past the arguments, if they end before an ID.
    id_at: usize,
}

impl<'a> Addition<'a> {
    fn parse(args: Args<'a>) -> Result<Self> {
        let mut request = Self {
            idempotence: None,
            may_create: true,
            trimming: TrimOptions::default(),
            id: NewId::Auto,
            id_at: 2,
        };
        while let Some(&arg) = args.get(request.id_at) {
            if let Some(next) = request.trimming.take(args, request.id_at)? {
                request.id_at = next;
            } else if let Some((idempotence, len)) = IdempotenceKey::parse(&args[request.id_at..])?
            {
                if request.idempotence.replace(idempotence).is_some() {
                    return Err(Error::new(
                        "ERR syntax error, IDMP/IDMPAUTO specified multiple times",
                    ));
                }
                request.id_at += len;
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

    fn fields(&self, args: Args<'a>) -> Result<Args<'a>> {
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
