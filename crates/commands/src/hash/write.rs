//! Setting and removing fields.

use keyspace::{Hash, Item, UnixMs};

use super::change::{change, hash_at, remove_if_empty, replicate_expiry, take_expired};
use super::fields;
use crate::extended::Extended;
use crate::reply::reply_item;
use crate::{Arg, Args, Ctx, Error, Result};

/// What [`set_field`] found in the field's place.
struct Former {
    /// It is kept.
    expiry: Option<UnixMs>,
    had_expired: bool,
}

pub(super) fn hset(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    set_pairs(ctx, args, "hset").map(|added| ctx.reply.count(added))
}

pub(super) fn hmset(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    set_pairs(ctx, args, "hmset").map(|_| ctx.reply.ok())
}

pub(super) fn hsetnx(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let is_new = field_for_write(ctx, args)?.is_none();
    if is_new && set_field(ctx, args, args[3], "hset")?.had_expired {
        replicate_value(ctx, args, args[3]);
    }
    ctx.reply.integer(is_new.into());
    Ok(())
}

pub(super) fn hincrby(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let amount = args[3].integer()?;
    let old = field_for_write(ctx, args)?.map_or(Some(0), Item::as_int);
    let sum = old.ok_or(Error::new("ERR hash value is not an integer"))?.checked_add(amount);
    let sum = sum.ok_or(Error::SUM_OVERFLOWS)?;
    let mut digits = itoa::Buffer::new();
    let text = digits.format(sum).as_bytes();
    if set_field(ctx, args, text, "hincrby")?.had_expired {
        replicate_value(ctx, args, text);
    }
    ctx.reply.integer(sum);
    Ok(())
}

pub(super) fn hincrbyfloat(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let amount = Extended::parse(args[3]).ok_or(Error::NOT_A_FLOAT)?;
    if !amount.is_finite() {
        return Err(Error::new("ERR value is NaN or Infinity"));
    }
    let old = field_for_write(ctx, args)?
        .map_or(Some(Extended::ZERO), |value| Extended::parse(&value.text()));
    let sum = old.ok_or(Error::new("ERR hash value is not a float"))?.checked_add(amount);
    let sum = sum.ok_or(Error::SUM_IS_NOT_FINITE)?.to_string();
    let former = set_field(ctx, args, sum.as_bytes(), "hincrbyfloat")?;
    replicate_value(ctx, args, sum.as_bytes());
    if former.expiry.is_some() {
        replicate_expiry(ctx.effects, args[1], former.expiry, &args[2..3]);
    }
    ctx.reply.bulk(sum);
    Ok(())
}

pub(super) fn hdel(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    remove_fields(ctx, args[1], &args[2..]).map(|count| ctx.reply.count(count))
}

pub(super) fn hgetdel(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let names = fields::parse_alone(&args[2..])?;
    let now = ctx.db.field_time();
    let hash = ctx.db.read_as::<Hash>(key)?;
    let mut taken = platform::hash::HashSet::default();
    ctx.reply.array(names.len());
    for name in names {
        let value = hash.and_then(|hash| hash.get_at(name, now));
        reply_item(ctx.reply, value.filter(|_| taken.insert(name)));
    }
    if !taken.is_empty() {
        remove_fields(ctx, key, names)?;
        ctx.effects.replicate_with(&[b"HDEL", key], names);
    }
    Ok(())
}

/// Returns how many fields are new.
#[inline]
fn set_pairs(ctx: &mut Ctx<'_>, args: Args<'_>, name: &str) -> Result<usize> {
    let key = args[1];
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::wrong_arity(name)) };
    let names = pairs.iter().map(|&[name, _]| name);
    let limits = &ctx.settings.limits;
    let now = ctx.db.field_time();
    let at = ctx.db.find_or_create(key, Hash::new);
    let added = change(&mut ctx.db, at, |hash| {
        ctx.effects.report_expired_fields(key, &take_expired(hash, names.clone(), now));
        hash.prepare_for(pairs.len(), limits);
        pairs.iter().filter(|[field, value]| hash.insert(field, value, limits)).count()
    })?;
    ctx.effects.add_changes(pairs.len() - 1);
    ctx.effects.changed(key);
    ctx.effects.notify_fields(key, "hset", names);
    Ok(added)
}

fn field_for_write<'a>(ctx: &'a mut Ctx<'_>, args: Args<'_>) -> Result<Option<Item<'a>>> {
    let Some(at) = ctx.db.find(args[1]) else { return Ok(None) };
    Ok(hash_at(&ctx.db, at)?.get_at(args[2], ctx.db.field_time()))
}

fn set_field(
    ctx: &mut Ctx<'_>,
    args: Args<'_>,
    value: &[u8],
    event: &'static str,
) -> Result<Former> {
    let key = args[1];
    let name = args[2];
    let now = ctx.db.field_time();
    let at = ctx.db.find_or_create(key, Hash::new);
    let former = change(&mut ctx.db, at, |hash| {
        let expired = take_expired(hash, [name], now);
        ctx.effects.report_expired_fields(key, &expired);
        let expiry = if hash.has_expiries() { hash.field(name) } else { None };
        let expiry = expiry.and_then(|field| field.expiry);
        hash.insert_with_expiry(name, value, expiry, &ctx.settings.limits);
        Former { expiry, had_expired: !expired.is_empty() }
    })?;
    ctx.effects.changed(key);
    ctx.effects.notify_fields(key, event, [name]);
    Ok(former)
}

/// For a write that a replica would work out differently, as from a field that has expired.
fn replicate_value(ctx: &Ctx<'_>, args: Args<'_>, value: &[u8]) {
    ctx.effects.replicate(&[b"HSET", args[1], args[2], value]);
}

/// Returns how many of them had not expired. The others go too, as they do on a replica.
fn remove_fields(ctx: &mut Ctx<'_>, key: &[u8], names: Args<'_>) -> Result<usize> {
    let Some(at) = ctx.db.find(key) else { return Ok(0) };
    let now = ctx.db.field_time();
    let (removed, live_count) = change(&mut ctx.db, at, |hash| {
        let mut removed = take_expired(hash, names.iter().copied(), now);
        let expired_count = removed.len();
        removed.extend(names.iter().filter(|name| hash.remove(name)));
        let live_count = removed.len() - expired_count;
        (removed, live_count)
    })?;
    if !removed.is_empty() {
        ctx.effects.add_changes(removed.len() - 1);
        ctx.effects.changed(key);
        ctx.effects.notify_fields(key, "hdel", &removed);
        remove_if_empty(&mut ctx.db, ctx.effects, key, at);
    }
    Ok(live_count)
}
