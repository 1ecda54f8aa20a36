//! Replies that have not been sent yet.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use config::OutputLimit;
use resp_codec::{Protocol, ReplyBuf};

use super::Socket;

/// Two things can keep the end of the output from being sent. A *hold* is a reply that is written
/// but must wait until its write is safe. A *gap* is a reply that a worker has yet to decide.
#[derive(Debug, Default)]
pub struct Output {
    reply: ReplyBuf,
    sent: usize,
    /// For each [`Barrier`], its rounds with the offsets from which they hold the output back, in
    /// rising order of both.
    holds: [VecDeque<(u64, usize)>; Barrier::COUNT],
    gaps: VecDeque<usize>,
    /// Pushed messages that wait for the end of the running request's reply.
    pushes: ReplyBuf,
    /// One of those may show the data.
    pub(super) has_deferred_data: bool,
    over_soft_limit_since: Option<Instant>,
    seen_capacity: usize,
    last_written_len: u16,
    /// The buffer goes back to the [`Spares`] when it is empty.
    is_borrowed: bool,
    never_borrows: bool,
}

/// What a hold waits for.
#[derive(Debug, Clone, Copy)]
pub enum Barrier {
    /// The AOF, for output that acknowledges a write.
    Logged,
    /// The AOF, for output that only shows a write. It may give way when the disk is full.
    Shown,
    Quorum,
}

impl Barrier {
    pub(super) const COUNT: usize = 3;
}

/// Reply buffers between uses. A client has one only while it has replies, so an idle one costs
/// nothing and a busy one allocates nothing.
#[derive(Default)]
pub struct Spares(Vec<Vec<u8>>);

/// Covers the replies to a deep pipeline. A larger buffer is freed as soon as it is empty.
const MAX_KEPT_BYTES: usize = 1024 * 1024;

impl Spares {
    #[inline]
    pub(super) fn lend(&mut self, output: &mut Output) {
        if output.reply.capacity() == 0 && !output.never_borrows {
            *output.reply.storage() = self.0.pop().unwrap_or_default();
            output.is_borrowed = true;
        }
    }

