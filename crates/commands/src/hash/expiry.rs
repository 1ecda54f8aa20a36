//! Setting, reading and clearing the expiries of fields.

use keyspace::{Hash, Location, UnixMs};
use persistence::dialect::{Features, LATEST_FOR_REDIS, Peer};
use persistence::rdb::Version;

use super::change::{change, hash_at, remove_if_empty, replicate_expiry, take_expired};
use super::fields::{self, MISCOUNT};
use super::read::reply_values;
use crate::collection::find;
use crate::expiry::{Conditions, ExpiryOptions, TimeFormat, invalid};
use crate::{Arg, Args, Ctx, Cursor, Effect, Error, Result};

/// What these commands answer for each field.
const NO_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;
const NOT_CHANGED: i64 = 0;
const CHANGED: i64 = 1;
const REMOVED: i64 = 2;

#[derive(Default)]
struct SetOptions<'a> {
    /// Whether the key must exist or must not, and the same for every field.
    key_exists: Option<bool>,
    fields_exist: Option<bool>,
    keeps_expiry: bool,
    time: Option<(TimeFormat, &'a [u8])>,
}

pub(super) fn hexpire(ctx: &mut Ctx<'_>, args: Args<'_>, format: TimeFormat, name: &str) -> Result {
    let mut options = Vec::new();
    let names = fields::parse(&args[3..], 1, |option, _| {
        options.push(option);
        Conditions::parse(&[option]).map(drop)
    })?;
    let conditions = Conditions::parse(&options)?;
    let expiry = parse_time(ctx, (format, args[2]), name)?;
    let outcomes =
        set_expiry(ctx, args[1], names, Some(expiry), |old| conditions.allow(old, expiry));
    reply_numbers(ctx, &outcomes?);
    Ok(())
}

pub(super) fn hpersist(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let names = fields::parse_alone(&args[2..])?;
    let mut outcomes = set_expiry(ctx, args[1], names, None, |old| old.is_some())?;
    outcomes.iter_mut().filter(|outcome| **outcome == NOT_CHANGED).for_each(|it| *it = NO_EXPIRY);
    reply_numbers(ctx, &outcomes);
    Ok(())
}

pub(super) fn report(ctx: &mut Ctx<'_>, args: Args<'_>, format: TimeFormat) -> Result {
    let as_syntax = |error| if error == MISCOUNT { Error::SYNTAX } else { error };
    let names = fields::parse_alone(&args[2..]).map_err(as_syntax)?;
    let now = ctx.db.now();
    let field_time = ctx.db.field_time();
    let hash = ctx.db.read_as::<Hash>(args[1])?;
    ctx.reply.array(names.len());
    for name in names {
        let field = hash.and_then(|hash| hash.field(name)).filter(|it| !it.is_expired(field_time));
        ctx.reply.integer(match field.map(|field| field.expiry) {
            None => NO_FIELD,
            Some(None) => NO_EXPIRY,
            Some(Some(expiry)) => format.express(expiry, now),
        });
    }
    Ok(())
}

pub(super) fn hgetex(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let mut options = ExpiryOptions::default();
    let names = fields::parse(&args[2..], 1, |option, rest| options.take(option, rest))?;
    let expiry = options.time.map(|time| parse_time(ctx, time, "hgetex")).transpose()?;
    reply_values(ctx, key, names)?;
    if options.persists || expiry.is_some() {
        set_expiry(ctx, key, names, expiry, |old| old.or(expiry).is_some())?;
    }
    Ok(())
}

