//! How far a member's [`Memory`] has got on its way to the disk.

use std::time::{Duration, Instant};

use log::warn;

use super::Memory;
use crate::Action;
use crate::action::Actions;

#[derive(Debug)]
pub(super) struct Storage {
    /// `None` if there is no file, or a failed write leaves its promises in doubt.
    saved: Option<Memory>,
    state: State,
}

#[derive(Debug)]
enum State {
    Idle,
    Writing(Box<Memory>),
    Failed { retry_at: Instant },
}

/// Soon enough that freeing the disk seems to help at once.
const RETRY: Duration = Duration::from_millis(500);

impl Storage {
    pub(super) fn new(saved: Option<Memory>) -> Self {
        Self { saved, state: State::Idle }
    }

    /// Whether the file keeps these promises, whatever becomes of a write that is under way.
    pub(super) fn holds(&self, memory: &Memory) -> bool {
        let is_changing = matches!(&self.state, State::Writing(next) if !next.binds_like(memory));
        !is_changing && self.saved.as_ref().is_some_and(|saved| saved.binds_like(memory))
    }

    pub(super) fn save_if_due(&mut self, now: Instant, memory: &Memory, actions: &mut Actions) {
        let is_due = match self.state {
            State::Idle => self.saved.as_ref() != Some(memory),
            State::Writing(_) => false,
            State::Failed { retry_at } => now >= retry_at,
        };
        if is_due {
            self.state = State::Writing(Box::new(memory.clone()));
            actions.push_back(Action::SaveMemory(Box::new(memory.clone())));
        }
    }

    pub(super) fn handle_saved(&mut self, now: Instant, outcome: Result<(), String>) {
        let State::Writing(memory) = std::mem::replace(&mut self.state, State::Idle) else {
            return;
        };
        let Err(cause) = outcome else { return self.saved = Some(*memory) };
        self.state = State::Failed { retry_at: now + RETRY };
        self.saved.take_if(|saved| !saved.binds_like(&memory));
        if self.saved.is_none() {
            warn!("This server has no vote until it can save its promises: {cause}");
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match self.state {
            State::Failed { retry_at } => Some(retry_at),
            _ => None,
        }
    }
}
