//! The commands that begin and drop a transaction.

use commands::{Args, Categories, Command, Error, Flags, Result, Spec};

use super::Handler;
use crate::transaction::Transaction;
use crate::{ClientId, Sessions};

pub fn commands() -> Vec<Command<Handler>> {
    let quick = Flags::FAST | Flags::ALLOW_BUSY;
    vec![
        row("multi", 1, "", "Starts to queue commands for a transaction.")
            .flags(quick | Flags::NOT_QUEUED)
            .with(multi),
        row("discard", 1, "", "Drops the queued commands.")
            .flags(quick | Flags::NOT_QUEUED)
            .with(discard),
        row("unwatch", 1, "", "Stops watching all keys.").flags(quick).with(unwatch),
    ]
}

/// The row of any command about transactions.
pub fn row(name: &'static str, arity: i32, syntax: &'static str, summary: &'static str) -> Spec {
    Spec::new(name, arity, syntax, summary)
        .flags(Flags::NOSCRIPT | Flags::ANY_TIME | Flags::NO_DATA)
        .acl(Categories::TRANSACTION)
}

fn multi(sessions: &mut Sessions, id: ClientId, _: Args<'_>) -> Result {
    let client = &mut sessions.clients[id];
    if client.transaction.is_open() {
        return Err(Error::new("ERR MULTI calls can not be nested"));
    }
    let has_watches = !sessions.watches.is_empty() && sessions.watches.count_for(id) > 0;
    client.transaction = Transaction::open(has_watches);
    client.reply().ok();
    Ok(())
}

fn discard(sessions: &mut Sessions, id: ClientId, _: Args<'_>) -> Result {
    if !sessions.clients[id].transaction.is_open() {
        return Err(Error::new("ERR DISCARD without MULTI"));
    }
    sessions.discard_transaction(id);
    sessions.clients[id].reply().ok();
    Ok(())
}

fn unwatch(sessions: &mut Sessions, id: ClientId, _: Args<'_>) -> Result {
    sessions.watches.remove(id);
    sessions.clients[id].reply().ok();
    Ok(())
}
