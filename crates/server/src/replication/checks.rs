//! What a server's place in replication lets it run.

use commands::{Error, Flags, Result, Row};
use config::{Config, Durability, PropagationErrorBehavior};
use log::warn;
use replication::{LinkState, Transition};
use session::{ClientId, Kind};

use super::{Ctx, ReplicationDriver, connection_of};
use crate::clock::Clock;
use crate::service;

impl ReplicationDriver {
    /// Whether a request with these flags is to wait for the end of a passing state.
    pub fn holds_back(&self, config: &Config, flags: Flags, shows_data: bool) -> bool {
        match self.machine.transition() {
            None => false,
            // A write to a replica is refused whatever comes.
            Some(Transition::Outage) => {
                shows_data && !(self.is_replica() && flags.contains(Flags::WRITE))
            }
            Some(Transition::Demotion) => {
                let needs_primary = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
                let is_unfit =
                    self.check_link(config).is_err() || self.machine.unavailability().is_some();
                flags.contains(Flags::BLOCKING) || (shows_data && (needs_primary || is_unfit))
            }
        }
    }

    pub fn is_handing_over(&self, id: ClientId) -> bool {
        self.machine.is_handing_over(connection_of(id))
    }

    pub fn is_being_demoted(&self) -> bool {
        self.machine.transition() == Some(Transition::Demotion)
    }

    #[inline]
    pub fn check_role(&self, config: &Config, clock: &Clock) -> Result {
        let machine = &self.machine;
        if machine.lacks_replicas(clock.now()) {
            return Err(Error::new("NOREPLICAS Not enough good replicas to write."));
        }
        // While the roles are being swapped, a write waits to see how that ends.
        let is_read_only = || config.replica_read_only || config.durability == Durability::Quorum;
        if !machine.is_primary() && is_read_only() && !machine.is_failing_over() {
            return Err(Error::new("READONLY You can't write against a read only replica."));
        }
        Ok(())
    }

    #[inline]
    pub fn check_link(&self, config: &Config) -> Result {
        let is_cut_off =
            || self.machine.link_state().is_some_and(|state| state != LinkState::Connected);
        if !config.replica_serve_stale_data && is_cut_off() {
            return Err(Error::new(
                "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
            ));
        }
        Ok(())
    }
}

/// A command that the primary or an earlier run accepted has failed here, so the data differs.
pub(crate) fn handle_replay_error(
    ctx: &mut Ctx<'_>,
    id: ClientId,
    row: Option<&Row>,
    error: &Error,
) {
    report_replay_error(ctx, id, row, error);
    let config = &ctx.process.config;
    let from_primary = ctx.sessions.clients[id].kind == Kind::Primary;
    ctx.replication.keeper.has_replay_failed |= !from_primary;
    // Its own writes and evictions make a replica differ, and a full sync would not end that.
    let may_differ =
        !config.replica_read_only || (!config.replica_ignore_maxmemory && config.maxmemory != 0);
    if from_primary && (!may_differ || config.durability == Durability::Quorum) {
        let cause = format!("'{}' failed: {error}", name_of(row));
        ctx.replication.machine.handle_unapplied(ctx.process.clock.now(), &cause);
        // Nothing more of the stream may run.
        ctx.sessions.clients.close(id);
    }
}

pub(super) fn report_replay_error(
    ctx: &mut Ctx<'_>,
    id: ClientId,
    row: Option<&Row>,
    error: &Error,
) {
    let config = &ctx.process.config;
    let from_primary = ctx.sessions.clients[id].kind == Kind::Primary;
    let source = if from_primary { "its master" } else { "its AOF" };
    let name = name_of(row);
    let report = format!("== CRITICAL == The command '{name}' from {source} failed: '{error}'");
    ctx.stats.unexpected_errors += 1;
    let must_stop = match config.propagation_error_behavior {
        PropagationErrorBehavior::Ignore => false,
        // A writable replica's own writes can make its primary's fail.
        _ if from_primary && !config.replica_read_only => false,
        PropagationErrorBehavior::Panic => true,
        PropagationErrorBehavior::PanicOnReplicas => from_primary,
    };
    if must_stop {
        service::fail(config, &format!("{report}. Exiting, as propagation-error-behavior asks."));
    }
    warn!("{report}");
}

fn name_of(row: Option<&Row>) -> &'static str {
    row.map_or("(unknown)", |row| row.spec.name)
}
