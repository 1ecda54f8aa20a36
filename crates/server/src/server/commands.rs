//! Gathers the rows of every part's commands.

use commands::{Command, CommandTable, Flags, in_group};
use config::{ConfigError, Directive, Mode};
use session::handlers::{monitor, pubsub, tracking, transaction};

use super::dispatch::{Handler, Handlers};
use super::{connections, debug, execution, info, migration, roles, settings, shutdown};
use crate::handler::{Borrows, Rows};
use crate::introspection::{self, help_row};
use crate::metrics::{command_log, latency};
use crate::{
    access, connection, group, persistence, relay, replication, scripts, sentinel, standalone,
};

/// Every command, as a page of the manual.
pub fn manual() -> String {
    introspection::manual(&[Mode::Server, Mode::Sentinel].map(table))
}

pub(super) fn table(mode: Mode) -> CommandTable {
    table_and_handlers(mode).0
}

pub(super) fn table_and_handlers(mode: Mode) -> (CommandTable, Handlers) {
    let mut table = CommandTable::default();
    let mut rows = match mode {
        Mode::Server => {
            table.add_data_commands();
            server_rows()
        }
        Mode::Sentinel => sentinel_rows(),
    };
    // Any part may add subcommands to any command, so the parents go in first.
    rows.sort_by_key(|row| row.spec.name.contains('|'));
    let mut handlers = vec![None; table.row_count() + rows.len()];
    for row in rows {
        handlers[table.add(&row)] = row.handler;
    }
    (table, handlers)
}

/// Applies a `rename-command` line.
pub(super) fn rename(table: &mut CommandTable, line: &Directive) -> Result<(), ConfigError> {
    let [old, new] = line.arguments() else { return Ok(()) };
    table.rename(old, new).map_err(|cause| line.error(cause))
}

fn server_rows() -> Rows<Handler> {
    let rows = [
        in_group("connection", of_part(connection::commands(), Handler::Connection)),
        in_group("connection", connections::commands()),
        in_group("connection", of_sessions(tracking::commands())),
        in_group("transactions", of_sessions(transaction::commands())),
        in_group("pubsub", of_sessions(pubsub::commands())),
        in_group("pubsub", vec![help_row("pubsub|help")]),
        in_group("generic", migration::commands()),
        in_group("server", of_part(latency::commands(), Handler::Metrics)),
        in_group("server", debug::commands()),
        in_group("server", info::commands()),
        in_group("server", introspection::commands()),
        in_group("server", of_sessions(monitor::commands())),
        in_group("server", of_part(command_log::commands(), Handler::Metrics)),
        in_group("server", settings::commands()),
        in_group("server", shutdown::commands()),
        in_group("server", roles::commands()),
        of_part(access::commands(), Handler::Access),
        execution::commands(),
        of_part(group::commands(), Handler::Group),
        of_part(persistence::commands(), Handler::Persistence),
        of_part(relay::commands(), Handler::Relay),
        of_part(replication::commands(), Handler::Replication),
        of_part(scripts::commands(), Handler::Scripts),
        standalone::commands(),
    ];
    rows.into_iter().flatten().collect()
}

/// The rows that a Sentinel shares with a server, unless it has its own, and then its own.
fn sentinel_rows() -> Rows<Handler> {
    let own = of_part(sentinel::commands(), Handler::Sentinel);
    let mut rows = server_rows();
    rows.retain(|row| {
        let is_replaced = own.iter().any(|other| other.spec.name == row.spec.name);
        row.spec.flags.contains(Flags::SENTINEL) && !is_replaced
    });
    rows.extend(own);
    rows
}

fn of_part<H>(rows: Rows<H>, part: fn(H) -> Handler) -> Rows<Handler> {
    let widen = |handler| match handler {
        Borrows::Client(handler) => Borrows::Client(handler),
        Borrows::Part(handler) => Borrows::Part(part(handler)),
    };
    rows.into_iter().map(|row| row.map(widen)).collect()
}

fn of_sessions(rows: Vec<Command<session::Handler>>) -> Rows<Handler> {
    let widen = |handler| Borrows::Part(Handler::Sessions(handler));
    rows.into_iter().map(|row| row.map(widen)).collect()
}

#[cfg(test)]
mod tests {
    use commands::Traits;

    use super::*;

    /// Think before adding to this: such a command can show a write that a failover or a crash loses.
    const WITHOUT_DATA: &str = "
        acl|* asking auth bgrewriteaof bgsave client|* cluster|* command command|* config|* discard
        commandlog|help commandlog|len commandlog|reset
        echo exec failover function|help function|kill function|stats group|* hello info lastsave latency|*
        memory|doctor memory|help memory|malloc-stats memory|purge memory|stats module|* monitor
        multi ping psubscribe psync pubsub|* punsubscribe quit quorum|* readonly readwrite replconf
        replicaof reset role save script|* select shutdown slaveof slowlog|help slowlog|len
        slowlog|reset ssubscribe subscribe sunsubscribe sync time unsubscribe unwatch wait waitaof
        watch";

    #[test]
    fn every_command_with_subcommands_has_help() {
        for table in [Mode::Server, Mode::Sentinel].map(table) {
            for row in table.available().filter(|row| !row.subcommands.is_empty()) {
                let name = row.spec.name;
                assert!(table.find(&[name.as_bytes(), b"HELP"]).is_some(), "{name}");
            }
        }
    }

    #[test]
    fn no_subcommand_of_client_uses_up_the_choice_of_client_caching() {
        let table = table(Mode::Server);
        for row in &table.find_by_full_name(b"client").unwrap().subcommands {
            assert!(row.is(Traits::KEEPS_CACHING_CHOICE), "{}", row.spec.name);
        }
    }

    #[test]
    fn passwords_are_hidden_from_operators() {
        let table = table(Mode::Server);
        for expected in [
            "AUTH * *",
            "HELLO 3 AUTH * * SETNAME app",
            "ACL SETUSER * * *",
            "CONFIG SET hz 5 requirepass * misspelt *",
            "MIGRATE host 1 key 0 5 AUTH * COPY",
            "MIGRATE host 1 key 0 5 AUTH2 * * COPY",
        ] {
            let args: Vec<_> = expected.split(' ').map(str::as_bytes).collect();
            let shown: Vec<_> = table.find(&args).unwrap().spec.without_secrets(&args).collect();
            assert_eq!(shown.join(&b' '), expected.replace('*', "(redacted)").as_bytes());
        }
    }

    #[test]
    fn only_the_listed_commands_skip_the_wait() {
        for row in table(Mode::Server).iter().filter(|row| !row.is_container) {
            let name = row.spec.name;
            let is_listed = WITHOUT_DATA
                .split_whitespace()
                .any(|pattern| resp_codec::glob::matches(pattern.as_bytes(), name.as_bytes()));
            assert_eq!(row.has(Flags::NO_DATA), is_listed, "{name}");
            assert_eq!(
                row.spec.no_data_test.is_some(),
                ["debug", "publish"].contains(&name),
                "{name}"
            );
            assert!(!(is_listed && row.has(Flags::READONLY | Flags::WRITE)), "{name}");
        }
    }
}
