//! Locks that may be held across a call to the platform.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use crate::{current, time};

#[derive(Debug, Default)]
pub struct Mutex<T>(parking_lot::Mutex<T>);

pub struct MutexGuard<'a, T> {
    mutex: &'a Mutex<T>,
    /// Absent only while a [`Condvar`] waits.
    held: Option<parking_lot::MutexGuard<'a, T>>,
}

#[derive(Debug, Default)]
pub struct Condvar(parking_lot::Condvar);

/// A lock is rarely contended under a scheduler, so a thread polls for it, and unlocking costs
/// nothing. The interval doubles from the first of these to the second.
const POLL_INTERVALS: [Duration; 2] = [Duration::from_micros(50), Duration::from_millis(10)];

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value))
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        MutexGuard { mutex: self, held: Some(self.acquire()) }
    }

    #[inline]
    fn acquire(&self) -> parking_lot::MutexGuard<'_, T> {
        self.0.try_lock().unwrap_or_else(|| self.acquire_contended())
    }

    #[cold]
    fn acquire_contended(&self) -> parking_lot::MutexGuard<'_, T> {
        let platform = current();
        if platform.scheduler().is_none() {
            return self.0.lock();
        }
        let [mut interval, longest] = POLL_INTERVALS;
        loop {
            platform.sleep(interval);
            if let Some(held) = self.0.try_lock() {
                return held;
            }
            interval = longest.min(interval * 2);
        }
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.held.as_ref().expect("a guard holds its lock")
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.held.as_mut().expect("a guard holds its lock")
    }
}

impl Condvar {
    pub fn notify_all(&self) {
        match current().scheduler() {
            Some(scheduler) => scheduler.notify(self.key()),
            None => _ = self.0.notify_all(),
        }
    }

    /// Waits once, for a notification or the timeout.
    pub fn wait_for<T>(&self, guard: &mut MutexGuard<'_, T>, timeout: Duration) {
        self.wait(guard, Some(timeout));
    }

    pub fn wait_while<T>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        mut condition: impl FnMut(&mut T) -> bool,
    ) {
        while condition(guard) {
            self.wait(guard, None);
        }
    }

    pub fn wait_while_for<T>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        mut condition: impl FnMut(&mut T) -> bool,
        timeout: Duration,
    ) {
        let started = time::now();
        while condition(guard)
            && let Some(left) = timeout.checked_sub(time::since(started))
        {
            self.wait(guard, Some(left));
        }
    }

    fn wait<T>(&self, guard: &mut MutexGuard<'_, T>, timeout: Option<Duration>) {
        let mut held = guard.held.take().expect("a guard holds its lock");
        match (current().scheduler(), timeout) {
            (None, None) => self.0.wait(&mut held),
            (None, Some(timeout)) => _ = self.0.wait_for(&mut held, timeout),
            (Some(scheduler), _) => {
                drop(held);
                scheduler.wait(self.key(), timeout.map(|timeout| time::now() + timeout));
                held = guard.mutex.acquire();
            }
        }
        guard.held = Some(held);
    }

    fn key(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}
