//! Following streams, alone or as one of a group.

use std::time::Duration;

use keyspace::stream::Group;
use keyspace::{Stream, StreamId, UnixMs};

use super::deliver::{deliver_again, deliver_next};
use super::range::reply_entries;
use super::replicate::{ClaimBudget, ConsumerUpdate, Names, UpdateCtx};
use super::{count_or_all, group_for_update, id, no_key_or_group};

use crate::{
    Arg, Args, Block, Ctx, Cursor, Error, KeyFlags, Result, TimeoutArg, mentions, parse_timeout_ms,
};

/// What `>` stands for. The peers read the largest ID, spelt out, in the same way.
const UNDELIVERED: StreamId = StreamId::MAX;

pub(super) fn xread(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let request = Read::parse(args, Reader::Alone, ctx.db.now())?;
    let positions = request.streams().map(|(key, id)| {
        position(ctx.db.read_as::<Stream>(key)?.map(|stream| stream.log.last_id()), id)
    });
    let positions = positions.collect::<Result<Vec<_>>>()?;

    let served = reply_by_key(ctx, request.keys, |ctx, index, key| {
        let after = positions[index];
        let stream = ctx.db.read_as::<Stream>(key)?;
        let Some(stream) = stream.filter(|stream| stream.log.has_entries_after(after)) else {
            return Ok(false);
        };
        // A stream that is named many times takes no longer than the largest reply does.
        if !ctx.reply.has_overflowed() {
            reply_entries(ctx.reply, stream.log.after(after).take(request.count));
        }
        Ok(true)
    })?;

    if !served && let Some(block) = request.wait_or_reply_null(ctx) {
        // When the request runs again, `$` must still mean what it means now.
        let mut retry = Vec::from_iter(args.iter().map(|arg| arg.to_vec()));
        for (id, position) in retry[args.len() - positions.len()..].iter_mut().zip(positions) {
            if id == b"$" {
                *id = position.text().to_vec();
            }
        }
        block.retry_as = Some(retry);
    }
    Ok(())
}

/// A group or a consumer may be called `STREAMS`, so a search for that word is not enough.
pub(super) fn find_group_keys(args: Args<'_>) -> Vec<(usize, KeyFlags)> {
    let mut rest = &args[1..];
    let streams = loop {
        rest = match rest {
            [] => return Vec::new(),
            [word, streams @ ..] if word.is("STREAMS") => break streams,
            [word, _, _, rest @ ..] if word.is("GROUP") => rest,
            [word, _, rest @ ..] if ["COUNT", "BLOCK", "CLAIM"].iter().any(|it| word.is(it)) => {
                rest
            }
            [_, rest @ ..] => rest,
        };
    };
    let first = args.len() - streams.len();
    (first..first + streams.len() / 2).map(|index| (index, KeyFlags::READ)).collect()
}

pub(super) fn xreadgroup(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let request = Read::parse(args, Reader::InGroup, ctx.db.now())?;
    let (group_name, consumer) =
        request.group.ok_or(Error::new("ERR Missing GROUP option for XREADGROUP"))?;
    let positions = request.streams().map(|(key, id)| {
        let stream = ctx.db.read_as::<Stream>(key)?;
        if !stream.is_some_and(|stream| stream.groups.contains_key(group_name)) {
            let missing = no_key_or_group(key, group_name);
            return Err(Error::concat(&[missing.as_bytes(), b" in XREADGROUP with GROUP option"]));
        }
        group_position(id)
    });
    let positions = positions.collect::<Result<Vec<_>>>()?;

    let names = |key| Names { key, group: group_name, consumer };
    let mut budget = ClaimBudget::default();
    for (key, times) in mentions(request.keys) {
        let Some(stream) = ctx.db.peek_as::<Stream>(key)? else { continue };
        let pending = stream.groups.get(group_name).map_or(0, Group::pending_len);
        let entries = request.count.min(stream.log.len() as usize + pending);
        budget.add(names(key), entries, times);
    }
    budget.check(ctx.caller)?;

    let update_ctx = UpdateCtx::of(ctx);
    let mut earliest_delivery_ms = i64::MAX;
    let served = reply_by_key(ctx, request.keys, |ctx, index, key| {
        let Some((log, group)) = group_for_update(&mut ctx.db, key, group_name)? else {
            return Ok(false);
        };
        let mut update = ConsumerUpdate::begin(update_ctx, group, names(key));
        let is_served = if positions[index] == UNDELIVERED {
            deliver_next(ctx.reply, log, &mut update, &request)
        } else {
            deliver_again(ctx.reply, log, &mut update, positions[index], request.count);
            true
        };
        earliest_delivery_ms = earliest_delivery_ms.min(update.group.earliest_delivery_ms());
        update.finish();
        Ok(is_served)
    })?;

    if !served && let Some(block) = request.wait_or_reply_null(ctx) {
        block.wake_when_gone = true;
        let claimable_ms = request.min_idle_ms.and_then(|it| earliest_delivery_ms.checked_add(it));
        block.retry_at = claimable_ms.map(UnixMs);
    }
    Ok(())
}

#[derive(Clone, Copy)]
enum Reader {
    Alone,
    InGroup,
}

