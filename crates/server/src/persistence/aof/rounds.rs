//! Replies wait for the AOF in rounds: all those of one turn, for the writes up to that turn.

use std::collections::VecDeque;
use std::mem;

use session::{Barrier, Clients};

use super::unlogged::Unlogged;

#[derive(Default)]
pub(super) struct Rounds {
    pub unlogged: Unlogged,
    /// How many bytes were appended up to the last write. Nothing waits for a note alone.
    pub write_end: u64,
    open: u64,
    /// The closed rounds that have not passed, each with the bytes that it needs.
    waiting: VecDeque<(u64, u64)>,
    safe_bytes: u64,
}

impl Rounds {
    /// Has replies wait from now on.
    pub fn begin(&self, clients: &mut Clients) {
        clients.holds.disk_round = Some(self.open);
    }

    /// Ends a turn, by which this much of what was appended is as safe as the policy promises.
    pub fn advance(&mut self, clients: &mut Clients, safe_bytes: u64) {
        if mem::take(&mut clients.holds.is_disk_round_used) {
            self.waiting.pop_back_if(|(_, needs)| *needs == self.write_end);
            self.waiting.push_back((self.open, self.write_end));
            self.open += 1;
        }
        self.begin(clients);
        self.safe_bytes = safe_bytes;
        let next_passed = || self.waiting.pop_front_if(|(_, needs)| *needs <= safe_bytes);
        if let Some((round, _)) = std::iter::from_fn(next_passed).last() {
            clients.release(Barrier::Logged, round);
            clients.release(Barrier::Shown, round);
            self.unlogged.pass(round);
        }
    }

    /// Lets the writes of the closed rounds be seen, though they stay unacknowledged.
    pub fn show_all(&mut self, clients: &mut Clients) {
        if let Some(&(round, _)) = self.waiting.back() {
            clients.release(Barrier::Shown, round);
            self.unlogged.pass(round);
        }
    }

    /// Lets go of everything, since nothing is promised from now on.
    pub fn end(&mut self, clients: &mut Clients) {
        if clients.holds.disk_round.is_some() {
            self.advance(clients, self.write_end);
            clients.holds.disk_round = None;
        }
    }

    /// Like [`Rounds::end`], for writes that were promised a place in the AOF and will get none.
    pub fn abandon(&mut self, clients: &mut Clients) {
        if self.safe_bytes < self.write_end {
            clients.abandon(Barrier::Logged, self.open);
            clients.abandon(Barrier::Shown, self.open);
        }
        self.end(clients);
    }
}
