//! Listing, emptying and swapping databases.

use keyspace::{Entry, Freeing};
use resp_codec::glob;

use crate::scan::{self, ScanOptions};
use crate::{Arg, Args, Ctx, Effect, Error, Result};

/// Where expired keys are hidden and not removed, every key may be one, so the search for a live
/// key must give up. The peers stop at the same number.
const MAX_HIDDEN_DRAWS: usize = 100;

pub(super) fn dbsize(ctx: &mut Ctx<'_>, _: Args<'_>) -> Result {
    ctx.reply.count(ctx.db.database().len());
    Ok(())
}

pub(super) fn keys(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let pattern = args[1].pattern()?;
    let is_wanted = |entry: &&Entry| glob::matches(pattern, entry.key()) && ctx.db.is_live(entry);
    let found: Vec<_> = ctx.db.database().table().iter().filter(is_wanted).collect();
    ctx.reply.bulks(found.into_iter().map(Entry::key));
    Ok(())
}

pub(super) fn scan(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let cursor = scan::parse_cursor(args[1], ctx.settings)?;
    let options = ScanOptions::parse(&args[2..], None)?;
    let mut found = Vec::new();
    let mut expired = Vec::new();
    let next = options.walk(cursor, |cursor, seen| {
        ctx.db.database().table().scan(cursor, |entry| {
            *seen += 1;
            if !options.matches(entry.key()) {
                return;
            }
            if !ctx.db.is_live(entry) {
                expired.push(entry.key().to_vec());
            } else if options.type_name.is_none_or(|name| name.is(entry.value().type_name())) {
                found.push(entry.key());
            }
        })
    });
    scan::reply_cursor(ctx.reply, next, ctx.settings);
    ctx.reply.bulks(found);
    for key in expired {
        ctx.db.expire_if_due(&key);
    }
    Ok(())
}

pub(super) fn randomkey(ctx: &mut Ctx<'_>, _: Args<'_>) -> Result {
    let mut hidden_draws = 0;
    while let Some(entry) = ctx.db.database().table().random(ctx.rng) {
        let len = ctx.db.database().len();
        let gives_up = hidden_draws >= MAX_HIDDEN_DRAWS && ctx.db.database().expiring_len() == len;
        if ctx.db.is_live(entry) || gives_up {
            ctx.reply.bulk(entry.key());
            return Ok(());
        }
        let key = entry.key().to_vec();
        ctx.db.expire_if_due(&key);
        hidden_draws += usize::from(ctx.db.database().len() == len);
    }
    ctx.reply.null();
    Ok(())
}

pub(super) fn flushdb(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let freeing = parse_freeing(ctx, args)?;
    ctx.db.flush(freeing);
    ctx.reply.ok();
    Ok(())
}

pub(super) fn flushall(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let freeing = parse_freeing(ctx, args)?;
    for index in 0..ctx.db.count() {
        if index == ctx.db.index() || !ctx.db.other(index).database().is_empty() {
            ctx.db.other(index).flush(freeing);
        }
    }
    ctx.effects.record(Effect::FlushedAll, &[]);
    ctx.reply.ok();
    Ok(())
}

pub(super) fn swapdb(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let int = || i32::MIN.into()..=i32::MAX.into();
    let one = args[1].integer_or(int(), "ERR invalid first DB index")?;
    let other = args[2].integer_or(int(), "ERR invalid second DB index")?;
    let one = ctx.db.check_index(one)?;
    let other = ctx.db.check_index(other)?;
    ctx.db.other(one).swap_with(other);
    ctx.reply.ok();
    Ok(())
}

fn parse_freeing(ctx: &Ctx<'_>, args: Args<'_>) -> Result<Freeing> {
    let in_background = match &args[1..] {
        [] => ctx.settings.flush_in_background,
        [mode] if mode.is("ASYNC") => true,
        [mode] if mode.is("SYNC") => false,
        _ => return Err(Error::SYNTAX),
    };
    Ok(if in_background { Freeing::InBackground } else { Freeing::Promptly })
}
