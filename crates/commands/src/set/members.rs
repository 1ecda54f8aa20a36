//! Adding, removing and finding a set's members.

use fastrand::Rng;
use keyspace::{Item, Set};

use crate::collection::{self, Removal, parse_pop_count, parse_signed_count, report_removal};
use crate::draw::{Draw, Pool};
use crate::replicate::replicate_removal;
use crate::reply::reply_item;
use crate::scan::scan_collection;
use crate::{Args, Class, Ctx, Error, Result};

/// Keeps each request to a replica quick to run.
const MEMBERS_PER_REQUEST: usize = 1024;

pub(super) fn sadd(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    add(ctx, args[1], &args[2..]).map(|added| ctx.reply.count(added))
}

pub(super) fn srem(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    remove(ctx, args[1], &args[2..], "srem").map(|removed| ctx.reply.count(removed))
}

pub(super) fn smove(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let source = args[1];
    let destination = args[2];
    let member = &args[3..];
    // Both keys are looked up whatever they hold. Without a source, the other's type is no error.
    let in_source = ctx.db.write_as::<Set>(source).map(|set| Some(set?.contains(member[0].into())));
    let found_destination = collection::find::<Set>(ctx, destination);
    let is_member = match in_source? {
        Some(is_member) => found_destination.map(|_| is_member)?,
        None => false,
    };
    if is_member && source != destination {
        remove(ctx, source, member, "srem")?;
        add(ctx, destination, member)?;
    }
    ctx.reply.integer(is_member.into());
    Ok(())
}

pub(super) fn spop(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let count = parse_pop_count(&args[2..])?;
    let Some(set) = ctx.db.write_as::<Set>(key)? else {
        match count {
            Some(_) => ctx.reply.set(0),
            None => ctx.reply.null(),
        }
        return Ok(());
    };
    let len = set.len();
    let picks = pool_of(set).sample(ctx.rng, count.unwrap_or(1));
    let picks: Vec<_> = picks.into_iter().map(|(member, ())| member.to_vec()).collect();
    if count.is_some() {
        ctx.reply.set(picks.len());
    }
    picks.iter().for_each(|member| ctx.reply.bulk(member));
    if count.is_some() && picks.len() == len {
        report_removal(
            ctx,
            key,
            Removal { class: Class::SET, event: "spop", count: len, is_empty: true },
        );
        replicate_removal(ctx, key, ctx.settings.unlink_replaced);
        return Ok(());
    }
    let picks: Vec<_> = picks.iter().map(Vec::as_slice).collect();
    remove(ctx, key, &picks, "spop")?;
    // However long the key is, its copies come to about a byte for each member.
    for batch in picks.chunks(MEMBERS_PER_REQUEST.max(key.len())) {
        ctx.effects.replicate(&[&[b"SREM", key], batch].concat());
    }
    Ok(())
}

pub(super) fn scard(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.reply.count(ctx.db.read_as::<Set>(args[1])?.map_or(0, Set::len));
    Ok(())
}

pub(super) fn sismember(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let set = ctx.db.read_as::<Set>(args[1])?;
    for &member in &args[2..] {
        ctx.reply.integer(set.is_some_and(|set| set.contains(member.into())).into());
    }
    Ok(())
}

pub(super) fn smismember(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.reply.array(args.len() - 2);
    sismember(ctx, args)
}

pub(super) fn smembers(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let set = ctx.db.read_as::<Set>(args[1])?;
    ctx.reply.set(set.map_or(0, Set::len));
    set.into_iter().flat_map(Set::iter).for_each(|member| member.reply(ctx.reply));
    Ok(())
}

pub(super) fn srandmember(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let draw = match args[2..] {
        [] => None,
        [count] => Some(Draw { count: parse_signed_count(count)?, with_values: false }),
        _ => return Err(Error::SYNTAX),
    };
    match (draw, ctx.db.read_as::<Set>(args[1])?) {
        (None, set) => reply_item(ctx.reply, set.and_then(|set| set.random(ctx.rng))),
        (Some(_), None) => ctx.reply.array(0),
        (Some(draw), Some(set)) => draw.reply(ctx.reply, ctx.rng, pool_of(set), |_, ()| {})?,
    }
    Ok(())
}

pub(super) fn sscan(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    scan_collection(ctx, args, "set", |set: &Set, cursor, visit| {
        set.scan(cursor, |member| visit(&member.text(), None))
    })
}

/// A set's members have no values.
type Member<'a> = (Item<'a>, ());

fn pool_of<'a>(
    set: &'a Set,
) -> Pool<impl Iterator<Item = Member<'a>>, impl FnMut(&mut Rng) -> Option<Member<'a>>> {
    let alone = |member| (member, ());
    Pool::new(set.len(), set.iter().map(alone), move |rng: &mut Rng| set.random(rng).map(alone))
}

#[inline]
fn add(ctx: &mut Ctx<'_>, key: &[u8], members: Args<'_>) -> Result<usize> {
    let limits = &ctx.settings.limits;
    let set = ctx
        .db
        .write_or_create(key, || Set::for_members(members[0].into(), members.len(), limits))?;
    set.prepare_for(members.len(), limits);
    let added = members.iter().filter(|&&member| set.insert(member.into(), limits)).count();
    if added > 0 {
        ctx.effects.add_changes(added - 1);
        ctx.effects.wrote(key, Class::SET, "sadd");
    }
    Ok(added)
}

fn remove(ctx: &mut Ctx<'_>, key: &[u8], members: Args<'_>, event: &'static str) -> Result<usize> {
    let Some(set) = ctx.db.write_as::<Set>(key)? else { return Ok(0) };
    let count = members.iter().filter(|&&member| set.remove(Item::from(member))).count();
    if count > 0 {
        let is_empty = set.is_empty();
        report_removal(ctx, key, Removal { class: Class::SET, event, count, is_empty });
    }
    Ok(count)
}
