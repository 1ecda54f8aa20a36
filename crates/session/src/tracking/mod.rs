//! Client-side caching: telling a client when a key that it may hold has changed.
//!
//! As in the peers, keys are tracked by name alone, whatever their database.

mod subcommands;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::ops::Bound;

use commands::{Args, Flags, Row, Traits};
use config::Config;
use platform::hash::HashMap;
use resp_codec::ReplyBuf;

pub(crate) use self::subcommands::{choose_caching, describe, switch, tell_redirect};
use crate::client::indexed_bytes;
use crate::{ClientId, Clients};

#[derive(Default)]
pub struct Tracking {
    trackers: HashMap<ClientId, Tracker>,
    /// Who has read each key since it last changed. Clients that have gone stay until then.
    readers: BTreeMap<Vec<u8>, BTreeSet<ClientId>>,
    reader_count: usize,
    /// The last key that was dropped for room, so that each gets its turn.
    last_dropped: Vec<u8>,
    broadcasts: BTreeMap<Vec<u8>, Broadcast>,
    /// The prefixes under which a key has changed in this turn.
    prefixes_with_news: BTreeSet<Vec<u8>>,
}

/// How much is tracked.
pub struct Size {
    pub keys: usize,
    /// Each key counts once for each client that has read it.
    pub reads: usize,
    pub prefixes: usize,
}

#[derive(Default)]
struct Tracker {
    mode: Mode,
    /// It is not told of its own writes.
    skips_own: bool,
    redirect: Option<ClientId>,
    is_redirect_broken: bool,
    /// `CLIENT CACHING` has made an exception for the next request.
    has_exception: bool,
    prefixes: BTreeSet<Vec<u8>>,
    prefix_bytes: usize,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    #[default]
    Reads,
    OptIn,
    OptOut,
    Broadcast,
}

/// What a client has asked to have tracked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Choices {
    pub mode: Mode,
    pub skips_own: bool,
    pub has_exception: bool,
    pub prefixes: Vec<Vec<u8>>,
    /// The number of the client that is told in its place.
    pub redirect: Option<u64>,
}

#[derive(Default)]
struct Broadcast {
    listeners: BTreeSet<ClientId>,
    /// This turn's keys.
    changed: BTreeMap<Vec<u8>, Change>,
}

struct Change {
    /// The listener that alone has written the key, if there is one.
    sole_writer: Option<ClientId>,
    databases: BTreeSet<usize>,
}

