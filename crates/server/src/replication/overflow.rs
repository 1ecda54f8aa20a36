//! The file in which writes wait for replicas that are in a long full sync.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use event_loop::{Waker, Worker};
use replication::ConnectionId;

use super::{Replication, replicas};
use crate::front::client::Clients;
use config::Config;

pub(super) struct Overflow {
    /// It owns the file, which has no name, and so goes when the worker does.
    worker: Option<Worker<Job, io::Result<Done>>>,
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
        Self { worker: None, waker }
    }

    pub fn delete(&mut self) {
        self.worker = None;
    }
}

pub(super) fn write(replication: &mut Replication, config: &Config, position: u64, data: Vec<u8>) {
    let overflow = &mut replication.overflow;
    if overflow.worker.is_none() {
        let path = config.dir.join(format!("temp-overflow-{}", crate::process::random_id()));
        let mut file = None;
        match Worker::spawn("overflow", overflow.waker.clone(), move |job| {
            run(&mut file, &path, job)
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
}

fn run(file: &mut Option<File>, path: &Path, job: Job) -> io::Result<Done> {
    let file = match file {
        Some(file) => file,
        None => {
            let created = File::options().read(true).write(true).create_new(true).open(path)?;
            fs::remove_file(path)?;
            file.insert(created)
        }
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
