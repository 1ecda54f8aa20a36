//! The file in which writes wait for replicas that are in a long full sync.

use std::io;

use event_loop::{Waker, Worker};
use replication::ConnectionId;

use super::{Replication, replicas};
use crate::disk::{Budget, ScratchFile};
use crate::front::client::Clients;
use crate::process::Process;

pub(super) struct Overflow {
    /// It owns the file, which has no name, and so goes when the worker does.
    worker: Option<Worker<Job, io::Result<Done>>>,
    /// Present while there is a file.
    budget: Option<Budget>,
    waker: Waker,
}

enum Job {
    Write { position: u64, data: Vec<u8> },
    Read { replica: ConnectionId, position: u64, len: u64 },
}

enum Done {
    Written(u64),
    Read(ConnectionId, Vec<u8>),
}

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
    replication: &mut Replication,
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
    overflow.worker.as_mut().expect("it has just been started").send(Job::Write { position, data });
}

pub(super) fn read(replication: &mut Replication, replica: ConnectionId, position: u64, len: u64) {
    if let (Some(worker), Some(feed)) =
        (&mut replication.overflow.worker, replication.feeds.get_mut(&replica))
    {
        worker.send(Job::Read { replica, position, len });
        feed.awaits_overflow = true;
    }
}

pub(super) fn poll(replication: &mut Replication, clients: &mut Clients) {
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
            let mut data = vec![0; len as usize];
            file.read_exact_at(&mut data, position).map(|()| Done::Read(replica, data))
        }
    }
}
