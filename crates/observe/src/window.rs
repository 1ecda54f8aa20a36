//! Asking a node's loop a question from another thread.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use std::time::{Duration, Instant};

use event_loop::{Ledger, Waker};
use platform::sync::{Condvar, Mutex};

use crate::{Probes, Vantage};

/// The loops of one process.
#[derive(Clone, Default)]
pub struct Windows {
    /// That of a server, or of a separate Sentinel.
    pub node: Arc<Window>,
    /// That of a member's own Sentinel. It is open while there is one.
    pub guest: Arc<Window>,
}

/// The loop calls [`Window::take_call`] in each turn, and if that is true, answers each mailbox.
#[derive(Default)]
pub struct Window {
    pub probes: Mailbox<Probes>,
    /// Lines like those of `INFO`.
    pub figures: Mailbox<String>,
    pub vantage: Mailbox<Vantage>,
    is_called: AtomicBool,
    waker: Mutex<Option<Waker>>,
}

/// One question. Only one thread asks it.
pub struct Mailbox<T> {
    slot: Mutex<Slot<T>>,
    answered: Condvar,
}

struct Slot<T> {
    /// When it was first asked, since the last answer.
    wanted_since: Option<Instant>,
    answer: Option<T>,
}

/// The loop has not answered, and was first asked this long ago.
pub(crate) struct Busy(pub Duration);

/// A probe usually allows a second in all.
const PATIENCE: Duration = Duration::from_millis(800);
/// For a loop that has let an earlier question wait that long.
const LAST_PATIENCE: Duration = Duration::from_millis(100);

impl Window {
    pub fn open(&self, waker: Waker) {
        *self.waker.lock() = Some(waker);
    }

    pub fn close(&self) {
        *self.waker.lock() = None;
    }

    #[inline]
    pub fn take_call(&self) -> bool {
        self.is_called.load(Relaxed) && self.is_called.swap(false, AcqRel)
    }

    pub fn is_open(&self) -> bool {
        self.waker.lock().is_some()
    }

    /// Blocks until the loop has answered, or has taken too long.
    pub(crate) fn ask<T>(&self, mailbox: fn(&Self) -> &Mailbox<T>) -> Result<T, Busy> {
        let Mailbox { slot, answered } = mailbox(self);
        let mut slot = slot.lock();
        slot.answer = None;
        let since = *slot.wanted_since.get_or_insert_with(platform::time::now);
        self.is_called.store(true, Release);
        self.waker.lock().iter().for_each(Waker::wake);
        let patience = PATIENCE.saturating_sub(platform::time::since(since)).max(LAST_PATIENCE);
        answered.wait_while_for(&mut slot, |slot| slot.answer.is_none(), patience);
        slot.answer.take().ok_or_else(|| Busy(platform::time::since(since)))
    }
}

impl<T: Clone> Mailbox<T> {
    /// Does nothing unless this question has been asked.
    pub fn answer(&self, find: impl FnOnce() -> T) {
        if self.slot.lock().wanted_since.is_none() {
            return;
        }
        let answer = find();
        // The asker frees its copy, and is in no ledger. `find` may also change what is counted.
        Ledger::write_off(|| {
            *self.slot.lock() = Slot { wanted_since: None, answer: Some(answer.clone()) };
        });
        self.answered.notify_all();
    }
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        let slot = Mutex::new(Slot { wanted_since: None, answer: None });
        Self { slot, answered: Condvar::default() }
    }
}

impl Busy {
    pub fn reason(&self) -> String {
        let ms = self.0.as_millis();
        format!("This node has been busy for at least {ms} ms, as with a slow command.")
    }
}
