//! Ranges of a sorted set. Each kind is first turned into ranks.

use std::ops::{Bound, Range};

use keyspace::{Collection, End, SortedSet};
use resp_codec::ReplyBuf;
use resp_codec::float::parse_f64_lenient;

use super::Output;
use crate::collection::{self, Removal, report_removal, resolve_range};
use crate::reply::reply_pairs;
use crate::{Arg, Args, Class, Ctx, Cursor, Error, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Rank,
    Score,
    Name,
}

enum Span<'a> {
    Ranks(i64, i64),
    Scores(Bound<f64>, Bound<f64>),
    Names(Bound<&'a [u8]>, Bound<&'a [u8]>),
    Nothing,
}

/// A request for a range, from its bounds on.
struct Query<'a> {
    span: Span<'a>,
    from: End,
    offset: i64,
    /// A negative one is no limit.
    limit: i64,
    with_scores: bool,
}

/// `fixed` is the kind and direction, for the commands whose names give them.
pub(super) fn list(ctx: &mut Ctx<'_>, args: Args<'_>, fixed: Option<(By, End)>) -> Result {
    let query = Query::parse(&args[2..], fixed, Output::Reply)?;
    let Some(set) = ctx.db.read_as::<SortedSet>(args[1])? else {
        ctx.reply.array(0);
        return Ok(());
    };
    let ranks = query.ranks(set);
    let reply = &mut *ctx.reply;
    let len = ranks.len();
    if !query.with_scores {
        reply.array(len);
    }
    match (query.with_scores, query.from) {
        (true, End::Front) => reply_pairs(reply, len, set.range(ranks), Some(ReplyBuf::double)),
        (true, End::Back) => {
            reply_pairs(reply, len, set.range(ranks).rev(), Some(ReplyBuf::double))
        }
        (false, End::Front) => set.members(ranks).for_each(|member| member.reply(reply)),
        (false, End::Back) => set.members(ranks).rev().for_each(|member| member.reply(reply)),
    }
    Ok(())
}

pub(super) fn store(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let query = Query::parse(&args[3..], None, Output::Store)?;
    let members =
        ctx.db.read_as::<SortedSet>(args[2])?.map(|set| set.range(query.ranks(set)).collect());
    let result = SortedSet::from_members(members.unwrap_or_default(), &ctx.settings.limits);

    collection::store(ctx, args[1], result.into_value(), Class::ZSET, "zrangestore");
    Ok(())
}

pub(super) fn count(ctx: &mut Ctx<'_>, args: Args<'_>, by: By) -> Result {
    let span = Span::parse(by, args[2], args[3])?;
    ctx.reply.count(ctx.db.read_as::<SortedSet>(args[1])?.map_or(0, |set| span.ranks(set).len()));
    Ok(())
}

pub(super) fn remove(ctx: &mut Ctx<'_>, args: Args<'_>, by: By) -> Result {
    let span = Span::parse(by, args[2], args[3])?;
    let mut count = 0;
    if let Some(set) = ctx.db.write_as::<SortedSet>(args[1])? {
        let ranks = span.ranks(set);
        count = ranks.len();
        // A set that goes whole is freed with its key, in the background if it is large.
        let is_empty = count == set.len();
        if !is_empty {
            set.remove_ranks(ranks);
        }
        if count > 0 {
            let event = match by {
                By::Rank => "zremrangebyrank",
                By::Score => "zremrangebyscore",
                By::Name => "zremrangebylex",
            };
            report_removal(ctx, args[1], Removal { class: Class::ZSET, event, count, is_empty });
        }
    }
    ctx.reply.count(count);
    Ok(())
}

impl<'a> Query<'a> {
    fn parse(args: Args<'a>, fixed: Option<(By, End)>, output: Output) -> Result<Self> {
        let (mut by, mut from) = fixed.unzip();
        let mut offset = 0;
        let mut limit = -1;
        let mut with_scores = false;
        let mut options = Cursor::new(&args[2..]);
        while let Some(option) = options.next() {
            if option.is("WITHSCORES") && output == Output::Reply {
                with_scores = true;
            } else if option.is("LIMIT") && options.rest().len() >= 2 {
                (offset, limit) = (options.value()?.integer()?, options.value()?.integer()?);
            } else if option.is("REV") && from.is_none() {
                from = Some(End::Back);
            } else if (option.is("BYSCORE") || option.is("BYLEX")) && by.is_none() {
                by = Some(if option.is("BYLEX") { By::Name } else { By::Score });
            } else {
                return Err(Error::SYNTAX);
            }
        }
        let by = by.unwrap_or(By::Rank);
        let from = from.unwrap_or(End::Front);
        if by == By::Rank && limit != -1 {
            return Err(Error::new(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Name && with_scores {
            return Err(Error::new(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        let (min, max) = if from == End::Back && by != By::Rank {
            (args[1], args[0])
        } else {
            (args[0], args[1])
        };
        Ok(Self { span: Span::parse(by, min, max)?, from, offset, limit, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let ranks = self.span.ranks(set);
        if matches!(self.span, Span::Ranks(..)) {
            return match self.from {
                End::Front => ranks,
                End::Back => set.len() - ranks.end..set.len() - ranks.start,
            };
        }
        let skipped = usize::try_from(self.offset).unwrap_or(usize::MAX).min(ranks.len());
        let len = usize::try_from(self.limit).unwrap_or(usize::MAX).min(ranks.len() - skipped);
        let start = match self.from {
            End::Front => ranks.start + skipped,
            End::Back => ranks.end - skipped - len,
        };
        start..start + len
    }
}

impl<'a> Span<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self> {
        Ok(match by {
            By::Rank => Self::Ranks(min.integer()?, max.integer()?),
            By::Score => Self::Scores(parse_score_bound(min)?, parse_score_bound(max)?),
            By::Name => match (parse_name_bound(min)?, parse_name_bound(max)?) {
                _ if min == b"+" || max == b"-" => Self::Nothing,
                (min, max) => Self::Names(min, max),
            },
        })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        match *self {
            Self::Ranks(start, stop) => resolve_range(start, stop, set.len()),
            Self::Scores(min, max) => set.ranks_by_score((min, max)),
            Self::Names(min, max) => set.ranks_by_name(min, max),
            Self::Nothing => 0..0,
        }
    }
}

fn parse_score_bound(text: &[u8]) -> Result<Bound<f64>> {
    let bound = match text {
        [b'(', score @ ..] => parse_f64_lenient(score).map(Bound::Excluded),
        score => parse_f64_lenient(score).map(Bound::Included),
    };
    bound.ok_or(Error::new("ERR min or max is not a float"))
}

fn parse_name_bound(text: &[u8]) -> Result<Bound<&[u8]>> {
    match text {
        b"-" | b"+" => Ok(Bound::Unbounded),
        [b'(', name @ ..] => Ok(Bound::Excluded(name)),
        [b'[', name @ ..] => Ok(Bound::Included(name)),
        _ => Err(Error::new("ERR min or max not valid string range item")),
    }
}
