//! Threads that do what the loop must not wait for.

use std::io;

use platform::channel::{Receiver, Sender, unbounded};

use crate::{Ledger, Waker, spawn};

/// A thread that does jobs in order, and wakes the loop with each outcome.
///
/// Sending never blocks, so it is the owner who bounds the queue, by [`Worker::in_flight`]. Once
/// this is dropped, the thread ends after the jobs that it already has.
#[derive(Debug)]
pub struct Worker<Job, Outcome> {
    jobs: Sender<Job>,
    outcomes: Receiver<Outcome>,
    in_flight: usize,
}

impl<Job: Send + 'static, Outcome: Send + 'static> Worker<Job, Outcome> {
    pub fn spawn(
        name: &str,
        waker: Waker,
        mut work: impl FnMut(Job) -> Outcome + Send + 'static,
    ) -> io::Result<Self> {
        let (jobs, queue) = unbounded();
        let (finished, outcomes) = unbounded();
        spawn(name, move || {
            for job in queue.iter() {
                let outcome = work(job);
                Ledger::settle();
                if finished.send(outcome).is_ok() {
                    waker.wake();
                }
            }
        })?;
        Ok(Self { jobs, outcomes, in_flight: 0 })
    }

    pub fn send(&mut self, job: Job) {
        self.jobs.send(job).expect("a worker outlives its handle");
        self.in_flight += 1;
    }

    /// The next outcome, if one is ready.
    #[inline]
    pub fn poll(&mut self) -> Option<Outcome> {
        if self.in_flight == 0 {
            return None;
        }
        self.outcomes.try_recv().ok().inspect(|_| self.in_flight -= 1)
    }

    /// Blocks for the next outcome, unless no job is in flight. It is for start-up and shutdown.
    pub fn wait(&mut self) -> Option<Outcome> {
        self.in_flight = self.in_flight.checked_sub(1)?;
        Some(self.outcomes.recv().expect("a worker outlives its handle"))
    }

    /// How many jobs have been sent whose outcomes have not been taken.
    pub fn in_flight(&self) -> usize {
        self.in_flight
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::EventLoop;

    #[test]
    fn outcomes_come_in_the_order_of_their_jobs() {
        let waker = EventLoop::new().unwrap().handle().waker();
        let mut worker = Worker::spawn("double", waker, |number: u32| number * 2).unwrap();
        (1..=3).for_each(|number| worker.send(number));
        assert_eq!(worker.in_flight(), 3);
        assert_eq!(std::iter::from_fn(|| worker.wait()).collect::<Vec<_>>(), [2, 4, 6]);
        assert_eq!(worker.poll(), None);
    }
}
