//! Taking the lowest or highest members, with and without waiting.

use keyspace::{End, Location, SortedSet};
use resp_codec::ReplyBuf;

use crate::collection::{
    self, MultiPop, Removal, Wait, parse_pop_count, report_removal, serve_or_block,
};
use crate::{Arg, Args, Class, Ctx, Error, Result};

/// How members and their scores lie in a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Layout {
    Flat,
    /// Each member and its score are an array.
    Nested,
}

pub(super) fn pop(ctx: &mut Ctx<'_>, args: Args<'_>, end: End) -> Result {
    let count = parse_pop_count(&args[2..])?;
    let Some(at) = collection::find::<SortedSet>(ctx, args[1])?.filter(|_| count != Some(0)) else {
        ctx.reply.array(0);
        return Ok(());
    };
    let layout =
        if count.is_some() && ctx.reply.is_resp3() { Layout::Nested } else { Layout::Flat };
    let count = count.unwrap_or(1).min(ctx.db.collection_mut::<SortedSet>(at)?.len());
    ctx.reply.array(if layout == Layout::Nested { count } else { 2 * count });
    take(ctx, args[1], at, end, count, layout)
}

pub(super) fn bpop(ctx: &mut Ctx<'_>, args: Args<'_>, end: End) -> Result {
    let timeout_index = args.len() - 1;
    let keys = &args[1..timeout_index];
    let wait = Wait { keys, type_name: "zset", timeout_index, give_up: ReplyBuf::null_array };
    serve_or_block(ctx, args, wait, |ctx| {
        let Some((key, at)) = collection::find_first::<SortedSet>(ctx, keys)? else {
            return Ok(false);
        };
        ctx.reply.array(3);
        ctx.reply.bulk(key);
        ctx.effects.replicate(&[command_for(end), key]);
        take(ctx, key, at, end, 1, Layout::Flat)?;
        Ok(true)
    })
}

pub(super) fn zmpop(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    if !take_from_first(ctx, &MultiPop::parse(&args[1..], parse_end)?)? {
        ctx.reply.null_array();
    }
    Ok(())
}

pub(super) fn bzmpop(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let request = MultiPop::parse(&args[2..], parse_end)?;
    let keys = request.keys;
    let wait = Wait { keys, type_name: "zset", timeout_index: 1, give_up: ReplyBuf::null_array };
    serve_or_block(ctx, args, wait, |ctx| take_from_first(ctx, &request))
}

fn take_from_first(ctx: &mut Ctx<'_>, request: &MultiPop<'_, End>) -> Result<bool> {
    let Some((key, at)) = collection::find_first::<SortedSet>(ctx, request.keys)? else {
        return Ok(false);
    };
    let count = request.count.min(ctx.db.collection_mut::<SortedSet>(at)?.len());
    ctx.reply.array(2);
    ctx.reply.bulk(key);
    ctx.reply.array(count);
    ctx.effects.replicate(&[command_for(request.end), key, count.to_string().as_bytes()]);
    take(ctx, key, at, request.end, count, Layout::Nested)?;
    Ok(true)
}

/// Removes members, and replies with each and its score.
fn take(
    ctx: &mut Ctx<'_>,
    key: &[u8],
    at: Location,
    end: End,
    count: usize,
    layout: Layout,
) -> Result {
    let set = ctx.db.collection_mut::<SortedSet>(at)?;
    let ranks = end.nearest(count, set.len());
    let mut members = set.range(ranks.clone());
    while let Some((member, score)) =
        if end == End::Front { members.next() } else { members.next_back() }
    {
        if layout == Layout::Nested {
            ctx.reply.array(2);
        }
        member.reply(ctx.reply);
        ctx.reply.double(score);
    }
    drop(members);
    set.remove_ranks(ranks);
    let event = if end == End::Front { "zpopmin" } else { "zpopmax" };
    let is_empty = set.is_empty();
    report_removal(ctx, key, Removal { class: Class::ZSET, event, count, is_empty });
    Ok(())
}

fn command_for(end: End) -> &'static [u8] {
    if end == End::Front { b"ZPOPMIN" } else { b"ZPOPMAX" }
}

fn parse_end(word: &[u8]) -> Result<End> {
    match word {
        _ if word.is("MIN") => Ok(End::Front),
        _ if word.is("MAX") => Ok(End::Back),
        _ => Err(Error::SYNTAX),
    }
}
