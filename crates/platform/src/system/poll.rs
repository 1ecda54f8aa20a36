//! Waiting for sockets and signals, with `mio`.

use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook_mio::v1_0::Signals;

use crate::net::{Event, Poller, Readiness, Registry, Signal, Token};

struct Epoll {
    poll: Poll,
    events: Events,
    signals: Signals,
}

#[derive(Debug)]
struct Interests {
    registry: mio::Registry,
    waker: mio::Waker,
}

const WAKER: mio::Token = mio::Token(usize::MAX);
const SIGNALS: mio::Token = mio::Token(usize::MAX - (1 << u8::BITS));
/// More ready sockets than this wait one more turn.
const MAX_EVENTS: usize = 1024;
const EVERYTHING: Interest = Interest::READABLE.add(Interest::WRITABLE).add(Interest::PRIORITY);

/// SIGHUP is ignored, so that a closed terminal does not stop the server, and so is SIGXFSZ, so that
/// a file size limit is an error from `write`. SIGCHLD only ends the wait. Were it inherited as
/// ignored, no child would leave a status.
pub(super) fn new() -> io::Result<(Box<dyn Poller>, Arc<dyn Registry>)> {
    let poll = Poll::new()?;
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ, SIGCHLD])?;
    poll.registry().register(&mut signals, SIGNALS, Interest::READABLE)?;
    let interests = Interests {
        registry: poll.registry().try_clone()?,
        waker: mio::Waker::new(poll.registry(), WAKER)?,
    };
    let epoll = Epoll { poll, events: Events::with_capacity(MAX_EVENTS), signals };
    Ok((Box::new(epoll), Arc::new(interests)))
}

impl Poller for Epoll {
    fn wait(&mut self, timeout: Duration, events: &mut Vec<Event>) -> io::Result<()> {
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(()),
            result => result?,
        }
        for event in &self.events {
            match event.token() {
                WAKER => {}
                SIGNALS => events.extend(self.signals.pending().filter_map(signal_event)),
                token => events.push(Event::Ready(token.into(), readiness(event))),
            }
        }
        Ok(())
    }
}

impl Registry for Interests {
    fn add_listener(&self, descriptor: RawFd, token: Token) -> io::Result<()> {
        self.registry.register(&mut SourceFd(&descriptor), token.into(), Interest::READABLE)
    }

    fn add_socket(&self, descriptor: RawFd, token: Token) -> io::Result<()> {
        self.registry.register(&mut SourceFd(&descriptor), token.into(), EVERYTHING)
    }

    fn move_socket(&self, descriptor: RawFd, token: Token) -> io::Result<()> {
        self.registry.reregister(&mut SourceFd(&descriptor), token.into(), EVERYTHING)
    }

    fn wake(&self) {
        self.waker.wake().expect("the loop's own eventfd takes a write");
    }
}

fn readiness(event: &mio::event::Event) -> Readiness {
    // A failure shows itself to the next read or write, so it counts as readiness for both.
    let failed = event.is_error();
    let closed = failed || event.is_read_closed();
    Readiness {
        readable: closed || event.is_readable(),
        writable: failed || event.is_writable() || event.is_write_closed(),
        closed,
        urgent: event.is_priority(),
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
