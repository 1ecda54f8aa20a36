//! Clients that wait for keys, served in the order in which they came.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

use commands::{Args, Block, Row};
use keyspace::UnixMs;
use platform::hash::HashMap;

use crate::{Client, ClientId};

#[derive(Default)]
pub struct Blocked {
    /// For each database with waiters, the queue at each key.
    queues: HashMap<usize, HashMap<Vec<u8>, Queue>>,
    waiters: HashMap<ClientId, Rc<Waiter>>,
    /// Keys that have changed since their queues were last served.
    ready: VecDeque<(usize, Vec<u8>)>,
    arrivals: u64,
    /// The waiters that are to run again at some time, even if no key changes.
    retries: BTreeSet<(UnixMs, ClientId)>,
    retry_times: HashMap<ClientId, UnixMs>,
}

#[derive(Default)]
struct Queue {
    by_arrival: BTreeMap<u64, ClientId>,
    /// How many of them must hear of the key's removal.
    wake_when_gone: usize,
    is_ready: bool,
}

pub struct Waiter {
    pub id: ClientId,
    pub arrival: u64,
    db: usize,
    pub row: &'static Row,
    pub args: Vec<Vec<u8>>,
    pub block: Block,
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

    /// Puts a client at the end of the queue of each key that its request waits for.
    pub fn add(&mut self, client: &Client, row: &'static Row, args: Args<'_>, mut block: Block) {
        let args =
            block.retry_as.take().unwrap_or_else(|| args.iter().map(|arg| arg.to_vec()).collect());
        self.arrivals += 1;
        let id = client.id;
        let arrival = self.arrivals;
        let db = client.db;
        let queues = self.queues.entry(db).or_default();
        for key in &block.keys {
            let queue = queues.entry(key.clone()).or_default();
            if queue.by_arrival.insert(arrival, id).is_none() {
                queue.wake_when_gone += usize::from(block.wake_when_gone);
            }
        }
        self.waiters.insert(id, Rc::new(Waiter { id, arrival, db, row, args, block }));
    }

    /// Replaces the time at which a waiter is to run again.
    pub fn set_retry(&mut self, id: ClientId, at: Option<UnixMs>) {
        if let Some(earlier) = self.retry_times.remove(&id) {
            self.retries.remove(&(earlier, id));
        }
        if let Some(at) = at {
            self.retry_times.insert(id, at);
            self.retries.insert((at, id));
        }
    }

    /// Makes the keys ready of the waiters whose time has come.
    pub fn handle_time(&mut self, now: UnixMs) {
        while let Some(&(_, id)) = self.retries.first().filter(|(at, _)| *at <= now) {
            self.set_retry(id, None);
            let waiter = Rc::clone(&self.waiters[&id]);
            waiter.block.keys.iter().for_each(|key| self.handle_changed(waiter.db, key));
        }
    }

    pub fn remove(&mut self, id: ClientId) -> Option<Rc<Waiter>> {
        let waiter = self.waiters.remove(&id)?;
        self.set_retry(id, None);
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

    /// A key that has changed since its queue was last served.
    pub fn poll_ready_key(&mut self) -> Option<(usize, Vec<u8>)> {
        let (db, key) = self.ready.pop_front()?;
        if let Some(queue) = self.queue_mut(db, &key) {
            queue.is_ready = false;
        }
        Some((db, key))
    }

    /// The first in a key's queue that arrived later than `after`. If the key does not exist, there
    /// is none unless some of them must hear of that.
    pub fn next_waiter(
        &self,
        db: usize,
        key: &[u8],
        exists: bool,
        after: u64,
    ) -> Option<Rc<Waiter>> {
        let queue = self.queues.get(&db)?.get(key).filter(|it| exists || it.wake_when_gone > 0)?;
        let (_, id) = queue.by_arrival.range(after + 1..).next()?;
        Some(Rc::clone(&self.waiters[id]))
    }

    fn queue_mut(&mut self, db: usize, key: &[u8]) -> Option<&mut Queue> {
        self.queues.get_mut(&db)?.get_mut(key)
    }
}
