//! What a command did, for everything that must hear of it: replicas, the AOF, watchers, waiting
//! clients and subscribers.

use std::cell::{Cell, RefCell};
use std::mem;

use persistence::dialect::Features;
use resp_codec::encode_request;

/// Collects effects while a command runs; the server acts on them afterwards.
///
/// It records only what someone listens for, and reuses its buffers, so the usual command costs it
/// a counter and a few branches.
#[derive(Debug, Default)]
pub struct EffectLog {
    pub audience: Audience,
    changes: Cell<u64>,
    rewritten: Cell<bool>,
    hits: Cell<u64>,
    misses: Cell<u64>,
    expired_fields: Cell<u64>,
    recorded: RefCell<Recorded>,
}

/// Who is listening.
#[derive(Debug, Clone, Copy, Default)]
pub struct Audience {
    /// Some client watches, waits for or caches keys.
    pub key_changes: bool,
    /// The classes of notification that are published.
    pub classes: Class,
    /// A replica or the AOF takes the stream of writes.
    pub stream: bool,
}

bitflags::bitflags! {
    /// The classes of keyspace notification.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Class: u16 {
        const GENERIC = 1 << 0;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const ZSET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const KEY_MISS = 1 << 9;
        const NEW = 1 << 10;
        const OVERWRITTEN = 1 << 11;
        const TYPE_CHANGED = 1 << 12;
        /// No class of its own: the events of hashes also go out with the fields that they are about.
        const FIELDS = 1 << 13;
    }
}

/// What kind of thing happened. Each effect also has a database and some bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// The key in the bytes was written or removed.
    Changed,
    /// Clients that wait for the key should look again, though its value is as it was.
    Signalled,
    /// The key was removed because it had expired. That is still to be notified and replicated.
    Expired,
    Notify {
        event: &'static str,
    },
    /// The bytes are a key and then fields: see [`split_names`].
    NotifyFields {
        event: &'static str,
    },
    /// The stream of writes is about to hold what older replicas do not understand.
    Used(Features),
    /// The bytes are an encoded request for the stream of writes.
    Replicate,
    Flushed,
    /// Every database was emptied. Each has an [`Effect::Flushed`] of its own too.
    FlushedAll,
    /// The database has traded its contents with another.
    Swapped,
}

/// Effects in the order in which they happened.
#[derive(Debug, Default)]
pub struct Recorded {
    bytes: Vec<u8>,
    /// Each with its database and the end of its bytes.
    effects: Vec<(Effect, usize, usize)>,
}

/// The sum of one command's effects.
#[derive(Debug, Clone, Copy)]
pub struct Tally {
    /// What the command adds to the count of changes since the last save.
    pub changes: u64,
    /// The request itself belongs in the stream of writes, after the recorded effects.
    pub replicate_request: bool,
}

/// A handler's pen for the [`EffectLog`], bound to one database.
#[derive(Debug, Clone, Copy)]
pub struct Effects<'a> {
    log: &'a EffectLog,
    db: usize,
}

