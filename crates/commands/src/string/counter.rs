//! Strings that hold numbers.

use keyspace::Location;

use crate::extended::Extended;
use crate::{Arg, Args, Class, Ctx, Error, Result};

pub(super) fn incr(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    add(ctx, args[1], 1)
}

pub(super) fn decr(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    add(ctx, args[1], -1)
}

pub(super) fn incrby(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    add(ctx, args[1], args[2].integer()?)
}

pub(super) fn decrby(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let amount = args[2].integer()?.checked_neg();
    add(ctx, args[1], amount.ok_or(Error::new("ERR decrement would overflow"))?)
}

pub(super) fn incrbyfloat(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let parse = |text| Extended::parse(text).ok_or(Error::NOT_A_FLOAT);
    let found = ctx.db.find(key);
    let old = found.map_or(Ok(Extended::ZERO), |at| parse(ctx.db.string_at(at)?))?;
    let sum = old.checked_add(parse(args[2])?);
    let sum = sum.ok_or(Error::SUM_IS_NOT_FINITE)?.to_string();

    store(ctx, key, found, &sum, "incrbyfloat");
    // A replica that is a peer on another processor would round differently.
    ctx.effects.replicate(&[b"SET", key, sum.as_bytes(), b"KEEPTTL"]);
    ctx.reply.bulk(sum);
    Ok(())
}

#[inline]
fn add(ctx: &mut Ctx<'_>, key: &[u8], amount: i64) -> Result {
    let found = ctx.db.find(key);
    let old = found.map_or(Ok(0), |at| ctx.db.string_at(at)?.integer())?;
    let sum = old.checked_add(amount);
    let sum = sum.ok_or(Error::SUM_OVERFLOWS)?;
    store(ctx, key, found, itoa::Buffer::new().format(sum), "incrby");
    ctx.reply.integer(sum);
    Ok(())
}

#[inline]
fn store(ctx: &mut Ctx<'_>, key: &[u8], found: Option<Location>, sum: &str, event: &'static str) {
    let expiry = found.and_then(|at| ctx.db.entry(at).expiry());
    ctx.db.set_string(key, found, sum.as_bytes(), expiry);
    ctx.effects.wrote(key, Class::STRING, event);
}
