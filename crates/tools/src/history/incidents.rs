//! The flushes, bursts of deletions, restarts and failovers that an operator would look for.

use std::collections::VecDeque;

use keyspace::UnixMs;
use persistence::aof::{Annotation, Event};

use crate::past::Item;

#[derive(Default)]
pub(super) struct Incidents {
    found: Vec<Incident>,
    dropped: usize,
    /// The deletions of the present second, and of the latest before it that had any.
    second: Option<Deletions>,
    recent: VecDeque<Deletions>,
    /// The last burst, which a later one may turn out to be a part of.
    burst: Option<Deletions>,
    /// Deletions a second, averaged over the last minute or so.
    usual_rate: f64,
}

pub(super) struct Incident {
    pub time: UnixMs,
    pub what: String,
    /// One would restore the moment before it.
    pub is_loss: bool,
}

#[derive(Clone, Copy)]
struct Deletions {
    first: UnixMs,
    last: UnixMs,
    count: usize,
}

/// A second is part of a burst if it deletes so many keys, and so many times the usual number.
const BURST_KEYS: usize = 100;
const BURST_FACTOR: f64 = 5.0;
/// The share of the usual rate that is left after a second.
const DECAY: f64 = 59.0 / 60.0;
/// So far back is the start of a burst looked for.
const RECENT_SECS: usize = 300;
/// A second leads up to a burst if it deletes so many keys, and so many times the median number.
const LEAD_KEYS: usize = 10;
const LEAD_FACTOR: usize = 2;
/// More than anyone reads. The latest are kept.
const MAX_INCIDENTS: usize = 1000;

impl Incidents {
    pub fn read(&mut self, time: Option<UnixMs>, db: u64, item: &Item<'_>) {
        match (item, time) {
            (&Item::Note(Annotation::Event(event, time)), _) => self.read_event(event, time),
            (Item::Command(args), Some(time)) => self.read_command(time, db, args),
            _ => {}
        }
    }

    /// Oldest first, with the number of those that were dropped before them.
    pub fn finish(mut self) -> (Vec<Incident>, usize) {
        self.end_second();
        self.end_burst();
        self.trim();
        (self.found, self.dropped)
    }

    fn read_event(&mut self, event: Event, time: UnixMs) {
        let what = match event {
            Event::Restart => "This server restarted",
            Event::Failover => "A new primary took over",
            Event::FullSync => "A full sync replaced this server's data",
            // The spans show it.
            Event::Gap => return,
        };
        self.add(Incident { time, what: what.into(), is_loss: false });
    }

    fn read_command(&mut self, time: UnixMs, db: u64, args: &[&[u8]]) {
        let is = |name: &str| args[0].eq_ignore_ascii_case(name.as_bytes());
        let what = if is("del") || is("unlink") {
            return self.count_deletions(time, args.len() - 1);
        } else if is("flushall") {
            "FLUSHALL".into()
        } else if is("flushdb") {
            format!("FLUSHDB of db {db}")
        } else if is("swapdb") {
            "SWAPDB".into()
        } else if is("function") && args.get(1).is_some_and(|it| it.eq_ignore_ascii_case(b"flush"))
        {
            "FUNCTION FLUSH".into()
        } else {
            return;
        };
        self.add(Incident { time, what, is_loss: true });
    }

    fn count_deletions(&mut self, time: UnixMs, count: usize) {
        if self.second.is_some_and(|second| time.0.abs_diff(second.first.0) >= 1000) {
            self.end_second();
        }
        let deletions = Deletions { first: time, last: time, count };
        self.second = Some(self.second.map_or(deletions, |second| second.join(deletions)));
    }

    fn end_second(&mut self) {
        let Some(second) = self.second.take() else { return };
        let before = self.recent.back().copied();
        let elapsed_secs = before.map_or(1, |it| second.first.0.abs_diff(it.first.0) / 1000);
        let usual_rate = self.usual_rate * DECAY.powf(elapsed_secs as f64);
        let is_unusual = second.count as f64 >= BURST_FACTOR * usual_rate;
        self.usual_rate = usual_rate + second.count as f64 * (1.0 - DECAY);
        let is_old =
            |it: &Deletions| second.first.0.abs_diff(it.first.0) > RECENT_SECS as u64 * 1000;
        while self.recent.len() >= RECENT_SECS || self.recent.front().is_some_and(is_old) {
            self.recent.pop_front();
        }
        self.recent.push_back(second);
        // The last second of a burst may have only a few of its deletions.
        let goes_on = self.burst.is_some_and(|burst| burst.leads_to(second));
        if is_unusual && (goes_on || second.count >= BURST_KEYS) {
            self.extend_burst(second);
        }
    }

