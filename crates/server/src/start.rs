//! From a loaded configuration to a process that serves.

use std::convert::Infallible;
use std::error::Error;
use std::{env, process};

use config::{Loaded, Mode};
use event_loop::EventLoop;
use log::{info, warn};

use crate::access::Access;
use crate::clock::Clock;
use crate::execution::Intake;
use crate::expiry::Expiry;
use crate::memory::Memory;
use crate::offload::Offload;
use crate::scripts::Scripts;
use crate::server::{Identity, Server, random_id};
use crate::service::Title;
use crate::stats::Stats;
use crate::store::Store;
use crate::table::CommandTable;
use crate::{
    VERSION, logging, network, persistence, replication, sentinel, service, settings, turn,
};

/// Why the process could not start. The text names the cause.
pub type StartError = Box<dyn Error>;

/// Serves until a shutdown, which ends the process.
pub fn run(mode: Mode, loaded: Loaded) -> Result<Infallible, StartError> {
    settings::check_support(&loaded.config)?;
    settings::enter_directory(&loaded.config)?;
    let title = loaded.config.set_proc_title.then(Title::make_room).flatten();
    logging::start(mode, &loaded.config)?;
    info!("Regent {VERSION} is starting, PID: {}", process::id());
    loaded.warnings.iter().for_each(|warning| warn!("{warning}"));

    match start(mode, loaded, title) {
        Ok(mut server) => turn::run(&mut server),
        Err(error) => {
            warn!("{error}");
            logging::flush();
            Err(error)
        }
    }
}

/// Finds what [`run`] would refuse in the configuration itself, and changes nothing.
pub fn check(mode: Mode, loaded: &Loaded) -> Result<(), StartError> {
    settings::check_support(&loaded.config)?;
    settings::enter_directory(&loaded.config)?;
    Access::new(loaded, &CommandTable::new(mode).renamed(&loaded.renames)?)?;
    network::Tls::load(&loaded.config)?;
    if mode == Mode::Sentinel {
        sentinel::read_config(&loaded.sentinel)?;
    }
    Ok(())
}

fn start(mode: Mode, loaded: Loaded, title: Option<Title>) -> Result<Server, StartError> {
    let mut server = assemble(mode, &loaded, title)?;
    info!(
        "Running mode={}, port={}.",
        server.identity.mode_name(),
        network::main_port(&server.config)
    );
    settings::fit_max_clients(&mut server.config)?;
    settings::derive(&mut server);
    server.oom_score.apply(&server.config).unwrap_or_else(|cause| warn!("{cause}"));
    network::open(&mut server)?;
    service::write_pid_file(&server.config);
    info!("Server initialized");
    match mode {
        Mode::Server => persistence::start(&mut server)?,
        Mode::Sentinel => sentinel::start(&mut server, &loaded.sentinel)?,
    }
    Ok(server)
}

fn assemble(mode: Mode, loaded: &Loaded, title: Option<Title>) -> Result<Server, StartError> {
    let config = loaded.config.clone();
    let event_loop = EventLoop::new()?;
    let waker = || event_loop.handle().waker();
    let commands: &CommandTable =
        Box::leak(Box::new(CommandTable::new(mode).renamed(&loaded.renames)?));
    let clock = Clock::new();
    Ok(Server {
        scripts: Scripts::new(),
        identity: Identity {
            mode,
            run_id: random_id(),
            config_file: loaded.file.clone(),
            executable: env::current_exe().unwrap_or_default(),
            started: clock.now(),
            title,
        },
        commands,
        listeners: Default::default(),
        tls: network::Tls::load(&config)?,
        tracking: Default::default(),
        latency: Default::default(),
        clients: Default::default(),
        spare_replies: Default::default(),
        intake: Intake::new(),
        outbox: Default::default(),
        store: Store::new(config.databases, waker())?,
        expiry: Expiry::new(clock.now()),
        memory: Memory::new()?,
        access: Access::new(loaded, commands)?,
        pubsub: Default::default(),
        watches: Default::default(),
        waits: Default::default(),
        blocked: Default::default(),
        pauses: Default::default(),
        observation: Default::default(),
        offload: Offload::new(waker())?,
        persistence: persistence::Persistence::new(&clock),
        replication: replication::Replication::new(clock.now(), waker())?,
        sentinel: None,
        shutdown: Default::default(),
        debug: Default::default(),
        oom_score: Default::default(),
        stats: Stats::new(commands.len()),
        config,
        clock,
        event_loop,
    })
}
