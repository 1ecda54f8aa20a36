//! How long replies wait for the quorum and for the disk.
//!
//! The replies of one turn wait together, as a round. So rounds are timed, once a turn, and a
//! request pays nothing.

use std::collections::VecDeque;

use session::{Barrier, Holds};

use super::Metrics;
use super::latency::Event;
use crate::clock::Clock;
use crate::report::Report;

#[derive(Default)]
pub(crate) struct Delays {
    quorum: Timer,
    disk: Timer,
}

#[derive(Default)]
struct Timer {
    /// The rounds that wait, each with when it began to, oldest first.
    waiting: VecDeque<(u64, u64)>,
    totals: Totals,
}

#[derive(Default)]
struct Totals {
    count: u64,
    sum_ns: u64,
    max_ns: u64,
}

/// A disk can stall for hours. Beyond this many, a round is timed with the one before it.
const MAX_TIMED_ROUNDS: usize = 4096;

/// Ends a turn. What has released a round was there when the turn started, so the turn's own work
/// is no part of the wait.
#[inline]
pub(crate) fn time_rounds(
    metrics: &mut Metrics,
    holds: &Holds,
    turn_started_ns: u64,
    clock: &Clock,
) {
    let Metrics { delays, latency, .. } = metrics;
    if holds.quorum_round.is_some() || !delays.quorum.waiting.is_empty() {
        let timer = &mut delays.quorum;
        let longest_ns =
            timer.follow(holds, holds.quorum_round, &[Barrier::Quorum], turn_started_ns, clock);
        longest_ns.into_iter().for_each(|ns| latency.observe(Event::QuorumWait, ns, clock));
    }
    if holds.disk_round.is_some() || !delays.disk.waiting.is_empty() {
        let barriers = [Barrier::Logged, Barrier::Shown];
        let longest_ns =
            delays.disk.follow(holds, holds.disk_round, &barriers, turn_started_ns, clock);
        longest_ns.into_iter().for_each(|ns| latency.observe(Event::DiskWait, ns, clock));
    }
}

impl Delays {
    pub fn report(&self, clock: &Clock, report: &mut Report) {
        for (name, timer) in [("quorum", &self.quorum), ("disk", &self.disk)] {
            let Totals { count, sum_ns, max_ns } = timer.totals;
            let oldest = timer.waiting.front();
            let current_ns = oldest.map_or(0, |(_, since_ns)| clock.elapsed_ns() - since_ns);
            report.add(format_args!("total_{name}_waits"), count);
            report.add(format_args!("total_{name}_wait_usec"), sum_ns / 1000);
            report.add(format_args!("max_{name}_wait_usec"), max_ns / 1000);
            report.add(format_args!("current_{name}_wait_usec"), current_ns / 1000);
        }
    }

    pub fn reset(&mut self) {
        self.quorum.totals = Totals::default();
        self.disk.totals = Totals::default();
    }
}

impl Timer {
    /// Returns the longest of the waits that have ended. A round has passed once the first of the
    /// `barriers` says so.
    fn follow(
        &mut self,
        holds: &Holds,
        open_round: Option<u64>,
        barriers: &[Barrier],
        turn_started_ns: u64,
        clock: &Clock,
    ) -> Option<u64> {
        let passed = open_round.map_or(Some(u64::MAX), |_| holds.passed(barriers[0]));
        let longest_ns = self.finish(passed, turn_started_ns);
        let last_timed = self.waiting.back().map(|(round, _)| *round);
        if let Some(closed) = open_round.and_then(|round| round.checked_sub(1))
            && Some(closed) > passed.max(last_timed)
            && barriers.iter().any(|&barrier| holds.has_clients_at(barrier))
        {
            self.begin(closed, clock.elapsed_ns());
        }
        longest_ns
    }

    fn begin(&mut self, round: u64, now_ns: u64) {
        let is_full = self.waiting.len() == MAX_TIMED_ROUNDS;
        let merged = self.waiting.pop_back_if(|_| is_full);
        self.waiting.push_back((round, merged.map_or(now_ns, |(_, since_ns)| since_ns)));
    }

    /// Ends the rounds up to `passed`, and returns the longest of their waits.
    fn finish(&mut self, passed: Option<u64>, now_ns: u64) -> Option<u64> {
        let mut longest_ns = None;
        while let Some((_, since_ns)) = self.waiting.pop_front_if(|(it, _)| Some(*it) <= passed) {
            let waited_ns = now_ns.saturating_sub(since_ns);
            self.totals.count += 1;
            self.totals.sum_ns = self.totals.sum_ns.saturating_add(waited_ns);
            self.totals.max_ns = self.totals.max_ns.max(waited_ns);
            longest_ns = longest_ns.max(Some(waited_ns));
        }
        longest_ns
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_stall_takes_bounded_memory_and_keeps_its_length() {
        let mut timer = Timer::default();
        (0..100_000).for_each(|round| timer.begin(round, round));
        assert_eq!(timer.waiting.len(), MAX_TIMED_ROUNDS);
        assert_eq!(timer.finish(None, 200_000), None);
        assert_eq!(timer.finish(Some(99_999), 200_000), Some(200_000));
        assert!(timer.waiting.is_empty());
    }
}
