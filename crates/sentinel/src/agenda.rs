//! Which tasks must run now, and when each of the others must.

use std::collections::{BTreeMap, BTreeSet};

use crate::Time;

#[derive(Debug)]
pub(crate) struct Agenda<Task> {
    ready: BTreeSet<Task>,
    wake_times: BTreeMap<Task, Time>,
    queue: BTreeSet<(Time, Task)>,
}

impl<Task: Copy + Ord> Agenda<Task> {
    pub fn new() -> Self {
        Self { ready: BTreeSet::new(), wake_times: BTreeMap::new(), queue: BTreeSet::new() }
    }

    pub fn wake(&mut self, task: Task) {
        self.ready.insert(task);
    }

    /// Replaces the task's wake time.
    pub fn wake_at(&mut self, task: Task, time: Time) {
        let previous = match time {
            Time::NEVER => self.wake_times.remove(&task),
            _ => self.wake_times.insert(task, time),
        };
        if previous == Some(time) {
            return;
        }
        if let Some(previous) = previous {
            self.queue.remove(&(previous, task));
        }
        if time != Time::NEVER {
            self.queue.insert((time, task));
        }
    }

    /// The smallest of the tasks that are ready or due.
    pub fn pop(&mut self, now: Time) -> Option<Task> {
        while let Some(&(time, task)) = self.queue.first()
            && time <= now
        {
            self.queue.pop_first();
            self.wake_times.remove(&task);
            self.ready.insert(task);
        }
        self.ready.pop_first()
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn next_wake_time(&self) -> Time {
        self.queue.first().map_or(Time::NEVER, |(time, _)| *time)
    }
}
