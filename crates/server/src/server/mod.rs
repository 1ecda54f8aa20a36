//! The top of the crate: it owns the parts, and wires them together.
//!
//! The fields of [`Server`] are private, so only the modules below this one can reach more than
//! they are lent. They hold what cuts across the parts: the turn, the execution path, and the
//! commands that report on or change the whole process.

mod commands;
mod connections;
mod debug;
mod eviction;
mod execution;
mod expiry;
mod info;
mod loading;
mod migration;
mod settings;
mod shutdown;
mod start;
mod steering;
mod turn;

pub use self::commands::manual;
use self::eviction::Eviction;
use self::execution::{Intake, Outbox};
use self::expiry::Expiry;
use self::shutdown::Shutdown;
pub use self::start::{check, examine, run};
use crate::front::Front;
use crate::front::client::ClientId;
use crate::memory::Memory;
use crate::persistence::{self, Persistence};
use crate::process::Process;
use crate::replication::{self, Replication};
use crate::scripts::{self, Scripts};
use crate::sentinel;
use crate::service::OomScore;
use crate::store::Store;

pub(crate) struct Server {
    process: Process,
    front: Front,
    store: Store,
    scripts: Scripts,
    memory: Memory,
    persistence: Persistence,
    replication: Replication,
    /// Present in Sentinel mode.
    sentinel: Option<Box<sentinel::Driver>>,

    // The wiring's own state.
    intake: Intake,
    outbox: Outbox,
    expiry: Expiry,
    eviction: Eviction,
    shutdown: Shutdown,
    oom_score: OomScore,
}

/// What each part is lent.
impl Server {
    fn scripts(&mut self, id: ClientId) -> scripts::Ctx<'_> {
        scripts::Ctx {
            scripts: &mut self.scripts,
            client: &mut self.front.clients[id],
            config: &self.process.config,
            store: &self.store,
        }
    }

    fn persistence(&mut self) -> persistence::Ctx<'_> {
        persistence::Ctx {
            persistence: &mut self.persistence,
            store: &mut self.store,
            scripts: &mut self.scripts,
            replication: &mut self.replication,
            clients: &mut self.front.clients,
            pauses: &mut self.front.pauses,
            memory: &self.memory,
            disk: &self.process.disk,
            config: &self.process.config,
            clock: &mut self.process.clock,
            event_loop: &self.process.event_loop,
        }
    }

    fn replication(&mut self) -> replication::Ctx<'_> {
        replication::Ctx {
            replication: &mut self.replication,
            front: &mut self.front,
            process: &self.process,
            keyspace: &self.store.keyspace,
            has_aof: self.persistence.is_appending(),
        }
    }

    fn sentinel(&mut self) -> sentinel::Ctx<'_> {
        sentinel::Ctx {
            driver: self.sentinel.as_mut().expect("this is a Sentinel"),
            process: &mut self.process,
            clients: &mut self.front.clients,
            pubsub: &mut self.front.pubsub,
            access: &self.front.access,
        }
    }
}