impl Effects<'_> {
    /// The usual report of a write: [`Effects::changed`], then [`Effects::notify`].
    #[inline]
    pub fn wrote(self, key: &[u8], class: Class, event: &'static str) {
        self.changed(key);
        self.notify(key, class, event);
    }

    /// Like [`Effects::wrote`], for the second key of a change that counts once.
    pub fn also_wrote(self, key: &[u8], class: Class, event: &'static str) {
        if self.log.audience.key_changes {
            self.record(Effect::Changed, key);
        }
        self.notify(key, class, event);
    }

    /// The key was written or removed. This aborts transactions that watch it, wakes clients that
    /// wait for it, and counts as a change.
    #[inline]
    pub fn changed(self, key: &[u8]) {
        self.add_changes(1);
        if self.log.audience.key_changes {
            self.record(Effect::Changed, key);
        }
    }

    /// Wakes the clients that wait for the key, and nothing else.
    pub fn signal(self, key: &[u8]) {
        if self.log.audience.key_changes {
            self.record(Effect::Signalled, key);
        }
    }

    /// Publishes a keyspace notification, and nothing else.
    #[inline]
    pub fn notify(self, key: &[u8], class: Class, event: &'static str) {
        if self.log.audience.classes.intersects(class) {
            self.record(Effect::Notify { event }, key);
        }
    }

    /// Publishes a notification about some fields of a hash, and nothing else.
    #[inline]
    pub fn notify_fields<F: AsRef<[u8]>>(
        self,
        key: &[u8],
        event: &'static str,
        fields: impl IntoIterator<Item = F>,
    ) {
        if !self.log.audience.classes.intersects(Class::HASH) {
            return;
        }
        self.record(Effect::Notify { event }, key);
        if self.log.audience.classes.intersects(Class::FIELDS) {
            let mut names = Vec::new();
            push_name(&mut names, key);
            fields.into_iter().for_each(|field| push_name(&mut names, field.as_ref()));
            self.record(Effect::NotifyFields { event }, &names);
        }
    }

    /// Counts and announces fields that are gone because they had expired.
    pub fn report_expired_fields<F: AsRef<[u8]>>(self, key: &[u8], fields: &[F]) {
        if !fields.is_empty() {
            self.log.expired_fields.update(|count| count + fields.len() as u64);
            self.notify_fields(key, "hexpired", fields);
        }
    }

    /// Whether anyone would hear of [`Effects::notify_overwritten`].
    #[inline]
    pub fn notifies_overwrites(self) -> bool {
        self.log.audience.classes.intersects(Class::OVERWRITTEN | Class::TYPE_CHANGED)
    }

    /// A whole value gives way to another. The types are as `TYPE` names them.
    #[cold]
    pub fn notify_overwritten(self, key: &[u8], old_type: &str, new_type: &str) {
        self.notify(key, Class::OVERWRITTEN, "overwritten");
        if old_type != new_type {
            self.notify(key, Class::TYPE_CHANGED, "type_changed");
        }
    }

    /// Counts changes towards the next save. A command with any change replicates as itself,
    /// unless it says otherwise.
    #[inline]
    pub fn add_changes(self, count: usize) {
        self.log.changes.update(|changes| changes + count as u64);
    }

    /// Replicates this request in place of the running one. Calls add up.
    #[inline]
    pub fn replicate<A: AsRef<[u8]>>(self, request: &[A]) {
        self.replicate_nothing();
        if self.is_replicating() {
            let recorded = &mut *self.log.recorded.borrow_mut();
            encode_request(&mut recorded.bytes, request);
            recorded.effects.push((Effect::Replicate, self.db, recorded.bytes.len()));
        }
    }

    /// Like [`Effects::replicate`], for a request that ends with a list. With none, it sends nothing.
    pub fn replicate_with<A: AsRef<[u8]>>(self, start: &[&[u8]], list: &[A]) {
        self.replicate_nothing();
        if self.is_replicating() && !list.is_empty() {
            let list = list.iter().map(AsRef::as_ref);
            self.replicate(&start.iter().copied().chain(list).collect::<Vec<_>>());
        }
    }

    /// Like [`Effects::replicate`], if the running request has changed anything.
    pub fn replicate_if_changed<A: AsRef<[u8]>>(self, request: &[A]) {
        if self.log.changes.get() > 0 {
            self.replicate(request);
        }
    }

    /// Keeps the running request out of the stream of writes.
    #[inline]
    pub fn replicate_nothing(self) {
        self.log.rewritten.set(true);
    }

    /// Whether anything takes the stream. If not, a handler can skip preparing what to replicate.
    #[inline]
    pub fn is_replicating(self) -> bool {
        self.log.audience.stream
    }

    /// The same pen, for another database.
    pub fn in_db(self, db: usize) -> Self {
        Self { db, ..self }
    }

    /// For the few effects that [`crate::Db`] and the server report themselves.
    #[cold]
    pub fn record(self, effect: Effect, key: &[u8]) {
        let recorded = &mut *self.log.recorded.borrow_mut();
        recorded.bytes.extend_from_slice(key);
        recorded.effects.push((effect, self.db, recorded.bytes.len()));
    }

    #[inline]
    pub(crate) fn count_read(self, key: &[u8], found: bool) {
        self.count_lookup(found);
        if !found {
            self.notify(key, Class::KEY_MISS, "keymiss");
        }
    }

    #[inline]
    pub(crate) fn count_lookup(self, found: bool) {
        let counter = if found { &self.log.hits } else { &self.log.misses };
        counter.update(|count| count + 1);
    }
}

impl EffectLog {
    #[inline]
    pub fn in_db(&self, db: usize) -> Effects<'_> {
        Effects { log: self, db }
    }

    /// Ends one command.
    #[inline]
    pub fn take_tally(&mut self) -> Tally {
        let changes = self.changes.take();
        let rewritten = self.rewritten.take();
        Tally { changes, replicate_request: changes > 0 && !rewritten }
    }

    /// What has been recorded, if anything. Give it back to [`EffectLog::recycle`].
    #[inline]
    pub fn take_recorded(&mut self) -> Option<Recorded> {
        let recorded = self.recorded.get_mut();
        (!recorded.effects.is_empty()).then(|| mem::take(recorded))
    }

    pub fn recycle(&mut self, mut used: Recorded) {
        /// One huge command should not leave a huge buffer behind.
        const MAX_KEPT_BYTES: usize = 64 * 1024;
        let recorded = self.recorded.get_mut();
        if recorded.effects.is_empty() && used.bytes.capacity() <= MAX_KEPT_BYTES {
            used.bytes.clear();
            used.effects.clear();
            *recorded = used;
        }
    }

    /// How many reads found their key, and how many did not.
    pub fn hits_and_misses(&self) -> (u64, u64) {
        (self.hits.get(), self.misses.get())
    }

    pub fn expired_fields(&self) -> u64 {
        self.expired_fields.get()
    }

    pub fn reset_statistics(&mut self) {
        self.hits.set(0);
        self.misses.set(0);
        self.expired_fields.set(0);
    }
}

impl Recorded {
    /// Each effect with its database and its bytes.
    pub fn iter(&self) -> impl Iterator<Item = (Effect, usize, &[u8])> {
        let mut start = 0;
        self.effects.iter().map(move |&(effect, db, end)| {
            (effect, db, &self.bytes[mem::replace(&mut start, end)..end])
        })
    }
}

/// The key and the fields of an [`Effect::NotifyFields`].
pub fn split_names(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (len, rest) = bytes.split_first_chunk()?;
        let (name, rest) = rest.split_at(usize::from_ne_bytes(*len));
        bytes = rest;
        Some(name)
    })
}

fn push_name(names: &mut Vec<u8>, name: &[u8]) {
    names.extend_from_slice(&name.len().to_ne_bytes());
    names.extend_from_slice(name);
}
