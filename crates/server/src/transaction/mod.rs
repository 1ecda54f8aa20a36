//! `MULTI`, `EXEC` and `WATCH`.

mod watches;

use std::mem;

use commands::{Args, Categories, Error, Flags, KeyFlags, KeySpec, Result, Spec};

pub(crate) use self::watches::Watches;
use crate::access;
use crate::client::ClientId;
use crate::execution::{self, Intent, Request};
use crate::server::Server;
use crate::table::{Row, Serve, ServerCommand};

/// Where a client is in a transaction.
#[derive(Default)]
pub(crate) enum Transaction {
    #[default]
    None,
    Open(Box<Queue>),
    Running,
}

pub(crate) struct Queue {
    commands: Vec<(&'static Row, Vec<Vec<u8>>)>,
    intent: Intent,
    bytes: usize,
    /// A command was refused, so `EXEC` will be.
    is_spoilt: bool,
}

pub(crate) fn commands() -> Vec<ServerCommand> {
    let control = Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    let quick = control | Flags::FAST | Flags::ALLOW_BUSY;
    let row = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary).acl(Categories::TRANSACTION)
    };
    vec![
        row("multi", 1, "", "Starts to queue commands for a transaction.")
            .flags(quick | Flags::NOT_QUEUED)
            .serve(multi),
        row("exec", 1, "", "Runs the queued commands, with no other client's in between.")
            .flags(control | Flags::SKIP_SLOWLOG | Flags::NOT_QUEUED)
            .serve(exec),
        row("discard", 1, "", "Drops the queued commands.")
            .flags(quick | Flags::NOT_QUEUED)
            .serve(discard_command),
        row(
            "watch",
            -2,
            "key [key ...]",
            "Makes the next transaction fail if a key changes first.",
        )
        .flags(quick | Flags::NOT_QUEUED)
        .keys(KeySpec::at(1, KeyFlags::RO).to_end())
        .serve(watch),
        row("unwatch", 1, "", "Stops watching all keys.").flags(quick).serve(unwatch),
    ]
}

/// Drops the client's queued commands and its watches.
pub(crate) fn discard(server: &mut Server, id: ClientId) {
    server.clients[id].transaction = Transaction::None;
    server.watches.remove(id);
}

impl Transaction {
    #[inline]
    pub fn is_open(&self) -> bool {
        matches!(self, Self::Open(_))
    }

    #[inline]
    pub fn is_running(&self) -> bool {
        matches!(self, Self::Running)
    }

    /// The number of queued commands, inside `MULTI`.
    pub fn len(&self) -> Option<usize> {
        self.as_queue().map(|queue| queue.commands.len())
    }

    pub fn queued_bytes(&self) -> usize {
        self.as_queue().map_or(0, |queue| queue.bytes)
    }

    #[inline]
    pub fn intent(&self, row: &Row) -> Intent {
        match self.as_queue() {
            Some(queue) if row.spec.name == "exec" => queue.intent,
            _ => Intent { any: row.spec.flags, all: row.spec.flags },
        }
    }

    pub fn queue(&mut self, row: &'static Row, flags: Flags, args: Args<'_>) {
        let Self::Open(queue) = self else { unreachable!("commands queue only inside MULTI") };
        if queue.is_spoilt {
            return;
        }
        queue.commands.push((row, args.iter().map(|arg| arg.to_vec()).collect()));
        queue.bytes += args.iter().map(|arg| size_of::<Vec<u8>>() + arg.len()).sum::<usize>();
        queue.intent.any |= flags;
        queue.intent.all &= flags;
    }

    pub fn spoil(&mut self) {
        if let Self::Open(queue) = self {
            queue.is_spoilt = true;
        }
    }

    #[inline]
    fn as_queue(&self) -> Option<&Queue> {
        match self {
            Self::Open(queue) => Some(queue),
            _ => None,
        }
    }
}

fn multi(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    let client = &mut server.clients[id];
    if client.transaction.is_open() {
        return Err(Error::new("ERR MULTI calls can not be nested"));
    }
    let intent = Intent { any: Flags::empty(), all: Flags::all() };
    let queue = Queue { commands: Vec::new(), intent, bytes: 0, is_spoilt: false };
    client.transaction = Transaction::Open(Box::new(queue));
    client.reply().ok();
    Ok(())
}

fn exec(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    let Transaction::Open(queue) = mem::take(&mut server.clients[id].transaction) else {
        return Err(Error::new("ERR EXEC without MULTI"));
    };
    let is_broken = server.watches.is_broken(id, &server.store.keyspace, server.store.now());
    server.watches.remove(id);
    if queue.is_spoilt {
        return Err(Error::new("EXECABORT Transaction discarded because of previous errors."));
    }
    let client = &mut server.clients[id];
    if is_broken {
        client.reply().null_array();
        return Ok(());
    }

    client.transaction = Transaction::Running;
    client.reply().array(queue.commands.len());
    for (row, args) in &queue.commands {
        let args: Vec<_> = args.iter().map(Vec::as_slice).collect();
        match access::admit_queued(server, id, row, &args) {
            Ok(()) => _ = execution::call(server, id, row, &Request::new(&args)),
            Err(error) => execution::refuse(server, id, Some(row), error),
        }
    }
    server.clients[id].transaction = Transaction::None;
    Ok(())
}

fn discard_command(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    if !server.clients[id].transaction.is_open() {
        return Err(Error::new("ERR DISCARD without MULTI"));
    }
    discard(server, id);
    server.clients[id].reply().ok();
    Ok(())
}

fn watch(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let client = &mut server.clients[id];
    if client.transaction.is_open() {
        return Err(Error::new("ERR WATCH inside MULTI is not allowed"));
    }
    for key in &args[1..] {
        server.watches.add(id, client.db, key, &server.store.keyspace, server.store.now());
    }
    client.reply().ok();
    Ok(())
}

fn unwatch(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    server.watches.remove(id);
    server.clients[id].reply().ok();
    Ok(())
}
