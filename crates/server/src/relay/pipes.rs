//! All the connections that this member carries, and which of them have work.

use std::mem;
use std::time::{Duration, Instant};

use config::HostPort;
use event_loop::{Destination, Readiness, Timers, Token, Waker};
use log::{debug, warn};
use session::Socket;
use wire::relay::Introduction;

use super::MOVE_PATIENCE;
use super::call::Call;
use super::farewell::{Farewell, Remains};
use super::lines::Lines;
use super::pipe::{Pipe, Step, StepCtx, Wish};
use crate::network::Dialler;
use crate::process::{Owner, Process};

pub(super) struct Pipes {
    slots: Vec<Slot>,
    free: Vec<usize>,
    ready: Vec<usize>,
    timers: Timers<usize>,
    lines: Lines,
    dialler: Dialler,
    is_stopping: bool,
    failed_over_at: Option<Instant>,
    /// Why the last call failed, unless one has been answered since.
    failure: Option<String>,
    complained_at: Option<Instant>,
}

#[derive(Default)]
struct Slot {
    conduit: Option<Conduit>,
    is_ready: bool,
    timer: Option<Instant>,
}

enum Conduit {
    Pipe(Box<Pipe>),
    Farewell(Box<Farewell>),
}

/// How long a new client waits for a primary, beyond `group-down-after`. It allows for several elections.
const ELECTION_PATIENCE: Duration = Duration::from_secs(10);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);

