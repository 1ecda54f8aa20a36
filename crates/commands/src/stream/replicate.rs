//! Changes to a consumer group, as replicas and the AOF get them.
//!
//! What a read or a claim does depends on the clock, so it never replicates as itself. Each change
//! goes out as a command that forces the same state.

use keyspace::StreamId;
use keyspace::stream::{Delivery, Group};
use persistence::rdb::Version;

use crate::{Caller, Class, Ctx, Effects, Error, Result};

/// One consumer's turn at a group, within one command. End it with [`Turn::finish`].
pub(super) struct Turn<'a> {
    pub group: &'a mut Group,
    pub now_ms: i64,
    effects: Effects<'a>,
    key: &'a [u8],
    group_name: &'a [u8],
    consumer: &'a [u8],
    /// The consumer is new, and nothing replicated so far would create it.
    consumer_is_unannounced: bool,
    has_counters: bool,
}

/// The most bytes that an unusual request may replicate. Each entry goes out with all three names,
/// so long names, or a stream that is named many times, make far more than the data holds.
#[derive(Default)]
pub(super) struct Claims {
    bytes: usize,
}

/// Redis 6.2 has none of a stream's counters, and refuses a request that sets one.
pub(super) fn has_counters(ctx: &Ctx<'_>) -> bool {
    ctx.settings.dump_format.version > Version::V9
}

/// Where the counters cannot be sent, replicates this in the place of the running request.
pub(super) fn replicate_without_counters(ctx: &Ctx<'_>, request: &[&[u8]]) {
    if !has_counters(ctx) {
        ctx.effects.replicate(request);
    }
}

impl Claims {
    const MAX_BYTES: usize = 512 << 20;
    const USUAL_NAMES_LEN: usize = 1024;
    /// One for a consumer's history, and one for news.
    const USUAL_TURNS: usize = 2;
    /// A replicated claim without its names.
    const CLAIM_LEN: usize = 200;

    /// Counts `turns` at one stream, each of which takes at most `entries`.
    pub fn add(&mut self, names: [&[u8]; 3], entries: usize, turns: usize) -> &Self {
        let names_len = names.iter().map(|name| name.len()).sum::<usize>();
        if names_len > Self::USUAL_NAMES_LEN || turns > Self::USUAL_TURNS {
            let claims = entries.max(1).saturating_mul(turns);
            let bytes = claims.saturating_mul(names_len + Self::CLAIM_LEN);
            self.bytes = self.bytes.saturating_add(bytes);
        }
        self
    }

    pub fn check(&self, caller: Caller) -> Result {
        if self.bytes > Self::MAX_BYTES && !caller.is_replayed {
            return Err(Error::new(
                "ERR The names of the key, group and consumer, once for each entry, \
                 could take over 512 MB. Ask for fewer entries",
            ));
        }
        Ok(())
    }
}

impl<'a> Turn<'a> {
    /// Records that the consumer was seen, and creates it if need be.
    pub fn begin(
        group: &'a mut Group,
        [key, group_name, consumer]: [&'a [u8]; 3],
        now_ms: i64,
        (effects, has_counters): (Effects<'a>, bool),
    ) -> Self {
        effects.replicate_nothing();
        let is_new = group.mark_seen(consumer, now_ms);
        if is_new {
            effects.add_changes(1);
            effects.notify(key, Class::STREAM, "xgroup-createconsumer");
        }
        Self {
            group,
            now_ms,
            effects,
            key,
            group_name,
            consumer,
            consumer_is_unannounced: is_new,
            has_counters,
        }
    }

    /// The first ID from `start` on that is pending for this consumer.
    pub fn next_own_pending(&self, start: StreamId) -> Option<(StreamId, Delivery)> {
        let consumer = self.group.consumer(self.consumer)?;
        let (id, pending) = self.group.pending_of(consumer, start, StreamId::MAX).next()?;
        Some((id, pending.delivery))
    }

    pub fn mark_active(&mut self) {
        self.group.mark_active(self.consumer, self.now_ms);
    }

    /// Makes an entry that is in the stream pending for this consumer.
    pub fn assign(&mut self, id: StreamId, delivery: Delivery) {
        self.group.assign(id, self.consumer, delivery);
        self.replicate_claim(id, delivery);
    }

    /// Forgets a pending entry that is no longer in the stream. A replica does the same when it is
    /// told to claim one.
    pub fn forget(&mut self, id: StreamId, delivery: Delivery) {
        self.group.acknowledge(id);
        self.replicate_claim(id, delivery);
    }

    pub fn replicate_position(&mut self) {
        self.announce_consumer();
        let mut digits = itoa::Buffer::new();
        let entries_read = digits.format(self.group.saved_entries_read().cast_signed()).as_bytes();
        let key = self.key;
        let group = self.group_name;
        let id = self.group.last_id.text();
        self.effects.add_changes(1);
        let request = [b"XGROUP", &b"SETID"[..], key, group, &id, b"ENTRIESREAD", entries_read];
        self.effects.replicate(if self.has_counters { &request } else { &request[..5] });
    }

    pub fn finish(mut self) {
        self.announce_consumer();
    }

    fn announce_consumer(&mut self) {
        if std::mem::take(&mut self.consumer_is_unannounced) {
            let Self { key, group_name, consumer, .. } = *self;
            self.effects.replicate(&[b"XGROUP", &b"CREATECONSUMER"[..], key, group_name, consumer]);
        }
    }

    fn replicate_claim(&mut self, id: StreamId, delivery: Delivery) {
        self.consumer_is_unannounced = false;
        self.effects.add_changes(1);
        if !self.effects.is_replicating() {
            return;
        }
        let mut time = itoa::Buffer::new();
        let mut count = itoa::Buffer::new();
        self.effects.replicate::<&[u8]>(&[
            b"XCLAIM",
            self.key,
            self.group_name,
            self.consumer,
            b"0",
            &id.text(),
            b"TIME",
            time.format(delivery.time_ms).as_bytes(),
            b"RETRYCOUNT",
            count.format(delivery.count.cast_signed()).as_bytes(),
            b"FORCE",
            b"JUSTID",
            b"LASTID",
            &self.group.last_id.text(),
        ]);
    }
}
