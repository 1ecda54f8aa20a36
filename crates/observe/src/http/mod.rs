//! The port's own loop. It waits for no other thread, so `/live` is answered whatever the node does.

mod exchange;
mod response;
mod route;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use event_loop::{Connection, Event, EventLoop, Handle, Listener, Token};
use log::debug;
use platform::sync::Mutex;

use self::exchange::{Access, Exchange};
use self::route::Route;
use crate::desks::Desks;
use crate::{NewSurveyor, Windows};

/// The node's end of the port. The threads last as long as the process.
pub struct HttpPort {
    shared: Arc<Shared>,
    handle: Handle,
}

#[derive(Default)]
struct Shared {
    listeners: Mutex<Vec<Listener>>,
    /// Only clients on this host are served.
    is_protected: AtomicBool,
}

struct Loop {
    shared: Arc<Shared>,
    event_loop: EventLoop,
    desks: Desks,
    /// Oldest first.
    exchanges: Vec<Exchange>,
    last_index: usize,
    /// Accepting has failed, as it does without descriptors, and rests until then.
    resting_until: Option<Instant>,
}

/// The connections, and a few for the listeners, the loop and a survey.
pub const MAX_DESCRIPTORS: usize = MAX_CONNECTIONS + 16;
/// Far more than probes, scrapes and pages hold at once, since each connection has one request.
const MAX_CONNECTIONS: usize = 64;
/// For each of the three desks, so that those who wait never fill the port.
const MAX_WAITING: usize = 16;
const REST: Duration = Duration::from_millis(100);
const IDLE: Duration = Duration::from_secs(3600);
const LISTENERS: Token = Token { owner: 0, index: 0 };
const EXCHANGES: u8 = 1;

impl HttpPort {
    /// It listens nowhere yet. Without a `surveyor`, `/status` and `/safe-to-stop` answer 503.
    pub fn start(windows: Windows, surveyor: Option<NewSurveyor>) -> io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let (sender, started) = platform::channel::bounded(1);
        let lent = shared.clone();
        platform::thread::spawn("http", move || match Loop::new(lent, &windows, surveyor) {
            Ok(port) => {
                let _awaited = sender.send(Ok(port.event_loop.handle().clone()));
                port.run()
            }
            Err(error) => _ = sender.send(Err(error)),
        })?;
        let handle = started.recv().map_err(io::Error::other)??;
        Ok(Self { shared, handle })
    }

    /// Closes the listeners that it has, and takes these.
    pub fn listen(&self, new: Vec<Listener>) -> io::Result<()> {
        let mut listeners = self.shared.listeners.lock();
        *listeners = new;
        listeners.iter_mut().try_for_each(|listener| listener.register(&self.handle, LISTENERS))
    }

    #[inline]
    pub fn set_protected(&self, is_protected: bool) {
        self.shared.is_protected.store(is_protected, Relaxed);
    }
}

impl Loop {
    fn new(
        shared: Arc<Shared>,
        windows: &Windows,
        surveyor: Option<NewSurveyor>,
    ) -> io::Result<Self> {
        let event_loop = EventLoop::new()?;
        let desks = Desks::spawn(windows, surveyor, &event_loop.handle().waker())?;
        let exchanges = Vec::new();
        Ok(Self { shared, event_loop, desks, exchanges, last_index: 0, resting_until: None })
    }

    fn run(mut self) -> ! {
        let mut events = Vec::new();
        loop {
            let timeout = self.timeout(platform::time::now());
            let waited = self.event_loop.wait(timeout, &mut events);
            waited.expect("the loop's own epoll descriptor is valid");
            events.drain(..).for_each(|event| self.handle_event(event));
            self.accept();
            self.advance(platform::time::now());
        }
    }

    fn timeout(&self, now: Instant) -> Duration {
        let can_accept = self.shared.listeners.lock().iter().any(Listener::is_ready);
        let accept_at = can_accept.then(|| self.resting_until.unwrap_or(now));
        let next = self.exchanges.iter().map(Exchange::deadline).chain(accept_at).min();
        next.map_or(IDLE, |next| next.saturating_duration_since(now))
    }

    fn handle_event(&mut self, event: Event) {
        match event {
            // The node's own loop gets it too.
            Event::Signal(_) => {}
            Event::Ready(LISTENERS, _) => {
                self.shared.listeners.lock().iter_mut().for_each(Listener::handle_readiness);
            }
            Event::Ready(token, readiness) => {
                let found = self.exchanges.iter_mut().filter(|it| it.index == token.index);
                found.for_each(|exchange| exchange.handle_readiness(readiness));
            }
        }
    }

    /// Takes one connection from each listener, so that each is read before many more have come.
    fn accept(&mut self) {
        let now = platform::time::now();
        self.resting_until.take_if(|until| *until <= now);
        if self.resting_until.is_some() {
            return;
        }
        let accepted: Vec<_> =
            self.shared.listeners.lock().iter_mut().map(Listener::accept).collect();
        for outcome in accepted.into_iter().filter_map(Result::transpose) {
            match outcome {
                Ok(connection) => self.welcome(connection, now).unwrap_or_else(|error| {
                    debug!("Lost an HTTP connection as it was accepted: {error}");
                }),
                Err(error) => {
                    debug!("Accepting an HTTP connection: {error}");
                    self.resting_until = Some(now + REST);
                }
            }
        }
    }

    fn welcome(&mut self, mut connection: Connection, now: Instant) -> io::Result<()> {
        let access = match self.shared.is_protected.load(Relaxed) {
            false => Access::Open,
            true if connection.peer()?.is_local() => Access::Local,
            true => Access::Denied,
        };
        self.last_index += 1;
        let token = Token { owner: EXCHANGES, index: self.last_index };
        connection.register(self.event_loop.handle(), token)?;
        self.exchanges.push(Exchange::new(token.index, connection, access, now));
        if self.exchanges.len() > MAX_CONNECTIONS {
            // A client that is slow to ask or to read must not keep a probe out, nor a stranger anyone.
            let stranger = self.exchanges.iter().position(|it| it.access == Access::Denied);
            let slowest = || self.exchanges.iter().position(|it| it.awaited().is_none());
            self.exchanges.remove(stranger.or_else(slowest).expect("the new one awaits nothing"));
        }
        Ok(())
    }

    fn advance(&mut self, now: Instant) {
        let mut waiting = [0; Route::DESKS];
        self.exchanges.retain_mut(|exchange| {
            exchange.advance(now, |route, asked_at| {
                let response = route.answer(&mut self.desks, asked_at);
                let Some(desk) = route.desk().filter(|_| response.is_none()) else {
                    return response;
                };
                waiting[desk] += 1;
                (waiting[desk] > MAX_WAITING).then(response::crowded)
            })
        });
    }
}
