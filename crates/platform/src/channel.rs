//! `crossbeam_channel`, with waits that a [`crate::thread::Scheduler`] can see.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::TrySendError;
pub use crossbeam_channel::{RecvError, RecvTimeoutError, SendError, TryRecvError};

use crate::{current, time};

#[derive(Debug)]
pub struct Sender<T> {
    inner: crossbeam_channel::Sender<T>,
    /// It is dropped second, so whoever it wakes finds that this end has gone.
    changes: Changes,
}

#[derive(Debug)]
pub struct Receiver<T> {
    inner: crossbeam_channel::Receiver<T>,
    changes: Changes,
}

/// What both ends wait for under a scheduler: the key is this allocation's address.
#[derive(Debug, Clone)]
struct Changes(Option<Arc<u8>>);

pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    wrap(crossbeam_channel::unbounded())
}

/// The capacity is at least 1, since two threads that take turns can never meet.
pub fn bounded<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    assert!(capacity > 0, "a channel has room for a message");
    wrap(crossbeam_channel::bounded(capacity))
}

fn wrap<T>(
    (sender, receiver): (crossbeam_channel::Sender<T>, crossbeam_channel::Receiver<T>),
) -> (Sender<T>, Receiver<T>) {
    let changes = Changes(current().scheduler().map(|_| Arc::new(0)));
    (Sender { inner: sender, changes: changes.clone() }, Receiver { inner: receiver, changes })
}

impl<T> Sender<T> {
    pub fn send(&self, mut message: T) -> Result<(), SendError<T>> {
        if !self.changes.is_scheduled() {
            return self.inner.send(message);
        }
        loop {
            match self.inner.try_send(message) {
                Ok(()) => break,
                Err(TrySendError::Disconnected(message)) => return Err(SendError(message)),
                Err(TrySendError::Full(unsent)) => message = unsent,
            }
            self.changes.wait(None);
        }
        self.changes.notify();
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.inner.len()
    }

    pub fn is_empty(&self) -> bool {
        self.inner.is_empty()
    }
}

impl<T> Receiver<T> {
    #[inline]
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        self.inner.try_recv().inspect(|_| self.changes.notify())
    }

    pub fn recv(&self) -> Result<T, RecvError> {
        match self.changes.is_scheduled() {
            true => self.recv_scheduled(None).or(Err(RecvError)),
            false => self.inner.recv(),
        }
    }

    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, RecvTimeoutError> {
        match self.changes.is_scheduled() {
            true => self.recv_scheduled(Some(time::now() + timeout)),
            false => self.inner.recv_timeout(timeout),
        }
    }

    /// Every message, until the last sender has gone.
    pub fn iter(&self) -> impl Iterator<Item = T> {
        std::iter::from_fn(|| self.recv().ok())
    }

    /// The messages that are waiting.
    pub fn try_iter(&self) -> impl Iterator<Item = T> {
        std::iter::from_fn(|| self.try_recv().ok())
    }

    pub fn len(&self) -> usize {
        self.inner.len()
    }

    pub fn is_empty(&self) -> bool {
        self.inner.is_empty()
    }

    fn recv_scheduled(&self, deadline: Option<Instant>) -> Result<T, RecvTimeoutError> {
        loop {
            match self.try_recv() {
                Ok(message) => return Ok(message),
                Err(TryRecvError::Disconnected) => return Err(RecvTimeoutError::Disconnected),
                Err(TryRecvError::Empty) if deadline.is_some_and(|at| time::now() >= at) => {
                    return Err(RecvTimeoutError::Timeout);
                }
                Err(TryRecvError::Empty) => self.changes.wait(deadline),
            }
        }
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone(), changes: self.changes.clone() }
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone(), changes: self.changes.clone() }
    }
}

impl Changes {
    fn is_scheduled(&self) -> bool {
        self.0.is_some()
    }

    fn wait(&self, deadline: Option<Instant>) {
        if let (Some(key), Some(scheduler)) = (&self.0, current().scheduler()) {
            scheduler.wait(Arc::as_ptr(key).addr(), deadline);
        }
    }

    #[inline]
    fn notify(&self) {
        if let Some(key) = &self.0
            && let Some(scheduler) = current().scheduler()
        {
            scheduler.notify(Arc::as_ptr(key).addr());
        }
    }
}

impl Drop for Changes {
    fn drop(&mut self) {
        self.notify();
    }
}
