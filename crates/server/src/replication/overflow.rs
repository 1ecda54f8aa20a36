//! The file in which writes wait for replicas that are in a long full sync.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use event_loop::{Waker, Worker};
use replication::ConnectionId;

use super::replicas;
use crate::server::Server;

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

pub(super) fn write(server: &mut Server, position: u64, data: Vec<u8>) {
    let overflow = &mut server.replication.overflow;
    if overflow.worker.is_none() {
        let path = server.config.dir.join(format!("temp-overflow-{}", crate::server::random_id()));
        let mut file = None;
        match Worker::spawn("overflow", overflow.waker.clone(), move |job| {
            run(&mut file, &path, job)
        }) {
            Ok(worker) => overflow.worker = Some(worker),
            Err(error) => {
                return server.replication.machine.handle_overflow_failed(&error.to_string());
            }
        }
    }
    overflow.worker.as_mut().expect("it has just been started").send(Job::Write { position, data });
}

pub(super) fn read(server: &mut Server, replica: ConnectionId, position: u64, len: u64) {
    let replication = &mut server.replication;
    if let (Some(worker), Some(feed)) =
        (&mut replication.overflow.worker, replication.feeds.get_mut(&replica))
    {
        worker.send(Job::Read { replica, position, len });
        feed.awaits_overflow = true;
    }
}

pub(super) fn poll(server: &mut Server) {
    while let Some(done) = server.replication.overflow.worker.as_mut().and_then(Worker::poll) {
        let machine = &mut server.replication.machine;
        match done {
            Err(error) => machine.handle_overflow_failed(&error.to_string()),
            Ok(Done::Written(len)) => machine.handle_overflow_written(len),
            Ok(Done::Read(replica, data)) => {
                let Some(feed) = server.replication.feeds.get_mut(&replica) else { continue };
                feed.awaits_overflow = false;
                machine.handle_sent(replica, data.len() as u64);
                replicas::send(server, replica, &data);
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
