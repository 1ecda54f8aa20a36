//! The state of one run of a script. Whatever a script can set lives here, and so ends with it.

use std::cell::{Cell, RefCell, RefMut};

use resp_codec::{Protocol, ReplyBuf};

use crate::libs::cjson;
use crate::libs::random::Rand48;
use crate::register::Registration;
use crate::vm::Raise;
use crate::{Host, Interrupt, Targets};

/// Natives call each other through Lua, so they share this and change it through cells.
pub(crate) struct Run<'a> {
    host: Option<RefCell<&'a mut dyn Host>>,
    memory_limit_bytes: usize,
    interrupt: Cell<Option<Interrupt>>,
    steps: Cell<u32>,
    pub(crate) lasting: &'a Lasting,
    /// Set by `redis.setresp`.
    pub(crate) protocol: Cell<Protocol>,
    /// Set by `redis.set_repl`.
    pub(crate) targets: Cell<Targets>,
    /// Set by `math.randomseed`.
    pub(crate) seeded_random: Cell<Option<Rand48>>,
    pub(crate) json: Cell<cjson::Settings>,
    /// Whether the script called `collectgarbage`, which can stop or slow the collector.
    pub(crate) touched_gc: Cell<bool>,
    /// The source and line at which the script failed.
    pub(crate) failed_at: Cell<Option<(String, u32)>>,
    /// The unfinished output of the natives that are waiting for a function that they have called.
    pub(crate) held_bytes: Cell<usize>,
    /// What a library has registered so far. `None` unless one is loading.
    pub(crate) registered: RefCell<Option<Vec<Registration>>>,
}

/// What the runs of one interpreter share.
pub(crate) struct Lasting {
    /// Receives the reply of each `redis.call`.
    pub(crate) reply: RefCell<ReplyBuf>,
    pub(crate) random: Cell<Rand48>,
}

impl<'a> Run<'a> {
    /// Without a host, no Lua code may be run: only set up or compiled.
    pub(crate) fn new(
        lasting: &'a Lasting,
        host: Option<&'a mut dyn Host>,
        memory_limit_bytes: usize,
    ) -> Self {
        Self {
            host: host.map(RefCell::new),
            memory_limit_bytes,
            interrupt: Cell::new(None),
            steps: Cell::new(0),
            lasting,
            protocol: Cell::new(Protocol::Resp2),
            targets: Cell::new(Targets::ALL),
            seeded_random: Cell::new(None),
            json: Cell::default(),
            touched_gc: Cell::new(false),
            failed_at: Cell::new(None),
            held_bytes: Cell::new(0),
            registered: RefCell::new(None),
        }
    }

    pub(crate) fn host(&self) -> RefMut<'_, &'a mut dyn Host> {
        self.host.as_ref().expect("Lua code runs only with a host").borrow_mut()
    }

    pub(crate) fn memory_limit_bytes(&self) -> usize {
        self.memory_limit_bytes
    }

    pub(crate) fn interrupt(&self) -> Option<Interrupt> {
        self.interrupt.get()
    }

    /// Fails once the host has interrupted the script.
    pub(crate) fn check_interrupt(&self) -> Result<(), Raise> {
        self.interrupt().map_or(Ok(()), |Interrupt(text)| Err(Raise::reply(text)))
    }

    /// Gives the host its turn.
    pub(crate) fn tick(&self) -> Result<(), Raise> {
        if self.interrupt().is_none() {
            self.interrupt.set(self.host().tick().err());
        }
        self.check_interrupt()
    }

    /// Counts one step of a native's loop, whose output has reached `output_len` bytes.
    ///
    /// A table that holds another twice, and so on down, is small but has an enormous encoding.
    #[inline]
    pub(crate) fn step(&self, output_len: usize) -> Result<(), Raise> {
        const STEPS_PER_TICK: u32 = 1024;
        if output_len + self.held_bytes.get() > self.memory_limit_bytes {
            return Err(Raise::OutOfMemory);
        }
        self.steps.set(self.steps.get().wrapping_add(1));
        if self.steps.get().is_multiple_of(STEPS_PER_TICK) { self.tick() } else { Ok(()) }
    }
}
