//! The file in which writes wait for replicas that are in a long full sync.

use std::io;

use event_loop::{Parcel, Waker, Worker};
use replication::ConnectionId;
use session::Clients;

use super::ReplicationDriver;
use super::replicas::{self, STEP_BYTES};
use crate::disk::{Budget, ScratchFile};
use crate::process::Process;

pub(super) struct Overflow {
    /// It owns the file, which has no name, and so goes when the worker does.
    worker: Option<Worker<Job, io::Result<Done>>>,
    /// Present while there is a file.
    budget: Option<Budget>,
    waker: Waker,
}

enum Job {
    Write { position: u64, data: Parcel<Vec<u8>> },
    Read { replica: ConnectionId, position: u64, len: u64 },
}

enum Done {
    Written(u64),
    Read(ConnectionId, Parcel<Vec<u8>>),
}

/// Bounds the memory of a read. Even a slow one ends before the fastest writers have made as much.
const MAX_READ_BYTES: u64 = 16 << 20;

impl Overflow {
    pub fn new(waker: Waker) -> Self {
        Self { worker: None, budget: None, waker }
    }

    pub fn delete(&mut self) {
        self.worker = None;
        self.budget = None;
    }
}

pub(super) fn write(
    replication: &mut ReplicationDriver,
    process: &Process,
    position: u64,
    data: Vec<u8>,
) {
    let overflow = &mut replication.overflow;
    if overflow.worker.is_none() {
        let budget = process.disk.budget();
        overflow.budget = Some(budget.clone());
        let mut file = None;
        match Worker::spawn("overflow", overflow.waker.clone(), move |job| {
            run(&mut file, &budget, job)
        }) {
            Ok(worker) => overflow.worker = Some(worker),
            Err(error) => {
                return replication.machine.handle_overflow_failed(&error.to_string());
            }
        }
    }
    let capacity = data.capacity();
    let data = Parcel::new(data, capacity);
    overflow.worker.as_mut().expect("it has just been started").send(Job::Write { position, data });
}

/// Asks for the next of the `len` bytes at `position`.
pub(super) fn read(
    replication: &mut ReplicationDriver,
    replica: ConnectionId,
    position: u64,
    len: u64,
) {
    if let (Some(worker), Some(feed)) =
        (&mut replication.overflow.worker, replication.feeds.get_mut(&replica))
    {
        // One read is under way at a time, so each must outdo the writes since the last.
        let offset = replication.machine.offset();
        let new_bytes = feed.overflow_read_at.replace(offset).map_or(0, |at| offset.since(at));
        let len = len.min(new_bytes.saturating_mul(2).clamp(STEP_BYTES as u64, MAX_READ_BYTES));
        worker.send(Job::Read { replica, position, len });
        feed.awaits_overflow = true;
    }
}

pub(super) fn poll(replication: &mut ReplicationDriver, clients: &mut Clients) {
    while let Some(done) = replication.overflow.worker.as_mut().and_then(Worker::poll) {
        let machine = &mut replication.machine;
        match done {
            Err(error) => machine.handle_overflow_failed(&error.to_string()),
            Ok(Done::Written(len)) => machine.handle_overflow_written(len),
            Ok(Done::Read(replica, data)) => {
                let Some(feed) = replication.feeds.get_mut(&replica) else { continue };
                feed.awaits_overflow = false;
                machine.handle_sent(replica, data.len() as u64);
                replicas::send(replication, clients, replica, &data);
            }
        }
    }
    if replication.overflow.budget.as_ref().is_some_and(Budget::is_short) {
        replication.machine.handle_overflow_failed("the AOF and the next snapshot need the room");
    }
}

fn run(file: &mut Option<ScratchFile>, budget: &Budget, job: Job) -> io::Result<Done> {
    let file = match file {
        Some(file) => file,
        None => file.insert(budget.create_scratch("overflow")?),
    };
    match job {
        Job::Write { position, data } => {
            file.write_all_at(&data, position).map(|()| Done::Written(data.len() as u64))
        }
        Job::Read { replica, position, len } => {
            let mut data = Parcel::make(|| vec![0; len as usize]);
            file.read_exact_at(&mut data, position).map(|()| Done::Read(replica, data))
        }
    }
}
