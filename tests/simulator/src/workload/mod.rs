//! The clients. Each finds the primary through the Sentinels, checks its role as libraries do, and
//! reports all that it sees to the ledger.

mod byways;
mod cache;
mod listening;
mod lists;
mod monitoring;

use std::io;
use std::time::Duration;

use fastrand::Rng;
use resp_codec::Frame;

use crate::checks::{self, Fact, Source};
use crate::client::{Client, Request, is_primary};
use crate::kernel::{sleep, world};
use crate::plan::pick;
use crate::run::{new_rng, plan, state};
use crate::site::{self, Node};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Habit {
    /// Appends and reads: plainly, in pipelines, in transactions and in scripts.
    Appends,
    TakesJobs,
    ReadsReplicas,
    Subscribes,
    Tracks,
    FillsCache,
    AppendsWhileTracking,
    RunsCode,
    WatchesQueues,
}

/// One connection to a server.
pub struct Session {
    client: Client,
    server: Node,
    rng: Rng,
    /// What a habit remembers from one step to the next, and forgets with the connection.
    memory: Option<usize>,
    last_write_at: Duration,
}

const TIMEOUT: Duration = Duration::from_secs(3);

impl Habit {
    pub const OPTIONAL: [Self; 8] = [
        Self::TakesJobs,
        Self::ReadsReplicas,
        Self::Subscribes,
        Self::Tracks,
        Self::FillsCache,
        Self::AppendsWhileTracking,
        Self::RunsCode,
        Self::WatchesQueues,
    ];

    fn step(self, session: &mut Session) -> io::Result<()> {
        match self {
            Self::Appends => lists::append_or_read(session),
            Self::TakesJobs => lists::take_job(session),
            Self::ReadsReplicas => lists::read(session).map(drop),
            Self::Subscribes => listening::hear_message(session),
            Self::Tracks => listening::check_cache(session),
            Self::FillsCache => cache::fill(session),
            Self::AppendsWhileTracking => byways::append_while_tracking(session),
            Self::RunsCode => byways::run_code(session),
            Self::WatchesQueues => monitoring::watch_queues(session),
        }
    }
}

/// Each has a host of its own, so that a partition may leave it on either side.
pub fn start_clients() {
    for habit in [Habit::Appends; 2].into_iter().chain(plan().habits.iter().copied()) {
        world(|world| {
            let host = world.add_host();
            world.start_process(host, "client", move || run(habit));
        });
    }
}

fn run(habit: Habit) {
    let mut rng = new_rng();
    let mut session = None;
    loop {
        // Mostly a pause, and now and then a burst.
        let pause_ms = if rng.u8(..3) == 0 { 0 } else { rng.u64(20..250) };
        sleep(Duration::from_millis(pause_ms));
        if state(|state| state.is_resting) {
            continue;
        }
        state(|state| state.busy_clients += 1);
        session = session.or_else(|| Session::open(habit, &mut rng));
        session = session.and_then(|mut open| habit.step(&mut open).ok().map(|()| open));
        state(|state| state.busy_clients -= 1);
    }
}

impl Session {
    fn open(habit: Habit, rng: &mut Rng) -> Option<Self> {
        let server = match habit {
            Habit::ReadsReplicas => pick(rng, &site::servers()),
            _ => site::named_by(pick(rng, &site::sentinels()))?,
        };
        let mut client = Client::connect(server.address(), TIMEOUT).ok()?;
        if habit == Habit::Tracks || rng.bool() {
            client.call("HELLO 3").ok()?;
        }
        let has_role = is_primary(&client.call("ROLE").ok()?) != (habit == Habit::ReadsReplicas);
        has_role.then(|| Self {
            client,
            server,
            rng: rng.fork(),
            memory: None,
            last_write_at: Duration::ZERO,
        })
    }

    /// The next reply. An error is checked, and ends the connection.
    fn reply(&mut self) -> io::Result<Frame> {
        let reply = self.client.reply()?;
        self.unless_refused(reply)
    }

    fn unless_refused(&self, reply: Frame) -> io::Result<Frame> {
        let Some(error) = reply.as_error() else { return Ok(reply) };
        checks::check_error(self.server, &String::from_utf8_lossy(error));
        Err(io::Error::other("refused"))
    }

    fn call(&mut self, request: Request) -> io::Result<Frame> {
        self.client.send(&[request])?;
        self.reply()
    }

    fn witness(&self, fact: Fact) {
        state(|state| {
            state.ledger.witness(fact, Source { server: self.server, connection: self.id() })
        });
    }

    fn id(&self) -> u16 {
        self.client.local_port()
    }
}
