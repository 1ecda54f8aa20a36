//! A unit's writes, on their way to the replicas and the AOF.

use std::mem;
use std::sync::Arc;

use resp_codec::encode_request;
use scripting::Targets;

use super::Request;
use crate::persistence::{LargeWrite, Persistence};
use crate::process::Process;
use crate::replication::ReplicationDriver;

/// They are held until the unit ends, when it is known whether they need a transaction.
#[derive(Debug, Default)]
pub(crate) struct Outbox {
    bytes: Vec<u8>,
    writes: Vec<Write>,
    /// The writes that are not in `bytes`, in order.
    large: Vec<LargeWrite>,
    /// The buffer that the running requests lie in, if it can be shared.
    pub(super) source: Option<Arc<Vec<u8>>>,
    pub(super) has_sent_early: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Destination {
    All,
    /// For what changes no data, such as `PUBLISH`.
    Replicas,
    /// These two are what a script can ask for with `redis.set_repl`.
    Aof,
    Nowhere,
}

/// Where writes go.
pub(super) struct Sinks<'a> {
    pub replication: &'a mut ReplicationDriver,
    pub persistence: &'a mut Persistence,
    pub process: &'a Process,
}

#[derive(Debug)]
struct Write {
    destination: Destination,
    db: usize,
    end: usize,
    is_large: bool,
}

/// One huge unit should not leave a huge buffer behind.
const MAX_KEPT_BYTES: usize = 256 * 1024;

impl Destination {
    fn has_aof(self) -> bool {
        matches!(self, Self::All | Self::Aof)
    }
}

impl Outbox {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    pub fn len(&self) -> usize {
        self.writes.len()
    }

    /// Keeps all but the first `kept` writes from going anywhere except to `targets`.
    pub fn restrict(&mut self, kept: usize, targets: Targets) {
        for Write { destination, .. } in self.writes.iter_mut().skip(kept) {
            *destination = match (targets.aof && destination.has_aof(), targets.replicas) {
                (true, true) => Destination::All,
                (true, false) => Destination::Aof,
                (false, true) => Destination::Replicas,
                (false, false) => Destination::Nowhere,
            };
        }
    }

    /// Ends a unit, and returns whether it has written.
    #[inline]
    pub(super) fn take_unit(&mut self) -> bool {
        mem::take(&mut self.has_sent_early) || !self.is_empty()
    }

    #[inline]
    pub fn add(&mut self, destination: Destination, db: usize, request: &Request<'_>) {
        match request.encoded {
            Some(encoded) => self.add_encoded(destination, db, encoded),
            None if request.len_bytes() < LargeWrite::MIN_BYTES => {
                encode_request(&mut self.bytes, request.args);
                self.writes.push(Write { destination, db, end: self.bytes.len(), is_large: false });
            }
            None => {
                let mut encoded = Vec::new();
                encode_request(&mut encoded, request.args);
                self.add_large(destination, db, encoded.into());
            }
        }
    }

    /// Empties it. If `is_atomic`, no reader of the stream can apply only some of the writes.
    #[inline]
    pub(super) fn send(&mut self, mut sinks: Sinks<'_>, is_atomic: bool) {
        let changes_data = || self.writes.iter().any(|write| write.destination.has_aof());
        if sinks.replication.dates_writes() && changes_data() {
            sinks.date();
        }
        let transaction = (is_atomic && self.writes.len() > 1)
            .then(|| if changes_data() { Destination::All } else { Destination::Replicas });
        if let Some(destination) = transaction {
            sinks.feed(destination, None, b"*1\r\n$5\r\nMULTI\r\n", None);
        }
        let mut start = 0;
        let mut large = self.large.iter();
        for &Write { destination, db, end, is_large } in &self.writes {
            let large = is_large.then(|| large.next().expect("each large write is listed"));
            let encoded = large.map_or(&self.bytes[start..end], LargeWrite::as_bytes);
            sinks.feed(destination, Some(db), encoded, large);
            start = end;
        }
        if let Some(destination) = transaction {
            sinks.feed(destination, None, b"*1\r\n$4\r\nEXEC\r\n", None);
        }
        self.large.clear();
        if self.bytes.capacity() <= MAX_KEPT_BYTES {
            self.bytes.clear();
            self.writes.clear();
        } else {
            *self = Self { source: self.source.take(), ..Self::default() };
        }
    }

    #[inline]
    pub fn add_encoded(&mut self, destination: Destination, db: usize, encoded: &[u8]) {
        if encoded.len() >= LargeWrite::MIN_BYTES {
            let write = LargeWrite::share_or_copy(encoded, self.source.as_ref());
            return self.add_large(destination, db, write);
        }
        self.bytes.extend_from_slice(encoded);
        self.writes.push(Write { destination, db, end: self.bytes.len(), is_large: false });
    }

    #[cold]
    fn add_large(&mut self, destination: Destination, db: usize, write: LargeWrite) {
        self.large.push(write);
        self.writes.push(Write { destination, db, end: self.bytes.len(), is_large: true });
    }
}

impl Sinks<'_> {
    /// Gives the unit its time, for whoever keeps history.
    #[inline(never)]
    fn date(&mut self) {
        if let Some(stamp) = self.replication.date_write(&self.process.clock) {
            self.persistence.note_time(&self.process.config, stamp);
        }
    }

    /// `db` is the database that must be selected first, if it matters. `large` is `encoded` again,
    /// if that can be kept without a copy.
    #[inline]
    fn feed(
        &mut self,
        destination: Destination,
        db: Option<usize>,
        encoded: &[u8],
        large: Option<&LargeWrite>,
    ) {
        let Self { replication, persistence, process } = self;
        if replication.takes_writes()
            && matches!(destination, Destination::All | Destination::Replicas)
        {
            replication.feed(db, encoded);
        }
        if destination.has_aof() && persistence.takes_writes() && !replication.has_logged_tail() {
            match large {
                Some(write) => persistence.feed_large(&process.config, &process.clock, db, write),
                None => persistence.feed(&process.config, &process.clock, db, encoded),
            }
            replication.handle_unrecorded_write();
        }
    }
}
