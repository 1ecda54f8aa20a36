//! `EXEC` and `WATCH`.

use std::mem;

use commands::{Args, Error, Flags, KeyFlags, KeySpec, Result, Traits};

use super::{Request, call, refuse, release};
use crate::front::access;
use crate::front::client::{ClientId, Closing};
use crate::front::transaction::{Transaction, row};
use crate::server::Server;
use crate::table::{Serve, ServerCommand};

pub(super) fn commands() -> Vec<ServerCommand> {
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
        .with_server(watch),
    ]
}

fn exec(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    let Transaction::Open(queue) = mem::take(&mut server.front.clients[id].transaction) else {
        return Err(Error::new("ERR EXEC without MULTI"));
    };
    let is_broken = server.front.watches.is_broken(id, &server.store.keyspace, server.store.now());
    server.front.watches.remove(id);
    if queue.is_spoilt {
        return Err(Error::new("EXECABORT Transaction discarded because of previous errors."));
    }
    if is_broken {
        server.front.clients.gate.depend_on_everything();
        server.front.clients[id].reply().null_array();
        return Ok(());
    }
    if !queue.intent.all.contains(Flags::NO_DATA) {
        server.front.clients.gate.depend();
    }

    let client = &mut server.front.clients[id];
    client.transaction = Transaction::Running;
    client.reply().array(queue.commands.len());
    for (row, args) in &queue.commands {
        let args: Vec<_> = args.iter().map(Vec::as_slice).collect();
        let admitted =
            access::admit_queued(&mut server.front, &server.process.clock, id, row, &args);
        match admitted.and_then(|()| release::admit_within_unit(server, id, row)) {
            Ok(()) => _ = call(server, id, row, &Request::new(&args)),
            Err(error) => refuse(server, id, Some(row), error),
        }
        // A failure has closed the link. After a failed `SELECT`, the rest would land elsewhere.
        let client = &server.front.clients[id];
        if client.is_replayed() && client.closing == Closing::Now {
            break;
        }
    }
    server.front.clients[id].transaction = Transaction::None;
    Ok(())
}

fn watch(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let client = &mut server.front.clients[id];
    if client.transaction.is_open() {
        return Err(Error::new("ERR WATCH inside MULTI is not allowed"));
    }
    for key in &args[1..] {
        server.front.watches.add(id, client.db, key, &server.store.keyspace, server.store.now());
    }
    client.reply().ok();
    Ok(())
}
