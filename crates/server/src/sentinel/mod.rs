//! Carries out what the Sentinel state machine decides, on sockets, files and child processes.

mod commands;
mod directives;
mod links;
mod scripts;
mod state;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ::commands::Args;
use config::{Findings, Loaded, Mode, SetRules};
use event_loop::{Destination, Readiness, Resolver};
use log::{log, warn};
use resp_codec::ReplyBuf;
use sentinel::{Effect, Level, RunId, Seating, Sentinel, Ticket, Time};
use session::pubsub::PubSub;
use session::{ClientId, Clients};

pub(crate) use self::commands::commands;
use self::directives::Configs;
pub(crate) use self::directives::read_config;
use self::links::{Links, report_loss};
use self::scripts::Scripts;
use self::state::Saver;
use crate::access::Access;
use crate::clock::Clock;
use crate::network::Dialler;
use crate::process::{Process, StartError};
use crate::report::Report;
use crate::{logging, service};

pub(crate) struct SentinelDriver {
    machine: Sentinel,
    links: Links,
    resolver: Resolver<String>,
    dialler: Dialler,
    saver: Saver,
    scripts: Scripts,
    /// The clients whose replies wait for a save.
    askers: BTreeMap<Ticket, ClientId>,
    /// The machine's time counts from here.
    started: Instant,
}

/// What a Sentinel borrows to carry its decisions out.
pub(crate) struct Ctx<'a> {
    pub driver: &'a mut SentinelDriver,
    pub process: &'a mut Process,
    pub clients: &'a mut Clients,
    pub pubsub: &'a mut PubSub,
    pub access: &'a Access,
}

pub(crate) type Handler = fn(&mut Ctx<'_>, ClientId, Args<'_>) -> ::commands::Result;

impl SentinelDriver {
    pub fn handle_readiness(&mut self, index: usize, readiness: Readiness) {
        self.links.handle_readiness(index, readiness);
    }

    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        if self.links.has_work() {
            return Some(now);
        }
        self.started.checked_add(Duration::from_millis(self.machine.poll_timeout()?.0))
    }

    pub fn seat(&mut self, clock: &Clock, seating: &Seating) {
        self.machine.seat(self.time(clock), seating);
    }

    pub fn machine(&self) -> &Sentinel {
        &self.machine
    }

    pub fn report(&self, report: &mut Report) {
        report.lines(&self.machine.info());
    }

    fn time(&self, clock: &Clock) -> Time {
        Time((clock.now() - self.started).as_millis() as u64)
    }
}

/// `id` overrides the one that it has saved.
pub(crate) fn start(
    process: &Process,
    access: &Access,
    loaded: &Loaded,
    id: Option<RunId>,
) -> Result<SentinelDriver, StartError> {
    let mut findings = Findings::default();
    let Configs { written, current: mut config } = read_config(loaded, &mut findings);
    findings.verdict()?;
    config.id = id.or(config.id);
    let path = state::path(&written, process.identity.config_file.clone());
    state::read_notes(&mut config, &path);
    let waker = process.event_loop.handle().waker();
    let own = sentinel::Process {
        port: process.config.replication_port(),
        password: process.config.requirepass.clone(),
        log_level: process.config.loglevel.as_str(),
        is_executable: scripts::is_executable,
    };
    let mut saver = Saver::new(path, written, waker.clone())?;
    let machine = Sentinel::new(Time(0), config, own, platform::random_u64());
    saver.save(access.rewrite(Mode::Sentinel, &process.config), &machine.config());
    // The machine saves once more, and casts no vote for as long as that fails.
    if let Err(cause) = saver.wait() {
        warn!(
            "Sentinel can't save its state: {cause}. It will watch and answer, but cast no vote. \
             Make the file writable, or set 'sentinel state-config-file PATH'"
        );
    }
    let dialler = Dialler::ready(waker.clone(), &process.config);
    let resolver = Resolver::new(waker);
    let scripts = Scripts::default();
    Ok(SentinelDriver {
        machine,
        links: Links::default(),
        resolver,
        dialler,
        saver,
        scripts,
        askers: BTreeMap::new(),
        started: process.clock.now(),
    })
}

