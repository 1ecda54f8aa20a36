//! How much of the stream is kept for replicas that lag, and where.
//!
//! A replica that falls too far behind is dropped. But one that is in a full sync falls behind
//! through no fault of its own, and dropping it would only start the same sync again. So what it
//! has yet to read beyond the limit moves to a file, until it has caught up once.

use std::time::Instant;

use log::info;

use super::{Downstream, Replica, State};
use crate::action::Actions;
use crate::history::History;
use crate::{Action, Config, ConnectionId, Offset, Unsent};

/// Writes to the file are between these sizes: worth a system call, yet quick to copy.
const MIN_WRITE_BYTES: u64 = 64 << 10;
const MAX_WRITE_BYTES: u64 = 1 << 20;

/// How much may wait in memory for the disk: what a fast writer produces in a brief stall.
const MAX_UNWRITTEN_BYTES: u64 = 64 << 20;

/// The part of the stream that is in the overflow file, which is used as a ring.
#[derive(Debug)]
pub(super) struct Overflow {
    /// The offset at the file's first byte, the first time round.
    origin: Offset,
    capacity_bytes: u64,
    /// The caller has been asked to write up to here,
    queued: Offset,
    /// and has done so up to here.
    written: Offset,
}

impl Overflow {
    /// Where the stream after `from` lies in the file, and how much of it up to `to` is in one run.
    fn locate(&self, from: Offset, to: Offset) -> (u64, u64) {
        let file_position = from.since(self.origin) % self.capacity_bytes;
        (file_position, to.since(from).min(self.capacity_bytes - file_position))
    }
}

impl Downstream {
    pub(crate) fn unsent<'a>(&self, connection: ConnectionId, history: &'a History) -> Unsent<'a> {
        let streaming = self.get(connection).filter(|replica| replica.state == State::Streaming);
        let (Some(sent), Some(backlog)) = (streaming.and_then(|r| r.sent), history.backlog())
        else {
            return Unsent::Nothing;
        };
        match &self.overflow {
            _ if sent == history.offset() => Unsent::Nothing,
            Some(overflow) if sent < backlog.start() => {
                let (file_position, len) = overflow.locate(sent, overflow.written);
                Unsent::Overflow { file_position, len }
            }
            _ => Unsent::Memory(backlog.read_from(sent)),
        }
    }

    /// How much of the stream waits on disk.
    pub(crate) fn overflow_bytes(&self) -> u64 {
        let range = self.overflow.as_ref().zip(self.furthest_behind());
        range.map_or(0, |(overflow, sent)| overflow.written.since(sent))
    }

    pub(crate) fn handle_overflow_written(&mut self, len: u64) {
        if let Some(overflow) = &mut self.overflow {
            overflow.written += len;
        }
    }

    pub(crate) fn handle_overflow_failed(&mut self, cause: &str, actions: &mut Actions) {
        let Some(queued) = self.overflow.as_ref().map(|overflow| overflow.queued) else { return };
        self.drop_where(actions, |replica| {
            let needs_file = replica.is_catching_up && replica.sent? < queued;
            needs_file
                .then(|| format!("the writes that wait for it can't be kept on disk: {cause}"))
        });
    }

    /// Drops replicas that lag too far, moves overflow to disk, and trims the backlog.
    pub(crate) fn enforce_limits(
        &mut self,
        now: Instant,
        config: &Config,
        history: &mut History,
        actions: &mut Actions,
    ) {
        let end = history.offset();
        let allowance = Allowance::new(config, self.overflow.as_ref());
        let dropped = self.drop_where(actions, |r| r.check_lag(now, end, config, &allowance));
        self.counts.over_limit += dropped as u64;
        self.write_overflow(config, history, actions);

        let on_disk = self.overflow.as_ref().map(|overflow| overflow.written);
        let needed_in_memory = self.replicas.iter().filter_map(|replica| {
            let sent = replica.sent?;
            Some(match on_disk {
                Some(written) if replica.is_catching_up => written.max(sent),
                _ => sent,
            })
        });
        history.trim_to(needed_in_memory.fold(end.back(config.backlog_bytes), Offset::min));
    }

    pub(super) fn delete_unwanted_overflow(&mut self, actions: &mut Actions) {
        let Some(overflow) = &self.overflow else { return };
        if self.furthest_behind().is_none_or(|sent| sent >= overflow.queued) {
            self.overflow = None;
            actions.push_back(Action::DeleteOverflow);
        }
    }

    fn furthest_behind(&self) -> Option<Offset> {
        self.replicas.iter().filter(|replica| replica.is_catching_up).filter_map(|r| r.sent).min()
    }

    fn write_overflow(&mut self, config: &Config, history: &History, actions: &mut Actions) {
        let (Some(sent), Some(in_memory), Some(backlog)) =
            (self.furthest_behind(), config.safe_lag_bytes(), history.backlog())
        else {
            return;
        };
        let goal = history.offset().back(in_memory);
        if self.overflow.is_none() {
            if config.overflow_bytes == 0 || goal.since(sent) < MIN_WRITE_BYTES {
                return;
            }
            info!("Writes during a full sync have passed the output limit; the rest wait on disk");
        }
        let overflow = self.overflow.get_or_insert(Overflow {
            origin: sent,
            capacity_bytes: config.overflow_bytes,
            queued: sent,
            written: sent,
        });
        while goal.since(overflow.queued) >= MIN_WRITE_BYTES {
            let (file_position, len) = overflow.locate(overflow.queued, goal);
            let data = backlog.copy(overflow.queued, len.min(MAX_WRITE_BYTES) as usize);
            overflow.queued += data.len() as u64;
            actions.push_back(Action::WriteOverflow { file_position, data });
        }
    }
}

