//! What a script needs from the server.

use std::time::Duration;

use resp_codec::ReplyBuf;

/// The server, as a running script sees it.
pub trait Host {
    /// Runs a command and writes exactly one reply. A refusal is an error reply like any other.
    /// `args` is never empty.
    fn call(&mut self, args: &[&[u8]], targets: Targets, reply: &mut ReplyBuf);

    /// Whether the script's user may run this command, or `None` if there is no such command.
    fn permits(&mut self, args: &[&[u8]]) -> Option<bool>;

    fn log(&mut self, level: LogLevel, text: &[u8]);

    /// The processor time that the server has used, for `os.clock`.
    fn cpu_time(&mut self) -> Duration;

    /// Called every few microseconds of a script's work, so that the server can attend to other
    /// clients. An interrupt ends the script, whatever errors it tries to catch.
    fn tick(&mut self) -> Result<(), Interrupt>;
}

/// The host's order to end a script, with the error reply that says why.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Interrupt(pub &'static str);

/// Where a script's writes are sent, as chosen with `redis.set_repl`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Targets {
    pub aof: bool,
    pub replicas: bool,
}

impl Targets {
    pub const ALL: Self = Self { aof: true, replicas: true };
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
}

/// The settings that bound scripts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    /// The most that one interpreter may hold, and the most that one script may reply.
    pub memory_bytes: usize,
    /// How many scripts sent with `EVAL` stay cached.
    pub cached_scripts: usize,
}

/// What scripts are told about the server.
#[derive(Debug, Clone, Copy)]
pub struct Product {
    /// The version of Redis that it answers as, for `redis.REDIS_VERSION`.
    pub redis_version: &'static str,
}