impl Pipes {
    pub fn new(waker: Waker) -> Self {
        Self {
            slots: Vec::new(),
            free: Vec::new(),
            ready: Vec::new(),
            timers: Timers::default(),
            lines: Lines::new(waker.clone()),
            dialler: Dialler::new(waker),
            is_stopping: false,
            failed_over_at: None,
            failure: None,
            complained_at: None,
        }
    }

    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many clients have a primary, and how many wait for one.
    pub fn counts(&self) -> (usize, usize) {
        let pipes = || self.slots.iter().filter_map(Slot::pipe);
        (pipes().filter(|it| it.is_joined()).count(), pipes().filter_map(Pipe::wish).count())
    }

    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        if !self.ready.is_empty() {
            return Some(now);
        }
        self.timers.next_deadline().into_iter().chain(self.lines.next_deadline()).min()
    }

    pub fn add_client(&mut self, socket: Socket, process: &Process) {
        let patience = ELECTION_PATIENCE + Duration::from_millis(process.config.group_down_after);
        let deadline = process.clock.now() + patience;
        self.add(socket, process, |socket| Conduit::Pipe(Box::new(Pipe::new(socket, deadline))));
    }

    /// Takes over the connection of a client that this server has served, until it handed over.
    pub fn add_leaver(&mut self, socket: Socket, remains: Remains<'_>, process: &Process) {
        let now = process.clock.now();
        self.add(socket, process, |mut socket| match socket.relayed.take() {
            Some(relayed) => Conduit::Farewell(Box::new(Farewell::new(
                socket.connection,
                *relayed,
                remains,
                now,
            ))),
            None => {
                let wish = Wish::Successor(remains.successor, remains.ticket);
                Conduit::Pipe(Box::new(Pipe::moved(
                    socket,
                    remains.replies,
                    remains.requests,
                    wish,
                    now,
                )))
            }
        });
    }

    /// A slot has two tokens: that of the connection which came in, and that of the one it has dialled.
    pub fn handle_readiness(&mut self, token_index: usize, readiness: Readiness) {
        let index = token_index / 2;
        match (&mut self.slots[index].conduit, token_index % 2) {
            (Some(Conduit::Pipe(pipe)), 0) => pipe.handle_client_readiness(readiness),
            (Some(Conduit::Pipe(pipe)), _) => pipe.handle_server_readiness(readiness),
            (Some(Conduit::Farewell(farewell)), _) => farewell.handle_readiness(readiness),
            (None, _) => return,
        }
        self.schedule(index);
    }

    /// This member has another primary now. It follows `upstream`, or nobody.
    pub fn handle_primary(&mut self, upstream: Option<&HostPort>, now: Instant) {
        for index in 0..self.slots.len() {
            if let Some(Conduit::Pipe(pipe)) = &mut self.slots[index].conduit {
                pipe.handle_primary(upstream, now);
                self.schedule(index);
            }
        }
        let slots = &self.slots;
        self.lines
            .prune(|index, server| slots[index].pipe().is_some_and(|it| it.awaits_call_to(server)));
    }

    /// Some server has become the primary. It may be the same as before, after two handovers.
    pub fn handle_failover(&mut self, now: Instant) {
        self.failed_over_at = Some(now);
        (0..self.slots.len()).for_each(|index| self.schedule(index));
    }

    pub fn set_stopping(&mut self, is_stopping: bool) {
        if mem::replace(&mut self.is_stopping, is_stopping) != is_stopping {
            (0..self.slots.len()).for_each(|index| self.schedule(index));
        }
    }

    /// Gives one step to each that has work. Returns those that need a server.
    pub fn poll(&mut self, scratch: &mut [u8], process: &Process) -> Vec<usize> {
        let now = process.clock.now();
        while let Some(index) = self.timers.poll_due(now) {
            self.slots[index].timer = None;
            self.schedule(index);
        }
        let mut seekers = Vec::new();
        let count = self.ready.len();
        for place in 0..count {
            let index = self.ready[place];
            self.slots[index].is_ready = false;
            match self.step(index, scratch, process) {
                Step::Wait => {}
                Step::Again => self.schedule(index),
                Step::Seek => seekers.push(index),
                Step::Retry(server, cause) => self.retry(index, &server, &cause, now),
                Step::Answered(server) => {
                    self.failure = None;
                    self.lines.handle_answer(&server);
                    self.schedule(index);
                }
                Step::GaveUp => {
                    self.complain(now);
                    self.schedule(index);
                }
                Step::Done => drop(self.vacate(index)),
            }
            self.set_timer(index);
        }
        self.ready.drain(..count);
        seekers
    }

    /// Begins the calls that the lines allow.
    pub fn dial(&mut self, process: &Process) {
        let now = process.clock.now();
        self.failure = self.lines.poll_names(now).or(self.failure.take());
        while let Some(summons) = self.lines.poll_summons(now) {
            let index = summons.pipe;
            if !self.slots[index].pipe().is_some_and(|pipe| pipe.awaits_call_to(&summons.server)) {
                continue;
            }
            if !self.dialler.is_ready(&process.config) {
                self.retry(index, &summons.server, "'bind-source-addr' is being looked up", now);
                continue;
            }
            let to = Destination { host: &summons.server.host, address: summons.address };
            match self.dialler.dial(to, token(2 * index + 1), process) {
                Ok(connection) => {
                    let pipe = self.pipe_mut(index);
                    pipe.begin_call(Call::new(
                        connection,
                        &pipe.introduction(),
                        summons.permit,
                        now,
                    ));
                    self.set_timer(index);
                }
                Err(error) => self.retry(index, &summons.server, &error.to_string(), now),
            }
        }
    }

    /// This and the next four are for a pipe that [`Self::poll`] has just returned.
    pub fn wish(&mut self, index: usize) -> Wish {
        self.pipe_mut(index).wish().expect("it seeks a server").clone()
    }

    pub fn introduction(&mut self, index: usize) -> Introduction {
        self.pipe_mut(index).introduction()
    }

    pub fn enqueue(&mut self, index: usize, server: &HostPort) {
        self.pipe_mut(index).set_callee(server);
        self.lines.enqueue(server, index);
    }

    pub fn turn_away(&mut self, index: usize, error: &str, now: Instant) {
        self.pipe_mut(index).turn_away(error, now);
        self.schedule(index);
    }

    pub fn remove(&mut self, index: usize) -> Pipe {
        let Some(Conduit::Pipe(pipe)) = self.vacate(index) else { unreachable!("it is a pipe") };
        *pipe
    }

    fn add(&mut self, mut socket: Socket, process: &Process, make: impl FnOnce(Socket) -> Conduit) {
        let index = self.free.last().copied().unwrap_or(self.slots.len());
        if let Err(error) =
            socket.connection.register(process.event_loop.handle(), token(2 * index))
        {
            return debug!("Lost a connection of primary-port: {error}");
        }
        if self.free.pop().is_none() {
            self.slots.push(Slot::default());
        }
        self.slots[index].conduit = Some(make(socket));
        self.schedule(index);
    }

    fn step(&mut self, index: usize, scratch: &mut [u8], process: &Process) -> Step {
        let now = process.clock.now();
        let ctx = &mut StepCtx {
            now,
            scratch,
            upstream: process.config.replicaof.as_ref(),
            is_stopping: self.is_stopping,
            is_after_failover: self.failed_over_at.is_some_and(|at| now < at + MOVE_PATIENCE),
        };
        match &mut self.slots[index].conduit {
            Some(Conduit::Pipe(pipe)) => pipe.step(ctx),
            Some(Conduit::Farewell(farewell)) => farewell.step(ctx),
            None => Step::Wait,
        }
    }

    fn retry(&mut self, index: usize, server: &HostPort, cause: &str, now: Instant) {
        self.failure = Some(format!("{server} did not take it ({cause})"));
        self.lines.enqueue(server, index);
        self.lines.handle_failure(server, now);
    }

    fn complain(&mut self, now: Instant) {
        if self.complained_at.is_none_or(|at| now >= at + COMPLAINT_INTERVAL) {
            self.complained_at = Some(now);
            let cause = self.failure.as_deref().unwrap_or("no primary has answered");
            warn!(
                "Closing a client of primary-port, since {cause}. regent-server --status says more"
            );
        }
    }

    fn schedule(&mut self, index: usize) {
        if !mem::replace(&mut self.slots[index].is_ready, true) {
            self.ready.push(index);
        }
    }

    fn set_timer(&mut self, index: usize) {
        let slot = &mut self.slots[index];
        let deadline = match &slot.conduit {
            Some(Conduit::Pipe(pipe)) => pipe.deadline(),
            Some(Conduit::Farewell(farewell)) => Some(farewell.deadline()),
            None => None,
        };
        if slot.timer == deadline {
            return;
        }
        if let Some(earlier) = mem::replace(&mut slot.timer, deadline) {
            self.timers.cancel(earlier, index);
        }
        if let Some(deadline) = deadline {
            self.timers.set(deadline, index);
        }
    }

    fn vacate(&mut self, index: usize) -> Option<Conduit> {
        let conduit = self.slots[index].conduit.take();
        self.set_timer(index);
        self.free.push(index);
        conduit
    }

    fn pipe_mut(&mut self, index: usize) -> &mut Pipe {
        let Some(Conduit::Pipe(pipe)) = &mut self.slots[index].conduit else {
            unreachable!("it is a pipe")
        };
        pipe
    }
}

impl Slot {
    fn pipe(&self) -> Option<&Pipe> {
        match &self.conduit {
            Some(Conduit::Pipe(pipe)) => Some(pipe),
            _ => None,
        }
    }
}

fn token(index: usize) -> Token {
    Owner::Relay.token(index)
}
