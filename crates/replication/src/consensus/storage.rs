//! How far a member's [`HardState`] has got on its way to the disk.

use std::time::{Duration, Instant};

use log::warn;

use crate::Action;
use crate::action::Actions;
use crate::hard_state::HardState;

#[derive(Debug)]
pub(super) struct Storage {
    /// `None` if there is no file, or a failed write leaves its promises in doubt.
    saved: Option<HardState>,
    state: State,
    has_warned: bool,
}

#[derive(Debug)]
enum State {
    Idle,
    Writing(Box<HardState>),
    Failed { retry_at: Instant },
}

/// Soon enough that freeing the disk seems to help at once.
const RETRY: Duration = Duration::from_millis(500);

impl Storage {
    pub(super) fn new(saved: Option<HardState>) -> Self {
        Self { saved, state: State::Idle, has_warned: false }
    }

    /// Whether the file keeps these promises, whatever becomes of a write that is under way.
    pub(super) fn holds(&self, hard_state: &HardState) -> bool {
        let is_changing =
            matches!(&self.state, State::Writing(next) if !next.binds_like(hard_state));
        !is_changing && self.saved.as_ref().is_some_and(|saved| saved.binds_like(hard_state))
    }

    pub(super) fn save_if_due(
        &mut self,
        now: Instant,
        hard_state: &HardState,
        actions: &mut Actions,
    ) {
        let is_due = match self.state {
            State::Idle => self.saved.as_ref() != Some(hard_state),
            State::Writing(_) => false,
            State::Failed { retry_at } => now >= retry_at,
        };
        if is_due {
            self.state = State::Writing(Box::new(hard_state.clone()));
            actions.push_back(Action::SaveMemory(Box::new(hard_state.clone())));
        }
    }

    pub(super) fn handle_saved(&mut self, now: Instant, outcome: Result<(), String>) {
        let State::Writing(hard_state) = std::mem::replace(&mut self.state, State::Idle) else {
            return;
        };
        match outcome {
            Ok(()) => {
                self.saved = Some(*hard_state);
                self.has_warned = false;
            }
            Err(cause) => {
                self.state = State::Failed { retry_at: now + RETRY };
                self.saved.take_if(|saved| !saved.binds_like(&hard_state));
                if self.saved.is_none() && !self.has_warned {
                    self.has_warned = true;
                    warn!("This server has no vote until it can write its .quorum file: {cause}");
                }
            }
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match self.state {
            State::Failed { retry_at } => Some(retry_at),
            _ => None,
        }
    }
}
