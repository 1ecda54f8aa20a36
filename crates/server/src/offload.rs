//! Commands whose work would block the loop, such as rewriting a file.
//!
//! The work goes to a thread, and leaves a gap in the client's output for its reply. So it can be
//! part of a transaction, whose later commands run at once.

use std::io;

use commands::Result;
use event_loop::{Waker, Worker};
use resp_codec::ReplyBuf;
use session::{ClientId, Clients};

use crate::metrics::stats::Stats;

/// Jobs run one at a time, in order. A client has at most one request's worth in the queue.
pub(crate) struct Offload {
    worker: Worker<(Option<ClientId>, Job), (Option<ClientId>, Result)>,
}

type Job = Box<dyn FnOnce() -> Result + Send>;

impl Offload {
    pub fn new(waker: Waker) -> io::Result<Self> {
        let work = |(id, job): (Option<ClientId>, Job)| (id, job());
        Ok(Self { worker: Worker::spawn("offload", waker, work)? })
    }

    /// Blocks until every job is done, so that the process can exit.
    pub fn finish(&mut self) {
        while self.worker.wait().is_some() {}
    }

    /// Answers the running command with `OK` or the job's error, once the job is done.
    pub fn reply_after(
        &mut self,
        clients: &mut Clients,
        id: ClientId,
        job: impl FnOnce() -> Result + Send + 'static,
    ) {
        let client = &mut clients[id];
        let listener = (!client.is_silenced()).then(|| {
            client.output.open_gap();
            id
        });
        self.worker.send((listener, Box::new(job)));
    }

    /// Gives the clients the replies of the jobs that are done.
    pub fn poll(&mut self, clients: &mut Clients, stats: &mut Stats) {
        while let Some((listener, result)) = self.worker.poll() {
            let Some(id) = listener.filter(|&id| clients.get(id).is_some()) else { continue };
            let mut reply = ReplyBuf::default();
            match result {
                Ok(()) => reply.ok(),
                Err(error) => {
                    reply.error(error.as_bytes());
                    stats.count_error(error.code());
                }
            }
            clients[id].output.fill_gap(reply.as_bytes());
            clients.schedule_write(id);
        }
    }
}
