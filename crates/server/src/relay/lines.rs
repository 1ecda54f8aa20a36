//! The pipes that wait to call a server, and the pace at which they may.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use config::HostPort;
use event_loop::{Resolver, Waker};

/// One line for each server. There are two while a handover is under way.
pub(super) struct Lines {
    lines: Vec<Line>,
    resolver: Resolver<HostPort>,
}

struct Line {
    server: HostPort,
    /// Some of them may have gone elsewhere since.
    waiting: VecDeque<usize>,
    addresses: Vec<SocketAddr>,
    looked_up_at: Option<Instant>,
    permit: Permit,
    /// Since the last call that was answered. Each moves on to the next address.
    failures: usize,
    rests_until: Option<Instant>,
}

/// Each call holds a copy, so that the line can count them.
#[derive(Clone, Default)]
pub(super) struct Permit(Rc<()>);

/// Tells a pipe to call now.
pub(super) struct Summons {
    pub pipe: usize,
    pub server: HostPort,
    pub address: SocketAddr,
    pub permit: Permit,
}

/// Two members that dial at once then stay within what protected mode lets in to prove itself.
const MAX_CALLS: usize = 48;
/// While calls fail, one is made at a time, this far apart.
const REST: Duration = Duration::from_millis(20);
/// Meanwhile the name is looked up again this often.
const LOOKUP_INTERVAL: Duration = Duration::from_millis(500);

impl Lines {
    pub fn new(waker: Waker) -> Self {
        Self { lines: Vec::new(), resolver: Resolver::new(waker) }
    }

    pub fn enqueue(&mut self, server: &HostPort, pipe: usize) {
        match self.line_of(server) {
            Some(line) => line.waiting.push_back(pipe),
            None => self.lines.push(Line::new(server.clone(), pipe)),
        }
    }

    pub fn handle_answer(&mut self, server: &HostPort) {
        if let Some(line) = self.line_of(server) {
            let working = line.failures.checked_rem(line.addresses.len()).unwrap_or(0);
            line.addresses.rotate_left(working);
            line.failures = 0;
            line.rests_until = None;
        }
    }

    pub fn handle_failure(&mut self, server: &HostPort, now: Instant) {
        if let Some(line) = self.line_of(server) {
            line.failures += 1;
            line.rests_until = Some(now + REST);
        }
    }

    /// Keeps only the lines in which a pipe still waits for that server.
    pub fn prune(&mut self, awaits: impl Fn(usize, &HostPort) -> bool) {
        self.lines.retain_mut(|line| {
            line.waiting.retain(|&pipe| awaits(pipe, &line.server));
            !line.waiting.is_empty()
        });
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        let in_use = self.lines.iter().filter(|line| !line.waiting.is_empty());
        in_use.filter_map(|line| line.rests_until).min()
    }

    /// Looks names up. Returns why that has failed, if it has.
    pub fn poll_names(&mut self, now: Instant) -> Option<String> {
        for line in self.lines.iter_mut().filter(|line| !line.waiting.is_empty()) {
            let is_doubtful = line.addresses.is_empty() || line.failures > 0;
            if is_doubtful && line.looked_up_at.is_none_or(|at| now >= at + LOOKUP_INTERVAL) {
                line.looked_up_at = Some(now);
                self.resolver.resolve(&line.server.host, line.server.clone());
            }
        }
        let mut failure = None;
        while let Some((server, found)) = self.resolver.poll_resolved() {
            match (self.line_of(&server), found) {
                (Some(line), Ok(addresses)) => line.addresses = addresses,
                (_, Err(cause)) => failure = Some(format!("{server} can't be looked up ({cause})")),
                (None, Ok(_)) => {}
            }
        }
        failure
    }

    pub fn poll_summons(&mut self, now: Instant) -> Option<Summons> {
        self.lines.iter_mut().find_map(|line| line.poll_summons(now))
    }

    fn line_of(&mut self, server: &HostPort) -> Option<&mut Line> {
        self.lines.iter_mut().find(|line| line.server.is_same(server))
    }
}

impl Line {
    fn new(server: HostPort, first: usize) -> Self {
        Self {
            server,
            waiting: [first].into(),
            addresses: Vec::new(),
            looked_up_at: None,
            permit: Permit::default(),
            failures: 0,
            rests_until: None,
        }
    }

    fn poll_summons(&mut self, now: Instant) -> Option<Summons> {
        self.rests_until.take_if(|until| now >= *until);
        let calls = Rc::strong_count(&self.permit.0) - 1;
        let max_calls = if self.failures == 0 { MAX_CALLS } else { 1 };
        if self.rests_until.is_some() || calls >= max_calls {
            return None;
        }
        let mut address = self.addresses[self.failures.checked_rem(self.addresses.len())?];
        address.set_port(self.server.port);
        let pipe = self.waiting.pop_front()?;
        Some(Summons { pipe, server: self.server.clone(), address, permit: self.permit.clone() })
    }
}
