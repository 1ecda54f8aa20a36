//! Scripts and functions: what is loaded, and what is running.

mod cache;
mod functions;
mod loader;

use std::time::Instant;

use commands::{Args, Categories, Error, Flags, Result, Row, ScriptRef, Spec, in_group};
use config::Config;
use log::warn;
use resp_codec::{Protocol, ReplyBuf};
use scripting::{Libraries, Limits, OnConflict, Product, Retention, Script, ScriptCache, Sha};
use session::{Client, ClientId};

pub(crate) use self::loader::{cpu_time, write_log};
use crate::clock::Clock;
use crate::handler::Rows;
use crate::report::Report;
use crate::store::Store;

pub(crate) struct Scripts {
    cache: ScriptCache,
    libraries: Libraries,
    /// Libraries that came with the data and did not load. They are saved with it all the same.
    unusable: Vec<Vec<u8>>,
    pub running: Option<Running>,
    /// Runs the commands of every script, once there has been one.
    pub client: Option<ClientId>,
    pub reply: ReplyBuf,
}

/// What `SCRIPT`, `FUNCTION` and `TIME` borrow.
pub(crate) struct Ctx<'a> {
    pub scripts: &'a mut Scripts,
    pub client: &'a mut Client,
    pub config: &'a Config,
    pub clock: &'a Clock,
    pub store: &'a Store,
}

pub(crate) type Handler = fn(&mut Ctx<'_>, Args<'_>) -> Result;

pub(crate) struct Running {
    pub caller: ClientId,
    pub family: Family,
    pub started: Instant,
    pub started_unix_us: i64,
    /// How often it has called `TIME`.
    pub clock_readings: u32,
    pub has_written: bool,
    pub is_killed: bool,
    /// The script's name and its request, for `FUNCTION STATS`, once other clients are served.
    pub busy_with: Option<(Vec<u8>, Vec<Vec<u8>>)>,
}

/// The two families of commands, each with its own way to kill a script.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Family {
    Eval,
    Function,
}

pub(crate) const NO_SCRIPT: Error = Error::new("NOSCRIPT No matching script. Please use EVAL.");

pub(crate) const NO_DEBUGGER: Error = Error::new(
    "ERR Regent has no Lua debugger, and runs no script for a connection that has asked for one. \
     To run scripts for real, send SCRIPT DEBUG NO.",
);

/// A script that reads the time this often is waiting for it to pass. A loop that does little else
/// gets here within a few milliseconds.
const MAX_FROZEN_READINGS: u32 = 10_000;

pub(crate) fn commands() -> Rows<Handler> {
    in_group("scripting", cache::commands().into_iter().chain(functions::commands()).collect())
}

impl Scripts {
    pub fn new() -> Self {
        let product = Product { redis_version: crate::REDIS_VERSION };
        Self {
            cache: ScriptCache::new(product),
            libraries: Libraries::new(product),
            unusable: Vec::new(),
            running: None,
            client: None,
            reply: ReplyBuf::new(Protocol::Resp2),
        }
    }

    #[inline]
    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// Text is compiled and cached, if it has not been yet.
    pub fn find(
        &mut self,
        source: ScriptRef,
        name: &[u8],
        config: &Config,
    ) -> Result<(Script, Family)> {
        let script = match source {
            ScriptRef::Text => {
                self.cache.add(name, Retention::Evictable, limits(config)).map_err(refusal)
            }
            ScriptRef::Sha => Sha::parse(name).and_then(|sha| self.cache.get(sha)).ok_or(NO_SCRIPT),
            ScriptRef::Function => {
                self.libraries.function(name).ok_or(Error::new("ERR Function not found"))
            }
        };
        Ok((script?, if source == ScriptRef::Function { Family::Function } else { Family::Eval }))
    }

    pub fn cached_sources(&self) -> Vec<(&[u8], Retention)> {
        self.cache.sources()
    }

    /// Caches a script that the former primary had.
    pub fn add_inherited(&mut self, source: &[u8], retention: Retention, config: &Config) {
        if let Err(error) = self.cache.add(source, retention, limits(config)) {
            warn!("A script of the former primary is left out: {error}");
        }
    }

    /// The client whose script is running.
    pub fn caller(&self) -> Option<ClientId> {
        self.running.as_ref().map(|running| running.caller)
    }

    /// What `TIME` tells a script: the instant of its start, unless it may be waiting for a later one.
    pub fn read_frozen_clock(&mut self) -> Option<i64> {
        let running = self.running.as_mut()?;
        running.clock_readings = running.clock_readings.saturating_add(1);
        let is_waiting =
            running.busy_with.is_some() || running.clock_readings > MAX_FROZEN_READINGS;
        (!is_waiting).then_some(running.started_unix_us)
    }

    /// The source of every library, to be stored with the data.
    pub fn library_sources(&self) -> Vec<Vec<u8>> {
        self.libraries
            .iter()
            .map(|library| &library.source)
            .chain(&self.unusable)
            .cloned()
            .collect()
    }