pub(super) struct Read<'a> {
    pub count: usize,
    /// A timeout of `None` waits for ever.
    block: Option<(Option<Duration>, TimeoutArg)>,
    /// The group's name and the consumer's.
    group: Option<(&'a [u8], &'a [u8])>,
    pub no_ack: bool,
    /// `CLAIM`: entries that have been pending for this long come first.
    pub min_idle_ms: Option<i64>,
    keys: Args<'a>,
    ids: Args<'a>,
}

impl<'a> Read<'a> {
    fn parse(args: Args<'a>, reader: Reader, now: UnixMs) -> Result<Self> {
        let group_only = |option: &str| match reader {
            Reader::InGroup => Ok(()),
            Reader::Alone => Err(format!(
                "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
            )),
        };
        let mut request = Self {
            count: usize::MAX,
            block: None,
            group: None,
            no_ack: false,
            min_idle_ms: None,
            keys: &[],
            ids: &[],
        };
        let mut options = Cursor::new(&args[1..]);
        loop {
            if let Some(timeout) = options.take_option("BLOCK") {
                let index = args.len() - options.rest().len() - 1;
                request.block =
                    Some((parse_timeout_ms(timeout, now)?, TimeoutArg::Milliseconds(index)));
            } else if let Some(count) = options.take_option("COUNT") {
                request.count = count_or_all(count.integer()?);
            } else if options.rest().len() > 2 && options.take_flag("GROUP") {
                group_only("GROUP")?;
                request.group = Some((options.value()?, options.value()?));
            } else if let Some(idle) = options.take_option("CLAIM") {
                group_only("CLAIM")?;
                let error = "ERR min-idle-time is not an integer or out of range";
                let min_idle_ms = idle.integer_or(i64::MIN..=i64::MAX, error)?;
                if min_idle_ms < 0 {
                    return Err(Error::new("ERR min-idle-time must be a positive integer"));
                }
                request.min_idle_ms = Some(min_idle_ms);
            } else if options.take_flag("NOACK") {
                group_only("NOACK")?;
                request.no_ack = true;
            } else if options.take_flag("STREAMS") && !options.is_empty() {
                break;
            } else {
                return Err(Error::SYNTAX);
            }
        }

        let streams = options.rest();
        if !streams.len().is_multiple_of(2) {
            let (name, symbol) = match reader {
                Reader::Alone => ("xread", '$'),
                Reader::InGroup => ("xreadgroup", '>'),
            };
            return Err(Error::from(format!(
                "ERR Unbalanced '{name}' list of streams: \
                 for each stream key an ID or '{symbol}' must be specified."
            )));
        }
        (request.keys, request.ids) = streams.split_at(streams.len() / 2);
        Ok(request)
    }

    fn streams(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        self.keys.iter().copied().zip(self.ids.iter().copied())
    }

    fn wait_or_reply_null<'c>(&self, ctx: &'c mut Ctx<'_>) -> Option<&'c mut Block> {
        let Some((timeout, arg)) = self.block.filter(|_| ctx.caller.may_block) else {
            ctx.reply.null_array();
            return None;
        };
        let block = Block { timeout_arg: Some(arg), ..Block::new(self.keys, "stream", timeout) };
        Some(ctx.block.insert(Box::new(block)))
    }
}

/// The ID after which `XREAD` starts.
fn position(last_id: Option<StreamId>, arg: &[u8]) -> Result<StreamId> {
    match arg {
        b"$" => Ok(last_id.unwrap_or(StreamId::MIN)),
        b"+" => last_id
            .map_or(Some(StreamId::MIN), StreamId::predecessor)
            .ok_or(Error::new("ERR the stream last element ID is 0-0")),
        b">" => Err(Error::new(
            "ERR The > ID can be specified only when calling XREADGROUP using the \
             GROUP <group> <consumer> option.",
        )),
        _ => id::exact(arg),
    }
}

fn group_position(arg: &[u8]) -> Result<StreamId> {
    match arg {
        b">" => Ok(UNDELIVERED),
        b"$" | b"+" => Err(Error::from(format!(
            "ERR The {symbol} ID is meaningless in the context of XREADGROUP: you want to read the \
             history of this consumer by specifying a proper ID, or use the > ID to get new \
             messages. The {symbol} ID would just return an empty result set.",
            symbol = char::from(arg[0]),
        ))),
        _ => id::exact(arg),
    }
}

/// Replies with each key for which `serve` writes entries, and with nothing if there is none.
fn reply_by_key<'a>(
    ctx: &mut Ctx<'_>,
    keys: Args<'a>,
    mut serve: impl FnMut(&mut Ctx<'_>, usize, &'a [u8]) -> Result<bool>,
) -> Result<bool> {
    let start = ctx.reply.len();
    let header = ctx.reply.defer();
    let mut served = 0;
    for (index, key) in keys.iter().enumerate() {
        let before_key = ctx.reply.len();
        if !ctx.reply.is_resp3() {
            ctx.reply.array(2);
        }
        ctx.reply.bulk(key);
        match serve(ctx, index, key)? {
            true => served += 1,
            false => ctx.reply.truncate(before_key),
        }
    }
    match served {
        0 => ctx.reply.truncate(start),
        _ if ctx.reply.is_resp3() => ctx.reply.fill_map(header, served),
        _ => ctx.reply.fill_array(header, served),
    }
    Ok(served > 0)
}
