//! Taking pending entries over from other consumers.

use keyspace::stream::{Delivery, Pending, StreamLog};
use keyspace::{Stream, StreamId};
use resp_codec::c_text::until_nul;
use resp_codec::{ReplyBuf, parse_i64};

use super::pending::one_more;
use super::range::reply_entry;
use super::replicate::{ClaimBudget, ConsumerUpdate, Names, UpdateCtx};
use super::{group_for_update, id, no_key_or_group};
use crate::{Arg, Args, Ctx, Cursor, Error, Result};

const DEFAULT_AUTOCLAIM_COUNT: i64 = 100;
/// The largest `COUNT` that the peers take.
const MAX_AUTOCLAIM_COUNT: i64 = i64::MAX / 16;
/// `XAUTOCLAIM` looks at no more than this many pending entries for each that it is asked for.
const ATTEMPTS_PER_CLAIM: i64 = 10;

pub(super) fn xclaim(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let names = Names { key: args[1], group: args[2], consumer: args[3] };
    let now_ms = ctx.db.now().0;
    let update_ctx = UpdateCtx::of(ctx);
    let (log, group) = group_for_update(&mut ctx.db, names.key, names.group)?
        .ok_or_else(|| no_key_or_group(names.key, names.group))?;
    let mut claim = Claim::new(args[4], "XCLAIM", now_ms)?;
    let ids = Vec::from_iter(args[5..].iter().map_while(|arg| id::exact(arg).ok()));
    let last_id = claim.read_xclaim_options(&args[5 + ids.len()..], now_ms)?;
    ClaimBudget::default().add(names, ids.len(), 1).check(ctx.caller)?;

    let mut must_replicate_position = last_id > group.last_id;
    group.last_id = group.last_id.max(last_id);
    let mut update = ConsumerUpdate::begin(update_ctx, group, names);
    let header = ctx.reply.defer();
    let mut claimed = 0;
    for id in ids {
        let outcome = claim.apply(ctx.reply, log, &mut update, id);
        claimed += usize::from(outcome == Outcome::Claimed);
        // Each replicated claim carries the group's last ID.
        must_replicate_position &= outcome == Outcome::Left;
    }
    ctx.reply.fill_array(header, claimed);
    if must_replicate_position {
        update.replicate_position();
    }
    update.finish();
    Ok(())
}

pub(super) fn xautoclaim(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let names = Names { key: args[1], group: args[2], consumer: args[3] };
    let now_ms = ctx.db.now().0;
    let exists = ctx.db.read_as::<Stream>(names.key).map(|stream| stream.is_some());
    let mut claim = Claim::new(args[4], "XAUTOCLAIM", now_ms)?;
    let start = id::range_start(args[5])?;
    let mut count = DEFAULT_AUTOCLAIM_COUNT;
    let mut options = Cursor::new(&args[6..]);
    while !options.is_empty() {
        if options.take_flag("JUSTID") {
            claim.just_id = true;
        } else {
            let asked = options.take_option("COUNT").ok_or(Error::SYNTAX)?;
            count = asked.integer_or(1..=MAX_AUTOCLAIM_COUNT, "ERR COUNT must be > 0")?;
        }
    }
    if !exists? {
        return Err(no_key_or_group(names.key, names.group));
    }
    let update_ctx = UpdateCtx::of(ctx);
    let (log, group) = group_for_update(&mut ctx.db, names.key, names.group)?
        .ok_or_else(|| no_key_or_group(names.key, names.group))?;
    ClaimBudget::default()
        .add(names, group.pending_len().min(count as usize), 1)
        .check(ctx.caller)?;

    let mut update = ConsumerUpdate::begin(update_ctx, group, names);
    let pending_from = |update: &ConsumerUpdate<'_>, start| {
        update.group.pending_range(start, StreamId::MAX).next().map(|(id, _)| id)
    };
    // The cursor comes first in the reply, and is known last.
    let mut entries = ReplyBuf::new(ctx.reply.protocol());
    let mut claimed = 0;
    let mut deleted = Vec::new();
    let mut cursor = pending_from(&update, start);
    for _ in 0..count * ATTEMPTS_PER_CLAIM {
        let Some(id) = cursor.filter(|_| claimed + deleted.len() < count as usize) else { break };
        match claim.apply(&mut entries, log, &mut update, id) {
            Outcome::Claimed => claimed += 1,
            Outcome::Forgotten => deleted.push(id),
            Outcome::Left => {}
        }
        cursor = id.successor().and_then(|next| pending_from(&update, next));
    }
    update.finish();

    ctx.reply.array(3);
    ctx.reply.bulk(&*cursor.unwrap_or(StreamId::MIN).text());
    ctx.reply.array(claimed);
    ctx.reply.raw(entries.as_bytes());
    ctx.reply.array(deleted.len());
    deleted.iter().for_each(|id| ctx.reply.bulk(&*id.text()));
    Ok(())
}

