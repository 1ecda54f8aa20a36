//! What every part may read: the settings, the time, and what is fixed for the life of the process.

mod membership;
mod tls;

use std::error::Error;
use std::path::PathBuf;
use std::time::Instant;

use commands::CommandTable;
use config::{Config, Mode};
use event_loop::{EventLoop, Token};

pub(crate) use self::membership::{Membership, draw_id, read_secrets, read_small_file};
pub(crate) use self::tls::Tls;
use crate::clock::Clock;
use crate::disk::Disk;

pub(crate) struct Process {
    pub identity: Identity,
    pub config: Config,
    pub commands: &'static CommandTable,
    pub clock: Clock,
    pub event_loop: EventLoop,
    pub disk: Disk,
    pub tls: Tls,
    /// `None` without a `group` line.
    pub membership: Option<Membership>,
    pub debug: Switches,
}

/// What is fixed for the life of the process.
pub(crate) struct Identity {
    pub mode: Mode,
    /// 40 hexadecimal digits, new at each start.
    pub run_id: String,
    pub config_file: Option<PathBuf>,
    pub executable: PathBuf,
    pub started: Instant,
}

/// What `DEBUG` has switched on.
#[derive(Default)]
pub(crate) struct Switches {
    pub skips_ticks: bool,
    pub keeps_idle_buffers: bool,
    /// Scripts may run the few forbidden requests that do nothing unsound there.
    pub frees_scripts: bool,
}

/// The parts that own sockets, to which the turn routes their events.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Owner {
    Client,
    Listeners,
    Replication,
    Sentinel,
    Group,
    Relay,
}

/// Why the process could not start. The text names the cause.
pub type StartError = Box<dyn Error>;

impl Process {
    /// What a `group` line has made of this node, once it has joined the group.
    pub fn joined(&self) -> Option<&Membership> {
        self.membership.as_ref().filter(|own| own.id.is_some())
    }

    /// `data_bytes` is the memory that the data takes.
    pub fn tick_disk(&mut self, data_bytes: usize) {
        self.disk.tick(&self.config, &self.event_loop, self.clock.now(), data_bytes);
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
    const ALL: [Self; 6] = [
        Self::Client,
        Self::Listeners,
        Self::Replication,
        Self::Sentinel,
        Self::Group,
        Self::Relay,
    ];

    pub fn token(self, index: usize) -> Token {
        Token { owner: self as u8, index }
    }

    pub fn of(token: Token) -> Self {
        Self::ALL[usize::from(token.owner)]
    }
}
