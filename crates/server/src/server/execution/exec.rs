//! `EXEC` and `WATCH`.

use std::mem;

use commands::{Args, Error, Flags, KeyFlags, KeySpec, Result, Traits};
use session::handlers::transaction::row;
use session::transaction::Transaction;
use session::{ClientId, Closing, Sessions};

use super::{Request, call, refuse};
use crate::admission::{Source, admit};
use crate::handler::{Rows, Serve};
use crate::server::Server;
use crate::server::dispatch::{Handler, WithServer};
use crate::store::Store;

pub(super) fn commands() -> Rows<Handler> {
    vec![
        row("exec", 1, "", "Runs the queued commands, with no other client's in between.")
            .flags(Flags::SKIP_SLOWLOG | Flags::NOT_QUEUED)
            .traits(Traits::RUNS_QUEUE)
            .with_server(exec),
        row(
            "watch",
            -2,
            "key [key ...]",
            "Makes the next transaction fail if a key changes first.",
        )
        .flags(Flags::FAST | Flags::ALLOW_BUSY | Flags::NOT_QUEUED)
        .keys(KeySpec::at(1, KeyFlags::RO).to_end())
        .with_part(Handler::Keys(watch)),
    ]
}

fn exec(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    let Transaction::Open(queue) = mem::take(&mut server.sessions.clients[id].transaction) else {
        return Err(Error::new("ERR EXEC without MULTI"));
    };
    let is_broken =
        server.sessions.watches.is_broken(id, &server.store.keyspace, server.store.now());
    server.sessions.watches.remove(id);
    if queue.is_spoilt {
        return Err(Error::new("EXECABORT Transaction discarded because of previous errors."));
    }
    if is_broken {
        server.sessions.clients.holds.depend_on_everything();
        server.sessions.clients[id].reply().null_array();
        return Ok(());
    }
    if !queue.intent.all.contains(Flags::NO_DATA) {
        server.sessions.clients.holds.depend();
    }

    let client = &mut server.sessions.clients[id];
    client.transaction = Transaction::Running;
    client.reply().array(queue.commands.len());
    for (row, args) in &queue.commands {
        let args: Vec<_> = args.iter().map(Vec::as_slice).collect();
        match admit(server, id, Source::Exec, Some(row), &args) {
            Ok(_) => _ = call(server, id, row, &Request::new(&args)),
            Err(error) => refuse(server, id, Some(row), error),
        }
        // A failure has closed the link. After a failed `SELECT`, the rest would land elsewhere.
        let client = &server.sessions.clients[id];
        if client.is_replayed() && client.closing == Closing::Now {
            break;
        }
    }
    server.sessions.clients[id].transaction = Transaction::None;
    Ok(())
}

fn watch(sessions: &mut Sessions, store: &Store, id: ClientId, args: Args<'_>) -> Result {
    let client = &mut sessions.clients[id];
    if client.transaction.is_open() {
        return Err(Error::new("ERR WATCH inside MULTI is not allowed"));
    }
    for key in &args[1..] {
        sessions.watches.add(id, client.db, key, &store.keyspace, store.now());
    }
    client.reply().ok();
    Ok(())
}
