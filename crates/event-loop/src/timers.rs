//! Named deadlines on the monotonic clock.

use std::collections::BTreeSet;
use std::time::Instant;

/// Timers that reduce to one deadline. Those that are due together come out in order of name.
#[derive(Debug)]
pub struct Timers<Name> {
    pending: BTreeSet<(Instant, Name)>,
}

impl<Name: Ord> Timers<Name> {
    pub fn set(&mut self, deadline: Instant, name: Name) {
        self.pending.insert((deadline, name));
    }

    /// Takes the deadline that the timer was set with.
    pub fn cancel(&mut self, deadline: Instant, name: Name) {
        self.pending.remove(&(deadline, name));
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.pending.first().map(|(deadline, _)| *deadline)
    }

    /// Removes and returns the earliest timer, if it is due.
    pub fn poll_due(&mut self, now: Instant) -> Option<Name> {
        if self.next_deadline()? > now {
            return None;
        }
        self.pending.pop_first().map(|(_, name)| name)
    }

    pub fn len(&self) -> usize {
        self.pending.len()
    }

    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }
}

impl<Name> Default for Timers<Name> {
    fn default() -> Self {
        Self { pending: BTreeSet::new() }
    }
}
