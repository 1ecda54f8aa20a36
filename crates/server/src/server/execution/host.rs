//! The server as a script sees it.

use std::mem;
use std::time::{Duration, Instant};

use commands::{Args, Error, Flags, Result};
use config::Durability;
use log::warn;
use resp_codec::{Protocol, ReplyBuf};
use scripting::{Host, Input, Interrupt, LogLevel, Script, Targets};
use session::{Client, ClientId, Kind, Login};

use crate::admission::{self, Admission, ScriptRules, Source, admit};
use crate::scripts::{Family, Running, cpu_time, limits, write_log};
use crate::server::execution::{self, Request};
use crate::server::{Server, turn};

/// A client's request to run a script.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub caller: ClientId,
    pub request: Args<'a>,
    pub script: &'a Script,
    pub family: Family,
    /// The command is an `_RO` form.
    pub is_read_only: bool,
}

struct Runner<'a> {
    server: &'a mut Server,
    call: Call<'a>,
    /// The client that runs the script's commands.
    id: ClientId,
    /// When other clients are next served.
    next_turn: Instant,
    /// That of the last command that failed.
    last_error: Vec<u8>,
}

const BUSY_TURN_PERIOD: Duration = Duration::from_millis(1);
/// The reply of a script's command is copied twice on its way into Lua.
const MAX_REPLY_BYTES: usize = 1 << 30;

pub(super) fn run(server: &mut Server, call: Call<'_>, input: Input<'_>) -> Result {
    admission::check_declaration(server, call.caller, call.rules())?;
    let id = prepare_client(server, call.caller);
    let started = server.process.clock.now();
    let running = Running {
        caller: call.caller,
        family: call.family,
        started,
        started_unix_us: server.process.clock.unix_us(),
        clock_readings: 0,
        has_written: false,
        is_killed: false,
        busy_with: None,
    };
    server.scripts.running = Some(running);
    let mut reply = mem::replace(&mut server.scripts.reply, ReplyBuf::new(Protocol::Resp2));
    reply.set_protocol(server.sessions.clients[call.caller].reply().protocol());

    let limits = limits(&server.process.config);
    let patience = Duration::from_millis(server.process.config.busy_reply_threshold);
    let next_turn = server.process.clock.after(patience);
    let mut runner = Runner { server, call, id, next_turn, last_error: Vec::new() };
    let outcome = call.script.run(input, &mut runner, limits, &mut reply);
    let last_error = runner.last_error;
    // An error that the script only passes on has been counted already.
    server.metrics.stats.is_next_error_counted =
        !last_error.is_empty() && outcome.as_ref().is_err_and(|text| text.starts_with(&last_error));

    server.scripts.running = None;
    server.sessions.clients[call.caller].reply().raw(reply.as_bytes());
    reply.truncate(0);
    reply.storage().shrink_to(64 * 1024);
    server.scripts.reply = reply;
    server.sessions.clients[id].output.release_memory();
    outcome.map_err(|text| Error::concat(&[&text]))
}

fn prepare_client(server: &mut Server, caller: ClientId) -> ClientId {
    let Server { sessions, process, scripts, .. } = server;
    let add = || sessions.clients.add_internal(Kind::Script, Login::INTERNAL, process.clock.now());
    let id = *scripts.client.get_or_insert_with(add);
    let caller = &sessions.clients[caller];
    let kind = if caller.is_replayed() { Kind::Aof } else { Kind::Script };
    let Client { db, no_touch, modes, .. } = *caller;
    let login = caller.login.clone();
    let client = &mut sessions.clients[id];
    client.kind = kind;
    client.db = db;
    client.login = login;
    client.no_touch = no_touch;
    client.modes = modes;
    client.output.set_max_unsent(limits(&process.config).memory_bytes.min(MAX_REPLY_BYTES));
    id
}

impl Call<'_> {
    /// As they are before it has written.
    fn rules(self) -> ScriptRules {
        ScriptRules {
            declared: self.script.flags(),
            is_read_only: self.is_read_only,
            has_written: false,
        }
    }
}

impl Runner<'_> {
    fn running(&mut self) -> &mut Running {
        self.server.scripts.running.as_mut().expect("a script is running")
    }

    #[cold]
    fn serve_others(&mut self) {
        let Call { script, request, .. } = self.call;
        let running = self.running();
        if running.busy_with.is_none() {
            warn!(
                "Slow script detected: still in execution after {} milliseconds. Its name is {}.",
                platform::time::since(running.started).as_millis(),
                script.name().escape_ascii()
            );
            running.busy_with =
                Some((script.name().to_vec(), request.iter().map(|arg| arg.to_vec()).collect()));
        }
        let dependence = self.server.sessions.clients.holds.unit.take();
        turn::serve_while_busy(self.server);
        self.server.sessions.clients.holds.unit = dependence;
        self.next_turn = platform::time::now() + BUSY_TURN_PERIOD;
    }
}

impl Host for Runner<'_> {
    fn call(&mut self, args: &[&[u8]], targets: Targets, reply: &mut ReplyBuf) {
        let id = self.id;
        let row = self.server.process.commands.find(args);
        self.server.sessions.clients[id].reply().set_protocol(reply.protocol());
        let has_written = self.running().has_written;
        let source = Source::Script(ScriptRules { has_written, ..self.call.rules() });
        match admit(self.server, self.call.caller, source, row, args) {
            Ok(Admission::Queue(_) | Admission::Postpone) => unreachable!("a script cannot wait"),
            Ok(Admission::Run(row)) => {
                self.running().has_written |= row.has(Flags::WRITE);
                let earlier_writes = self.server.outbox.len();
                execution::call(self.server, id, row, &Request::new(args));
                // A quorum acknowledges no write that a failover or a restart would lose.
                if self.server.process.config.durability == Durability::Async {
                    self.server.outbox.restrict(earlier_writes, targets);
                }
            }
            Err(error) => execution::refuse(self.server, id, row, error),
        }
        let client = &mut self.server.sessions.clients[id];
        if client.reply().has_overflowed() {
            client.reply().recover(0);
            reply.error(execution::REPLY_TOO_LARGE);
        }
        reply.raw(client.reply().as_bytes());
        if let Some(error) = client.reply().as_bytes().strip_prefix(b"-") {
            self.last_error = error.trim_ascii_end().to_vec();
        }
        client.output.discard();
    }

    fn permits(&mut self, args: &[&[u8]]) -> Option<bool> {
        let Server { sessions, process, .. } = self.server;
        let row =
            process.commands.find(args).filter(|row| row.spec.accepts_arg_count(args.len()))?;
        let client = &sessions.clients[self.id];
        Some(client.login.permits_in(row, args, client.db))
    }

    fn log(&mut self, level: LogLevel, text: &[u8]) {
        write_log(level, text);
    }

    fn cpu_time(&mut self) -> Duration {
        cpu_time()
    }

    fn tick(&mut self) -> std::result::Result<(), Interrupt> {
        if platform::time::now() >= self.next_turn
            && self.server.process.config.busy_reply_threshold > 0
        {
            self.serve_others();
        }
        match (self.running().is_killed, self.call.family) {
            (false, _) => Ok(()),
            (true, Family::Eval) => Err(Interrupt("ERR Script killed by user with SCRIPT KILL...")),
            (true, Family::Function) => {
                Err(Interrupt("ERR Script killed by user with FUNCTION KILL..."))
            }
        }
    }
}