/// Which entries a command may claim, and what it then records about them.
struct Claim {
    min_idle_ms: i64,
    delivery_ms: i64,
    delivery_count: Option<u64>,
    /// Also claim entries that are not pending.
    force: bool,
    just_id: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Claimed,
    /// The entry was pending, but is no longer in the stream.
    Forgotten,
    Left,
}

impl Claim {
    fn new(min_idle: &[u8], command: &str, now_ms: i64) -> Result<Self> {
        let min_idle_ms = parse_i64(min_idle)
            .ok_or_else(|| format!("ERR Invalid min-idle-time argument for {command}"))?;
        Ok(Self {
            min_idle_ms,
            delivery_ms: now_ms,
            delivery_count: None,
            force: false,
            just_id: false,
        })
    }

    /// Returns the `LASTID`, or `0-0`.
    fn read_xclaim_options(&mut self, args: Args<'_>, now_ms: i64) -> Result<StreamId> {
        let number = |options: &mut Cursor<'_>, name: &str| {
            let invalid = || format!("ERR Invalid {name} option argument for XCLAIM");
            options.take_option(name).map(|arg| parse_i64(arg).ok_or_else(invalid)).transpose()
        };
        let mut last_id = StreamId::MIN;
        let mut options = Cursor::new(args);
        while !options.is_empty() {
            if options.take_flag("FORCE") {
                self.force = true;
            } else if options.take_flag("JUSTID") {
                self.just_id = true;
            } else if let Some(idle_ms) = number(&mut options, "IDLE")? {
                self.delivery_ms = now_ms.saturating_sub(idle_ms);
            } else if let Some(time_ms) = number(&mut options, "TIME")? {
                self.delivery_ms = time_ms;
            } else if let Some(count) = number(&mut options, "RETRYCOUNT")? {
                self.delivery_count = u64::try_from(count).ok();
            } else if let Some(id) = options.take_option("LASTID") {
                last_id = id::exact(id)?;
            } else {
                let option = until_nul(options.value()?);
                return Err(Error::concat(&[b"ERR Unrecognized XCLAIM option '", option, b"'"]));
            }
        }
        // The sender's clock may be ahead of ours, which is no reason to fail.
        if !(0..=now_ms).contains(&self.delivery_ms) {
            self.delivery_ms = now_ms;
        }
        Ok(last_id)
    }

    /// Writes the entry to `reply` if it is claimed.
    fn apply(
        &self,
        reply: &mut ReplyBuf,
        log: &StreamLog,
        update: &mut ConsumerUpdate<'_>,
        id: StreamId,
    ) -> Outcome {
        let is_released = update.group.pending(id).is_some_and(Pending::is_released);
        let before = update.group.pending(id).map(|pending| pending.delivery);
        let (entry, count_before) = match (log.get(id), before) {
            (None, Some(before)) => {
                update.forget(id, before);
                return Outcome::Forgotten;
            }
            (Some(entry), Some(before))
                if is_released || self.has_waited(before, update.now_ms) =>
            {
                (entry, before.count)
            }
            (Some(entry), None) if self.force => (entry, 1),
            _ => return Outcome::Left,
        };
        let counted = if self.just_id { count_before } else { one_more(count_before) };
        let count = self.delivery_count.unwrap_or(counted);
        update.assign(id, Delivery { time_ms: self.delivery_ms, count });
        update.mark_active();
        match self.just_id {
            true => reply.bulk(&*id.text()),
            false => reply_entry(reply, &entry),
        }
        Outcome::Claimed
    }

    fn has_waited(&self, delivery: Delivery, now_ms: i64) -> bool {
        self.min_idle_ms <= 0 || delivery.idle_ms(now_ms) >= self.min_idle_ms
    }
}
