//! The subcommands that clients and other Sentinels ask with.

use resp_codec::{ReplyBuf, parse_i64, parse_u64};

use super::{Answer, Args, Handled, NOT_AN_INTEGER, Outcome, wrong_arity};
use crate::group::Question;
use crate::{Address, Epoch, RunId, Sentinel};

const DONE: Handled = Ok(Outcome::Done);
/// How long a check waits for the members. A probe usually allows a second in all.
const PATIENCE_MS: u64 = 400;
/// A check is kept until it is answered, even if its client has left.
const MAX_PATIENCE_MS: u64 = 30_000;

pub(super) fn primaries(sentinel: &mut Sentinel, _: Args<'_>, reply: &mut ReplyBuf) -> Handled {
    reply.array(sentinel.groups.len());
    sentinel.groups.values().for_each(|group| group.describe_primary(&sentinel.cx, reply));
    DONE
}

pub(super) fn primary(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut ReplyBuf) -> Handled {
    let (group, cx) = sentinel.group(args[0])?;
    group.describe_primary(cx, reply);
    DONE
}

pub(super) fn replicas(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut ReplyBuf) -> Handled {
    let (group, cx) = sentinel.group(args[0])?;
    group.describe_replicas(cx, reply);
    DONE
}

pub(super) fn sentinels(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut ReplyBuf) -> Handled {
    let (group, cx) = sentinel.group(args[0])?;
    group.describe_sentinels(cx, reply);
    DONE
}

pub(super) fn primary_address(
    sentinel: &mut Sentinel,
    args: Args<'_>,
    reply: &mut ReplyBuf,
) -> Handled {
    match sentinel.group(args[0]).map(|(group, cx)| cx.announced(group.primary())) {
        Ok(Address { host, port }) => reply.bulks([host.to_string(), port.to_string()]),
        Err(_) => reply.null_array(),
    }
    DONE
}

pub(super) fn opinion(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut ReplyBuf) -> Handled {
    parse_i64(args[1]).ok_or(NOT_AN_INTEGER)?;
    let cx = &mut sentinel.cx;
    let address = Address::parse(args[0], args[1]);
    let group = address.and_then(|address| {
        sentinel.groups.values_mut().find(|group| group.is_primary_at(&address, cx))
    });
    let is_down = group.as_ref().is_some_and(|group| group.reports_down(cx));
    let request = match args[2..] {
        [epoch, candidate] => {
            let epoch = Epoch(parse_i64(epoch).ok_or(NOT_AN_INTEGER)?.max(0).cast_unsigned());
            RunId::parse(candidate).map(|candidate| (candidate, epoch))
        }
        // Redis 2.6 asked this way, and had no votes.
        [] => {
            let favourite = group.and_then(|group| group.favourite(cx).cloned());
            reply.array(2);
            reply.integer(is_down.into());
            reply.bulk(favourite.as_ref().map_or("?", RunId::as_str));
            return DONE;
        }
        _ => return Err(wrong_arity("sentinel|is-master-down-by-addr")),
    };
    let no_vote = Answer::Opinion { is_down, leader: None, epoch: Epoch(0) };
    let (Some(group), Some((candidate, epoch))) = (group, request) else {
        no_vote.write(reply);
        return DONE;
    };
    group.handle_vote_request(candidate, epoch, cx);
    let (vote, revision) = group.vote();
    let with_vote = Answer::Opinion { is_down, leader: vote.leader.clone(), epoch: vote.epoch };
    if !cx.storage.was_attempted(revision) {
        return Ok(Outcome::Deferred(sentinel.defer(revision, with_vote, no_vote)));
    }
    let answer = if cx.storage.is_saved(revision) { with_vote } else { no_vote };
    answer.write(reply);
    DONE
}

pub(super) fn check_quorum(sentinel: &mut Sentinel, args: Args<'_>, _: &mut ReplyBuf) -> Handled {
    let (group, cx) = sentinel.group(args[0])?;
    Ok(Outcome::Deferred(group.inquire(Question::Quorum, PATIENCE_MS, cx)))
}

pub(super) fn check(sentinel: &mut Sentinel, args: Args<'_>, _: &mut ReplyBuf) -> Handled {
    let patience_ms = match args[1..] {
        [] => PATIENCE_MS,
        [ms] => parse_u64(ms).ok_or(NOT_AN_INTEGER)?.min(MAX_PATIENCE_MS),
        _ => return Err(wrong_arity("sentinel|check")),
    };
    let (group, cx) = sentinel.group(args[0])?;
    Ok(Outcome::Deferred(group.inquire(Question::Forecast, patience_ms, cx)))
}

pub(super) fn failovers(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut ReplyBuf) -> Handled {
    let (group, cx) = sentinel.group(args[0])?;
    group.describe_failovers(cx, reply);
    DONE
}

pub(super) fn reports(sentinel: &mut Sentinel, names: Args<'_>, reply: &mut ReplyBuf) -> Handled {
    let groups = sentinel.groups.values().filter(|group| names.contains(&group.name.as_bytes()));
    reply.array(2 * groups.clone().count());
    for group in groups {
        reply.bulk(&group.name);
        group.describe_reports(&sentinel.cx, reply);
    }
    DONE
}

pub(super) fn own_id(sentinel: &mut Sentinel, _: Args<'_>, reply: &mut ReplyBuf) -> Handled {
    reply.bulk(sentinel.cx.id.as_str());
    DONE
}

pub(super) fn scripts(sentinel: &mut Sentinel, _: Args<'_>, reply: &mut ReplyBuf) -> Handled {
    sentinel.cx.scripts.describe(sentinel.cx.now(), reply);
    DONE
}
