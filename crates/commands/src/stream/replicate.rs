//! Changes to a consumer group, as replicas and the AOF get them.
//!
//! What a read or a claim does depends on the clock, so it never replicates as itself. Each change
//! goes out as a command that forces the same state.

use keyspace::StreamId;
use keyspace::stream::{Delivery, Group};
use persistence::rdb::Version;

use crate::{Caller, Class, Ctx, Effects, Error, Result};

/// What one command does to a group, as one of its consumers. End it with [`ConsumerUpdate::finish`].
pub(super) struct ConsumerUpdate<'a> {
    pub group: &'a mut Group,
    pub now_ms: i64,
    effects: Effects<'a>,
    names: Names<'a>,
    /// The consumer is new, and nothing replicated so far would create it.
    consumer_is_unannounced: bool,
    has_counters: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Names<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

/// What an update needs of a [`Ctx`]. It is taken first, since the group borrows the database.
#[derive(Clone, Copy)]
pub(super) struct UpdateCtx<'a> {
    effects: Effects<'a>,
    now_ms: i64,
    has_counters: bool,
}

/// The most bytes that an unusual request may replicate. Each entry goes out with all three names,
/// so long names, or a stream that is named many times, make far more than the data holds.
#[derive(Default)]
pub(super) struct ClaimBudget {
    bytes: usize,
}

/// Redis 6.2 has none of a stream's counters, and refuses a request that sets one.
fn has_counters(ctx: &Ctx<'_>) -> bool {
    ctx.settings.dump_format.version > Version::V9
}

/// Where the counters cannot be sent, replicates this in the place of the running request.
pub(super) fn replicate_without_counters(ctx: &Ctx<'_>, request: &[&[u8]]) {
    if !has_counters(ctx) {
        ctx.effects.replicate(request);
    }
}

impl<'a> UpdateCtx<'a> {
    pub fn of(ctx: &Ctx<'a>) -> Self {
        Self { effects: ctx.effects, now_ms: ctx.db.now().0, has_counters: has_counters(ctx) }
    }
}

impl ClaimBudget {
    const MAX_BYTES: usize = 512 << 20;
    const USUAL_NAMES_LEN: usize = 1024;
    /// One for a consumer's history, and one for news.
    const USUAL_MENTIONS: usize = 2;
    /// A replicated claim without its names.
    const CLAIM_LEN: usize = 200;

    /// Counts the `mentions` of one stream, each of which takes at most `entries`.
    pub fn add(&mut self, names: Names<'_>, entries: usize, mentions: usize) -> &Self {
        let names_len = names.key.len() + names.group.len() + names.consumer.len();
        if names_len > Self::USUAL_NAMES_LEN || mentions > Self::USUAL_MENTIONS {
            let claims = entries.max(1).saturating_mul(mentions);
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

impl<'a> ConsumerUpdate<'a> {
    /// Records that the consumer was seen, and creates it if need be.
    pub fn begin(ctx: UpdateCtx<'a>, group: &'a mut Group, names: Names<'a>) -> Self {
        let UpdateCtx { effects, now_ms, has_counters } = ctx;
        effects.replicate_nothing();
        let is_new = group.mark_seen(names.consumer, now_ms);
        if is_new {
            effects.add_changes(1);
            effects.notify(names.key, Class::STREAM, "xgroup-createconsumer");
        }
        Self { group, now_ms, effects, names, consumer_is_unannounced: is_new, has_counters }
    }

    /// The first ID from `start` on that is pending for this consumer.
    pub fn next_own_pending(&self, start: StreamId) -> Option<(StreamId, Delivery)> {
        let consumer = self.group.consumer(self.names.consumer)?;
        let (id, pending) = self.group.pending_of(consumer, start, StreamId::MAX).next()?;
        Some((id, pending.delivery))
    }

    pub fn mark_active(&mut self) {
        self.group.mark_active(self.names.consumer, self.now_ms);
    }

    /// Makes an entry that is in the stream pending for this consumer.
    pub fn assign(&mut self, id: StreamId, delivery: Delivery) {
        self.group.assign(id, self.names.consumer, delivery);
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
        let Names { key, group, .. } = self.names;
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
            let Names { key, group, consumer } = self.names;
            self.effects.replicate(&[b"XGROUP", &b"CREATECONSUMER"[..], key, group, consumer]);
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
            self.names.key,
            self.names.group,
            self.names.consumer,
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
