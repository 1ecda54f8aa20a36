//! Asking the servers of the list for their reports, each over and over on its own.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use event_loop::{Destination, Readiness, Resolver, Waker};
use group::{Refusal, Report};
use resp_codec::{Frame, encode_request};
use wire::{Address, ReplId, printable};

use super::readers;
use crate::network::{Dialler, Outgoing};
use crate::process::{Owner, Process};

pub(super) struct Calls {
    callees: Vec<Callee>,
    /// Answers are tagged with the callee's place, and when it was asked.
    resolver: Resolver<(usize, Instant)>,
    dialler: Dialler,
}

pub(super) struct Callee {
    pub address: Address,
    pub last: Option<Outcome>,
    call: Option<Call>,
    /// How many calls have timed out. Each moves on to the next address that its name has.
    timeouts: usize,
}

pub(super) struct Outcome {
    pub asked_at: Instant,
    ended_at: Instant,
    /// The process that answered, whether or not it has proven itself.
    pub node: Option<ReplId>,
    /// It is a server without a `group` line.
    pub lacks_line: bool,
    /// An error is what follows the address in a message.
    pub report: Result<Report, String>,
}

struct Call {
    asked_at: Instant,
    /// The last is next.
    untried: Vec<SocketAddr>,
    /// `None` until the name is resolved.
    connection: Option<Outgoing>,
    unsent: Vec<u8>,
    received: Vec<u8>,
}

/// TCP sends a lost SYN again after one second.
const PATIENCE: Duration = Duration::from_millis(1500);
/// Several times the report of the largest group.
const MAX_REPORT_BYTES: usize = 64 * 1024;

impl Calls {
    pub fn new(list: &[Address], waker: Waker) -> Self {
        let callees = list.iter().cloned().map(Callee::new).collect();
        Self { callees, resolver: Resolver::new(waker.clone()), dialler: Dialler::new(waker) }
    }

    /// The list, and then the one that was added.
    pub fn callees(&self) -> &[Callee] {
        &self.callees
    }

    /// Calls this address too, after the `listed` ones and in place of any other.
    pub fn set_extra(&mut self, listed: usize, address: Option<Address>) {
        if self.callees.get(listed).map(|callee| &callee.address) != address.as_ref() {
            self.callees.truncate(listed);
            self.callees.extend(address.map(Callee::new));
        }
    }

    pub fn handle_readiness(&mut self, index: usize, readiness: Readiness) {
        let call = self.callees.get_mut(index).and_then(|callee| callee.call.as_mut());
        if let Some(connection) = call.and_then(|call| call.connection.as_mut()) {
            connection.handle_readiness(readiness);
        }
    }

    /// `pause` is the time between two calls to one server.
    pub fn next_deadline(&self, pause: Duration) -> Option<Instant> {
        let deadline = |callee: &Callee| match (&callee.call, &callee.last) {
            (Some(call), _) => Some(call.asked_at + PATIENCE),
            (None, last) => last.as_ref().map(|last| last.ended_at + pause),
        };
        self.callees.iter().filter_map(deadline).min()
    }

    /// Ends the calls, and forgets their answers.
    pub fn hang_up(&mut self) {
        self.callees.iter_mut().for_each(|callee| (callee.call, callee.last) = (None, None));
    }

    pub fn poll(&mut self, process: &Process, pause: Duration) {
        let now = process.clock.now();
        let is_ready = self.dialler.is_ready(&process.config);
        for (index, callee) in self.callees.iter_mut().enumerate() {
            let is_due = callee.last.as_ref().is_none_or(|last| now >= last.ended_at + pause);
            if callee.call.is_none() && is_due {
                callee.call = Some(Call::new(now));
                self.resolver.resolve(&callee.address.host.to_string(), (index, now));
            }
        }
        while is_ready && let Some(((index, asked_at), found)) = self.resolver.poll_resolved() {
            let Some(callee) = self.callees.get_mut(index) else { continue };
            let Some(call) = callee.call.as_mut().filter(|it| it.asked_at == asked_at) else {
                continue;
            };
            match found {
                Ok(mut routes) => {
                    let first = callee.timeouts.checked_rem(routes.len()).unwrap_or(0);
                    routes.rotate_left(first);
                    call.untried = routes.into_iter().rev().collect();
                    self.dial_next(index, io::ErrorKind::NotFound.into(), process);
                }
                Err(cause) => callee.end(now, Err(format!("can't be looked up ({cause})"))),
            }
        }
        (0..self.callees.len()).for_each(|index| self.advance(index, process));
    }