impl Tracking {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.trackers.is_empty()
    }

    pub fn client_count(&self) -> usize {
        self.trackers.len()
    }

    pub fn bytes_of(&self, id: ClientId) -> usize {
        self.trackers.get(&id).map_or(0, |tracker| tracker.prefix_bytes)
    }

    /// As `CLIENT GETREDIR` gives it.
    pub fn redirect_of(&self, id: ClientId) -> i64 {
        let number = |tracker: &Tracker| tracker.redirect.map_or(0, |to| to.number().cast_signed());
        self.trackers.get(&id).map_or(-1, number)
    }

    /// Its flags in `CLIENT LIST`.
    pub fn letters_of(&self, id: ClientId) -> [(char, bool); 3] {
        let tracker = self.trackers.get(&id);
        [
            ('t', tracker.is_some()),
            ('R', tracker.is_some_and(|tracker| tracker.is_redirect_broken)),
            ('B', tracker.is_some_and(|tracker| tracker.mode == Mode::Broadcast)),
        ]
    }

    pub fn size(&self) -> Size {
        Size { keys: self.readers.len(), reads: self.reader_count, prefixes: self.broadcasts.len() }
    }

    pub fn forget(&mut self, id: ClientId) {
        for prefix in self.trackers.remove(&id).unwrap_or_default().prefixes {
            let broadcast =
                self.broadcasts.get_mut(&prefix).expect("a prefix is indexed both ways");
            broadcast.listeners.remove(&id);
            if broadcast.listeners.is_empty() {
                self.broadcasts.remove(&prefix);
            }
        }
        // No change is looked at while nobody tracks, so these would never go.
        if self.trackers.is_empty() {
            self.forget_reads();
        }
    }

    /// The running client has written a key.
    pub fn handle_written(&mut self, clients: &mut Clients, db: usize, key: &[u8]) {
        let is_running =
            |clients: &Clients, id| clients.get(id).is_some_and(|client| client.is_executing);
        self.handle_change(clients, db, key, is_running);
    }

    /// No client has done that, so even the running one must hear of it.
    pub fn handle_expired(&mut self, clients: &mut Clients, db: usize, key: &[u8]) {
        self.handle_change(clients, db, key, |_, _| false);
    }

    fn handle_change(
        &mut self,
        clients: &mut Clients,
        db: usize,
        key: &[u8],
        is_writer: impl Fn(&Clients, ClientId) -> bool,
    ) {
        for prefix in prefixes_of(key, &self.broadcasts) {
            let broadcast = self.broadcasts.get_mut(prefix).expect("it has just been found");
            if broadcast.changed.is_empty() {
                self.prefixes_with_news.insert(prefix.to_vec());
            }
            let writer = broadcast.listeners.iter().copied().find(|&id| is_writer(clients, id));
            let first = Change { sole_writer: writer, databases: BTreeSet::new() };
            let change = broadcast.changed.entry(key.to_vec()).or_insert(first);
            change.sole_writer = change.sole_writer.filter(|&earlier| Some(earlier) == writer);
            change.databases.insert(db);
        }
        self.invalidate(clients, key, is_writer);
    }

    pub fn handle_flushed(&mut self, clients: &mut Clients) {
        self.forget_reads();
        self.trackers.iter_mut().for_each(|(&id, tracker)| tracker.send(clients, id, None));
    }

    /// An exception lasts for one request, or for one transaction.
    #[cold]
    pub fn end_request(&mut self, clients: &Clients, id: ClientId, row: Option<&Row>) {
        let keeps_choice = row.is_some_and(|row| row.is(Traits::KEEPS_CACHING_CHOICE));
        if let Some(tracker) = self.trackers.get_mut(&id) {
            tracker.has_exception &= keeps_choice || clients[id].transaction.is_open();
        }
    }

    /// Remembers what a command has read.
    #[cold]
    pub fn handle_call(&mut self, id: ClientId, row: &Row, args: Args<'_>) {
        let Tracking { trackers, readers, reader_count, .. } = self;
        let reads = row.has(Flags::READONLY) && !row.has(Flags::NO_MANDATORY_KEYS);
        if reads && trackers.get(&id).is_some_and(Tracker::tracks_next_read) {
            for (index, _) in row.spec.find_keys(args).unwrap_or_default() {
                *reader_count +=
                    usize::from(readers.entry(args[index].to_vec()).or_default().insert(id));
            }
        }
    }

    /// Brings the table back within its limit. Call it only between units.
    pub fn limit_table(&mut self, clients: &mut Clients, config: &Config) {
        /// About a millisecond's worth. More is left only after the limit has been lowered.
        const MAX_DROPPED: usize = 2000;
        let limit = config.tracking_table_max_keys;
        let excess = if limit == 0 { 0 } else { self.readers.len().saturating_sub(limit) };
        for _ in 0..excess.min(MAX_DROPPED) {
            let later = self
                .readers
                .range::<[u8], _>((Bound::Excluded(&*self.last_dropped), Bound::Unbounded));
            let (key, _) = later.chain(&self.readers).next().expect("the table is over its limit");
            let key = key.clone();
            self.invalidate(clients, &key, |_, _| false);
            self.last_dropped = key;
        }
    }

    /// Sends each prefix's changes of this turn as one message.
    pub fn poll(&mut self, clients: &mut Clients, config: &Config) {
        self.limit_table(clients, config);
        let Tracking { trackers, broadcasts, prefixes_with_news, .. } = self;
        while let Some(prefix) = prefixes_with_news.pop_first() {
            let Some(broadcast) = broadcasts.get_mut(&prefix) else { continue };
            let changed = mem::take(&mut broadcast.changed);
            for &id in &broadcast.listeners {
                let tracker = trackers.get_mut(&id).expect("a listener is a tracker");
                let news = changed
                    .iter()
                    .filter(|(_, it)| !tracker.skips_own || it.sole_writer != Some(id));
                // A user learns no names beyond the keys that it may read.
                let login = &clients[id].login;
                let readable =
                    news.filter(|(key, it)| it.databases.iter().any(|&db| login.may_read(key, db)));
                let keys: Vec<_> = readable.map(|(key, _)| key.as_slice()).collect();
                if !keys.is_empty() {
                    tracker.send(clients, id, Some(&keys));
                }
            }
        }
    }

    pub(crate) fn choices_of(&self, id: ClientId) -> Option<Choices> {
        let Tracker { mode, skips_own, has_exception, ref prefixes, redirect, .. } =
            *self.trackers.get(&id)?;
        Some(Choices {
            mode,
            skips_own,
            has_exception,
            prefixes: prefixes.iter().cloned().collect(),
            redirect: redirect.map(ClientId::number),
        })
    }

    /// Tracks for a client whose reads so far are unknown, and so tells it to drop all that it holds.
    pub(crate) fn resume(
        &mut self,
        clients: &mut Clients,
        id: ClientId,
        choices: &Choices,
        redirect: Option<ClientId>,
    ) {
        let Choices { mode, skips_own, has_exception, .. } = *choices;
        let mut tracker =
            Tracker { mode, skips_own, has_exception, redirect, ..Tracker::default() };
        tracker.send(clients, id, None);
        self.trackers.insert(id, tracker);
        choices.prefixes.iter().for_each(|prefix| self.add_prefix(id, prefix));
    }

    fn forget_reads(&mut self) {
        self.readers = BTreeMap::new();
        self.reader_count = 0;
    }

    fn add_prefix(&mut self, id: ClientId, prefix: &[u8]) {
        let tracker = self.trackers.get_mut(&id).expect("only a tracker has prefixes");
        if tracker.prefixes.insert(prefix.to_vec()) {
            tracker.prefix_bytes += indexed_bytes(prefix);
            self.broadcasts.entry(prefix.to_vec()).or_default().listeners.insert(id);
        }
    }

    fn invalidate(
        &mut self,
        clients: &mut Clients,
        key: &[u8],
        is_writer: impl Fn(&Clients, ClientId) -> bool,
    ) {
        let readers = self.readers.remove(key).unwrap_or_default();
        self.reader_count -= readers.len();
        for id in readers {
            let Some(tracker) = self.trackers.get_mut(&id) else { continue };
            if tracker.mode != Mode::Broadcast && !(tracker.skips_own && is_writer(clients, id)) {
                tracker.send(clients, id, Some(&[key]));
            }
        }
    }
}