    /// Takes in the seconds that lead up to the latest. They need not be unusual, since a burst
    /// raises the usual rate itself, and the first of them may have just one of its deletions.
    fn extend_burst(&mut self, latest: Deletions) {
        let lead_count = LEAD_KEYS.max(LEAD_FACTOR * self.median_count());
        let mut burst = latest;
        let mut may_begin_earlier = true;
        for &second in self.recent.iter().rev().skip(1) {
            if !may_begin_earlier || !second.leads_to(burst) {
                break;
            }
            if let Some(earlier) = self.burst.take_if(|it| it.last == second.last) {
                burst = earlier.join(burst);
                break;
            }
            burst = second.join(burst);
            may_begin_earlier = second.count >= lead_count;
        }
        self.end_burst();
        self.burst = Some(burst);
    }

    /// Of the recent seconds, with those that had no deletions.
    fn median_count(&self) -> usize {
        let mut counts: Vec<_> = self.recent.iter().map(|second| second.count).collect();
        counts.resize(RECENT_SECS, 0);
        *counts.select_nth_unstable(RECENT_SECS / 2).1
    }

    fn end_burst(&mut self) {
        let Some(Deletions { first, last, count }) = self.burst.take() else { return };
        let secs = last.0.abs_diff(first.0) as f64 / 1000.0;
        let what = format!("{count} keys deleted in {secs:.1} s");
        self.add(Incident { time: first, what, is_loss: true });
    }

    fn add(&mut self, incident: Incident) {
        self.found.push(incident);
        if self.found.len() >= 2 * MAX_INCIDENTS {
            self.trim();
        }
    }

    fn trim(&mut self) {
        self.found.sort_by_key(|incident| incident.time);
        let excess = self.found.len().saturating_sub(MAX_INCIDENTS);
        self.found.drain(..excess);
        self.dropped += excess;
    }
}

impl Deletions {
    fn leads_to(self, later: Self) -> bool {
        later.first.0.abs_diff(self.last.0) < 1000
    }

    fn join(self, later: Self) -> Self {
        Self { first: self.first, last: later.last, count: self.count + later.count }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes the deletions of each second, and returns the second in which each burst began.
    fn bursts(seconds: impl IntoIterator<Item = usize>) -> Vec<(i64, String)> {
        let mut incidents = Incidents::default();
        for (second, count) in seconds.into_iter().enumerate().filter(|&(_, count)| count > 0) {
            for part in [0, 500] {
                incidents.count_deletions(UnixMs(second as i64 * 1000 + part), count / 2);
            }
        }
        incidents.finish().0.into_iter().map(|it| (it.time.as_secs(), it.what)).collect()
    }

    #[test]
    fn a_burst_begins_with_its_first_deletion() {
        assert_eq!(bursts([0, 20, 500, 500, 0, 0, 4]), [(1, "1020 keys deleted in 2.5 s".into())]);
    }

    #[test]
    fn a_steady_rate_is_no_burst_and_hides_none() {
        assert_eq!(bursts([50; 300]), []);
        let found = bursts([[50; 300].to_vec(), vec![5000], vec![50; 10]].concat());
        assert_eq!(found, [(299, "5050 keys deleted in 1.5 s".into())]);
    }

    #[test]
    fn a_burst_has_its_slow_start_even_while_the_usual_rate_is_high() {
        let found = bursts([6000, 0, 0, 2, 400, 400, 400, 2000]);
        assert_eq!(found[1..], [(3, "3202 keys deleted in 4.5 s".into())]);
    }

    #[test]
    fn a_long_burst_that_speeds_up_is_one() {
        let found = bursts([[200; 60].to_vec(), vec![5000]].concat());
        assert_eq!(found, [(0, "17000 keys deleted in 60.5 s".into())]);
    }
}
