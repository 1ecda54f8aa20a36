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

/// How several writes that leave together are put into the stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    /// No reader can apply only some of them.
    Transaction,
    OneByOne,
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
    /// It removes a key that has expired, and is no script's own doing.
    is_expiry: bool,
}

/// One huge unit should not leave a huge buffer behind.
const MAX_KEPT_BYTES: usize = 256 * 1024;

impl Destination {
    fn has_aof(self) -> bool {
        matches!(self, Self::All | Self::Aof)
    }
}

impl Write {
    #[inline]
    fn new(destination: Destination, db: usize, end: usize) -> Self {
        Self { destination, db, end, is_large: false, is_expiry: false }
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
    ///
    /// An expiry still goes everywhere. A replica or an AOF that missed it would apply the next
    /// write of that key to the old value, and then lose it to the old expiry.
    pub fn restrict(&mut self, kept: usize, targets: Targets) {
        let own_writes = self.writes.iter_mut().skip(kept).filter(|write| !write.is_expiry);
        for Write { destination, .. } in own_writes {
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
                self.writes.push(Write::new(destination, db, self.bytes.len()));
            }
            None => {
                let mut encoded = Vec::new();
                encode_request(&mut encoded, request.args);
                self.add_large(destination, db, encoded.into());
            }
        }
    }

    /// Adds the request that removes an expired key.
    pub fn add_expiry(&mut self, db: usize, request: &Request<'_>) {
        self.add(Destination::All, db, request);
        self.writes.last_mut().expect("it has just been added").is_expiry = true;
    }

    /// Empties it.
    #[inline]
    pub(super) fn send(&mut self, mut sinks: Sinks<'_>, framing: Framing) {
        let changes_data = || self.writes.iter().any(|write| write.destination.has_aof());
        if sinks.replication.dates_writes() && changes_data() {
            sinks.date();
        }
        let transaction = (framing == Framing::Transaction && self.writes.len() > 1)
            .then(|| if changes_data() { Destination::All } else { Destination::Replicas });
        if let Some(destination) = transaction {
            sinks.feed(destination, None, b"*1\r\n$5\r\nMULTI\r\n", None);
        }
        let mut start = 0;
        let mut large = self.large.iter();
        for &Write { destination, db, end, is_large, .. } in &self.writes {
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
        self.writes.push(Write::new(destination, db, self.bytes.len()));
    }

    #[cold]
    fn add_large(&mut self, destination: Destination, db: usize, write: LargeWrite) {
        self.large.push(write);
        self.writes.push(Write { is_large: true, ..Write::new(destination, db, self.bytes.len()) });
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_can_hold_back_its_own_writes_but_not_an_expiry() {
        let choices = [
            (Targets { aof: false, replicas: false }, Destination::Nowhere),
            (Targets { aof: true, replicas: false }, Destination::Aof),
            (Targets { aof: false, replicas: true }, Destination::Replicas),
        ];
        for (targets, of_own_write) in choices {
            let mut outbox = Outbox::default();
            outbox.add(Destination::All, 0, &Request::new(&[b"INCR", b"earlier"]));
            outbox.add_expiry(0, &Request::new(&[b"DEL", b"key"]));
            outbox.add(Destination::All, 0, &Request::new(&[b"INCR", b"key"]));
            outbox.restrict(1, targets);
            let found: Vec<_> = outbox.writes.iter().map(|write| write.destination).collect();
            assert_eq!(found, [Destination::All, Destination::All, of_own_write]);
        }
    }
}
