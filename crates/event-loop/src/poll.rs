//! Waiting for something to happen.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use platform::net::{Poller, Registry, network};

use crate::{Event, Ledger};

pub struct EventLoop {
    poller: Box<dyn Poller>,
    handle: Handle,
}

/// Lets sockets and workers join the loop.
#[derive(Debug, Clone)]
pub struct Handle(Arc<dyn Registry>);

/// Ends the loop's wait, from any thread.
#[derive(Debug, Clone)]
pub struct Waker(Arc<dyn Registry>);

impl EventLoop {
    /// Also takes over the process's signals.
    pub fn new() -> io::Result<Self> {
        let (poller, registry) = network().new_poller()?;
        Ok(Self { poller, handle: Handle(registry) })
    }

    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Waits for events, a [`Waker`] or the timeout, and appends the events to `events`.
    pub fn wait(&mut self, timeout: Duration, events: &mut Vec<Event>) -> io::Result<()> {
        self.poller.wait(timeout, events)
    }
}

impl Handle {
    pub fn waker(&self) -> Waker {
        Waker(self.0.clone())
    }

    pub(crate) fn registry(&self) -> &dyn Registry {
        &*self.0
    }
}

impl Waker {
    /// The loop then also knows what the calling thread has allocated and freed.
    pub fn wake(&self) {
        Ledger::settle();
        self.0.wake();
    }
}
