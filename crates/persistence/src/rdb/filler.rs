//! Putting a file's keys into tables.
//!
//! That waits for memory about as long as reading the keys takes, so for a large file it has a
//! thread of its own.

use std::ops::ControlFlow;
use std::{io, mem};

use keyspace::{Entry, Keyspace};
use platform::channel::{Receiver, Sender, bounded};

use super::{Cause, Error};

/// Starts a thread.
pub type Spawn = fn(Box<dyn FnOnce() + Send>) -> io::Result<()>;

pub(super) struct Filler {
    batch: Batch,
    place: Place,
    spawn: Option<Spawn>,
    key_count: usize,
}

enum Place {
    Here(Box<Tables>),
    /// The tables come back when there are no more batches, or at their first error.
    Elsewhere {
        batches: Sender<Batch>,
        tables: Receiver<Box<Tables>>,
    },
}

struct Tables {
    keyspace: Keyspace,
    forecasts: Vec<Forecast>,
    error: Option<Error>,
}

/// Keys of one database that have been read, each with its offset, and are added together.
#[derive(Default)]
struct Batch {
    db: usize,
    /// How many keys the file said that the database has, when the last of these was read.
    claimed_len: usize,
    entries: Vec<Entry>,
    offsets: Vec<u64>,
}

/// Sizes each table ahead of its keys, since growing it step by step takes half the time of a load.
/// The file's word is trusted only for a multiple of the keys that have really arrived.
#[derive(Clone, Copy, Default)]
struct Forecast {
    claimed_len: usize,
    sized_for: usize,
}

/// Each resizing moves every key, so with this step they add up to a fifteenth of the keys.
const FORECAST_STEP: usize = 16;
/// A smaller table is in the processor's cache, where growing is cheap.
const MIN_FORECAST_LEN: usize = 10_000;
/// A tenth of a millisecond's work, beside which waking a thread costs little.
const BATCH_LEN: usize = 1024;
/// Enough to read on while a table of a few hundred thousand keys is resized.
const MAX_WAITING_BATCHES: usize = 64;
/// Fewer keys load in some milliseconds.
const MIN_KEYS_FOR_A_THREAD: usize = 16 * BATCH_LEN;

impl Filler {
    pub fn new(keyspace: Keyspace, spawn: Option<Spawn>) -> Self {
        let forecasts = vec![Forecast::default(); keyspace.databases().len()];
        let place = Place::Here(Box::new(Tables { keyspace, forecasts, error: None }));
        Self { batch: Batch::default(), place, spawn, key_count: 0 }
    }

    /// Breaks once an earlier key has been refused: see [`Filler::finish`].
    #[inline]
    pub fn add(
        &mut self,
        db: usize,
        entry: Entry,
        offset: u64,
        claimed_len: usize,
    ) -> ControlFlow<()> {
        if db != self.batch.db || self.batch.entries.len() == BATCH_LEN {
            self.pass_on()?;
        }
        self.batch.db = db;
        self.batch.claimed_len = claimed_len;
        self.batch.entries.push(entry);
        self.batch.offsets.push(offset);
        ControlFlow::Continue(())
    }

    /// It must be called after an error too, so that the thread that read the keys frees them.
    pub fn finish(mut self) -> Result<Keyspace, Error> {
        let _the_tables_have_the_error = self.pass_on();
        let Tables { mut keyspace, forecasts, error } = *match self.place {
            Place::Here(tables) => tables,
            Place::Elsewhere { batches, tables } => {
                drop(batches);
                tables.recv().expect("the thread gives the tables back")
            }
        };
        if let Some(error) = error {
            return Err(error);
        }
        for (db, forecast) in forecasts.iter().enumerate() {
            let len = keyspace.databases()[db].len();
            if len < forecast.sized_for / 2 {
                keyspace.resize_for(db, len);
            }
        }
        Ok(keyspace)
    }

