//! Adding a message once, however often its producer sends it.

use std::borrow::Cow;

use keyspace::stream::{Producers, Window};
use keyspace::{Location, Stream};
use persistence::dialect::Features;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::id;
use crate::collection::find;
use crate::{Arg, Args, Ctx, Cursor, Error, Result};

/// `IDMP producer message`, or `IDMPAUTO producer`.
pub(super) struct IdempotenceKey<'a> {
    pub producer: &'a [u8],
    message: Option<&'a [u8]>,
}

const MAX_DURATION_SECS: i64 = 86_400;
const MAX_RECORDS: i64 = 10_000;

pub(super) fn xcfgset(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let at = find::<Stream>(ctx, key)?.ok_or(Error::NO_SUCH_KEY)?;
    let mut duration_secs = None;
    let mut max_records = None;
    let mut rest = Cursor::new(&args[2..]);
    while !rest.is_empty() {
        let (slot, name, max, unit) = match rest.value()? {
            name if name.is("IDMP-DURATION") => {
                (&mut duration_secs, "IDMP-DURATION", MAX_DURATION_SECS, "seconds")
            }
            name if name.is("IDMP-MAXSIZE") => {
                (&mut max_records, "IDMP-MAXSIZE", MAX_RECORDS, "entries")
            }
            _ => return Err(Error::SYNTAX),
        };
        let value = rest.value()?;
        if slot.is_some() {
            return Err(format!("ERR {name} specified multiple times").into());
        }
        let value = Some(value.integer()?).filter(|value| (1..=max).contains(value));
        *slot = Some(value.ok_or(format!("ERR {name} must be between 1 and {max} {unit}"))? as u64);
    }
    if duration_secs.or(max_records).is_none() {
        return Err(Error::new("ERR At least one parameter must be specified"));
    }

    let producers = producers_for_write(ctx, key, at)?;
    let old = producers.window();
    let is_changed = producers.set_window(Window {
        duration_secs: duration_secs.unwrap_or(old.duration_secs),
        max_records: max_records.unwrap_or(old.max_records),
    });
    ctx.effects.add_changes(is_changed.into());
    ctx.reply.ok();
    Ok(())
}

pub(super) fn xidmprecord(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let [key, producer, message] = [args[1], args[2], args[3]];
    let at = find::<Stream>(ctx, key)?.ok_or(Error::NO_SUCH_KEY)?;
    let entry = id::exact(args[4])?;
    if producer.is_empty() {
        return Err(Error::new("ERR producer ID must be non-empty"));
    }
    if message.is_empty() {
        return Err(Error::new("ERR idempotent ID must be non-empty"));
    }
    if ctx.db.collection_mut::<Stream>(at)?.log.get(entry).is_none() {
        return Err(Error::new("ERR No such message in stream"));
    }
    let now = ctx.db.now();
    let is_replayed = ctx.caller.is_replayed;
    let producers = producers_for_write(ctx, key, at)?;
    match producers.find(producer, message, now) {
        Some(known) if known == entry => {}
        Some(_) if !is_replayed => {
            let text = "ERR IID already exists for this producer with a different stream ID";
            return Err(Error::new(text));
        }
        _ => {
            producers.record(producer, message, entry, now);
            ctx.effects.add_changes(1);
        }
    }
    ctx.reply.ok();
    Ok(())
}

/// Gives a stream producers if it has none. That readies it for all that only Redis 8's layout
/// holds, so it fails if that is withheld.
pub(super) fn producers_for_write<'a>(
    ctx: &'a mut Ctx<'_>,
    key: &[u8],
    at: Location,
) -> Result<&'a mut Producers> {
    ctx.require(Features::EXTENDED_STREAMS, key)?;
    let limits = &ctx.settings.limits;
    ctx.db.collection_mut::<Stream>(at)?.log.producers_mut(limits);
    ctx.db.reindex(at);
    Ok(ctx.db.collection_mut::<Stream>(at)?.log.producers_mut(limits))
}

impl<'a> IdempotenceKey<'a> {
    /// Reads the option that starts `args`, if it is one of these. Returns how many arguments it has.
    pub fn parse(args: Args<'a>) -> Result<Option<(Self, usize)>> {
        let (name, producer, message) = match *args {
            [option, producer, ..] if option.is("IDMPAUTO") => ("IDMPAUTO", producer, None),
            [option, producer, message, ..] if option.is("IDMP") => {
                ("IDMP", producer, Some(message))
            }
            _ => return Ok(None),
        };
        if producer.is_empty() {
            return Err(format!("ERR syntax error, {name} requires a non-empty producer ID").into());
        }
        if message.is_some_and(<[u8]>::is_empty) {
            return Err(Error::new("ERR syntax error, IDMP requires a non-empty idempotent ID"));
        }
        Ok(Some((Self { producer, message }, 2 + usize::from(message.is_some()))))
    }

    /// The name that the producer gave, or else a hash of the fields, whatever their order.
    pub fn message(&self, fields: Args<'_>) -> Cow<'a, [u8]> {
        let hash_of = |&[name, value]: &[&[u8]; 2]| {
            let mut hasher = Xxh3::new();
            hasher.update(&(name.len() as u64).to_le_bytes());
            hasher.update(name);
            hasher.update(value);
            hasher.digest128()
        };
        self.message.map(Cow::Borrowed).unwrap_or_else(|| {
            let sum = fields.as_chunks().0.iter().map(hash_of).fold(0, u128::wrapping_add);
            Cow::Owned(xxh3_128(&sum.to_le_bytes()).to_le_bytes().to_vec())
        })
    }
}
