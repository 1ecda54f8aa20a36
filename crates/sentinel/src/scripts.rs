//! The queue of notification and client-reconfiguration scripts.

use resp_codec::ReplyBuf;

use crate::env::Env;
use crate::{Effect, Level, ScriptId, Time};

// The peers' limits, which existing scripts are written for.
const MAX_QUEUED: usize = 256;
const MAX_RUNNING: usize = 16;
const MAX_RUNS: u32 = 10;
const EXIT_CODE_FOR_RETRY: i32 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ScriptExit {
    Code(i32),
    Signal(i32),
    /// The program could not be started.
    NotStarted,
}

#[derive(Debug, Default)]
pub(crate) struct Scripts {
    jobs: Vec<Job>,
    last_id: u64,
}

#[derive(Debug)]
struct Job {
    id: ScriptId,
    argv: Vec<String>,
    runs: u32,
    state: State,
}

#[derive(Debug)]
enum State {
    Scheduled { at: Time },
    Running { since: Time, pid: u32, killed: bool },
}

impl Job {
    fn is_running(&self) -> bool {
        matches!(self.state, State::Running { .. })
    }
}

impl Scripts {
    /// A full queue drops its oldest waiting script.
    pub fn schedule(&mut self, argv: Vec<String>, env: &mut Env) {
        if self.jobs.len() >= MAX_QUEUED
            && let Some(oldest) = self.jobs.iter().position(|job| !job.is_running())
        {
            let path = &self.jobs.remove(oldest).argv[0];
            env.log(Level::Warning, format!("The script queue is full: dropped a run of {path}"));
        }
        self.last_id += 1;
        let state = State::Scheduled { at: env.clock.now };
        self.jobs.push(Job { id: ScriptId(self.last_id), argv, runs: 0, state });
    }

    pub fn advance(&mut self, env: &mut Env) {
        let mut running = self.running();
        for job in &mut self.jobs {
            if let State::Scheduled { at } = job.state
                && running < MAX_RUNNING
                && env.clock.reached(at)
            {
                running += 1;
                job.runs += 1;
                job.state = State::Running { since: env.clock.now, pid: 0, killed: false };
                env.emit(Effect::RunScript { script: job.id, argv: job.argv.clone() });
            }
            if let State::Running { since, pid, killed: killed @ false } = &mut job.state
                && env.clock.reached(*since + env.timing.script_max_runtime_ms)
            {
                *killed = true;
                env.event(Level::Warning, "-script-timeout", format!("{} {pid}", job.argv[0]));
                env.emit(Effect::KillScript { script: job.id });
            }
        }
    }

    pub fn handle_started(&mut self, id: ScriptId, started_pid: u32) {
        let job = self.jobs.iter_mut().find(|job| job.id == id);
        if let Some(Job { state: State::Running { pid, .. }, .. }) = job {
            *pid = started_pid;
        }
    }

    /// A signal or exit code 1 earns a retry, each after twice the wait of the last.
    pub fn handle_exit(&mut self, id: ScriptId, exit: ScriptExit, env: &mut Env) {
        let Some(index) = self.jobs.iter().position(|job| job.id == id) else { return };
        let (signal, code) = match exit {
            ScriptExit::Code(code) => (0, code),
            ScriptExit::Signal(signal) => (signal, 0),
            ScriptExit::NotStarted => (0, 2),
        };
        let job = &mut self.jobs[index];
        if (signal != 0 || code == EXIT_CODE_FOR_RETRY) && job.runs < MAX_RUNS {
            let doublings = job.runs.saturating_sub(1);
            let delay_ms = env.timing.script_retry_delay_ms.saturating_mul(1 << doublings);
            job.state = State::Scheduled { at: env.clock.now + delay_ms };
            return;
        }
        if (signal, code) != (0, 0) {
            env.event(Level::Warning, "-script-error", format!("{} {signal} {code}", job.argv[0]));
        }
        self.jobs.remove(index);
    }

    pub fn running(&self) -> usize {
        self.jobs.iter().filter(|job| job.is_running()).count()
    }

    pub fn queued(&self) -> usize {
        self.jobs.len()
    }

    /// The reply of `SENTINEL PENDING-SCRIPTS`.
    pub fn describe(&self, now: Time, reply: &mut ReplyBuf) {
        reply.array(self.jobs.len());
        for job in &self.jobs {
            let (flags, pid, time_name, time_ms) = match job.state {
                State::Scheduled { at } => ("scheduled", 0, "run-delay", at.ms_since(now)),
                State::Running { since, pid, .. } => {
                    ("running", pid, "run-time", now.ms_since(since))
                }
            };
            reply.map(5);
            reply.bulk("argv");
            reply.bulks(&job.argv);
            reply.bulk("flags");
            reply.bulk(flags);
            for (name, value) in [("pid", pid.into()), (time_name, time_ms)] {
                reply.bulk(name);
                reply.bulk_integer(value);
            }
            reply.bulk("retry-num");
            reply.bulk_integer(job.runs);
        }
    }
}
