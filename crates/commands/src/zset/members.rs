//! Adding, removing and finding a sorted set's members.

use keyspace::{End, SortedSet};
use resp_codec::ReplyBuf;
use resp_codec::float::Float;

use crate::collection::{Removal, report_removal};
use crate::draw::{Draw, Pool};
use crate::reply::reply_item;
use crate::scan::scan_collection;
use crate::{Arg, Args, Class, Ctx, Error, Result};

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    struct Options: u8 {
        const NX = 1 << 0;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

pub(crate) fn zadd(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    add(ctx, args, Options::empty())
}

pub(super) fn zincrby(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    add(ctx, args, Options::INCR)
}

pub(super) fn zrem(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let (count, is_empty) = match ctx.db.write_as::<SortedSet>(args[1])? {
        Some(set) => (args[2..].iter().filter(|member| set.remove(member)).count(), set.is_empty()),
        None => (0, true),
    };
    if count > 0 {
        report_removal(
            ctx,
            args[1],
            Removal { class: Class::ZSET, event: "zrem", count, is_empty },
        );
    }
    ctx.reply.count(count);
    Ok(())
}

pub(super) fn zcard(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.reply.count(ctx.db.read_as::<SortedSet>(args[1])?.map_or(0, SortedSet::len));
    Ok(())
}

pub(super) fn zscore(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let set = ctx.db.read_as::<SortedSet>(args[1])?;
    args[2..]
        .iter()
        .for_each(|member| reply_score(ctx.reply, set.and_then(|set| set.score(member))));
    Ok(())
}

pub(super) fn zmscore(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.reply.array(args.len() - 2);
    zscore(ctx, args)
}

pub(super) fn rank(ctx: &mut Ctx<'_>, args: Args<'_>, from: End) -> Result {
    let with_score = match args[3..] {
        [] => false,
        [word] if word.is("WITHSCORE") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::wrong_arity(if from == End::Front { "zrank" } else { "zrevrank" })),
    };
    let found = ctx.db.read_as::<SortedSet>(args[1])?.and_then(|set| {
        let (rank, score) = set.rank(args[2])?;
        Some((if from == End::Front { rank } else { set.len() - 1 - rank }, score))
    });
    match (found, with_score) {
        (None, false) => ctx.reply.null(),
        (None, true) => ctx.reply.null_array(),
        (Some((rank, _)), false) => ctx.reply.count(rank),
        (Some((rank, score)), true) => {
            ctx.reply.array(2);
            ctx.reply.count(rank);
            ctx.reply.double(score);
        }
    }
    Ok(())
}

pub(super) fn zrandmember(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let draw = (args.len() > 2).then(|| Draw::parse(&args[2..], "WITHSCORES")).transpose()?;
    match (draw, ctx.db.read_as::<SortedSet>(args[1])?) {
        (None, set) => {
            reply_item(ctx.reply, set.and_then(|set| set.random(ctx.rng)).map(|(member, _)| member))
        }
        (Some(_), None) => ctx.reply.array(0),
        (Some(draw), Some(set)) => {
            let pool = Pool::new(set.len(), set.iter(), |rng| set.random(rng));
            draw.reply(ctx.reply, ctx.rng, pool, ReplyBuf::double)?;
        }
    }
    Ok(())
}

pub(super) fn zscan(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    scan_collection(ctx, args, "zset", |set: &SortedSet, cursor, visit| {
        set.scan(cursor, |(member, score)| match set.as_listpack() {
            Some(_) => visit(&member.text(), Some(Float::new(score).as_bytes())),
            None => visit(&member.text(), Some(with_17_digits(score).as_bytes())),
        })
    })
}

fn add(ctx: &mut Ctx<'_>, args: Args<'_>, mut options: Options) -> Result {
    let key = args[1];
    let mut rest = &args[2..];
    while let Some(option) = rest.first().and_then(|word| Options::parse(word)) {
        options |= option;
        rest = &rest[1..];
    }
    let (pairs @ [_, ..], []) = rest.as_chunks() else { return Err(Error::SYNTAX) };
    options.check(pairs.len())?;
    // The first score is kept, so the usual request parses it once and allocates nothing.
    let first_score = pairs[0][0].float()?;
    let later_scores =
        pairs[1..].iter().map(|[score, _]| score.float()).collect::<Result<Vec<_>>>()?;

    let mut added = 0;
    let mut changed = 0;
    let mut last_score = None;
    if !options.contains(Options::XX) || ctx.db.find(key).is_some() {
        let set = ctx.db.write_or_create(key, SortedSet::new)?;
        let limits = &ctx.settings.limits;
        set.prepare_for(pairs.len(), limits);
        for (score, [_, member]) in [first_score].into_iter().chain(later_scores).zip(pairs) {
            set.update(member, limits, |old| {
                last_score = options.decide(old, score);
                let new = last_score.filter(|new| !new.is_nan() && Some(*new) != old)?;
                match old {
                    Some(_) => changed += 1,
                    None => added += 1,
                }
                Some(new)
            });
        }
    }
    if last_score.is_some_and(f64::is_nan) {
        return Err(Error::new("ERR resulting score is not a number (NaN)"));
    }
    let is_increment = options.contains(Options::INCR);
    if added + changed > 0 {
        ctx.effects.add_changes(added + changed - 1);
        ctx.effects.wrote(key, Class::ZSET, if is_increment { "zincr" } else { "zadd" });
    }
    if is_increment {
        reply_score(ctx.reply, last_score);
    } else {
        ctx.reply.count(if options.contains(Options::CH) { added + changed } else { added });
    }
    Ok(())
}

impl Options {
    #[inline]
    fn parse(word: &[u8]) -> Option<Self> {
        word.first().filter(|first| first.is_ascii_alphabetic())?;
        Self::all().iter_names().find(|(name, _)| word.is(name)).map(|(_, option)| option)
    }

    fn check(self, pair_count: usize) -> Result {
        if self.contains(Self::NX | Self::XX) {
            return Err(Error::new("ERR XX and NX options at the same time are not compatible"));
        }
        if (self & (Self::NX | Self::GT | Self::LT)).bits().count_ones() > 1 {
            return Err(Error::new(
                "ERR GT, LT, and/or NX options at the same time are not compatible",
            ));
        }
        if self.contains(Self::INCR) && pair_count > 1 {
            return Err(Error::new("ERR INCR option supports a single increment-element pair"));
        }
        Ok(())
    }

    /// The score that a member is to have, unless the options leave it alone. It may be NaN.
    fn decide(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.contains(Self::XX)).then_some(given) };
        let new = if self.contains(Self::INCR) { old + given } else { given };
        let is_refused = self.contains(Self::NX)
            || (self.contains(Self::GT) && new <= old)
            || (self.contains(Self::LT) && new >= old);
        (!is_refused).then_some(new)
    }
}

fn reply_score(reply: &mut ReplyBuf, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

/// C's `%.17g`, which is how the peers print scores when they scan a large set.
fn with_17_digits(score: f64) -> String {
    let trimmed = |digits: &str| match digits.contains('.') {
        true => digits.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => digits.to_owned(),
    };
    let scientific = format!("{score:.16e}");
    let Some((mantissa, exponent)) = scientific.split_once('e') else { return scientific };
    match exponent.parse::<i32>().expect("an exponent is an integer") {
        exponent @ -4..17 => trimmed(&format!("{score:.*}", (16 - exponent) as usize)),
        exponent => format!("{}e{exponent:+03}", trimmed(mantissa)),
    }
}
