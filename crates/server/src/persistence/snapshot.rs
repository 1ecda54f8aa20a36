//! One snapshot on its way from the keyspace to a file or to replicas.
//!
//! The loop walks the keyspace a slice at a time, and a worker encodes, compresses, sums and writes
//! the slices. When the worker falls behind, the walk pauses. Only the old values of keys that
//! change meanwhile pile up, each at most once.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender};
use event_loop::{Parcel, Waker};
use keyspace::{Keyspace, Record, SnapshotSlice};
use persistence::aof::CommandWriter;
use persistence::dump::Format;
use persistence::rdb::{self, Header, WriteOptions};

use super::lane::{Control, Lane, cancelled};

/// The loop's end of a snapshot.
pub struct Snapshot {
    pub control: Arc<Control>,
    pub total_keys: usize,
    /// Absent once the last slice has gone.
    slices: Option<Sender<Parcel<SnapshotSlice>>>,
    queued_bytes: Arc<AtomicUsize>,
    outcome: Receiver<Outcome>,
}

/// The finished RDB file, if one was written.
pub type Outcome = io::Result<Option<File>>;

/// The worker's end.
pub struct Feed {
    pub control: Arc<Control>,
    slices: Receiver<Parcel<SnapshotSlice>>,
    queued_bytes: Arc<AtomicUsize>,
    waker: Waker,
}

/// How a snapshot is to be spelled.
#[derive(Clone, Debug)]
pub struct Encoding {
    pub options: WriteOptions,
    pub header: Header,
    pub layout: Layout,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    Rdb,
    Commands { with_timestamp: bool },
}

/// Where the records of a snapshot come from.
pub trait Records {
    fn for_each(&self, visit: impl FnMut(Record<'_>) -> io::Result<()>) -> io::Result<()>;

    /// Fails if the snapshot has been cancelled since its last record.
    fn check_wanted(&self) -> io::Result<()> {
        Ok(())
    }
}

/// A sink that hands its bytes to the loop, and waits while the loop does not take them.
pub struct ChunkSink {
    chunks: Sender<Bytes>,
    waker: Waker,
}

impl Snapshot {
    /// Fixes the point in time, and starts `work` on the lane.
    pub fn begin(
        keyspace: Option<&mut Keyspace>,
        lane: &mut Lane,
        control: Arc<Control>,
        waker: Waker,
        work: impl FnOnce(&Feed) -> Outcome + Send + 'static,
    ) -> io::Result<Self> {
        let (slice_sender, slices) = crossbeam_channel::unbounded();
        let (outcome_sender, outcome) = crossbeam_channel::bounded(1);
        let queued_bytes = Arc::<AtomicUsize>::default();
        let feed =
            Feed { control: control.clone(), slices, queued_bytes: queued_bytes.clone(), waker };
        lane.run("snapshot", move || {
            let _unless_cancelled = outcome_sender.send(work(&feed));
            feed.waker.wake();
        })?;
        let mut snapshot = Self { control, total_keys: 0, slices: None, queued_bytes, outcome };
        if let Some(keyspace) = keyspace {
            keyspace.begin_snapshot();
            snapshot.total_keys = keyspace.len();
            snapshot.slices = Some(slice_sender);
        } else {
            let nothing = SnapshotSlice { batch: keyspace::Batch::default(), is_last: true };
            let _unless_failed = slice_sender.send(Parcel::new(nothing, 0));
        }
        Ok(snapshot)
    }

    /// Whether the walk could go on at once. If not, the worker wakes the loop when it can.
    pub fn has_work(&self) -> bool {
        self.slices.is_some() && self.queued_bytes() < MAX_QUEUED_BYTES
    }

    /// The memory held by records that have not been written yet.
    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes.load(Relaxed)
    }

    /// Walks one slice. Once there is an outcome, the keyspace is free for another snapshot.
    pub fn advance(&mut self, keyspace: &mut Keyspace) -> Option<Outcome> {
        self.walk(keyspace);
        let outcome = self.outcome.try_recv().ok()?;
        self.stop_walking(keyspace);
        Some(outcome)
    }

    pub fn cancel(mut self, keyspace: &mut Keyspace) {
        self.control.cancel();
        self.stop_walking(keyspace);
    }

    fn walk(&mut self, keyspace: &mut Keyspace) {
        let Some(slices) = &self.slices else { return };
        let max_bytes = if self.has_work() { SLICE_BYTES } else { 0 };
        if max_bytes == 0 && keyspace.pending_snapshot_bytes() < SLICE_BYTES {
            return;
        }
        let slice = keyspace.advance_snapshot(max_bytes);
        let is_last = slice.is_last;
        let bytes = slice.batch.size_bytes();
        self.queued_bytes.fetch_add(bytes, Relaxed);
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

impl Records for Feed {
    fn check_wanted(&self) -> io::Result<()> {
        self.control.check()
    }
    fn for_each(&self, mut visit: impl FnMut(Record<'_>) -> io::Result<()>) -> io::Result<()> {
        for slice in &self.slices {
            let SnapshotSlice { batch, is_last } = &*slice;
            for record in batch.records() {
                visit(record)?;
                self.control.count_key()?;
            }
            if *is_last {
                return Ok(());
            }
            if self.queued_bytes.fetch_sub(batch.size_bytes(), Relaxed) >= MAX_QUEUED_BYTES {
                self.waker.wake();
            }
        }
        Err(cancelled())
    }
}

/// For a save that holds the keyspace still from start to end.
impl Records for Keyspace {
    fn for_each(&self, mut visit: impl FnMut(Record<'_>) -> io::Result<()>) -> io::Result<()> {
        for (db, database) in self.databases().iter().enumerate() {
            database.table().iter().try_for_each(|entry| visit(Record::of(db, entry)))?;
        }
        Ok(())
    }
}

impl Encoding {
    pub fn write<W: Write>(&self, records: &impl Records, sink: W) -> io::Result<W> {
        match self.layout {
            Layout::Rdb => {
                let mut writer = rdb::Writer::new(sink, self.options, &self.header);
                // A replica learns at once that its transfer has begun.
                writer.flush()?;
                records.for_each(|record| writer.record(record))?;
                writer.finish()
            }
            Layout::Commands { with_timestamp } => {
                let WriteOptions { version, compress, .. } = self.options;
                let format = Format { version, compress };
                let mut writer = CommandWriter::new(sink, format, &self.header, with_timestamp);
                records.for_each(|record| writer.record(record))?;
                writer.finish()
            }
        }
    }
}

impl ChunkSink {
    pub fn new(waker: Waker) -> (Self, Receiver<Bytes>) {
        let (chunks, receiver) = crossbeam_channel::bounded(MAX_QUEUED_CHUNKS);
        (Self { chunks, waker }, receiver)
    }
}

impl Write for ChunkSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = Bytes::from_owner(Parcel::make(|| bytes.to_vec()));
        self.chunks.send(chunk).map_err(|_| cancelled())?;
        self.waker.wake();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Some two thousand small keys, which the loop copies in a fraction of a millisecond.
const SLICE_BYTES: usize = 192 * 1024;
/// Keeps the worker busy through a loop turn of several milliseconds.
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// About two megabytes, for the same reason.
const MAX_QUEUED_CHUNKS: usize = 16;