    fn pass_on(&mut self) -> ControlFlow<()> {
        let batch = mem::take(&mut self.batch);
        self.batch.entries.reserve(batch.entries.len());
        self.batch.offsets.reserve(batch.entries.len());
        self.key_count += batch.entries.len();
        if self.key_count >= MIN_KEYS_FOR_A_THREAD
            && let Some(spawn) = self.spawn.take()
        {
            self.move_out(spawn);
        }
        let is_taken = match &mut self.place {
            Place::Here(tables) => tables.add(batch),
            Place::Elsewhere { batches, .. } => batches.send(batch).is_ok(),
        };
        if is_taken { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }

    /// If no thread can be had, the work stays here.
    fn move_out(&mut self, spawn: Spawn) {
        let (batches, queue) = bounded(MAX_WAITING_BATCHES);
        let (lend, lent) = bounded::<Box<Tables>>(1);
        let (give_back, tables) = bounded(1);
        let work = move || {
            let Ok(mut tables) = lent.recv() else { return };
            while queue.recv().is_ok_and(|batch| tables.add(batch)) {}
            drop(queue);
            let _unless_the_reader_has_gone = give_back.send(tables);
        };
        if spawn(Box::new(work)).is_ok()
            && let Place::Here(own) =
                mem::replace(&mut self.place, Place::Elsewhere { batches, tables })
        {
            assert!(lend.send(own).is_ok(), "the thread waits for the tables");
        }
    }
}

impl Tables {
    /// Returns `false` from the first key that is there already.
    fn add(&mut self, Batch { db, claimed_len, entries, offsets }: Batch) -> bool {
        if self.error.is_none() && !entries.is_empty() {
            let outcome = self.keyspace.insert_batch(db, entries);
            self.error = outcome.err().map(|(index, entry)| Error {
                offset: offsets[index],
                key: Some(entry.key().to_vec()),
                cause: Cause::DuplicateKey,
            });
            self.forecasts[db].update(&mut self.keyspace, db, claimed_len);
        }
        self.error.is_none()
    }
}

impl Forecast {
    fn update(&mut self, keyspace: &mut Keyspace, db: usize, claimed_len: usize) {
        // The first batch of a database is the one that surely follows its own claim.
        if self.claimed_len == 0 {
            self.claimed_len = claimed_len;
        }
        let len = keyspace.databases()[db].len();
        if len < self.sized_for.max(MIN_FORECAST_LEN) || self.sized_for >= self.claimed_len {
            return;
        }
        self.sized_for = self.claimed_len;
        while self.sized_for / FORECAST_STEP > len {
            self.sized_for /= FORECAST_STEP;
        }
        keyspace.resize_for(db, self.sized_for.max(len));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const THREAD: Spawn = |work| std::thread::Builder::new().spawn(work).map(drop);
    const NO_THREAD: Spawn = |_| Err(io::ErrorKind::WouldBlock.into());
    const COUNT: u64 = 40_000;

    /// The keys are the numbers up to [`COUNT`], but for one that may repeat the first.
    fn fill(spawn: Option<Spawn>, repeated_at: Option<u64>) -> Result<Keyspace, Error> {
        let mut filler = Filler::new(Keyspace::new(2), spawn);
        for offset in 0..COUNT {
            let number = if repeated_at == Some(offset) { 0 } else { offset };
            let entry = Entry::with_string(&number.to_le_bytes(), b"", None);
            if filler.add(usize::from(number % 1000 == 999), entry, offset, 30_000).is_break() {
                break;
            }
        }
        filler.finish()
    }

    #[test]
    fn the_same_keys_arrive_and_the_same_repeat_is_named_with_a_thread_or_without() {
        for spawn in [None, Some(THREAD), Some(NO_THREAD)] {
            let keyspace = fill(spawn, None).unwrap();
            assert_eq!([0, 1].map(|db| keyspace.databases()[db].len()), [39_960, 40]);
            for offset in [1, 20_000, COUNT - 1] {
                let error = fill(spawn, Some(offset)).unwrap_err();
                assert!(matches!(error.cause, Cause::DuplicateKey));
                assert_eq!(error.offset, offset);
            }
        }
    }
}