impl Tracker {
    fn tracks_next_read(&self) -> bool {
        match self.mode {
            Mode::Reads => true,
            Mode::OptIn => self.has_exception,
            Mode::OptOut => !self.has_exception,
            Mode::Broadcast => false,
        }
    }

    /// `None` stands for every key.
    fn send(&mut self, clients: &mut Clients, id: ClientId, keys: Option<&[&[u8]]>) {
        let target = self.redirect.unwrap_or(id);
        let Some(receiver) = clients.get(target) else {
            return self.report_broken(clients, id, target);
        };
        let mut message = ReplyBuf::new(receiver.output.protocol());
        if message.is_resp3() {
            message.push(2);
            message.bulk("invalidate");
        } else if receiver.is_subscriber && self.redirect.is_some() {
            message.push(3);
            message.bulk("message");
            message.bulk("__redis__:invalidate");
        } else {
            return;
        }
        match keys {
            Some(keys) => message.bulks(keys),
            None => message.null(),
        }
        clients.notify(target, message.as_bytes());
    }

    fn report_broken(&mut self, clients: &mut Clients, id: ClientId, target: ClientId) {
        self.is_redirect_broken = true;
        if clients.get(id).is_some_and(|client| client.output.is_resp3()) {
            clients.notify(
                id,
                format!(">2\r\n$21\r\ntracking-redir-broken\r\n:{target}\r\n").as_bytes(),
            );
        }
    }
}

/// The prefixes of `key` that are in the map, longest first. Each search shortens the candidate.
fn prefixes_of<'k, V>(key: &'k [u8], map: &BTreeMap<Vec<u8>, V>) -> Vec<&'k [u8]> {
    let mut found = Vec::new();
    let mut candidate = Some(key);
    while let Some(longest) = candidate {
        let mut up_to = map.range::<[u8], _>((Bound::Unbounded, Bound::Included(longest)));
        let Some((nearest, _)) = up_to.next_back() else { break };
        let shared = &longest[..nearest.iter().zip(longest).take_while(|(a, b)| a == b).count()];
        candidate = Some(shared);
        if shared.len() == nearest.len() {
            found.push(shared);
            candidate = shared.split_last().map(|(_, shorter)| shorter);
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_prefix_of_a_key_is_found() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut word = || Vec::from_iter((0..rng.usize(..6)).map(|_| rng.u8(b'a'..=b'c')));
        for _ in 0..1000 {
            let map = BTreeMap::from_iter((0..20).map(|_| (word(), ())));
            let key = word();
            let expected: Vec<_> =
                map.keys().rev().filter(|prefix| key.starts_with(prefix)).collect();
            assert_eq!(prefixes_of(&key, &map), expected);
        }
    }
}
