//! A process, and the platform that its threads see.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use platform::fs::FileSystem;
use platform::net::{Event, Network, Signal};
use platform::thread::{Scheduler, Thread, Work};
use platform::{Locals, Platform};

use super::scheduler::{Key, TaskId, sleep, wait};
use super::{HostId, Line, World, clock, world};

pub type ProcessId = usize;
pub(super) type PollerId = usize;

pub struct Process {
    pub name: String,
    pub host: HostId,
    pub state: ProcessState,
    pub began_at: Duration,
    pub ended_at: Option<Duration>,
    /// Its host has lost power since it began.
    pub lost_power: bool,
    /// It has been sent SIGTERM.
    pub was_terminated: bool,
    pub(super) working_folder: PathBuf,
    /// The first is there from the start, so that an early signal is kept.
    pub(super) pollers: Vec<PollerId>,
    has_taken_poller: bool,
    /// Those that became runnable while it was paused.
    pub(super) deferred_tasks: Vec<TaskId>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ProcessState {
    Running,
    Paused,
    Exited(i32),
    Killed,
}

/// What one event loop has yet to be told.
#[derive(Default)]
pub(super) struct Poller {
    pub events: Vec<Event>,
    pub is_woken: bool,
}

/// A process's calls into the kernel.
pub(super) struct Calls {
    pub process: ProcessId,
    pub host: HostId,
    locals: Locals,
}

#[derive(Debug)]
struct Task(TaskId);

const FIRST_PROCESS_ID: u32 = 100;
/// The wall clock at the start of every run: 2026-01-01.
const START_UNIX: Duration = Duration::from_secs(1_767_225_600);

impl Process {
    pub fn is_alive(&self) -> bool {
        matches!(self.state, ProcessState::Running | ProcessState::Paused)
    }
}

impl World {
    /// The process exits when `main` returns.
    pub fn start_process(
        &mut self,
        host: HostId,
        name: &str,
        main: impl FnOnce() + Send + 'static,
    ) -> ProcessId {
        let process = self.processes.len();
        self.processes.push(Process {
            name: name.to_owned(),
            host,
            state: ProcessState::Running,
            began_at: clock::now(),
            ended_at: None,
            lost_power: false,
            was_terminated: false,
            working_folder: "/".into(),
            pollers: vec![self.pollers.len()],
            has_taken_poller: false,
            deferred_tasks: Vec::new(),
        });
        self.pollers.push(Poller::default());
        let calls: &'static Calls =
            Box::leak(Box::new(Calls { process, host, locals: Locals::new() }));
        let work = move || {
            platform::enter(calls);
            main();
            platform::exit(0);
        };
        self.spawn_task(process, name, Box::new(work));
        process
    }

    pub fn kill(&mut self, process: ProcessId) {
        self.end_process(process, ProcessState::Killed);
    }

    /// The host of the process that calls itself by this ID.
    pub fn host_of(&self, process_id: u32) -> HostId {
        self.processes[(process_id - FIRST_PROCESS_ID) as usize].host
    }

    pub fn terminate(&mut self, process: ProcessId) {
        self.processes[process].was_terminated = true;
        for poller in self.processes[process].pollers.clone() {
            self.report(poller, Event::Signal(Signal::Terminate));
        }
    }

    pub fn pause(&mut self, process: ProcessId) {
        if self.processes[process].state == ProcessState::Running {
            self.processes[process].state = ProcessState::Paused;
        }
    }

    pub fn resume(&mut self, process: ProcessId) {
        let process = &mut self.processes[process];
        if process.state == ProcessState::Paused {
            process.state = ProcessState::Running;
            process.deferred_tasks.drain(..).for_each(|task| self.scheduler.make_runnable(task));
        }
    }

    pub(super) fn end_process(&mut self, process: ProcessId, state: ProcessState) {
        if self.processes[process].is_alive() {
            self.processes[process].state = state;
            self.processes[process].ended_at = Some(clock::now());
            self.close_sockets_of(process);
            self.hosts[self.processes[process].host].disk.close_files_of(process);
        }
    }

    pub(super) fn open_poller(&mut self, process: ProcessId) -> PollerId {
        let process = &mut self.processes[process];
        if std::mem::replace(&mut process.has_taken_poller, true) {
            process.pollers.push(self.pollers.len());
            self.pollers.push(Poller::default());
        }
        *process.pollers.last().expect("a process starts with one")
    }

    pub(super) fn report(&mut self, poller: PollerId, event: Event) {
        self.pollers[poller].events.push(event);
        self.scheduler.notify(Key::Poller(poller));
    }
}

pub(super) fn wall_clock(error_ms: i64) -> SystemTime {
    let time = SystemTime::UNIX_EPOCH + START_UNIX + clock::now();
    let error = Duration::from_millis(error_ms.unsigned_abs());
    if error_ms < 0 { time - error } else { time + error }
}

impl Platform for Calls {
    fn files(&self) -> &dyn FileSystem {
        self
    }

    fn network(&self) -> &dyn Network {
        self
    }

    fn locals(&self) -> &Locals {
        &self.locals
    }

    fn now(&self) -> Instant {
        clock::to_instant(clock::read())
    }

    fn wall_clock(&self) -> SystemTime {
        wall_clock(world(|world| world.hosts[self.host].clock_error_ms))
    }

    fn sleep(&self, duration: Duration) {
        sleep(duration);
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        world(|world| world.rng.fill(bytes));
    }

    fn spawn(&self, name: &str, work: Work) -> io::Result<Box<dyn Thread>> {
        Ok(Box::new(Task(world(|world| world.spawn_task(self.process, name, work)))))
    }

    fn scheduler(&self) -> Option<&dyn Scheduler> {
        Some(self)
    }

    fn process_id(&self) -> u32 {
        self.process as u32 + FIRST_PROCESS_ID
    }

    fn write_stdout(&self, text: &[u8]) -> io::Result<()> {
        world(|world| {
            world.record(text);
            for line in String::from_utf8_lossy(text).lines() {
                world.output.push(Line {
                    at: clock::now(),
                    process: self.process,
                    text: line.into(),
                });
            }
        });
        Ok(())
    }

    fn exit(&self, code: i32) -> ! {
        world(|world| world.end_process(self.process, ProcessState::Exited(code)));
        wait(None, None);
        unreachable!("a process that has exited never runs again");
    }

    fn owns_process(&self) -> bool {
        false
    }
}

impl Scheduler for Calls {
    fn wait(&self, key: usize, deadline: Option<Instant>) {
        wait(Some(Key::Address(key)), deadline.map(clock::from_instant));
    }

    fn notify(&self, key: usize) {
        world(|world| world.scheduler.notify(Key::Address(key)));
    }
}

impl Thread for Task {
    fn is_finished(&self) -> bool {
        world(|world| world.scheduler.is_finished(self.0))
    }
}
