//! The real platform: Linux.

mod files;
mod network;
mod poll;
mod socket;
mod socket_file;

use std::io::{self, Write};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use crate::fs::FileSystem;
use crate::net::Network;
use crate::thread::{Scheduler, Thread, Work};
use crate::{Locals, Platform};

pub(crate) struct System;

static LOCALS: Locals = Locals::new();

impl Platform for System {
    fn files(&self) -> &dyn FileSystem {
        self
    }

    fn network(&self) -> &dyn Network {
        self
    }

    fn locals(&self) -> &Locals {
        &LOCALS
    }

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::now()
    }

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        getrandom::fill(bytes).expect("the system provides random bytes");
    }

    fn spawn(&self, name: &str, work: Work) -> io::Result<Box<dyn Thread>> {
        Ok(Box::new(std::thread::Builder::new().name(name.to_owned()).spawn(work)?))
    }

    fn scheduler(&self) -> Option<&dyn Scheduler> {
        None
    }

    fn process_id(&self) -> u32 {
        std::process::id()
    }

    fn write_stdout(&self, text: &[u8]) -> io::Result<()> {
        io::stdout().write_all(text)
    }

    fn exit(&self, code: i32) -> ! {
        std::process::exit(code)
    }

    fn owns_process(&self) -> bool {
        true
    }
}

impl Thread for JoinHandle<()> {
    fn is_finished(&self) -> bool {
        JoinHandle::is_finished(self)
    }
}
