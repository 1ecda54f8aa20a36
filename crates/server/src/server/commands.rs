//! Gathers the rows of every part's commands.

use commands::in_group;
use config::Mode;

use super::{connections, debug, execution, info, migration, settings, shutdown, steering};
use crate::front::{access, connection, latency, observation, pubsub, tracking, transaction};
use crate::table::CommandTable;
use crate::{introspection, persistence, replication, scripts, standalone};

/// Every command, as a page of the manual.
pub fn manual() -> String {
    introspection::manual(&[Mode::Server, Mode::Sentinel].map(table))
}

pub(super) fn table(mode: Mode) -> CommandTable {
    let rows = [
        in_group("connection", connection::commands()),
        in_group("connection", connections::commands()),
        in_group("connection", tracking::commands()),
        in_group("transactions", transaction::commands()),
        in_group("pubsub", pubsub::commands()),
        in_group("generic", migration::commands()),
        in_group("server", latency::commands()),
        in_group("server", debug::commands()),
        in_group("server", info::commands()),
        in_group("server", introspection::commands()),
        in_group("server", observation::commands()),
        in_group("server", settings::commands()),
        in_group("server", shutdown::commands()),
        in_group("server", steering::commands()),
        access::commands(),
        execution::commands(),
        persistence::commands(),
        replication::commands(),
        scripts::commands(),
        standalone::commands(),
    ];
    CommandTable::new(mode, rows.into_iter().flatten().collect())
}
