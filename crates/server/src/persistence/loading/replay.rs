//! Running an AOF's commands.

use persistence::aof::Batch;

use super::current;
use crate::access::Session;
use crate::client::Kind;
use crate::execution::{self, Request};
use crate::server::Server;

pub(super) fn replay(server: &mut Server, file: &str, batch: &Batch) -> Result<(), String> {
    let known = current(server).replayer;
    let id = known.unwrap_or_else(|| {
        server.clients.add_internal(Kind::Aof, Session::INTERNAL, server.clock.now())
    });
    current(server).replayer = Some(id);
    if batch.offset == 0 {
        server.clients[id].db = 0;
    }
    let (mut position, mut args) = (0, Vec::new());
    while let Some(offset) = batch.next_command(&mut position, &mut args) {
        let Some(row) =
            server.commands.find(&args).filter(|row| row.spec.accepts_arg_count(args.len()))
        else {
            let name = commands::excerpt(args[0]).escape_ascii();
            return Err(format!(
                "Unknown command '{name}' reading the append only file {file}, at offset {offset}"
            ));
        };
        execution::submit(server, id, Some(row), &Request::new(&args));
        // What follows would land in the wrong database.
        if row.spec.name == "select" && server.clients[id].reply().as_bytes().starts_with(b"-") {
            return Err(format!(
                "{file} selects a database beyond 'databases', at offset {offset}"
            ));
        }
        server.clients[id].output.discard();
    }
    Ok(())
}
