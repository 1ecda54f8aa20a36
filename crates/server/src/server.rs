//! The parts of a running process.

use std::path::PathBuf;
use std::time::Instant;

use config::{Config, Mode};
use event_loop::{EventLoop, Token};

use crate::access::Access;
use crate::blocking::Blocked;
use crate::client::{ClientId, Clients, Spares};
use crate::clock::Clock;
use crate::execution::{Intake, Outbox};
use crate::expiry::Expiry;
use crate::latency::Latency;
use crate::memory::Memory;
use crate::network::{Listeners, Tls};
use crate::observation::Observation;
use crate::offload::Offload;
use crate::pause::Pauses;
use crate::persistence::Persistence;
use crate::pubsub::PubSub;
use crate::replication::Replication;
use crate::scripts::Scripts;
use crate::sentinel;
use crate::service::{OomScore, Title};
use crate::shutdown::Shutdown;
use crate::stats::Stats;
use crate::store::Store;
use crate::table::CommandTable;
use crate::tracking::Tracking;
use crate::transaction::Watches;
use crate::waits::Waits;

/// It has no behaviour of its own. Each part keeps its fields private, so a function that takes the
/// whole server can only wire parts together through their interfaces.
pub(crate) struct Server {
    pub identity: Identity,
    pub config: Config,
    pub commands: &'static CommandTable,
    pub clock: Clock,
    pub event_loop: EventLoop,
    pub listeners: Listeners,
    pub tls: Tls,
    pub clients: Clients,
    pub spare_replies: Spares,
    pub intake: Intake,
    pub outbox: Outbox,
    pub store: Store,
    pub expiry: Expiry,
    pub memory: Memory,
    pub access: Access,
    pub pubsub: PubSub,
    pub scripts: Scripts,
    pub watches: Watches,
    pub tracking: Tracking,
    pub waits: Waits,
    pub blocked: Blocked,
    pub pauses: Pauses,
    pub offload: Offload,
    pub observation: Observation,
    pub latency: Latency,
    pub persistence: Persistence,
    pub replication: Replication,
    /// Present in Sentinel mode.
    pub sentinel: Option<Box<sentinel::Driver>>,
    pub shutdown: Shutdown,
    pub oom_score: OomScore,
    pub stats: Stats,
    pub debug: crate::debug::Switches,
}

/// What is fixed for the life of the process.
pub(crate) struct Identity {
    pub mode: Mode,
    /// 40 hexadecimal digits, new at each start.
    pub run_id: String,
    pub config_file: Option<PathBuf>,
    pub executable: PathBuf,
    pub started: Instant,
    /// `None` leaves the command line as the title.
    pub title: Option<Title>,
}

/// The parts that own sockets, to which the turn routes their events.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Owner {
    Client,
    Listeners,
    Replication,
    Sentinel,
}

impl Server {
    /// Answers the running command with `OK`.
    pub fn ok(&mut self, id: ClientId) -> commands::Result {
        self.clients[id].reply().ok();
        Ok(())
    }
}

impl Identity {
    /// As `INFO` and `HELLO` name it.
    pub fn mode_name(&self) -> &'static str {
        match self.mode {
            Mode::Server => "standalone",
            Mode::Sentinel => "sentinel",
        }
    }
}

impl Owner {
    const ALL: [Self; 4] = [Self::Client, Self::Listeners, Self::Replication, Self::Sentinel];

    pub fn token(self, index: usize) -> Token {
        Token { owner: self as u8, index }
    }

    pub fn of(token: Token) -> Self {
        Self::ALL[usize::from(token.owner)]
    }
}

/// A seed that differs between processes.
pub(crate) fn random_seed() -> u64 {
    getrandom::u64().expect("the system provides random bytes")
}

/// 40 random hexadecimal digits.
pub(crate) fn random_id() -> String {
    let mut bytes = [0u8; 20];
    getrandom::fill(&mut bytes).expect("the system provides random bytes");
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
