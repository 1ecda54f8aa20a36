//! Waiting for something to happen.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use mio::{Events, Interest, Poll, Registry};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook_mio::v1_0::Signals;

use crate::Ledger;

pub struct EventLoop {
    poll: Poll,
    events: Events,
    signals: Signals,
    handle: Handle,
}

/// Lets sockets and workers join the loop.
#[derive(Debug, Clone)]
pub struct Handle {
    registry: Rc<Registry>,
    waker: Waker,
}

/// Ends the loop's wait, from any thread.
#[derive(Debug, Clone)]
pub struct Waker(Arc<mio::Waker>);

/// Names a socket in events: which part of the program owns it, and which of its sockets it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Token {
    /// Any value but 255.
    pub owner: u8,
    pub index: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// Pass the readiness to the socket. It is a hint, and may be spurious.
    Ready(Token, Readiness),
    Signal(Signal),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Readiness {
    pub readable: bool,
    pub writable: bool,
    /// The other end has stopped sending, or the connection has failed.
    pub closed: bool,
    /// An urgent byte has arrived. A read stops short of it, though more may be waiting.
    pub urgent: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    Terminate,
    Interrupt,
}

const WAKER: mio::Token = mio::Token(usize::MAX);
const SIGNALS: mio::Token = mio::Token(usize::MAX - (1 << u8::BITS));
/// More ready sockets than this wait one more turn.
const MAX_EVENTS: usize = 1024;

impl EventLoop {
    /// Also takes over the process's signals. SIGHUP is ignored, so that a closed terminal does not
    /// stop the server, and so is SIGXFSZ, so that a file size limit is an error from `write`.
    /// SIGCHLD only ends the wait. Were it inherited as ignored, no child would leave a status.
    pub fn new() -> io::Result<Self> {
        let poll = Poll::new()?;
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ, SIGCHLD])?;
        poll.registry().register(&mut signals, SIGNALS, Interest::READABLE)?;
        let handle = Handle {
            registry: Rc::new(poll.registry().try_clone()?),
            waker: Waker(Arc::new(mio::Waker::new(poll.registry(), WAKER)?)),
        };
        Ok(Self { poll, events: Events::with_capacity(MAX_EVENTS), signals, handle })
    }

    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Waits for events, a [`Waker`] or the timeout, and appends the events to `events`.
    pub fn wait(&mut self, timeout: Duration, events: &mut Vec<Event>) -> io::Result<()> {
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(()),
            result => result?,
        }
        for event in &self.events {
            match event.token() {
                WAKER => {}
                SIGNALS => events.extend(self.signals.pending().filter_map(signal_event)),
                token => events.push(Event::Ready(token.into(), Readiness::of(event))),
            }
        }
        Ok(())
    }
}

impl Handle {
    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// A socket leaves the loop when it is dropped.
    pub(crate) fn registry(&self) -> &Registry {
        &self.registry
    }
}

impl Waker {
    /// The loop then also knows what the calling thread has allocated and freed.
    pub fn wake(&self) {
        Ledger::settle();
        self.0.wake().expect("the loop's own eventfd takes a write");
    }
}

impl Readiness {
    fn of(event: &mio::event::Event) -> Self {
        // A failure shows itself to the next read or write, so it counts as readiness for both.
        let failed = event.is_error();
        let closed = failed || event.is_read_closed();
        let writable = failed || event.is_writable() || event.is_write_closed();
        Self {
            readable: closed || event.is_readable(),
            writable,
            closed,
            urgent: event.is_priority(),
        }
    }
}

impl From<Token> for mio::Token {
    fn from(token: Token) -> Self {
        Self((token.index << u8::BITS) | usize::from(token.owner))
    }
}

impl From<mio::Token> for Token {
    fn from(token: mio::Token) -> Self {
        Self { owner: token.0 as u8, index: token.0 >> u8::BITS }
    }
}

fn signal_event(number: i32) -> Option<Event> {
    match number {
        SIGTERM => Some(Event::Signal(Signal::Terminate)),
        SIGINT => Some(Event::Signal(Signal::Interrupt)),
        _ => None,
    }
}
