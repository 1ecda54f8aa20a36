//! The clients. All but the `relayed` ones find the primary through the Sentinels, and check its role as
//! libraries do. Each reports all that it sees to the ledger.

mod byways;
mod cache;
mod glimpses;
mod leases;
mod listening;
mod lists;
mod monitoring;
mod relayed;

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
    OverwritesStore,
    AppendsWhileTracking,
    RunsCode,
    Glimpses,
    WatchesQueues,
    WatchesSentinels,
    BorrowsName,
    RenewsLeases,
    AppendsByRelay,
    PassesMessagesByRelay,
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

/// What a client does between two pauses.
enum Step {
    InSession(fn(&mut Session) -> io::Result<()>),
    /// It makes connections of its own.
    Roaming(fn(&mut Rng)),
}

const TIMEOUT: Duration = Duration::from_secs(3);

impl Habit {
    const STANDING: [Self; 4] =
        [Self::Appends, Self::Appends, Self::ReadsReplicas, Self::WatchesSentinels];
    /// With a `group` line, these stand too.
    const RELAYED: [Self; 3] =
        [Self::AppendsByRelay, Self::AppendsByRelay, Self::PassesMessagesByRelay];
    pub const OPTIONAL: [Self; 11] = [
        Self::TakesJobs,
        Self::Subscribes,
        Self::Tracks,
        Self::FillsCache,
        Self::OverwritesStore,
        Self::AppendsWhileTracking,
        Self::RunsCode,
        Self::Glimpses,
        Self::WatchesQueues,
        Self::BorrowsName,
        Self::RenewsLeases,
    ];

    fn step(self) -> Step {
        match self {
            Self::Appends => Step::InSession(lists::append_or_read),
            Self::TakesJobs => Step::InSession(lists::take_job),
            Self::ReadsReplicas => Step::InSession(lists::read_replica),
            Self::Subscribes => Step::InSession(listening::hear_message),
            Self::Tracks => Step::InSession(listening::check_cache),
            Self::FillsCache => Step::InSession(cache::fill),
            Self::OverwritesStore => Step::InSession(cache::overwrite),
            Self::AppendsWhileTracking => Step::InSession(byways::append_while_tracking),
            Self::RunsCode => Step::InSession(byways::run_code),
            Self::Glimpses => Step::InSession(glimpses::glimpse),
            Self::RenewsLeases => Step::InSession(leases::renew),
            Self::AppendsByRelay => Step::Roaming(relayed::append),
            Self::PassesMessagesByRelay => Step::Roaming(relayed::pass_messages),
            Self::WatchesQueues => Step::Roaming(monitoring::watch_queues),
            Self::WatchesSentinels => Step::Roaming(monitoring::watch_sentinels),
            Self::BorrowsName => Step::Roaming(monitoring::borrow_name),
        }
    }
}

/// Each has a host of its own, so that a partition may leave it on either side.
pub fn start_clients() {
    if plan().habits.contains(&Habit::Glimpses) {
        let archive = Node::add_outsider("save \"\"");
        archive.start();
        state(|state| state.archive = Some(archive));
    }
    let relayed = Habit::RELAYED.into_iter().filter(|_| plan().has_group_line());
    for habit in Habit::STANDING.into_iter().chain(relayed).chain(plan().habits.iter().copied()) {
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
            // A message that lay unread through the rest would be charged to the next storm.
            session.take_if(|_| habit == Habit::Subscribes);
            continue;
        }
        state(|state| state.busy_clients += 1);
        match habit.step() {
            Step::Roaming(step) => step(&mut rng),
            Step::InSession(step) => {
                session = session.or_else(|| Session::open(habit, &mut rng));
                session = session.and_then(|mut open| step(&mut open).ok().map(|()| open));
            }
        }
        state(|state| state.busy_clients -= 1);
    }
}

impl Session {
    fn open(habit: Habit, rng: &mut Rng) -> Option<Self> {
        let server = match habit {
            Habit::ReadsReplicas => site::any_running_server(rng)?,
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
        checks::check_release(self.server, &fact);
        state(|state| {
            state.ledger.witness(fact, Source { server: self.server, connection: self.id() })
        });
    }

    fn id(&self) -> u16 {
        self.client.local_port()
    }
}
