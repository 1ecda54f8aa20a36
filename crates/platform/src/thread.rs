//! Threads.

use std::fmt::Debug;
use std::io;
use std::time::{Duration, Instant};

use crate::current;

pub type Work = Box<dyn FnOnce() + Send>;

/// Dropping it leaves the thread running.
pub trait Thread: Debug + Send {
    fn is_finished(&self) -> bool;
}

/// A platform that runs one thread at a time, and picks the next whenever that one waits. A thread
/// must then never block in the kernel, so [`crate::sync`] and [`crate::channel`] wait here.
///
/// These are a futex's two calls, without its race: no other thread runs between a check and a wait.
pub trait Scheduler {
    /// Returns after a [`Scheduler::notify`] for the key, or at the deadline.
    fn wait(&self, key: usize, deadline: Option<Instant>);
    /// Wakes every thread that waits for the key. The caller runs on.
    fn notify(&self, key: usize);
}

/// Starts a thread on the calling thread's platform.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<Box<dyn Thread>> {
    let platform = current();
    let entered = move || {
        crate::enter(platform);
        work();
    };
    platform.spawn(name, Box::new(entered))
}

pub fn sleep(duration: Duration) {
    current().sleep(duration);
}