    /// Takes the buffer if it is empty. One that only pushed messages have filled is freed.
    #[inline]
    pub(super) fn collect(&mut self, output: &mut Output) {
        if output.reply.is_empty() {
            let buffer = std::mem::take(output.reply.storage());
            if std::mem::take(&mut output.is_borrowed) && buffer.capacity() > 0 {
                self.0.push(buffer);
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(Vec::capacity).sum()
    }

    /// Done at each tick, so that a burst leaves nothing behind.
    pub fn clear(&mut self) {
        self.0 = Vec::new();
    }
}

impl Output {
    /// For a replica. Its buffer grows large outside `maxmemory`, and would count against that limit
    /// if it were then lent to a client.
    pub fn stop_borrowing(&mut self) {
        self.is_borrowed = false;
        self.never_borrows = true;
    }

    #[inline]
    pub fn reply(&mut self) -> &mut ReplyBuf {
        &mut self.reply
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.reply.is_resp3()
    }

    pub(crate) fn protocol(&self) -> Protocol {
        self.reply.protocol()
    }

    /// The offset at which the next reply will start. It holds until the next write.
    #[inline]
    pub fn end(&self) -> usize {
        self.reply.len()
    }

    #[inline]
    pub fn unsent_len(&self) -> usize {
        self.reply.len() - self.sent + self.pushes.len()
    }

    /// The replies that are yet to be sent, held or not.
    pub fn unsent(&self) -> &[u8] {
        &self.reply.as_bytes()[self.sent..]
    }

    #[inline]
    pub fn set_max_unsent(&mut self, len: usize) {
        self.reply.set_max_len(self.sent.saturating_add(len));
        self.pushes.set_max_len(len);
    }

    pub fn capacity(&self) -> usize {
        self.reply.capacity() + self.pushes.capacity()
    }

    /// How the capacity compares with that at the last call.
    pub fn capacity_change(&mut self) -> std::cmp::Ordering {
        let capacity = self.capacity();
        capacity.cmp(&std::mem::replace(&mut self.seen_capacity, capacity))
    }

    /// Takes back the replies from offset `end` on.
    pub fn truncate(&mut self, end: usize) {
        self.reply.truncate(end);
        self.holds.iter_mut().flatten().for_each(|(_, from)| *from = end.min(*from));
    }

    /// Keeps everything from offset `from` back until [`Output::release`] reaches `round`. Returns
    /// whether this barrier held nothing before. No earlier hold may start after `from`.
    #[inline]
    pub(super) fn hold(&mut self, barrier: Barrier, round: u64, from: usize) -> bool {
        let holds = &mut self.holds[barrier as usize];
        let Some(&(last_round, last_from)) = holds.back() else {
            holds.push_back((round, from));
            return true;
        };
        debug_assert!(last_from <= from, "output is held in the order in which it is written");
        if last_round < round {
            holds.push_back((round, from));
        }
        false
    }

    /// Lifts the holds up to and including `round`. Returns whether this barrier has none left.
    pub(super) fn release(&mut self, barrier: Barrier, round: u64) -> bool {
        let holds = &mut self.holds[barrier as usize];
        while holds.pop_front_if(|(held, _)| *held <= round).is_some() {}
        holds.is_empty()
    }

    /// Whether it is held by `round`, or by an earlier one.
    pub(super) fn awaits(&self, barrier: Barrier, round: u64) -> bool {
        self.holds[barrier as usize].front().is_some_and(|&(held, _)| held <= round)
    }

    pub fn is_held(&self) -> bool {
        self.holds.iter().any(|holds| !holds.is_empty())
    }

    /// Leaves a place for one reply. No further request runs until it is filled.
    pub fn open_gap(&mut self) {
        self.gaps.push_back(self.end());
    }

    /// Puts an encoded reply in the oldest gap.
    pub fn fill_gap(&mut self, reply: &[u8]) {
        let at = self.gaps.pop_front().expect("a gap is filled once");
        self.reply.storage().splice(at..at, reply.iter().copied());
        let later_holds =
            self.holds.iter_mut().flatten().map(|(_, from)| from).filter(|from| **from > at);
        self.gaps.iter_mut().chain(later_holds).for_each(|offset| *offset += reply.len());
    }

    /// Puts bytes in front of all that is yet to be sent.
    pub fn prepend(&mut self, bytes: &[u8]) {
        self.gaps.push_front(self.sent);
        self.fill_gap(bytes);
    }

    #[inline]
    pub fn has_gaps(&self) -> bool {
        !self.gaps.is_empty()
    }

    pub(super) fn defer_push(&mut self, encoded: &[u8]) {
        self.pushes.raw(encoded);
    }

    /// A listener tends to get as much in one turn as in the last, so its buffer starts at that size.
    #[inline]
    pub(super) fn push(&mut self, encoded: &[u8]) {
        if self.reply.capacity() == 0 {
            self.reply.storage().reserve(self.last_written_len.into());
        }
        self.reply.raw(encoded);
    }

    #[inline]
    pub(super) fn has_deferred_pushes(&self) -> bool {
        !self.pushes.is_empty()
    }

    pub(super) fn append_deferred_pushes(&mut self) {
        self.reply.raw(&std::mem::take(self.pushes.storage()));
    }

    /// Sends what may be sent and what the socket takes. Returns how much that was.
    pub fn write_to(&mut self, socket: &mut Socket) -> io::Result<usize> {
        let first_holds = self.holds.iter().filter_map(VecDeque::front).map(|&(_, from)| from);
        let end = first_holds.chain(self.gaps.front().copied()).min();
        let ready = &self.reply.as_bytes()[self.sent..end.unwrap_or(self.end())];
        let written = socket.write(ready)?;
        self.sent += written;
        self.last_written_len = written.try_into().unwrap_or(u16::MAX);
        // Moving the unsent bytes costs no more than sending the others did.
        if self.sent >= self.reply.len() - self.sent {
            self.drop_sent();
        }
        Ok(written)
    }

    /// Throws away everything, for a client that can no longer be written to.
    pub fn discard(&mut self) {
        self.sent = self.reply.len();
        self.drop_sent();
    }

    /// Whether the client must be disconnected for having this much unsent.
    pub fn exceeds(&mut self, limit: OutputLimit, unsent_len: usize, now: Instant) -> bool {
        if limit.soft_bytes == 0 || unsent_len < limit.soft_bytes {
            self.over_soft_limit_since = None;
        } else if now - *self.over_soft_limit_since.get_or_insert(now)
            > Duration::from_secs(limit.soft_seconds)
        {
            return true;
        }
        let has_overflowed = self.reply.has_overflowed() || self.pushes.has_overflowed();
        has_overflowed || (limit.hard_bytes != 0 && unsent_len >= limit.hard_bytes)
    }

    /// Gives back the buffer, if it is empty.
    pub fn release_memory(&mut self) {
        if self.reply.is_empty() {
            *self.reply.storage() = Vec::new();
        }
    }

    fn drop_sent(&mut self) {
        let sent = std::mem::take(&mut self.sent);
        self.reply.storage().drain(..sent);
        let holds = self.holds.iter_mut().flatten().map(|(_, from)| from);
        holds.chain(&mut self.gaps).for_each(|offset| *offset = offset.saturating_sub(sent));
        if self.reply.capacity() > MAX_KEPT_BYTES {
            self.release_memory();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replicas_buffer_is_never_lent_to_a_client() {
        for (is_replica, is_kept) in [(false, true), (true, false)] {
            let mut spares = Spares::default();
            let mut output = Output::default();
            spares.lend(&mut output);
            if is_replica {
                output.stop_borrowing();
            }
            // Once for the snapshot, and once for the stream after an acknowledgement.
            for _ in 0..2 {
                output.reply.storage().reserve(500_000);
                spares.collect(&mut output);
                assert_eq!(spares.bytes() > 0, is_kept);
                spares.lend(&mut output);
            }
        }
    }
}
