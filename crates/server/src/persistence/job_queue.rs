//! Long jobs on files, run one after another off the loop.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::time::Duration;

use event_loop::{Ledger, spawn_transient};
use platform::channel::Receiver;
use platform::thread;

use crate::transfer::cancelled;

/// Each job starts once the one before it has ended. So a cancelled job, which may take a moment to
/// notice, can never delete or replace a file of the job that follows it.
#[derive(Default)]
pub struct JobQueue {
    /// Disconnects when the last job has ended.
    last_end: Option<Receiver<()>>,
}

/// What the loop and a job tell each other while it runs.
#[derive(Debug, Default)]
pub struct Control {
    cancelled: AtomicBool,
    /// `rdb-key-save-delay` or `key-load-delay`.
    key_delay_us: AtomicI64,
    keys: AtomicU64,
    pub read_bytes: AtomicU64,
    /// Zero if it is not known.
    pub total_bytes: AtomicU64,
}

/// Often enough for `INFO` to follow a load, and too rarely to slow it.
const KEYS_PER_SETTLEMENT: u64 = 256;

impl JobQueue {
    /// The memory that a job works with is in transit until it ends.
    pub fn run(&mut self, name: &str, job: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let (end_sender, end) = platform::channel::bounded(1);
        let previous_end = self.last_end.clone();
        spawn_transient(name, move || {
            if let Some(previous_end) = previous_end {
                let _disconnected = previous_end.recv();
            }
            job();
            drop(end_sender);
        })?;
        self.last_end = Some(end);
        Ok(())
    }

    /// Gives cancelled jobs the time to delete their files before the process exits.
    pub fn wait_until_idle(&self, patience: Duration) {
        if let Some(end) = &self.last_end {
            let _disconnected_or_late = end.recv_timeout(patience);
        }
    }
}

impl Control {
    pub fn new(key_delay_us: i64) -> Arc<Self> {
        Arc::new(Self { key_delay_us: key_delay_us.into(), ..Self::default() })
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    pub fn set_key_delay(&self, delay_us: i64) {
        self.key_delay_us.store(delay_us, Relaxed);
    }

    pub fn keys(&self) -> u64 {
        self.keys.load(Relaxed)
    }

    pub fn check(&self) -> io::Result<()> {
        if self.cancelled.load(Relaxed) { Err(cancelled()) } else { Ok(()) }
    }

    /// For the job's own thread, after each key.
    #[inline]
    pub fn count_key(&self) -> io::Result<()> {
        let keys = self.keys() + 1;
        self.keys.store(keys, Relaxed);
        if keys.is_multiple_of(KEYS_PER_SETTLEMENT) {
            Ledger::settle();
        }
        if self.key_delay_us.load(Relaxed) != 0 {
            self.delay(keys);
        }
        self.check()
    }

    /// Treats each command of an AOF as a key, if there is a delay to take.
    pub fn count_commands(&self, batch: &persistence::aof::Batch) -> io::Result<()> {
        let mut position = 0;
        let mut args = Vec::new();
        while self.key_delay_us.load(Relaxed) != 0
            && batch.next_command(&mut position, &mut args).is_some()
        {
            self.count_key()?;
        }
        self.check()
    }

    /// A negative delay of `n` stands for a microsecond every `n` keys. A long one is taken in
    /// steps, so that a change to the setting or a cancellation applies at once.
    #[cold]
    fn delay(&self, keys: u64) {
        const STEP_US: i64 = 5000;

        let mut slept_us = 0;
        while self.check().is_ok() {
            let due_us = match self.key_delay_us.load(Relaxed) {
                period @ ..0 => i64::from(keys.is_multiple_of(period.unsigned_abs())),
                delay_us => delay_us,
            };
            if slept_us >= due_us {
                return;
            }
            let step_us = STEP_US.min(due_us - slept_us);
            thread::sleep(Duration::from_micros(step_us as u64));
            slept_us += step_us;
        }
    }
}
