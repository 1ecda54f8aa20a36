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

#[cfg(test)]
mod tests {
    use commands::{Flags, Traits};

    use super::*;

    /// Think before adding to this: such a command can show a write that a failover or a crash loses.
    const WITHOUT_DATA: &str = "
        acl|* asking auth bgrewriteaof bgsave client|* cluster|* command command|* config|* discard
        echo exec failover function|help function|kill function|stats hello info lastsave latency|*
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
        for row in table(Mode::Server).iter().filter(|row| row.handler.is_some()) {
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
