//! Clients that wait for keys, served in the order in which they came.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Bound;
use std::rc::Rc;

use commands::{Args, Block, Flags};
use keyspace::Key;

use crate::access;
use crate::client::{ClientId, Replies};
use crate::execution::{self, Outcome, Request};
use crate::server::Server;
use crate::table::Row;
use crate::waits::{self, Reason, Wait};

#[derive(Default)]
pub(crate) struct Blocked {
    /// For each database with waiters, the queue at each key.
    queues: HashMap<usize, HashMap<Vec<u8>, Queue>>,
    waiters: HashMap<ClientId, Rc<Waiter>>,
    /// Keys that have changed since their queues were last served.
    ready: VecDeque<(usize, Vec<u8>)>,
    arrivals: u64,
}

#[derive(Default)]
struct Queue {
    by_arrival: BTreeMap<u64, ClientId>,
    /// How many of them must hear of the key's removal.
    wake_when_gone: usize,
    is_ready: bool,
}

struct Waiter {
    arrival: u64,
    db: usize,
    row: &'static Row,
    args: Vec<Vec<u8>>,
    block: Block,
}

impl Blocked {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    #[inline]
    pub fn has_ready_keys(&self) -> bool {
        !self.ready.is_empty()
    }

    /// How many keys are waited for, and for how many of them a removal ends a wait.
    pub fn key_counts(&self) -> (usize, usize) {
        let queues = || self.queues.values().flat_map(HashMap::values);
        (queues().count(), queues().filter(|queue| queue.wake_when_gone > 0).count())
    }

    pub fn handle_changed(&mut self, db: usize, key: &[u8]) {
        if let Some(queue) = self.queue_mut(db, key).filter(|queue| !queue.is_ready) {
            queue.is_ready = true;
            self.ready.push_back((db, key.to_vec()));
        }
    }

    /// The whole database has other contents now.
    pub fn handle_replaced(&mut self, db: usize) {
        let keys: Vec<_> =
            self.queues.get(&db).into_iter().flat_map(HashMap::keys).cloned().collect();
        keys.iter().for_each(|key| self.handle_changed(db, key));
    }

    fn queue_mut(&mut self, db: usize, key: &[u8]) -> Option<&mut Queue> {
        self.queues.get_mut(&db)?.get_mut(key)
    }

    fn add(&mut self, id: ClientId, waiter: Waiter) {
        let queues = self.queues.entry(waiter.db).or_default();
        for key in &waiter.block.keys {
            let queue = queues.entry(key.clone()).or_default();
            if queue.by_arrival.insert(waiter.arrival, id).is_none() {
                queue.wake_when_gone += usize::from(waiter.block.wake_when_gone);
            }
        }
        self.waiters.insert(id, Rc::new(waiter));
    }

    fn remove(&mut self, id: ClientId) -> Option<Rc<Waiter>> {
        let waiter = self.waiters.remove(&id)?;
        let queues = self.queues.get_mut(&waiter.db)?;
        for key in &waiter.block.keys {
            let Some(queue) = queues.get_mut(key) else { continue };
            if queue.by_arrival.remove(&waiter.arrival).is_some() {
                queue.wake_when_gone -= usize::from(waiter.block.wake_when_gone);
            }
            if queue.by_arrival.is_empty() {
                queues.remove(key);
            }
        }
        Some(waiter)
    }
}

/// Makes the client wait. One that is already waiting keeps its place and its deadline.
pub(crate) fn block(
    server: &mut Server,
    id: ClientId,
    row: &'static Row,
    args: Args<'_>,
    mut block: Block,
) {
    if server.clients[id].wait.is_some() {
        return;
    }
    let deadline = block.timeout.map(|timeout| server.clock.after(timeout));
    let args =
        block.retry_as.take().unwrap_or_else(|| args.iter().map(|arg| arg.to_vec()).collect());
    server.blocked.arrivals += 1;
    let (arrival, db) = (server.blocked.arrivals, server.clients[id].db);
    server.blocked.add(id, Waiter { arrival, db, row, args, block });
    waits::begin(server, id, Wait { reason: Reason::Keys, deadline, give_up });
}

/// Runs again the commands that wait for keys that have changed. It follows each unit, so no other
/// client can take what a waiting one was first in line for.
#[cold]
pub(crate) fn serve_ready_keys(server: &mut Server) {
    while let Some((db, key)) = server.blocked.ready.pop_front() {
        if let Some(queue) = server.blocked.queue_mut(db, &key) {
            queue.is_ready = false;
            serve_key(server, db, &key);
        }
    }
}

fn serve_key(server: &mut Server, db: usize, key: &[u8]) {
    let mut served = Bound::Unbounded;
    while let Some(queue) = server.blocked.queue_mut(db, key) {
        let entry = server.store.keyspace.databases()[db].table().get(Key::new(key));
        let live = entry.filter(|entry| !entry.is_expired(server.clock.unix_ms()));
        let type_name = live.map(|entry| entry.value().type_name());
        if type_name.is_none() && queue.wake_when_gone == 0 {
            return;
        }
        let Some((&arrival, &id)) = queue.by_arrival.range((served, Bound::Unbounded)).next()
        else {
            return;
        };
        served = Bound::Excluded(arrival);

        let waiter = Rc::clone(&server.blocked.waiters[&id]);
        let has_news = type_name == Some(waiter.block.type_name) || waiter.block.wake_when_gone;
        // What is popped for a client that has already gone would be lost.
        if has_news && server.clients.get(id).is_some_and(|client| !client.input.is_ended) {
            retry(server, id, &waiter);
        }
    }
}

fn retry(server: &mut Server, id: ClientId, waiter: &Waiter) {
    let args: Vec<_> = waiter.args.iter().map(Vec::as_slice).collect();
    let reply_start = server.clients[id].output.end();
    let mut admitted = access::admit(server, id, waiter.row, &args);
    if admitted.is_ok() && waiter.row.has(Flags::WRITE) {
        admitted = crate::persistence::admit_write(server);
    }
    if let Err(error) = admitted {
        execution::refuse(server, id, Some(waiter.row), error);
    } else if execution::run_unit(server, id, waiter.row, &Request::new(&args)) == Outcome::Blocked
    {
        return server.clients[id].output.append_deferred_pushes();
    }
    let client = &mut server.clients[id];
    if client.replies == Replies::Off {
        client.output.truncate(reply_start);
    }
    client.output.append_deferred_pushes();
    server.blocked.remove(id);
    waits::resume(server, id);
}

fn give_up(server: &mut Server, id: ClientId) {
    if let Some(waiter) = server.blocked.remove(id) {
        server.stats.count_call(waiter.row, 0, Outcome::Done);
    }
    server.clients.reply(id).null_array();
}