    fn advance(&mut self, index: usize, process: &Process) {
        let now = process.clock.now();
        let callee = &mut self.callees[index];
        let Some(call) = &mut callee.call else { return };
        let outcome = call.exchange();
        match (outcome, call.connection.as_ref().and_then(Outgoing::refusal)) {
            (_, Some(refusal)) => {
                let cause = refusal.to_string();
                callee.end(now, Err(cause));
            }
            (Ok(Some(report)), None) => callee.end(now, Ok(report)),
            (Ok(None), None) if now >= call.asked_at + PATIENCE => {
                callee.timeouts += 1;
                callee.end(now, Err(unreachable(&io::ErrorKind::TimedOut.into())));
            }
            (Ok(None), None) => {}
            (Err(error), None) => self.dial_next(index, error, process),
        }
    }

    /// Once no address is left, the call fails with the last error.
    fn dial_next(&mut self, index: usize, mut error: io::Error, process: &Process) {
        let callee = &mut self.callees[index];
        let Some(call) = &mut callee.call else { return };
        let host = callee.address.host.to_string();
        while let Some(mut address) = call.untried.pop() {
            address.set_port(callee.address.port);
            let to = Destination { host: &host, address };
            match self.dialler.dial(to, Owner::Group.token(index), process) {
                Ok(connection) => return call.begin(connection, process),
                Err(cause) => error = cause,
            }
        }
        callee.end(process.clock.now(), Err(unreachable(&error)));
    }
}

impl Callee {
    fn new(address: Address) -> Self {
        Self { address, last: None, call: None, timeouts: 0 }
    }

    pub fn node(&self) -> Option<ReplId> {
        self.last.as_ref()?.node
    }

    pub fn report(&self) -> Option<&Report> {
        self.last.as_ref()?.report.as_ref().ok()
    }

    fn end(&mut self, now: Instant, report: Result<Report, String>) {
        self.last = self.call.take().map(|call| Outcome {
            asked_at: call.asked_at,
            ended_at: now,
            lacks_line: call.connection.as_ref().and_then(Outgoing::refusal)
                == Some(&Refusal::NoGroup),
            node: call.connection.and_then(|connection| connection.node()),
            report,
        });
    }
}

impl Call {
    fn new(now: Instant) -> Self {
        Self {
            asked_at: now,
            untried: Vec::new(),
            connection: None,
            unsent: Vec::new(),
            received: Vec::new(),
        }
    }

    fn begin(&mut self, connection: Outgoing, process: &Process) {
        self.connection = Some(connection);
        self.received.clear();
        self.unsent.clear();
        let mut words = vec!["GROUP".to_owned(), "REPORT".to_owned()];
        words.extend(readers::introduction(process));
        encode_request(&mut self.unsent, &words);
    }

    fn exchange(&mut self) -> io::Result<Option<Report>> {
        let Some(connection) = &mut self.connection else { return Ok(None) };
        if !connection.is_established()? || connection.refusal().is_some() {
            return Ok(None);
        }
        connection.write_from(&mut self.unsent)?;
        let mut buffer = [0; 4096];
        while connection.is_readable() && self.received.len() < MAX_REPORT_BYTES {
            connection.read_into(&mut buffer, &mut self.received)?;
            if let Some((reply, _)) = Frame::parse(&self.received).map_err(io::Error::other)? {
                let cause = || printable(reply.as_error().unwrap_or(b"its report makes no sense"));
                let report = reply.as_str().and_then(Report::parse);
                return report.map(Some).ok_or_else(|| io::Error::other(cause()));
            }
        }
        Ok(None)
    }
}

fn unreachable(error: &io::Error) -> String {
    format!(
        "does not answer ({error}). Start it, or check its 'port', 'bind' and TLS settings and the firewall"
    )
}
