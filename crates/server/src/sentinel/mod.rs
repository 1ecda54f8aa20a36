//! Carries out what the Sentinel state machine decides, on sockets, files and child processes.

mod commands;
mod links;
mod scripts;
mod state;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use config::{Directive, SetRules};
use event_loop::{Readiness, Resolver};
use log::{log, warn};
use resp_codec::ReplyBuf;
use sentinel::{Effect, Level, Process, Sentinel, Ticket, Time};

pub(crate) use self::commands::commands;
use self::links::Links;
use self::scripts::Scripts;
use self::state::Saver;
pub(crate) use self::state::read_config;
use crate::client::ClientId;
use crate::info::Report;
use crate::server::{Server, random_seed};
use crate::start::StartError;
use crate::{logging, network, service, settings, shutdown};

pub(crate) struct Driver {
    machine: Sentinel,
    links: Links,
    resolver: Resolver<String>,
    saver: Saver,
    scripts: Scripts,
    /// The clients whose replies wait for a save.
    askers: BTreeMap<Ticket, ClientId>,
}

pub(crate) fn start(server: &mut Server, directives: &[Directive]) -> Result<(), StartError> {
    let (written, config) = read_config(directives)?;
    let waker = server.event_loop.handle().waker();
    let process = Process {
        port: network::group_port(&server.config),
        password: server.config.requirepass.clone(),
        log_level: server.config.loglevel.as_str(),
        is_executable: scripts::is_executable,
    };
    let mut saver = Saver::new(server.identity.config_file.clone(), written, waker.clone())?;
    let machine = Sentinel::new(now(server), config, process, random_seed());
    saver.save(settings::rewrite(server), &machine.config());
    saver.wait().map_err(|cause| {
        format!("Sentinel can't save its state: {cause}. If the config file must stay read-only, set 'sentinel state-config-file PATH'")
    })?;
    let (resolver, scripts) = (Resolver::new(waker), Scripts::default());
    server.sentinel = Some(Box::new(Driver {
        machine,
        links: Links::default(),
        resolver,
        saver,
        scripts,
        askers: BTreeMap::new(),
    }));
    service::announce_ready(server);
    Ok(())
}

pub(crate) fn handle_readiness(server: &mut Server, index: usize, readiness: Readiness) {
    driver(server).links.handle_readiness(index, readiness);
}

pub(crate) fn poll(server: &mut Server) {
    let now = now(server);
    let Driver { machine, links, resolver, saver, scripts, .. } = driver(server);
    links.receive(now, machine);
    scripts.poll(now, machine);
    while let Some((name, outcome)) = resolver.poll() {
        machine.handle_resolved(now, &name, outcome);
    }
    while let Some(outcome) = saver.poll() {
        machine.handle_saved(now, outcome);
    }
    machine.advance(now);
    while let Some(effect) = driver(server).machine.poll_effect() {
        carry_out(server, now, effect);
    }
    let Driver { machine, links, .. } = driver(server);
    links.flush(now, machine);
}

pub(crate) fn next_deadline(server: &Server) -> Option<Instant> {
    let driver = server.sentinel.as_ref()?;
    if driver.links.has_work() {
        return Some(server.clock.now());
    }
    server.identity.started.checked_add(Duration::from_millis(driver.machine.poll_timeout()?.0))
}

pub(crate) fn report(server: &mut Server, report: &mut Report) {
    report.lines(&driver(server).machine.info());
}

/// For a process that is about to exit.
pub(crate) fn finish_saving(server: &mut Server) {
    let rewrite = settings::rewrite(server);
    let Driver { machine, saver, .. } = driver(server);
    if machine.has_unsaved_changes() {
        saver.save(rewrite, &machine.config());
    }
    if let Err(cause) = saver.wait() {
        warn!("Sentinel was not able to save the new configuration on disk: {cause}");
    }
}

fn carry_out(server: &mut Server, now: Time, effect: Effect) {
    let Server { sentinel, config, event_loop, clients, pubsub, tls, .. } = server;
    let Driver { machine, links, resolver, scripts, askers, .. } =
        &mut **sentinel.as_mut().expect("this is a Sentinel");
    match effect {
        Effect::Connect { connection, to } => {
            let dial = |token| network::dial(to, token, config, tls, event_loop.handle());
            if let Err(error) = links.connect(connection, dial) {
                log::debug!("Can't connect to {to}: {error}");
                machine.handle_disconnected(now, connection);
            }
        }
        Effect::Send { connection, bytes } => links.send(connection, &bytes),
        Effect::Close { connection } => links.close(connection),
        Effect::Resolve { name } => resolver.resolve(&name, name.clone()),
        Effect::Save(state) => {
            let rewrite = settings::rewrite(server);
            driver(server).saver.save(rewrite, &state);
        }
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
            logging::set_level(config.loglevel);
        }
        Effect::Crash => {
            shutdown::fail(server, "Sentinel CRASH because of SENTINEL simulate-failure")
        }
    }
}

fn driver(server: &mut Server) -> &mut Driver {
    server.sentinel.as_mut().expect("this is a Sentinel")
}

fn now(server: &Server) -> Time {
    Time((server.clock.now() - server.identity.started).as_millis() as u64)
}

fn log_level(level: Level) -> log::Level {
    match level {
        Level::Verbose => log::Level::Debug,
        Level::Notice => log::Level::Info,
        Level::Warning => log::Level::Warn,
    }
}