pub(crate) fn poll(ctx: &mut Ctx<'_>) {
    let now = ctx.driver.time(&ctx.process.clock);
    let SentinelDriver { machine, links, resolver, saver, scripts, .. } = ctx.driver;
    machine.set_wall_clock(now, ctx.process.clock.unix_ms().0.max(0).cast_unsigned());
    links.receive(now, machine);
    scripts.poll(now, machine);
    while let Some((name, outcome)) = resolver.poll_resolved() {
        machine.handle_addresses(now, &name, outcome);
    }
    while let Some(outcome) = saver.poll() {
        machine.handle_saved(now, outcome);
    }
    machine.advance(now);
    while let Some(effect) = ctx.driver.machine.poll_effect() {
        carry_out(ctx, now, effect);
    }
    let SentinelDriver { machine, links, .. } = ctx.driver;
    links.flush(now, machine);
}

/// For a process that is about to exit.
pub(crate) fn finish_saving(ctx: &mut Ctx<'_>) {
    let rewrite = ctx.access.rewrite(Mode::Sentinel, &ctx.process.config);
    let SentinelDriver { machine, saver, .. } = ctx.driver;
    if machine.has_unsaved_changes() {
        saver.save(rewrite, &machine.config());
    }
    if let Err(cause) = saver.wait() {
        warn!("Sentinel was not able to save the new configuration on disk: {cause}");
    }
}

fn carry_out(ctx: &mut Ctx<'_>, now: Time, effect: Effect) {
    let Ctx { driver, process, clients, pubsub, access } = ctx;
    let config = &mut process.config;
    let SentinelDriver { machine, links, resolver, dialler, saver, scripts, askers, .. } = driver;
    match effect {
        Effect::Connect { connection, host, to } => {
            let host = host.to_string();
            let dial =
                |token| dialler.dial(Destination { host: &host, address: to }, token, process);
            if let Err(error) = links.connect(connection, dial) {
                log::debug!("Can't connect to {to}: {error}");
                report_loss(now, connection, &error, machine);
            }
        }
        Effect::Send { connection, bytes } => links.send(connection, &bytes),
        Effect::Close { connection } => links.close(connection),
        Effect::Resolve { name } => resolver.resolve(&name, name.clone()),
        Effect::Save(state) => saver.save(access.rewrite(Mode::Sentinel, config), &state),
        Effect::Reply { ticket, answer } => {
            let Some(id) = askers.remove(&ticket).filter(|&id| clients.get(id).is_some()) else {
                return;
            };
            let mut reply = ReplyBuf::new(clients[id].reply().protocol());
            answer.write(&mut reply);
            clients[id].output.fill_gap(reply.as_bytes());
            clients.schedule_write(id);
        }
        Effect::Event { level, channel, message } => {
            log!(log_level(level), "{channel} {message}");
            pubsub.publish(clients, channel.as_bytes(), message.as_bytes());
        }
        Effect::Log { level, text } => log!(log_level(level), "{text}"),
        Effect::RunScript { script, argv } => scripts.run(now, script, &argv, machine),
        Effect::KillScript { script } => scripts.kill(script),
        Effect::SetLogLevel(level) => {
            let update = config.with(&[(b"loglevel", level.as_bytes())], SetRules::default());
            *config = update.expect("the machine has checked the level").config;
            logging::apply_settings(config);
        }
        Effect::Crash => {
            service::fail(config, "Sentinel CRASH because of SENTINEL simulate-failure")
        }
    }
}

fn log_level(level: Level) -> log::Level {
    match level {
        Level::Verbose => log::Level::Debug,
        Level::Notice => log::Level::Info,
        Level::Warning => log::Level::Warn,
    }
}
