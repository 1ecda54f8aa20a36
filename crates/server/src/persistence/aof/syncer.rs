//! The thread that syncs the AOF while appends go on, and what both threads report to the loop.

use std::io;
use std::sync::Arc;

use event_loop::Waker;
use log::{info, warn};
use platform::channel::{Receiver, Sender};
use platform::fs::File;
use platform::sync::Mutex;

/// A place in the stream of appended bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AppendPoint {
    /// How many bytes the process has appended up to here, over all files.
    pub bytes: u64,
    pub repl_offset: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Status {
    pub written: AppendPoint,
    pub synced: AppendPoint,
    /// Lasts until the write has been retried with success.
    pub write_failure: Option<Arc<str>>,
    /// The kernel may drop what it failed to sync and then report success, so this lasts until a
    /// rewrite has replaced the increment of this generation.
    pub sync_failure: Option<(u64, Arc<str>)>,
    pub base_len: u64,
    pub total_len: u64,
}

pub struct Shared {
    status: Mutex<Status>,
    sync_turn: Mutex<()>,
    waker: Waker,
}

pub enum Request {
    Sync {
        /// With none open, the point only moves on.
        file: Option<Arc<File>>,
        generation: u64,
        point: AppendPoint,
    },
    /// Increments of earlier generations no longer matter.
    ReplacedBefore(u64),
}

pub fn spawn(shared: Arc<Shared>) -> io::Result<Sender<Request>> {
    let (sender, requests) = platform::channel::unbounded();
    event_loop::spawn("aof-sync", move || run(&requests, &shared))?;
    Ok(sender)
}

impl Shared {
    pub fn new(waker: Waker) -> Self {
        Self { status: Mutex::default(), sync_turn: Mutex::default(), waker }
    }

    /// The kernel reports a lost write to only one of the calls on an open file. So they take turns,
    /// and no success can be believed before an earlier failure is on record.
    pub fn sync(&self, file: &File, generation: u64) -> io::Result<()> {
        let _turn = self.sync_turn.lock();
        file.sync_data().inspect_err(|error| self.report_sync_failure(generation, error))
    }

    pub fn status(&self) -> Status {
        self.status.lock().clone()
    }

    pub fn report_written(&self, point: AppendPoint, len: usize) {
        self.update(|status| {
            status.written = point;
            status.total_len += len as u64;
            if status.write_failure.take().is_some() {
                info!("AOF write error looks solved, Regent can write again.");
            }
        });
    }

    pub fn report_given_up(&self) {
        self.update(|status| status.write_failure = None);
    }

    pub fn report_write_failure(&self, error: &io::Error) {
        self.update(|status| {
            if status.write_failure.replace(error.to_string().into()).is_none() {
                warn!(
                    "Error writing to the AOF file: {error}. Writes are refused until it succeeds."
                );
            }
        });
    }

    pub fn report_sync_failure(&self, generation: u64, error: &io::Error) {
        self.update(|status| {
            let failed_before = status.sync_failure.take().map(|(generation, _)| generation);
            if failed_before.is_none() {
                warn!(
                    "Can't fsync the AOF file: {error}. Writes are refused until it is rewritten."
                );
            }
            let generation = generation.max(failed_before.unwrap_or(0));
            status.sync_failure = Some((generation, error.to_string().into()));
        });
    }

    pub fn report_sizes(&self, base_len: u64, total_len: u64) {
        self.update(|status| (status.base_len, status.total_len) = (base_len, total_len));
    }

    fn update(&self, change: impl FnOnce(&mut Status)) {
        change(&mut self.status.lock());
        self.waker.wake();
    }
}

fn run(requests: &Receiver<Request>, shared: &Shared) {
    while let Ok(first) = requests.recv() {
        // The last sync asked for covers those before it: an increment is synced when it is left.
        let mut last_sync = None;
        for request in [first].into_iter().chain(requests.try_iter().take(requests.len())) {
            match request {
                Request::Sync { file, generation, point } => {
                    last_sync = Some((file, generation, point))
                }
                Request::ReplacedBefore(generation) => shared.update(|status| {
                    status.sync_failure.take_if(|(failed, _)| *failed < generation);
                }),
            }
        }
        let Some((file, generation, point)) = last_sync else { continue };
        if file.is_none_or(|file| shared.sync(&file, generation).is_ok()) {
            shared.update(|status| {
                if status.sync_failure.is_none() {
                    status.synced = point;
                }
            });
        }
    }
}
