//! Commands that wait for a key, and run again when it changes.

use commands::{Args, Block, Row};
use keyspace::Key;
use session::{ClientId, Reason, Replies, Sessions, Waiter};

use super::{Outcome, Request, refuse, run_unit};
use crate::admission::{Source, admit};
use crate::clock::Clock;
use crate::server::Server;

/// Makes the client wait. One that is already waiting keeps its place and its deadline.
pub(super) fn block(
    sessions: &mut Sessions,
    clock: &Clock,
    id: ClientId,
    row: &'static Row,
    args: Args<'_>,
    block: Block,
) {
    sessions.blocked.set_retry(id, block.retry_at);
    if sessions.clients[id].wait.is_none() {
        let deadline = block.timeout.map(|timeout| clock.after(timeout));
        sessions.blocked.add(&sessions.clients[id], row, args, block);
        sessions.clients.begin_wait(id, Reason::Keys, deadline);
    }
}

/// Runs again the commands that have asked for that by now, unless writes must wait.
pub(crate) fn retry_due(server: &mut Server) {
    if !server.sessions.pauses.is_paused() && !server.persistence.is_loading() {
        server.sessions.blocked.handle_time(server.process.clock.unix_ms());
        serve_ready_keys(server);
    }
}

/// Runs again the commands that wait for keys that have changed. It follows each unit, so no other
/// client can take what a waiting one was first in line for.
#[cold]
pub(super) fn serve_ready_keys(server: &mut Server) {
    while let Some((db, key)) = server.sessions.blocked.poll_ready_key() {
        serve_key(server, db, &key);
    }
}

fn serve_key(server: &mut Server, db: usize, key: &[u8]) {
    let mut served = 0;
    loop {
        let entry = server.store.keyspace.databases()[db].table().get(Key::new(key));
        let live = entry.filter(|entry| !entry.is_expired(server.process.clock.unix_ms()));
        let type_name = live.map(|entry| entry.value().type_name());
        let Some(waiter) = server.sessions.blocked.next_waiter(db, key, live.is_some(), served)
        else {
            return;
        };
        served = waiter.arrival;
        let has_news = type_name == Some(waiter.block.type_name) || waiter.block.wake_when_gone;
        // What is popped for a client that has already gone would be lost.
        if has_news
            && server.sessions.clients.get(waiter.id).is_some_and(|client| !client.input.is_ended)
        {
            retry(server, waiter.id, &waiter);
        }
    }
}

fn retry(server: &mut Server, id: ClientId, waiter: &Waiter) {
    let args: Vec<_> = waiter.args.iter().map(Vec::as_slice).collect();
    let reply_start = server.sessions.clients[id].output.end();
    if let Err(error) = admit(server, id, Source::Unblocked, Some(waiter.row), &args) {
        refuse(server, id, Some(waiter.row), error);
    } else if run_unit(server, id, waiter.row, &Request::new(&args)) == Outcome::Blocked {
        return server.sessions.clients.append_deferred_pushes(id);
    }
    let client = &mut server.sessions.clients[id];
    if client.replies == Replies::Off {
        client.output.truncate(reply_start);
    }
    server.sessions.clients.append_deferred_pushes(id);
    server.sessions.blocked.remove(id);
    server.sessions.clients.resume(id, server.process.clock.now());
}