    pub fn has_libraries(&self) -> bool {
        self.libraries.iter().len() > 0 || !self.unusable.is_empty()
    }

    pub fn clear_libraries(&mut self) {
        self.libraries.clear();
        self.unusable.clear();
    }

    pub fn report(&self, report: &mut Report) {
        let eval_bytes = self.cache.used_bytes();
        let function_bytes = self.libraries.used_bytes();
        report.size("used_memory_lua", eval_bytes);
        report.add("used_memory_vm_eval", eval_bytes);
        report.add("used_memory_vm_functions", function_bytes);
        report.size("used_memory_vm_total", eval_bytes + function_bytes);
        let (index_bytes, source_bytes) = self.overhead_bytes();
        report.add("used_memory_scripts_eval", index_bytes);
        report.add("used_memory_functions", source_bytes);
        report.size("used_memory_scripts", index_bytes + source_bytes);
        report.add("number_of_cached_scripts", self.cache.count());
        report.add("number_of_functions", self.libraries.function_count());
        report.add("number_of_libraries", self.libraries.iter().len());
    }

    /// The heaps of both interpreters, garbage included.
    pub fn interpreter_bytes(&self) -> usize {
        self.cache.used_bytes() + self.libraries.used_bytes()
    }

    /// What is kept outside the interpreters: for cached scripts, and for libraries.
    pub fn overhead_bytes(&self) -> (usize, usize) {
        (self.cache.index_bytes(), self.libraries.iter().map(|library| library.source.len()).sum())
    }

    pub fn evicted_count(&self) -> u64 {
        self.cache.evicted_count()
    }

    /// While a script runs, other clients may only end it, or do what touches no data.
    #[inline]
    pub fn check_busy(&self, row: &Row, args: Args<'_>) -> Result {
        let Some(running) = &self.running else { return Ok(()) };
        if row.spec.runs_while_busy(args) { Ok(()) } else { Err(running.family.busy()) }
    }

    /// Loads the libraries that came with the data.
    pub fn add_libraries(&mut self, config: &Config, sources: Vec<Vec<u8>>) {
        for source in sources {
            let host = &mut loader::Loader { deadline: None };
            let limits = limits(config);
            if let Err(error) = self.libraries.load(&source, OnConflict::Replace, host, limits) {
                warn!("A stored function library can't be run, and is only kept: {error}");
                self.unusable.push(source);
            }
        }
    }

    /// A request's flags. A script that has promised not to write is held by no write pause.
    pub fn flags_of(&mut self, row: &Row, args: Args<'_>) -> Flags {
        // The read-only forms have no flags that a declaration could change.
        let flags = match row.spec.script.filter(|_| row.has(Flags::MAY_REPLICATE)) {
            Some(ScriptRef::Text) => scripting::shebang_flags(args[1]).ok().flatten(),
            Some(ScriptRef::Sha) => {
                Sha::parse(args[1]).and_then(|sha| self.cache.get(sha)?.flags())
            }
            Some(ScriptRef::Function) => {
                self.libraries.function(args[1]).and_then(|script| script.flags())
            }
            None => None,
        };
        let Some(declared) = flags else { return row.spec.flags };
        let mut flags = row.spec.flags;
        let writes = !declared.contains(scripting::Flags::NO_WRITES);
        flags.set(Flags::WRITE | Flags::MAY_REPLICATE, writes);
        flags.set(Flags::DENYOOM, writes && !declared.contains(scripting::Flags::ALLOW_OOM));
        flags.set(Flags::STALE, declared.contains(scripting::Flags::ALLOW_STALE));
        flags
    }
}

impl Family {
    fn busy(self) -> Error {
        let name = if self == Self::Eval { "SCRIPT" } else { "FUNCTION" };
        format!(
            "BUSY Redis is busy running a script. You can only call {name} KILL or SHUTDOWN NOSAVE."
        )
        .into()
    }
}

fn kill(ctx: &mut Ctx<'_>, family: Family) -> Result {
    let running = ctx.scripts.running.as_mut();
    let running = running.ok_or(Error::new("NOTBUSY No scripts in execution right now."))?;
    if running.has_written {
        return Err(Error::new(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. \
             Wait for it to end, or stop the server with SHUTDOWN NOSAVE.",
        ));
    }
    if running.family != family {
        return Err(running.family.busy());
    }
    running.is_killed = true;
    ctx.client.ok()
}

pub(crate) fn limits(config: &Config) -> Limits {
    Limits { memory_bytes: config.script_memory_limit, cached_scripts: config.script_cache_limit }
}

pub(crate) fn row(
    name: &'static str,
    arity: i32,
    syntax: &'static str,
    summary: &'static str,
) -> Spec {
    Spec::new(name, arity, syntax, summary).flags(Flags::NOSCRIPT).acl(Categories::SCRIPTING)
}

fn refusal(error: scripting::Error) -> Error {
    error.to_string().into()
}
