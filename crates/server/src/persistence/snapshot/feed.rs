//! The two threads of a snapshot: one encodes its slices, and the other writes the bytes.

use std::cell::Cell;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use event_loop::{Parcel, Waker, spawn_transient};
use keyspace::{Batch, SnapshotSlice};
use platform::channel::Receiver;

use super::encoding::{Encoding, Records, Writer};
use super::pace::Sample;
use super::spool::{Spill, Spool};
use crate::persistence::job_queue::Control;
use crate::transfer::cancelled;

/// The writer's end of a snapshot. It can be written once.
pub struct Feed {
    pub control: Arc<Control>,
    encoder: Cell<Option<Encoder>>,
    spool: Arc<Spool>,
    waker: Waker,
}

/// The slices that the encoder has not finished with.
#[derive(Default)]
pub(super) struct Unencoded {
    bytes: AtomicUsize,
    large_shared_bytes: AtomicUsize,
    finished_slices: AtomicUsize,
    /// Those with a guessed size, which the encoder has yet to correct.
    guessed_slices: AtomicUsize,
}

struct Encoder {
    control: Arc<Control>,
    slices: Receiver<Parcel<SnapshotSlice>>,
    unencoded: Arc<Unencoded>,
    spool: Arc<Spool>,
    waker: Waker,
}

struct SpoolSink<'a> {
    spool: &'a Spool,
    spill: Spill,
    /// The keys that have been encoded since the last piece.
    keys: &'a Cell<u64>,
}

/// The RDB writer's own pieces are smaller. A command that holds a large value is cut up.
const MAX_PIECE_BYTES: usize = 256 * 1024;

impl Feed {
    pub(super) fn new(
        control: Arc<Control>,
        slices: Receiver<Parcel<SnapshotSlice>>,
        unencoded: Arc<Unencoded>,
        spool: Arc<Spool>,
        waker: &Waker,
    ) -> Self {
        let encoder = Encoder {
            control: control.clone(),
            slices,
            unencoded,
            spool: spool.clone(),
            waker: waker.clone(),
        };
        Self { control, encoder: Cell::new(Some(encoder)), spool, waker: waker.clone() }
    }

    fn copy_to(&self, sink: &mut impl Write) -> io::Result<()> {
        while let Some(piece) = self.spool.pop()? {
            for _ in 0..piece.keys {
                self.control.count_key()?;
            }
            sink.write_all(&piece.bytes)?;
            self.waker.wake();
        }
        Ok(())
    }
}

impl Records for Feed {
    fn write_as<W: Write>(&self, encoding: &Encoding, mut sink: W) -> io::Result<W> {
        let encoder = self.encoder.take().expect("a snapshot is written once");
        let encoding = encoding.clone();
        spawn_transient("encoder", move || encoder.spool.finish(encoder.run(&encoding)))?;
        let copied = self.copy_to(&mut sink);
        self.spool.close();
        self.spool.discard_if_closed();
        copied.map(|()| sink)
    }

    fn check_wanted(&self) -> io::Result<()> {
        self.control.check()
    }
}

impl Unencoded {
    pub fn add(&self, batch: &Batch) {
        self.bytes.fetch_add(batch.size_bytes(), Relaxed);
        self.large_shared_bytes.fetch_add(batch.large_shared_bytes(), Relaxed);
        self.guessed_slices.fetch_add(batch.is_size_guessed().into(), Relaxed);
    }

    pub fn is_size_guessed(&self) -> bool {
        self.guessed_slices.load(Acquire) > 0
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn sample(&self) -> Sample {
        Sample {
            bytes: self.bytes(),
            large_shared_bytes: self.large_shared_bytes.load(Relaxed),
            finished_slices: self.finished_slices.load(Relaxed),
        }
    }

    fn remove(&self, batch: &Batch) {
        self.bytes.fetch_sub(batch.size_bytes(), Relaxed);
        self.large_shared_bytes.fetch_sub(batch.large_shared_bytes(), Relaxed);
        self.finished_slices.fetch_add(1, Relaxed);
    }
}

impl Encoder {
    fn run(&self, encoding: &Encoding) -> io::Result<()> {
        let keys = Cell::new(0);
        let sink = SpoolSink { spool: &self.spool, spill: Spill::default(), keys: &keys };
        let mut writer = Writer::new(encoding, sink)?;
        for mut slice in self.slices.iter() {
            if slice.batch.is_size_guessed() {
                let overlooked_bytes = slice.batch.overlooked_bytes();
                slice.add_to_estimate(overlooked_bytes);
                self.unencoded.guessed_slices.fetch_sub(1, Release);
            }
            for record in slice.batch.records() {
                self.control.check()?;
                writer.record(record)?;
                keys.set(keys.get() + 1);
            }
            let is_last = slice.is_last;
            self.unencoded.remove(&slice.batch);
            drop(slice);
            self.waker.wake();
            if is_last {
                // An empty piece carries the count of the last keys.
                return writer.finish()?.write(&[]).map(drop);
            }
        }
        Err(cancelled())
    }
}

impl Write for SpoolSink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(MAX_PIECE_BYTES)];
        self.spool.push(&mut self.spill, self.keys.take(), piece)?;
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
