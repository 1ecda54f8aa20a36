//! One snapshot on its way from the keyspace to a file or to replicas.
//!
//! ```text
//! loop --slices--> encoder --spool--> writer --> file, or chunks for replicas
//! ```
//!
//! The loop walks the keyspace a slice at a time, and pauses while enough is on its way. But the
//! old value of a key that changes can't wait for the walk. So the encoder does not depend on the
//! writer: it turns old values into bytes, which wait in the spool, in memory and then on disk.
//! Clients' writes wait only for the encoder, never for a slow disk or a slow replica.

mod encoding;
mod feed;
mod pace;
mod spool;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use event_loop::{Parcel, Waker};
use keyspace::{Batch, Keyspace, SnapshotSlice};
use platform::channel::{Receiver, Sender};
use platform::fs::File;

pub use self::encoding::{Encoding, Layout, Records};
pub use self::feed::Feed;
use self::feed::Unencoded;
use self::pace::Pace;
use self::spool::Spool;
use super::job_queue::{Control, JobQueue};
use crate::clock::Clock;
use crate::disk::Budget;

/// The loop's end of a snapshot.
pub struct Snapshot {
    pub control: Arc<Control>,
    pub total_keys: usize,
    /// Absent once the last slice has gone.
    slices: Option<Sender<Parcel<SnapshotSlice>>>,
    unencoded: Arc<Unencoded>,
    spool: Arc<Spool>,
    pace: Pace,
    /// The walk goes on however much is in the spool, since that lets flushed data be freed.
    ignores_spool: bool,
    outcome: Receiver<Outcome>,
}

/// What a snapshot starts from.
pub struct Start {
    pub control: Arc<Control>,
    pub waker: Waker,
    pub budget: Budget,
    pub used_bytes: usize,
    pub now: Instant,
}

/// The finished RDB file, if one was written.
pub type Outcome = io::Result<Option<File>>;

/// Some two thousand small keys, which the loop copies in a fraction of a millisecond.
const SLICE_BYTES: usize = 192 * 1024;

impl Snapshot {
    /// Fixes the point in time, and starts `work` after the jobs before it.
    pub fn begin(
        keyspace: Option<&mut Keyspace>,
        queue: &mut JobQueue,
        start: Start,
        work: impl FnOnce(&Feed) -> Outcome + Send + 'static,
    ) -> io::Result<Self> {
        let Start { control, waker, budget, used_bytes, now } = start;
        let (slice_sender, slices) = platform::channel::unbounded();
        let (outcome_sender, outcome) = platform::channel::bounded(1);
        let pace = Pace::new(used_bytes, now);
        let unencoded = Arc::<Unencoded>::default();
        let spool = Arc::new(Spool::new(pace.allowance_bytes(), budget));
        let feed = Feed::new(control.clone(), slices, unencoded.clone(), spool.clone(), &waker);
        queue.run("snapshot", move || {
            let _unless_cancelled = outcome_sender.send(work(&feed));
            waker.wake();
        })?;
        let mut snapshot = Self {
            control,
            total_keys: 0,
            slices: Some(slice_sender),
            unencoded,
            spool,
            pace,
            ignores_spool: false,
            outcome,
        };
        match keyspace {
            Some(keyspace) => {
                keyspace.begin_snapshot();
                snapshot.total_keys = keyspace.len();
            }
            None => snapshot.send(SnapshotSlice { batch: Batch::default(), is_last: true }),
        }
        Ok(snapshot)
    }

    /// Whether the walk could go on at once. If not, a worker wakes the loop when it can.
    pub fn has_work(&self) -> bool {
        let spooled_bytes = if self.ignores_spool { 0 } else { self.spool.waiting_bytes() };
        self.slices.is_some() && self.unencoded.bytes() + spooled_bytes < self.pace.window_bytes()
    }

    /// The memory held by records that have not been written yet.
    pub fn queued_bytes(&self) -> usize {
        self.unencoded.bytes() + self.spool.memory_bytes()
    }

    /// Whether its records may hold more memory than is counted as in transit.
    pub fn is_size_guessed(&self) -> bool {
        self.unencoded.is_size_guessed()
    }

    /// What waits on disk.
    pub fn spilled_bytes(&self) -> usize {
        self.spool.spilled_bytes()
    }

    /// Says how long the loop may work on the snapshot in this turn.
    pub fn set_share(&mut self, share: Duration) {
        self.pace.set_share(share);
    }

    /// Walks on. Once there is an outcome, the keyspace is free for another snapshot.
    pub fn advance(&mut self, keyspace: &mut Keyspace, clock: &mut Clock) -> Option<Outcome> {
        self.pace.note_progress(clock.now(), self.unencoded.sample());
        self.walk(keyspace, clock);
        let outcome = self.outcome.try_recv().ok()?;
        self.stop_walking(keyspace);
        Some(outcome)
    }

    /// Keeps the memory in transit within its bounds. Returns until when writes must wait at most,
    /// if they must.
    pub fn regulate(
        &mut self,
        keyspace: &Keyspace,
        used_bytes: usize,
        now: Instant,
    ) -> Option<Instant> {
        self.spool.leave_a_short_disk();
        // The spool has a bound of its own.
        let used_bytes = used_bytes.saturating_sub(self.spool.memory_bytes());
        let verdict = self.pace.judge(now, used_bytes, self.unencoded.sample());
        if verdict.must_drain {
            self.spool.stop_waiting_for_writer();
        }
        self.ignores_spool = keyspace.keeps_flushed_data() && !self.spool.waits_for_writer();
        verdict.holds_writes_until
    }

    /// Why a snapshot that is only for replicas can't go on waiting for them, if that is so.
    pub fn reason_to_give_up(&self, now: Instant) -> Option<&'static str> {
        self.spool.reason_to_give_up(now)
    }

    pub fn cancel(mut self, keyspace: &mut Keyspace) {
        self.control.cancel();
        self.spool.close();
        self.stop_walking(keyspace);
    }

    fn walk(&mut self, keyspace: &mut Keyspace, clock: &mut Clock) {
        while self.slices.is_some() && keyspace.pending_snapshot_bytes() >= SLICE_BYTES {
            self.send(keyspace.advance_snapshot(0));
        }
        if !self.has_work() {
            return;
        }
        clock.advance();
        let deadline = clock.now() + self.pace.share();
        loop {
            self.send(keyspace.advance_snapshot(SLICE_BYTES));
            clock.advance();
            if !self.has_work() || clock.now() >= deadline {
                return;
            }
        }
    }

    fn send(&mut self, slice: SnapshotSlice) {
        let Some(slices) = &self.slices else { return };
        let is_last = slice.is_last;
        let bytes = slice.batch.size_bytes();
        self.unencoded.add(&slice.batch);
        // A worker that has stopped listening has sent its reason as the outcome.
        let _ = slices.send(Parcel::new(slice, bytes));
        if is_last {
            self.slices = None;
        }
    }

    fn stop_walking(&mut self, keyspace: &mut Keyspace) {
        if self.slices.take().is_some() {
            keyspace.abandon_snapshot();
        }
    }
}
