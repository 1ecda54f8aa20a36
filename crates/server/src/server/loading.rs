//! What a load means for the rest of the server, and replaying an AOF's commands.

use std::io;

use ::persistence::aof::Batch;
use commands::{Effect, Error, Traits};
use session::ClientId;

use crate::admission::{Source, check_form};
use crate::persistence::Milestone;
use crate::server::execution::{Destination, Request};
use crate::server::{Server, connections, execution, roles};
use crate::{persistence, replication, service};

/// Loads what the settings name. Without any file the server is ready at once.
pub(crate) fn start(server: &mut Server) -> io::Result<()> {
    if let Some(milestone) = persistence::start(&mut server.persistence())? {
        pass(server, milestone);
    }
    Ok(())
}

pub(crate) fn poll(server: &mut Server) {
    if let Some(milestone) = persistence::poll_load(&mut server.persistence()) {
        pass(server, milestone);
    }
}

fn pass(server: &mut Server, milestone: Milestone) {
    match milestone {
        Milestone::Replaced => {
            let databases = 0..server.process.config.databases;
            return execution::with_db(server, 0, |_, effects| {
                databases.for_each(|db| effects.in_db(db).record(Effect::Swapped, &[]))
            });
        }
        Milestone::Commands { replayer, file, batch } => {
            if let Err(cause) = replay(server, replayer, &file, &batch) {
                let ending = persistence::fail_load(&mut server.persistence(), cause);
                pass(server, ending);
            }
            return;
        }
        Milestone::Started { origin, expired_keys } => {
            server.replication.handle_changes(server.store.changes());
            replication::start(&mut server.replication(), origin);
            roles::carry_out(server);
            for (db, key) in expired_keys {
                server.outbox.add(Destination::Replicas, db, &Request::new(&[b"DEL", &key]));
            }
            server.listeners.log_readiness();
            service::announce_ready(&server.process.config);
        }
        Milestone::Reloaded { asker, outcome } => answer_reload(server, asker, outcome),
        Milestone::Synced(outcome) => {
            server.replication.handle_load_outcome(server.process.clock.now(), outcome);
            roles::carry_out(server);
        }
    }
    execution::finish_own_writes(server);
}

fn answer_reload(server: &mut Server, id: ClientId, outcome: Result<(), String>) {
    if server.sessions.clients.get(id).is_none() {
        return;
    }
    let error = outcome
        .err()
        .map(|cause| Error::from(format!("ERR Error trying to load the data: {cause}")));
    if error.is_none() {
        server.sessions.clients.reply(id).ok();
    }
    connections::cut_short(server, id, error);
}

fn replay(server: &mut Server, id: ClientId, file: &str, batch: &Batch) -> Result<(), String> {
    if batch.offset == 0 {
        server.sessions.clients[id].db = 0;
    }
    let mut position = 0;
    let mut args = Vec::new();
    while let Some(offset) = batch.next_command(&mut position, &mut args) {
        let row = server.process.commands.find_replayed(&args);
        let Ok(row) = check_form(server.process.commands, Source::Replay, row, &args) else {
            let name = commands::excerpt(args[0]).escape_ascii();
            return Err(format!(
                "Unknown command '{name}' reading the append only file {file}, at offset {offset}"
            ));
        };
        execution::submit(server, id, Some(row), &Request::new(&args));
        // What follows would land in the wrong database.
        if row.is(Traits::SELECTS_DB)
            && server.sessions.clients[id].reply().as_bytes().starts_with(b"-")
        {
            return Err(format!(
                "{file} selects a database beyond 'databases', at offset {offset}"
            ));
        }
        server.sessions.clients[id].output.discard();
    }
    Ok(())
}
