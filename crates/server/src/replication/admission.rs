//! What a server's place in replication lets it run.

use commands::{Error, Result};
use config::{Durability, PropagationErrorBehavior};
use log::warn;
use replication::LinkState;

use crate::client::{ClientId, Kind};
use crate::server::Server;
use crate::shutdown;
use crate::table::Row;

#[inline]
pub(crate) fn admit_write(server: &Server) -> Result {
    let machine = &server.replication.machine;
    if machine.lacks_replicas(server.clock.now()) {
        return Err(Error::new("NOREPLICAS Not enough good replicas to write."));
    }
    // While the roles are being swapped, a write waits to see how that ends.
    let is_read_only =
        || server.config.replica_read_only || server.config.durability == Durability::Quorum;
    if !machine.is_primary() && is_read_only() && !machine.is_failing_over() {
        return Err(Error::new("READONLY You can't write against a read only replica."));
    }
    Ok(())
}

#[inline]
pub(crate) fn admit_read(server: &Server) -> Result {
    let is_cut_off = || {
        server.replication.machine.link_state().is_some_and(|state| state != LinkState::Connected)
    };
    if !server.config.replica_serve_stale_data && is_cut_off() {
        return Err(Error::new(
            "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
        ));
    }
    Ok(())
}

/// A command that the primary or an earlier run accepted has failed here, so the data differs.
pub(crate) fn handle_replay_error(
    server: &mut Server,
    id: ClientId,
    row: Option<&Row>,
    error: &Error,
) {
    let from_primary = server.clients[id].kind == Kind::Primary;
    let source = if from_primary { "its master" } else { "its AOF" };
    let name = row.map_or("(unknown)", |row| row.spec.name);
    let report = format!("== CRITICAL == The command '{name}' from {source} failed: '{error}'");
    server.stats.unexpected_errors += 1;
    let must_stop = match server.config.propagation_error_behavior {
        PropagationErrorBehavior::Ignore => false,
        // A writable replica's own writes can make its primary's fail.
        _ if from_primary && !server.config.replica_read_only => false,
        PropagationErrorBehavior::Panic => true,
        PropagationErrorBehavior::PanicOnReplicas => from_primary,
    };
    if must_stop {
        shutdown::fail(server, &format!("{report}. Exiting, as propagation-error-behavior asks."));
    }
    warn!("{report}");
}
