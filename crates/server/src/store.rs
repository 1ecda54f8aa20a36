//! The data, with what commands need to work on it.

use std::io;

use commands::{Caller, Ctx, Db, EffectLog, Effects, Settings, Tally, View};
use event_loop::{Parcel, Waker, Worker};
use fastrand::Rng;
use keyspace::{Garbage, Key, Keyspace, UnixMs};
use resp_codec::ReplyBuf;

pub(crate) struct Store {
    pub keyspace: Keyspace,
    pub effects: EffectLog,
    pub settings: Settings,

    rng: Rng,
    now: UnixMs,
    changes: u64,
    freer: Worker<Job, Freed>,
    /// How many of its jobs have a size that is a guess.
    guessed_jobs: usize,
    keys_to_free: usize,
    keys_freed: usize,
}

enum Job {
    Free(Parcel<Garbage>),
    ReleaseSlabs { bytes: usize },
}

#[derive(Default)]
struct Freed {
    keys: usize,
    was_size_guessed: bool,
}

/// With this many jobs waiting, the freeing thread is not keeping up.
const MAX_FREEING_JOBS: usize = 8;
/// The loop then frees what takes it a few milliseconds at most. Writers needed longer to make it.
const MAX_INLINE_GARBAGE_BYTES: usize = 4 << 20;

impl Store {
    pub fn new(databases: usize, waker: Waker) -> io::Result<Self> {
        Ok(Self {
            keyspace: Keyspace::new(databases),
            effects: EffectLog::default(),
            settings: Settings::default(),

            rng: Rng::new(),
            now: UnixMs::default(),
            changes: 0,
            freer: Worker::spawn("freer", waker, Job::run)?,
            guessed_jobs: 0,
            keys_to_free: 0,
            keys_freed: 0,
        })
    }

    /// The time that the current unit sees, so that no key expires halfway through it.
    #[inline]
    pub fn now(&self) -> UnixMs {
        self.now
    }

    #[inline]
    pub fn freeze_time(&mut self, now: UnixMs) {
        self.now = now;
    }

    #[inline]
    pub fn context<'a>(
        &'a mut self,
        db: usize,
        view: View,
        hashed: Option<Key<'a>>,
        caller: Caller,
        reply: &'a mut ReplyBuf,
    ) -> Ctx<'a> {
        let effects = self.effects.in_db(db);
        let db = Db::new(&mut self.keyspace, db, effects, view, hashed);
        Ctx {
            db,
            reply,
            effects,
            settings: &self.settings,
            rng: &mut self.rng,
            caller,
            block: None,
            outlet: None,
        }
    }

    pub fn db(&mut self, db: usize, view: View) -> (Db<'_>, Effects<'_>) {
        let effects = self.effects.in_db(db);
        (Db::new(&mut self.keyspace, db, effects, view, None), effects)
    }

    /// Ends one command.
    #[inline]
    pub fn take_tally(&mut self) -> Tally {
        let tally = self.effects.take_tally();
        self.changes += tally.changes;
        tally
    }

    /// How many changes there have been since the process started.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// Hands what is too large to free here to another thread.
    pub fn free_garbage(&mut self) {
        while let Some(freed) = self.freer.poll() {
            self.keys_to_free -= freed.keys;
            self.keys_freed += freed.keys;
            self.guessed_jobs -= usize::from(freed.was_size_guessed);
        }
        let Some(garbage) = self.keyspace.take_garbage() else { return };
        let bytes = garbage.bytes();
        if self.freer.in_flight() >= MAX_FREEING_JOBS && bytes <= MAX_INLINE_GARBAGE_BYTES {
            self.keys_freed += garbage.len();
            return;
        }
        self.keys_to_free += garbage.len();
        self.guessed_jobs += usize::from(garbage.is_size_guessed());
        self.freer.send(Job::Free(Parcel::new(garbage, bytes)));
    }

    /// Has the other thread give empty slabs back to the system, unless it is behind.
    pub fn release_slabs(&mut self, bytes: usize) {
        if bytes > 0 && self.freer.in_flight() < MAX_FREEING_JOBS / 2 {
            self.freer.send(Job::ReleaseSlabs { bytes });
        }
    }

    /// Whether more may have left the data than is counted as in transit.
    #[inline]
    pub fn is_transit_guessed(&self) -> bool {
        self.guessed_jobs > 0 || self.keyspace.is_transit_guessed()
    }

    /// How many keys wait for the freeing thread.
    pub fn keys_to_free(&self) -> usize {
        self.keys_to_free
    }

    pub fn keys_freed(&self) -> usize {
        self.keys_freed
    }

    pub fn reset_statistics(&mut self) {
        self.effects.reset_statistics();
        self.keys_freed = 0;
    }
}

impl Job {
    fn run(self) -> Freed {
        match self {
            Self::Free(garbage) => {
                Freed { keys: garbage.len(), was_size_guessed: garbage.is_size_guessed() }
            }
            Self::ReleaseSlabs { bytes } => {
                keyspace::heap::release_spare(bytes);
                Freed::default()
            }
        }
    }
}
