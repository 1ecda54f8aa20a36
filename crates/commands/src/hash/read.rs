//! Reading fields and their values.

use fastrand::Rng;
use keyspace::{Hash, Item, UnixMs};
use resp_codec::bulk_len;

use crate::draw::{Draw, Pool};
use crate::reply::{SizeGuard, reply_item};
use crate::scan::scan_collection;
use crate::{Args, Ctx, Result};

type Pair<'a> = (Item<'a>, Item<'a>);

/// After this many draws of expired fields, the live ones are so few that a walk finds one sooner.
const MAX_EXPIRED_DRAWS: usize = 100;

pub(super) fn hget(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let now = ctx.db.field_time();
    let hash = ctx.db.read_as::<Hash>(args[1])?;
    reply_item(ctx.reply, hash.and_then(|hash| hash.get_at(args[2], now)));
    Ok(())
}

pub(super) fn hmget(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    reply_values(ctx, args[1], &args[2..])
}

pub(super) fn reply_values(ctx: &mut Ctx<'_>, key: &[u8], fields: Args<'_>) -> Result {
    let now = ctx.db.field_time();
    let hash = ctx.db.read_as::<Hash>(key)?;
    ctx.reply.array(fields.len());
    let mut guard = SizeGuard::new(ctx.reply);
    let whole_len = || {
        let values = fields.iter().filter_map(|field| hash?.get_at(field, now));
        values.map(|value| bulk_len(value.text().len())).sum()
    };
    for field in fields {
        if !guard.has_room(ctx.reply, whole_len) {
            break;
        }
        reply_item(ctx.reply, hash.and_then(|hash| hash.get_at(field, now)));
    }
    Ok(())
}

pub(super) fn hexists(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let now = ctx.db.field_time();
    let value = ctx.db.read_as::<Hash>(args[1])?.and_then(|hash| hash.get_at(args[2], now));
    ctx.reply.integer(value.is_some().into());
    Ok(())
}

pub(super) fn hstrlen(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let now = ctx.db.field_time();
    let value = ctx.db.read_as::<Hash>(args[1])?.and_then(|hash| hash.get_at(args[2], now));
    ctx.reply.count(value.map_or(0, |value| value.text().len()));
    Ok(())
}

pub(super) fn hlen(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.reply.count(ctx.db.read_as::<Hash>(args[1])?.map_or(0, Hash::len));
    Ok(())
}

pub(super) fn hgetall(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let now = ctx.db.field_time();
    let hash = ctx.db.read_as::<Hash>(args[1])?;
    ctx.reply.map(hash.map_or(0, |hash| hash.len_at(now)));
    hash.into_iter().flat_map(|hash| hash.iter_at(now)).for_each(|(field, value)| {
        field.reply(ctx.reply);
        value.reply(ctx.reply);
    });
    Ok(())
}

pub(super) fn list(ctx: &mut Ctx<'_>, key: &[u8], part: fn(Pair<'_>) -> Item<'_>) -> Result {
    let now = ctx.db.field_time();
    let hash = ctx.db.read_as::<Hash>(key)?;
    ctx.reply.array(hash.map_or(0, |hash| hash.len_at(now)));
    let pairs = hash.into_iter().flat_map(|hash| hash.iter_at(now));
    pairs.for_each(|pair| part(pair).reply(ctx.reply));
    Ok(())
}

pub(super) fn hrandfield(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let draw = (args.len() > 2).then(|| Draw::parse(&args[2..], "WITHVALUES")).transpose()?;
    let now = ctx.db.field_time();
    let hash = ctx.db.read_as::<Hash>(args[1])?;
    let Some(draw) = draw else {
        let pick = hash.and_then(|hash| random_live(hash, now, ctx.rng));
        reply_item(ctx.reply, pick.map(|(field, _)| field));
        return Ok(());
    };
    // A draw needs the exact length only if it takes a good part of the hash.
    let enough = (draw.count.unsigned_abs() as usize).saturating_mul(4).max(1);
    let len_of = |hash: &Hash| match hash.may_have_expired(now) {
        true => hash.iter_at(now).take(enough).count(),
        false => hash.len(),
    };
    let Some((hash, len @ 1..)) = hash.map(|hash| (hash, len_of(hash))) else {
        ctx.reply.array(0);
        return Ok(());
    };
    let pool = Pool::new(len, hash.iter_at(now), |rng| random_live(hash, now, rng));
    draw.reply(ctx.reply, ctx.rng, pool, |reply, value| value.reply(reply))
}

pub(super) fn hscan(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let now = ctx.db.field_time();
    scan_collection(ctx, args, "hash", |hash: &Hash, cursor, visit| {
        hash.scan_fields(cursor, |field| {
            if !field.is_expired(now) {
                visit(&field.name.text(), Some(&field.value.text()));
            }
        })
    })
}

fn random_live<'a>(hash: &'a Hash, now: UnixMs, rng: &mut Rng) -> Option<Pair<'a>> {
    if !hash.may_have_expired(now) {
        return hash.random(rng);
    }
    let mut draws = std::iter::from_fn(|| hash.random(rng)).take(MAX_EXPIRED_DRAWS);
    let drawn = draws.find(|(name, _)| hash.get_at(&name.text(), now).is_some());
    drawn.or_else(|| hash.iter_at(now).nth(rng.usize(..hash.len_at(now).max(1))))
}
