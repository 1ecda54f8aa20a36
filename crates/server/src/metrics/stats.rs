//! The counters that `INFO` reports.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use commands::Row;
use keyspace::Moves;

use super::durations::Durations;

#[derive(Default)]
pub(crate) struct Stats {
    /// Indexed by [`Row::id`].
    commands: Vec<CommandStats>,
    pub tracks_latency: bool,
    pub is_next_error_counted: bool,
    pub totals: Totals,
    samples: VecDeque<(Instant, Totals)>,
    errors: BTreeMap<Vec<u8>, u64>,
    pub error_replies: u64,
    pub unexpected_errors: u64,
    pub connections: u64,
    pub rejected_connections: u64,
    pub output_limit_disconnections: u64,
    pub query_limit_disconnections: u64,
    pub reads: u64,
    pub writes: u64,
    pub expired_keys: u64,
    pub expiry_time: Duration,
    pub expiry_slices_cut_short: u64,
    pub evicted_keys: u64,
    pub evicted_clients: u64,
    pub defrag_moves: Moves,
    /// How long the passes that have ended took, with their pauses.
    pub defrag_time: Duration,
    /// The time spent over `maxmemory`, up to the last time that memory came back under it.
    pub time_over_limit: Duration,
    /// How often a client's reply buffer was found to have grown.
    pub reply_buffer_expansions: u64,
    pub reply_buffer_shrinks: u64,
    http_reported_at: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct CommandStats {
    pub calls: u64,
    pub ns: u64,
    pub rejected: u64,
    pub failed: u64,
    pub durations: Option<Box<Durations>>,
}

/// The counters that are also reported as rates.
#[derive(Default, Clone, Copy)]
pub(crate) struct Totals {
    pub commands: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub replication_input_bytes: u64,
    pub replication_output_bytes: u64,
    pub turns: u64,
    pub turn_ns: u64,
}

/// At the default `hz`, a rate is the mean of the last second and a half.
const RATE_SAMPLES: usize = 16;
/// Scripts and peers can make up error codes, so only this many are told apart.
const MAX_ERROR_CODES: usize = 128;

impl Stats {
    pub fn new(command_count: usize) -> Self {
        let commands = (0..command_count).map(|_| CommandStats::default()).collect();
        Self { commands, ..Self::default() }
    }

    pub fn reset(&mut self) {
        *self = Self { tracks_latency: self.tracks_latency, ..Self::new(self.commands.len()) };
    }

    pub fn of(&self, row: &Row) -> &CommandStats {
        &self.commands[row.id]
    }

    pub fn errors(&self) -> impl Iterator<Item = (&[u8], u64)> {
        self.errors.iter().map(|(code, &count)| (code.as_slice(), count))
    }

    pub fn command_ns(&self) -> u64 {
        self.commands.iter().map(|command| command.ns).sum()
    }

    /// The recent growth of a counter, per second.
    pub fn rate(&self, counter: fn(&Totals) -> u64) -> f64 {
        match (self.samples.front(), self.samples.back()) {
            (Some((from, old)), Some((to, new))) if to > from => {
                (counter(new) - counter(old)) as f64 / (*to - *from).as_secs_f64()
            }
            _ => 0.0,
        }
    }

    pub fn sample_rates(&mut self, now: Instant) {
        if self.samples.len() == RATE_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back((now, self.totals));
    }

    pub fn count_turn(&mut self, ns: u64) {
        self.totals.turns += 1;
        self.totals.turn_ns += ns;
    }

    pub fn count_read(&mut self, len: usize, is_replication: bool) {
        self.reads += 1;
        self.totals.input_bytes += len as u64;
        if is_replication {
            self.totals.replication_input_bytes += len as u64;
        }
    }

    pub fn count_write(&mut self, len: usize, is_replication: bool) {
        self.writes += 1;
        self.totals.output_bytes += len as u64;
        if is_replication {
            self.totals.replication_output_bytes += len as u64;
        }
    }

    #[inline(always)]
    pub fn count_call(&mut self, row: &Row, ns: u64, has_failed: bool) {
        self.totals.commands += 1;
        let command = &mut self.commands[row.id];
        command.calls += 1;
        command.ns += ns;
        command.failed += u64::from(has_failed);
        if self.tracks_latency {
            command.durations.get_or_insert_with(Durations::new).record(ns);
        }
    }

    pub fn count_rejection(&mut self, row: &Row) {
        self.commands[row.id].rejected += 1;
    }

    /// A command that had been counted while it waited has ended in an error.
    pub fn count_late_failure(&mut self, row: &Row) {
        self.commands[row.id].failed += 1;
    }

    pub fn count_error(&mut self, code: &[u8]) {
        if std::mem::take(&mut self.is_next_error_counted) {
            return;
        }
        self.error_replies += 1;
        if let Some(count) = self.errors.get_mut(code) {
            *count += 1;
        } else if self.errors.len() < MAX_ERROR_CODES {
            self.errors.insert(code.to_vec(), 1);
        }
    }

    pub fn is_first_http_request_in_a_while(&mut self, now: Instant) -> bool {
        let is_first = self.http_reported_at.is_none_or(|then| (now - then).as_secs() >= 60);
        if is_first {
            self.http_reported_at = Some(now);
        }
        is_first
    }
}
