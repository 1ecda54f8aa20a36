//! The commands that a client has queued since `MULTI`, and the keys that it watches.

mod watches;

use commands::{Args, Categories, Error, Flags, Result, Spec, Traits};

pub(crate) use self::watches::Watches;
use crate::front::Front;
use crate::front::client::{ClientId, Clients};
use crate::process::Process;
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
    pub commands: Vec<(&'static Row, Vec<Vec<u8>>)>,
    pub intent: Intent,
    bytes: usize,
    /// A command was refused, so `EXEC` will be.
    pub is_spoilt: bool,
}

/// What a request will do: for `EXEC`, what its queued commands will.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Intent {
    /// The flags that any of its commands has.
    pub any: Flags,
    /// The flags that all of its commands have.
    pub all: Flags,
}

pub(crate) fn commands() -> Vec<ServerCommand> {
    let quick = Flags::FAST | Flags::ALLOW_BUSY;
    vec![
        row("multi", 1, "", "Starts to queue commands for a transaction.")
            .flags(quick | Flags::NOT_QUEUED)
            .with_front(multi),
        row("discard", 1, "", "Drops the queued commands.")
            .flags(quick | Flags::NOT_QUEUED)
            .with_front(discard_command),
        row("unwatch", 1, "", "Stops watching all keys.").flags(quick).with_front(unwatch),
    ]
}

pub(crate) fn row(
    name: &'static str,
    arity: i32,
    syntax: &'static str,
    summary: &'static str,
) -> Spec {
    Spec::new(name, arity, syntax, summary)
        .flags(Flags::NOSCRIPT | Flags::ANY_TIME | Flags::NO_DATA)
        .acl(Categories::TRANSACTION)
}

/// Drops the client's queued commands and its watches.
pub(crate) fn discard(watches: &mut Watches, clients: &mut Clients, id: ClientId) {
    clients[id].transaction = Transaction::None;
    watches.remove(id);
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
            Some(queue) if row.is(Traits::RUNS_QUEUE) => queue.intent,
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

fn multi(front: &mut Front, _: &Process, id: ClientId, _: Args<'_>) -> Result {
    let client = &mut front.clients[id];
    if client.transaction.is_open() {
        return Err(Error::new("ERR MULTI calls can not be nested"));
    }
    let mut intent = Intent { any: Flags::empty(), all: Flags::all() };
    // Whether `EXEC` runs at all shows whether the watched keys have changed.
    intent.all.set(Flags::NO_DATA, front.watches.is_empty() || front.watches.count_for(id) == 0);
    let queue = Queue { commands: Vec::new(), intent, bytes: 0, is_spoilt: false };
    client.transaction = Transaction::Open(Box::new(queue));
    client.reply().ok();
    Ok(())
}

fn discard_command(front: &mut Front, _: &Process, id: ClientId, _: Args<'_>) -> Result {
    if !front.clients[id].transaction.is_open() {
        return Err(Error::new("ERR DISCARD without MULTI"));
    }
    discard(&mut front.watches, &mut front.clients, id);
    front.clients[id].reply().ok();
    Ok(())
}

fn unwatch(front: &mut Front, _: &Process, id: ClientId, _: Args<'_>) -> Result {
    front.watches.remove(id);
    front.clients[id].reply().ok();
    Ok(())
}
