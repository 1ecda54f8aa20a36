//! Pushing, popping and moving, with and without waiting.

use keyspace::{End, Item, List, Location};
use resp_codec::ReplyBuf;

use crate::collection::{
    self, MultiPop, Removal, Wait, parse_pop_count, report_removal, serve_or_block,
};
use crate::{Arg, Args, Class, Ctx, Error, Result};

pub(super) fn push(ctx: &mut Ctx<'_>, args: Args<'_>, end: End) -> Result {
    let key = args[1];
    let items = &args[2..];
    let list = ctx.db.write_or_create(key, List::new)?;
    list.push_all(end, items.iter().map(|&item| Item::from(item)), &ctx.settings.limits);
    ctx.reply.count(list.len());
    ctx.effects.add_changes(items.len() - 1);
    ctx.effects.wrote(key, Class::LIST, push_name(end));
    Ok(())
}

pub(super) fn push_if_present(ctx: &mut Ctx<'_>, args: Args<'_>, end: End) -> Result {
    if ctx.db.find(args[1]).is_none() {
        ctx.reply.count(0);
        return Ok(());
    }
    push(ctx, args, end)
}

pub(super) fn pop(ctx: &mut Ctx<'_>, args: Args<'_>, end: End) -> Result {
    if args.len() > 3 {
        return Err(Error::wrong_arity(pop_name(end)));
    }
    let count = parse_pop_count(&args[2..])?;
    match (collection::find::<List>(ctx, args[1])?, count) {
        (None, None) => ctx.reply.null(),
        (None, Some(_)) => ctx.reply.null_array(),
        (Some(_), Some(0)) => ctx.reply.array(0),
        (Some(at), count) => _ = take(ctx, args[1], at, end, count)?,
    }
    Ok(())
}

pub(super) fn bpop(ctx: &mut Ctx<'_>, args: Args<'_>, end: End) -> Result {
    let timeout_index = args.len() - 1;
    let keys = &args[1..timeout_index];
    let wait = Wait { keys, type_name: "list", timeout_index, give_up: ReplyBuf::null_array };
    serve_or_block(ctx, args, wait, |ctx| take_from_first(ctx, keys, end, None))
}

pub(super) fn lmpop(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let MultiPop { keys, end, count } = MultiPop::parse(&args[1..], parse_end)?;
    if !take_from_first(ctx, keys, end, Some(count))? {
        ctx.reply.null_array();
    }
    Ok(())
}

pub(super) fn blmpop(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let MultiPop { keys, end, count } = MultiPop::parse(&args[2..], parse_end)?;
    let wait = Wait { keys, type_name: "list", timeout_index: 1, give_up: ReplyBuf::null_array };
    serve_or_block(ctx, args, wait, |ctx| take_from_first(ctx, keys, end, Some(count)))
}

/// Also `RPOPLPUSH`, which names no ends.
pub(super) fn lmove(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    if !move_item(ctx, args[1], args[2], parse_ends(&args[3..])?)? {
        ctx.reply.null();
    }
    Ok(())
}

/// Also `BRPOPLPUSH`.
pub(super) fn blmove(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let timeout_index = args.len() - 1;
    let plain = &args[..timeout_index];
    let ends = parse_ends(&plain[3..])?;
    let wait =
        Wait { keys: &args[1..2], type_name: "list", timeout_index, give_up: ReplyBuf::null };
    serve_or_block(ctx, args, wait, |ctx| {
        let has_moved = move_item(ctx, args[1], args[2], ends)?;
        if has_moved {
            let name: &[u8] = if plain.len() == 3 { b"RPOPLPUSH" } else { b"LMOVE" };
            ctx.effects.replicate(&[&[name], &plain[1..]].concat());
        }
        Ok(has_moved)
    })
}

/// Replies with one item, or with an array if there is a count. Returns how many it took.
#[inline]
fn take(
    ctx: &mut Ctx<'_>,
    key: &[u8],
    at: Location,
    end: End,
    count: Option<usize>,
) -> Result<usize> {
    let list = ctx.db.collection_mut::<List>(at)?;
    let taken = count.unwrap_or(1).min(list.len());
    if count.is_some() {
        ctx.reply.array(taken);
    }
    let indexes = end.nearest(taken, list.len());
    match end {
        End::Front => list.range(indexes).for_each(|item| item.reply(ctx.reply)),
        End::Back => list.range(indexes).rev().for_each(|item| item.reply(ctx.reply)),
    }
    list.pop(end, taken, &ctx.settings.limits);
    let removal = Removal {
        class: Class::LIST,
        event: pop_name(end),
        count: taken,
        is_empty: list.is_empty(),
    };
    report_removal(ctx, key, removal);
    Ok(taken)
}

fn take_from_first(
    ctx: &mut Ctx<'_>,
    keys: Args<'_>,
    end: End,
    count: Option<usize>,
) -> Result<bool> {
    let Some((key, at)) = collection::find_first::<List>(ctx, keys)? else { return Ok(false) };
    ctx.reply.array(2);
    ctx.reply.bulk(key);
    let taken = take(ctx, key, at, end, count)?.to_string();
    let name: &[u8] = if end == End::Front { b"LPOP" } else { b"RPOP" };
    match count {
        Some(_) => ctx.effects.replicate(&[name, key, taken.as_bytes()]),
        None => ctx.effects.replicate(&[name, key]),
    }
    Ok(true)
}

fn move_item(
    ctx: &mut Ctx<'_>,
    source: &[u8],
    destination: &[u8],
    (from, to): (End, End),
) -> Result<bool> {
    if collection::find::<List>(ctx, source)?.is_none() {
        return Ok(false);
    }
    collection::find::<List>(ctx, destination)?;
    let limits = &ctx.settings.limits;
    let list = ctx.db.write_as::<List>(source)?.expect("it has just been found");
    let item = list.get(from.nearest(1, list.len()).start).expect("a list is never empty").to_vec();
    // A large list that only rotates must not turn compact in between.
    let pops_last = source == destination && !list.is_compact();
    if !pops_last {
        list.pop(from, 1, limits);
    }
    let is_empty = list.is_empty() && source != destination;
    let list = ctx.db.write_or_create(destination, List::new)?;
    list.push(to, item.as_slice().into(), limits);
    if pops_last {
        list.pop(from, 1, limits);
    }

    ctx.effects.also_wrote(destination, Class::LIST, push_name(to));
    report_removal(
        ctx,
        source,
        Removal { class: Class::LIST, event: pop_name(from), count: 1, is_empty },
    );
    ctx.reply.bulk(item);
    Ok(true)
}

fn parse_ends(words: Args<'_>) -> Result<(End, End)> {
    match words {
        [from, to] => Ok((parse_end(from)?, parse_end(to)?)),
        _ => Ok((End::Back, End::Front)),
    }
}

fn parse_end(word: &[u8]) -> Result<End> {
    match word {
        _ if word.is("LEFT") => Ok(End::Front),
        _ if word.is("RIGHT") => Ok(End::Back),
        _ => Err(Error::SYNTAX),
    }
}

fn push_name(end: End) -> &'static str {
    if end == End::Front { "lpush" } else { "rpush" }
}

fn pop_name(end: End) -> &'static str {
    if end == End::Front { "lpop" } else { "rpop" }
}