pub(super) fn hsetex(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let mut options = SetOptions::default();
    let pairs = fields::parse(&args[2..], 2, |option, rest| options.take(option, rest))?;
    let expiry = options.time.map(|time| parse_time(ctx, time, "hsetex")).transpose()?;
    let found = find::<Hash>(ctx, key)?;
    let hash = found.map(|at| hash_at(&ctx.db, at)).transpose()?;
    let is_allowed = options.allow(hash, pairs, ctx.db.field_time());
    if is_allowed {
        if ctx.caller.is_replayed {
            ctx.effects.record(Effect::Used(Features::HSETEX), &[]);
        }
        match expiry {
            Some(expiry) if ctx.db.is_past(expiry) => set_and_remove(ctx, key, pairs)?,
            _ => set_pairs(ctx, key, pairs, expiry, options.keeps_expiry)?,
        }
    }
    ctx.reply.integer(is_allowed.into());
    Ok(())
}

/// Gives each live field for whose old expiry `allows` holds the new one, or removes the field if
/// that has passed. Returns what became of each.
fn set_expiry(
    ctx: &mut Ctx<'_>,
    key: &[u8],
    names: Args<'_>,
    expiry: Option<UnixMs>,
    allows: impl Fn(Option<UnixMs>) -> bool,
) -> Result<Vec<i64>> {
    let Some(at) = find::<Hash>(ctx, key)? else { return Ok(vec![NO_FIELD; names.len()]) };
    let is_past = expiry.is_some_and(|expiry| ctx.db.is_past(expiry));
    if expiry.is_some() && !is_past {
        ctx.require(Features::FIELD_EXPIRY, key)?;
    }
    let now = ctx.db.field_time();
    let mut changed = Vec::new();
    let outcomes = change(&mut ctx.db, at, |hash| {
        let mut outcomes = Vec::with_capacity(names.len());
        for &name in names {
            let old = hash.field(name).filter(|it| !it.is_expired(now)).map(|field| field.expiry);
            outcomes.push(match old {
                None => NO_FIELD,
                Some(old) if !allows(old) => NOT_CHANGED,
                Some(_) if is_past => {
                    hash.remove(name);
                    changed.push(name);
                    REMOVED
                }
                Some(_) => {
                    hash.set_expiry(name, expiry);
                    changed.push(name);
                    CHANGED
                }
            });
        }
        outcomes
    })?;
    if changed.is_empty() {
        return Ok(outcomes);
    }
    ctx.effects.changed(key);
    if is_past {
        report_expired(ctx, key, at, &changed);
    } else {
        let event = if expiry.is_some() { "hexpire" } else { "hpersist" };
        ctx.effects.notify_fields(key, event, &changed);
        replicate_expiry(ctx.effects, key, expiry, &changed);
    }
    Ok(outcomes)
}

fn set_pairs(
    ctx: &mut Ctx<'_>,
    key: &[u8],
    pairs: Args<'_>,
    expiry: Option<UnixMs>,
    keeps_expiry: bool,
) -> Result {
    if expiry.is_some() {
        ctx.require(Features::FIELD_EXPIRY, key)?;
    }
    let names = || pairs.iter().copied().step_by(2);
    let now = ctx.db.field_time();
    let at = ctx.db.find_or_create(key, Hash::new);
    let mut kept = Vec::new();
    change(&mut ctx.db, at, |hash| {
        ctx.effects.report_expired_fields(key, &take_expired(hash, names(), now));
        for &[name, value] in pairs.as_chunks().0 {
            let old = if keeps_expiry { hash.field(name).and_then(|it| it.expiry) } else { None };
            kept.extend(old.map(|old| (name, old)));
            hash.insert_with_expiry(name, value, expiry.or(old), &ctx.settings.limits);
        }
    })?;
    ctx.effects.changed(key);
    ctx.effects.notify_fields(key, "hset", names());

    let Some(expiry) = expiry else {
        ctx.effects.replicate_with(&[b"HSET", key], pairs);
        for (name, expiry) in kept {
            replicate_expiry(ctx.effects, key, Some(expiry), &[name]);
        }
        return Ok(());
    };
    ctx.effects.notify_fields(key, "hexpire", names());
    if ctx.settings.withheld.contains(Features::HSETEX) {
        ctx.effects.replicate_with(&[b"HSET", key], pairs);
        replicate_expiry(ctx.effects, key, Some(expiry), &names().collect::<Vec<_>>());
    } else if ctx.effects.is_replicating() {
        let time = expiry.0.to_string();
        let count = (pairs.len() / 2).to_string();
        let start = [b"HSETEX", key, b"PXAT", time.as_bytes(), b"FIELDS", count.as_bytes()];
        ctx.effects.record(Effect::Used(Features::HSETEX), &[]);
        ctx.effects.replicate_with(&start, pairs);
    }
    Ok(())
}

