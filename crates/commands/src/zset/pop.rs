//! Taking the lowest or highest members, with and without waiting.

use keyspace::{End, Location, SortedSet};
use resp_codec::ReplyBuf;

use crate::collection::{self, MultiPop, Removal, parse_pop_count, report_removal, serve_or_block};
use crate::{Arg, Args, Class, Ctx, Error, Result};

pub(super) fn pop(ctx: &mut Ctx<'_>, args: Args<'_>, end: End) -> Result {
    let count = parse_pop_count(&args[2..])?;
    let Some(at) = collection::find::<SortedSet>(ctx, args[1])?.filter(|_| count != Some(0)) else {
        ctx.reply.array(0);
        return Ok(());
    };
    let nests = count.is_some() && ctx.reply.is_resp3();
    let count = count.unwrap_or(1).min(ctx.db.collection_mut::<SortedSet>(at)?.len());
    ctx.reply.array(if nests { count } else { 2 * count });
    take(ctx, (args[1], at), end, count, nests)
}

pub(super) fn bpop(ctx: &mut Ctx<'_>, args: Args<'_>, end: End) -> Result {
    let keys = &args[1..args.len() - 1];
    serve_or_block(ctx, (keys, "zset"), (args, args.len() - 1), ReplyBuf::null_array, |ctx| {
        let Some((key, at)) = collection::find_first::<SortedSet>(ctx, keys)? else {
            return Ok(false);
        };
        ctx.reply.array(3);
        ctx.reply.bulk(key);
        ctx.effects.replicate(&[command_for(end), key]);
        take(ctx, (key, at), end, 1, false).map(|()| true)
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
    serve_or_block(ctx, (request.keys, "zset"), (args, 1), ReplyBuf::null_array, |ctx| {
        take_from_first(ctx, &request)
    })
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
    take(ctx, (key, at), request.end, count, true).map(|()| true)
}

/// Replies with each member and its score, in arrays of their own if `nests`.
fn take(
    ctx: &mut Ctx<'_>,
    (key, at): (&[u8], Location),
    end: End,
    count: usize,
    nests: bool,
) -> Result {
    let set = ctx.db.collection_mut::<SortedSet>(at)?;
    let ranks = end.nearest(count, set.len());
    let mut members = set.range(ranks.clone());
    while let Some((member, score)) =
        if end == End::Front { members.next() } else { members.next_back() }
    {
        if nests {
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
