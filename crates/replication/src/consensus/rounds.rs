//! Replies wait in rounds: all those of one turn, for the same offset to be committed.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::action::Actions;
use crate::{Action, Offset};

#[derive(Debug, Default)]
pub(super) struct Rounds {
    /// The one that replies are joining now.
    pub current: u64,
    pub is_used: bool,
    waiting: VecDeque<Round>,
    /// The last that has timed out. Subscribers still wait for it.
    expired: Option<Round>,
}

#[derive(Debug)]
struct Round {
    number: u64,
    needs: Offset,
    closed_at: Instant,
}

impl Rounds {
    pub fn close(&mut self, now: Instant, needs: Offset) {
        if std::mem::take(&mut self.is_used) {
            self.waiting.push_back(Round { number: self.current, needs, closed_at: now });
            self.current += 1;
        }
    }

    pub fn settle(
        &mut self,
        now: Instant,
        committed: Offset,
        timeout: Duration,
        actions: &mut Actions,
    ) {
        let is_committed = |round: &Round| round.needs <= committed;
        let expired = self.expired.take_if(|round| is_committed(round));
        if let Some(round) = self.take_while(is_committed).or(expired) {
            actions.push_back(Action::ReleaseRounds(round.number));
        }
        if let Some(round) = self.take_while(|round| now >= round.closed_at + timeout) {
            actions.push_back(Action::ExpireRounds(round.number));
            self.expired = Some(round);
        }
    }

    /// Gives each of them this much longer.
    pub fn extend(&mut self, delay: Duration) {
        self.waiting.iter_mut().for_each(|round| round.closed_at += delay);
    }

    /// Gives up on all of them, since their offsets may come to mean other writes.
    pub fn abandon(&mut self, actions: &mut Actions) {
        actions.push_back(Action::AbandonRounds(self.current));
        *self = Self { current: self.current + 1, ..Self::default() };
    }

    pub fn deadline(&self, timeout: Duration) -> Option<Instant> {
        self.waiting.front().map(|round| round.closed_at + timeout)
    }

    /// Returns the last one taken.
    fn take_while(&mut self, is_over: impl Fn(&Round) -> bool) -> Option<Round> {
        std::iter::from_fn(|| self.waiting.pop_front_if(|round| is_over(round))).last()
    }
}
