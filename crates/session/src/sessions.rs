//! Every client's session, and what concerns several of their indexes at once.

use commands::Class;
use keyspace::{Database, UnixMs};
use resp_codec::Protocol;

use crate::monitors::Monitors;
use crate::pause::Pauses;
use crate::pubsub::PubSub;
use crate::tracking::Tracking;
use crate::transaction::Transaction;
use crate::watches::Watches;
use crate::{Blocked, ClientId, Clients, Login, Modes, Replies};

/// The clients, and an index for each thing that a client can be waiting for or listening to.
pub struct Sessions {
    pub clients: Clients,
    pub watches: Watches,
    pub pubsub: PubSub,
    pub tracking: Tracking,
    pub monitors: Monitors,
    pub blocked: Blocked,
    pub pauses: Pauses,
}

impl Sessions {
    /// The messages of `urgent_channel` wait for neither the AOF nor the quorum.
    pub fn new(urgent_channel: &'static str) -> Self {
        Self {
            clients: Clients::default(),
            watches: Watches::default(),
            pubsub: PubSub::new(urgent_channel),
            tracking: Tracking::default(),
            monitors: Monitors::default(),
            blocked: Blocked::default(),
            pauses: Pauses::default(),
        }
    }

    /// Whether anyone needs [`Sessions::handle_changed`] to be called.
    #[inline]
    pub fn follows_keys(&self) -> bool {
        !self.watches.is_empty() || !self.blocked.is_empty() || !self.tracking.is_empty()
    }

    pub fn handle_changed(&mut self, db: usize, key: &[u8]) {
        self.watches.handle_changed(db, key);
        self.tracking.handle_written(&mut self.clients, db, key);
        self.blocked.handle_changed(db, key);
    }

    /// A key has been removed because it expired.
    pub fn handle_expired(&mut self, db: usize, key: &[u8]) {
        self.pubsub.notify(&mut self.clients, db, key, Class::EXPIRED, "expired");
        self.watches.handle_expired(db, key);
        self.tracking.handle_expired(&mut self.clients, db, key);
        self.blocked.handle_changed(db, key);
    }

    /// A database has other contents now. Follow the last such call of a command with
    /// [`Sessions::invalidate_caches`].
    pub fn handle_replaced(&mut self, db: usize, database: &Database, now: UnixMs) {
        self.watches.handle_replaced(db, database, now);
        self.blocked.handle_replaced(db);
    }

    /// Tells each client that tracks keys that any of them may have changed.
    pub fn invalidate_caches(&mut self) {
        self.tracking.handle_flushed(&mut self.clients);
    }

    /// Drops the client's queued commands and its watches.
    pub fn discard_transaction(&mut self, id: ClientId) {
        self.clients[id].transaction = Transaction::None;
        self.watches.remove(id);
    }

    /// Ends the client's transaction, and all that it listens to. A wait is the caller's to end.
    pub fn forget(&mut self, id: ClientId) {
        self.discard_transaction(id);
        self.pubsub.forget(id);
        self.clients[id].is_subscriber = false;
        self.monitors.forget(id);
        self.tracking.forget(id);
    }

    /// Returns a client to the state of a new connection, which has this login.
    pub fn reset(&mut self, id: ClientId, login: Login) {
        self.forget(id);
        let client = &mut self.clients[id];
        client.db = 0;
        client.labels.name.clear();
        client.replies = Replies::On;
        client.no_evict = false;
        client.no_touch = false;
        client.modes &= Modes::REDIRECT;
        client.wants_debugger = false;
        client.reply().set_protocol(Protocol::Resp2);
        client.login = login;
    }
}