/// How far a replica that is catching up may lag.
struct Allowance {
    /// Zero if nothing may go to disk.
    disk_bytes: u64,
    /// The stream has reached the disk up to here.
    written: Option<Offset>,
}

impl Allowance {
    fn new(config: &Config, overflow: Option<&Overflow>) -> Allowance {
        // A ring that is in use cannot grow.
        let capacity_bytes = overflow.map_or(u64::MAX, |overflow| overflow.capacity_bytes);
        Allowance {
            disk_bytes: config.overflow_bytes.min(capacity_bytes),
            written: overflow.map(|overflow| overflow.written),
        }
    }
}

impl Replica {
    /// Says why the replica must go, if it must.
    fn check_lag(
        &mut self,
        now: Instant,
        end: Offset,
        config: &Config,
        allowance: &Allowance,
    ) -> Option<String> {
        let sent = self.sent?;
        let lag = end.since(sent);
        let safe_lag = config.safe_lag_bytes().unwrap_or(u64::MAX);
        let needs_file = allowance.written.is_some_and(|written| sent < written);
        // One that has been sent all of a file may be far from having loaded it.
        let has_loaded = self.acknowledged.is_some() || !self.speaks_psync;
        if self.state == State::Streaming && has_loaded && lag <= safe_lag && !needs_file {
            self.is_catching_up = false;
        }
        if !self.is_catching_up || allowance.disk_bytes == 0 {
            return self.check_output_limit(now, lag, config);
        }
        if lag.saturating_sub(safe_lag) > allowance.disk_bytes {
            return Some(format!("{lag} bytes wait for it, more than repl-overflow-limit allows"));
        }
        let in_memory = end.since(allowance.written.map_or(sent, |written| written.max(sent)));
        let is_over_hard_limit = config.hard_limit_bytes().is_some_and(|hard| in_memory > hard);
        (is_over_hard_limit && in_memory - safe_lag > MAX_UNWRITTEN_BYTES)
            .then(|| format!("{in_memory} bytes wait for it in memory, too many to move to disk"))
    }

    fn check_output_limit(&mut self, now: Instant, lag: u64, config: &Config) -> Option<String> {
        let is_over = |limit: Option<u64>| limit.is_some_and(|limit| lag > limit);
        let mut has_outstayed = false;
        if is_over(config.soft_limit_bytes()) {
            let since = *self.over_soft_limit_since.get_or_insert(now);
            has_outstayed = now - since > config.output_limit.soft_duration;
        } else {
            self.over_soft_limit_since = None;
        }
        (has_outstayed || is_over(config.hard_limit_bytes()))
            .then(|| format!("{lag} bytes wait for it, overcoming of output buffer limits"))
    }
}