/// `HSETEX` with a time that has passed. The fields are announced as set, and then as expired.
fn set_and_remove(ctx: &mut Ctx<'_>, key: &[u8], pairs: Args<'_>) -> Result {
    let names: Vec<_> = pairs.iter().copied().step_by(2).collect();
    let at = ctx.db.find_or_create(key, Hash::new);
    change(&mut ctx.db, at, |hash| names.iter().for_each(|name| _ = hash.remove(name)))?;
    ctx.effects.changed(key);
    ctx.effects.notify_fields(key, "hset", &names);
    ctx.effects.notify_fields(key, "hexpire", &names);
    report_expired(ctx, key, at, &names);
    Ok(())
}

fn report_expired(ctx: &mut Ctx<'_>, key: &[u8], at: Location, names: Args<'_>) {
    ctx.effects.report_expired_fields(key, names);
    ctx.effects.replicate_with(&[b"HDEL", key], names);
    remove_if_empty(&mut ctx.db, ctx.effects, key, at);
}

fn parse_time(ctx: &Ctx<'_>, (format, time): (TimeFormat, &[u8]), command: &str) -> Result<UnixMs> {
    let time = time.integer()?;
    let moment = format.moment(time, ctx.db.now()).filter(|_| time >= 0);
    let moment = moment.ok_or_else(|| invalid(command))?;
    let dialect = ctx.settings.dialect;
    let is_for_valkey = || dialect.version_for(Features::FIELD_EXPIRY) == Version::V80;
    if moment <= LATEST_FOR_REDIS || ctx.caller.is_replayed || is_for_valkey() {
        return Ok(moment);
    }
    // Redis's clients expect its error. Valkey's must not get one, and either may be on new data.
    match dialect.peer() {
        Some(Peer::Redis74 | Peer::Redis88) => Err(invalid(command)),
        _ => Ok(LATEST_FOR_REDIS),
    }
}

fn reply_numbers(ctx: &mut Ctx<'_>, numbers: &[i64]) {
    ctx.reply.array(numbers.len());
    numbers.iter().for_each(|&number| ctx.reply.integer(number));
}

impl<'a> SetOptions<'a> {
    fn take(&mut self, option: &[u8], rest: &mut Cursor<'a>) -> Result {
        let differs = |slot: &mut Option<bool>, exists| slot.replace(exists) == Some(!exists);
        let contradicts = if option.is("NX") || option.is("XX") {
            differs(&mut self.key_exists, option.is("XX"))
        } else if option.is("FNX") || option.is("FXX") {
            differs(&mut self.fields_exist, option.is("FXX"))
        } else if option.is("KEEPTTL") {
            self.keeps_expiry = true;
            self.time.is_some()
        } else {
            self.time = Some(TimeFormat::parse_option(option, rest, self.time)?);
            self.keeps_expiry
        };
        if contradicts { Err(Error::SYNTAX) } else { Ok(()) }
    }

    fn allow(&self, hash: Option<&Hash>, pairs: Args<'_>, now: UnixMs) -> bool {
        let exists = |name: &[u8]| hash.is_some_and(|hash| hash.get_at(name, now).is_some());
        let names = || pairs.iter().step_by(2);
        self.key_exists.is_none_or(|wanted| wanted == hash.is_some())
            && self.fields_exist.is_none_or(|wanted| names().all(|name| exists(name) == wanted))
    }
}
