//! The top of the crate: it owns the parts, and wires them together.
//!
//! The fields of [`Server`] are private, so only the modules below this one can reach more than
//! they are lent. They hold what cuts across the parts: the turn, the execution path, and the
//! commands that report on or change the whole process.

mod commands;
mod connections;
mod debug;
mod defrag;
mod dispatch;
mod eviction;
mod execution;
mod expiry;
mod guest;
mod info;
mod loading;
mod member;
mod migration;
mod observation;
mod repertoire;
mod roles;
mod settings;
mod shutdown;
mod start;
mod turn;

use config::Directive;
use session::{ClientId, Sessions};

pub use self::commands::manual;
use self::defrag::Defrag;
use self::dispatch::Handlers;
use self::eviction::Eviction;
use self::execution::{Outbox, Scheduler};
use self::expiry::Expiry;
use self::observation::Observation;
pub use self::repertoire::Repertoire;
use self::shutdown::Shutdown;
pub use self::start::{check, examine, run, run_with};
use crate::access::Access;
use crate::clients::Listeners;
use crate::group::{self, GroupDriver};
use crate::memory::MemoryUsage;
use crate::metrics::Metrics;
use crate::offload::Offload;
use crate::persistence::{self, Persistence};
use crate::process::Process;
use crate::relay::{self, Relay};
use crate::replication::{self, ReplicationDriver};
use crate::scripts::{self, Scripts};
use crate::service::{OomScore, Title};
use crate::store::Store;
use crate::{access, connection, metrics, sentinel};

pub(crate) struct Server {
    process: Process,
    listeners: Listeners,
    sessions: Sessions,
    access: Access,
    metrics: Metrics,
    offload: Offload,
    store: Store,
    scripts: Scripts,
    memory: MemoryUsage,
    persistence: Persistence,
    replication: ReplicationDriver,
    /// Present in Sentinel mode.
    sentinel: Option<Box<sentinel::SentinelDriver>>,
    /// Present in a server with a `group` line.
    group: Option<Box<GroupDriver>>,
    /// Present with that, since the primary serves the other members' `primary-port` too.
    relay: Option<Box<Relay>>,

    // The wiring's own state.
    handlers: Handlers,
    scheduler: Scheduler,
    outbox: Outbox,
    expiry: Expiry,
    eviction: Eviction,
    defrag: Defrag,
    shutdown: Shutdown,
    observation: Observation,
    oom_score: OomScore,
    /// `None` leaves the command line as the title.
    title: Option<Title>,
    /// The `rename-command` lines, which hold for a member's own Sentinel too.
    renames: Vec<Directive>,
    /// Present in that Sentinel.
    host: Option<guest::Host>,
}

/// What each part is lent.
impl Server {
    fn connection(&mut self) -> connection::Ctx<'_> {
        connection::Ctx {
            sessions: &mut self.sessions,
            access: &mut self.access,
            process: &self.process,
        }
    }

    fn access(&mut self) -> access::Ctx<'_> {
        access::Ctx {
            access: &mut self.access,
            sessions: &mut self.sessions,
            offload: &mut self.offload,
            process: &self.process,
        }
    }

    fn metrics(&mut self, id: ClientId) -> metrics::Ctx<'_> {
        metrics::Ctx {
            metrics: &mut self.metrics,
            client: &mut self.sessions.clients[id],
            process: &self.process,
        }
    }

    fn publish(&mut self) -> execution::PublishCtx<'_> {
        execution::PublishCtx {
            sessions: &mut self.sessions,
            replication: &mut self.replication,
            outbox: &mut self.outbox,
            clock: &self.process.clock,
        }
    }

    fn scripts(&mut self, id: ClientId) -> scripts::Ctx<'_> {
        scripts::Ctx {
            scripts: &mut self.scripts,
            client: &mut self.sessions.clients[id],
            config: &self.process.config,
            clock: &self.process.clock,
            store: &self.store,
        }
    }

    fn persistence(&mut self) -> persistence::Ctx<'_> {
        persistence::Ctx {
            persistence: &mut self.persistence,
            store: &mut self.store,
            scripts: &mut self.scripts,
            replication: &mut self.replication,
            clients: &mut self.sessions.clients,
            pauses: &mut self.sessions.pauses,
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
            sessions: &mut self.sessions,
            stats: &mut self.metrics.stats,
            access: &self.access,
            listeners: &self.listeners,
            process: &self.process,
            keyspace: &self.store.keyspace,
            has_aof: self.persistence.is_appending(),
            has_functions: self.scripts.has_libraries(),
        }
    }

    fn group(&mut self) -> Option<group::Ctx<'_>> {
        Some(group::Ctx {
            group: self.group.as_mut()?,
            process: &mut self.process,
            replication: &mut self.replication,
            clients: &mut self.sessions.clients,
            access: &self.access,
            listeners: &self.listeners,
            has_data: !self.store.keyspace.is_empty() || self.scripts.has_libraries(),
            is_loading: self.persistence.is_loading_in_any_way(),
        })
    }

    fn relay(&mut self) -> Option<relay::Ctx<'_>> {
        Some(relay::Ctx {
            relay: self.relay.as_mut()?,
            sessions: &mut self.sessions,
            access: &mut self.access,
            scripts: &mut self.scripts,
            replication: &mut self.replication,
            stats: &mut self.metrics.stats,
            process: &self.process,
            bars_clients: self.group.as_ref().is_some_and(|group| group.bars_clients()),
        })
    }

    fn sentinel(&mut self) -> sentinel::Ctx<'_> {
        sentinel::Ctx {
            driver: self.sentinel.as_mut().expect("this is a Sentinel"),
            process: &mut self.process,
            clients: &mut self.sessions.clients,
            pubsub: &mut self.sessions.pubsub,
            access: &self.access,
        }
    }
}
