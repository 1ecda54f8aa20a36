//! What `durability quorum` needs of the server: its file, and the replies that wait for a commit.

use std::path::PathBuf;
use std::{fs, io};

use commands::{Error, Flags, Result};
use config::{Config, Durability};
use event_loop::{Waker, Worker};
use log::warn;
use replication::{Mark, Memory, Position};

use super::{Ctx, Replication};
use crate::clock::Clock;
use crate::service;

/// Writes the file, on a thread that starts at first use.
#[derive(Default)]
pub(super) struct Keeper {
    worker: Option<Worker<Memory, std::result::Result<(), String>>>,
}

impl Replication {
    /// Refuses a request that shows or changes the data, while nothing could confirm its reply.
    #[inline]
    pub fn admit_data(&self, flags: Flags, shows_data: impl FnOnce() -> bool) -> Result {
        match self.machine.unavailability() {
            Some(cause) if shows_data() => {
                let may_write = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
                let code =
                    if may_write && !self.is_replica() { "NOREPLICAS" } else { "MASTERDOWN" };
                Err(Error::from(format!("{code} {cause}")))
            }
            _ => Ok(()),
        }
    }

    /// Has the next run know that the data, if it was saved, is all that this one acknowledged.
    pub fn seal(&mut self) {
        if let Some(worker) = &mut self.keeper.worker {
            self.machine.sealed_memory().into_iter().for_each(|memory| worker.send(memory));
            while let Some(outcome) = worker.wait() {
                outcome.unwrap_or_else(|cause| warn!("{cause}"));
            }
        }
    }
}

pub(super) fn start(ctx: &mut Ctx<'_>, saved: Option<Position>, noted: Option<&str>) {
    let path = path(&ctx.process.config);
    if ctx.process.config.durability == Durability::Async {
        // Without the mode, the data moves on and the file would vouch for what it does not know.
        if path.exists()
            && let Err(error) = persistence::file::remove_if_present(&path)
                .and_then(|()| persistence::file::sync_folder_of(&path))
        {
            service::fail(&ctx.process.config, &format!("Can't leave the quorum: {error}"));
        }
        return;
    }
    match read(&path).and_then(|memory| {
        Ok((memory, spawn(path.clone(), ctx.process.event_loop.handle().waker())?))
    }) {
        Ok((memory, worker)) => {
            ctx.replication.keeper.worker = Some(worker);
            ctx.replication.machine.require_quorum(memory, saved, noted.and_then(Mark::parse));
        }
        Err(error) => service::fail(
            &ctx.process.config,
            &format!("Can't read {path:?}: {error}. Delete it to join the group as a new server."),
        ),
    }
}

pub(super) fn save(replication: &mut Replication, memory: Memory) {
    replication.keeper.worker.as_mut().expect("the quorum has started").send(memory);
}

pub(super) fn poll(replication: &mut Replication, clock: &Clock) {
    if let Some(outcome) = replication.keeper.worker.as_mut().and_then(Worker::poll) {
        replication.machine.handle_memory_saved(clock.now(), outcome);
    }
}

fn path(config: &Config) -> PathBuf {
    config.dir.join(format!("{}.quorum", config.dbfilename))
}

fn read(path: &PathBuf) -> io::Result<Option<Memory>> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        text => Memory::parse(&text?).map(Some).ok_or_else(|| io::Error::other("it is damaged")),
    }
}

fn spawn(
    path: PathBuf,
    waker: Waker,
) -> io::Result<Worker<Memory, std::result::Result<(), String>>> {
    Worker::spawn("quorum", waker, move |memory: Memory| {
        config::write_atomically(&path, memory.to_string().as_bytes())
            .map_err(|error| format!("Can't write {path:?}: {error}"))
    })
}
