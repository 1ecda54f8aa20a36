//! From a loaded configuration to a process that serves.

use std::convert::Infallible;

use config::{Findings, Loaded, Mode};
use event_loop::EventLoop;
use log::{info, warn};
use observe::NewSurveyor;
use platform::fs;
use session::Sessions;

use super::commands;
use crate::access::Access;
use crate::clients::Listeners;
use crate::clock::Clock;
use crate::disk::Disk;
use crate::memory::MemoryUsage;
use crate::metrics::Metrics;
use crate::offload::Offload;
use crate::process::{Identity, Membership, Process, StartError, Tls};
use crate::random::random_id;
use crate::scripts::Scripts;
use crate::server::execution::Scheduler;
use crate::server::expiry::Expiry;
use crate::server::{Server, loading, member, observation, settings, turn};
use crate::service::Title;
use crate::store::Store;
use crate::{VERSION, group, logging, network, persistence, replication, sentinel, service};

/// Serves until a shutdown, which ends the process.
pub fn run(mode: Mode, loaded: Loaded) -> Result<Infallible, StartError> {
    run_with(mode, loaded, None)
}

/// The same. With a `surveyor`, the HTTP port also has `/status` and `/safe-to-stop`.
pub fn run_with(
    mode: Mode,
    loaded: Loaded,
    surveyor: Option<NewSurveyor>,
) -> Result<Infallible, StartError> {
    loaded.findings().verdict()?;
    if let Some(seed) = &loaded.config.hash_seed {
        platform::hash::set_seed(seed);
    }
    settings::enter_directory(&loaded.config)?;
    let may_set_title = loaded.config.set_proc_title && platform::owns_process();
    let title = may_set_title.then(Title::make_room).flatten();
    logging::start(mode, &loaded.config)?;
    info!("Regent {VERSION} is starting, PID: {}", platform::process_id());

    match start(mode, loaded, title, surveyor) {
        Ok(mut server) => turn::run(&mut server),
        Err(error) => {
            error.to_string().lines().for_each(|line| warn!("{line}"));
            logging::flush();
            Err(error)
        }
    }
}

/// Like [`examine`], but fails with the errors, and leaves out the warnings.
pub fn check(mode: Mode, loaded: &Loaded) -> Result<(), StartError> {
    Ok(examine(mode, loaded)?.verdict()?)
}

/// Finds what [`run`] would refuse or warn of in the configuration itself, and changes nothing.
pub fn examine(mode: Mode, loaded: &Loaded) -> Result<Findings, StartError> {
    let launch_dir = fs::current_dir();
    if fs::is_dir(&loaded.config.dir) {
        settings::enter_directory(&loaded.config)?;
    }
    let findings = settings::examine(mode, loaded);
    if let Ok(launch_dir) = launch_dir {
        // A service's user may have been started in a folder that it cannot enter.
        let _unless_closed = config::enter_directory(&launch_dir);
    }
    Ok(findings)
}

fn start(
    mode: Mode,
    loaded: Loaded,
    title: Option<Title>,
    surveyor: Option<NewSurveyor>,
) -> Result<Server, StartError> {
    let findings = settings::examine_text(mode, &loaded);
    findings.warnings.iter().for_each(|warning| warn!("{warning}"));
    findings.verdict()?;
    let mut server = assemble(mode, &loaded, Membership::new(&loaded.config)?, title)?;
    member::start(&mut server, &loaded)?;
    server.process.tls.warnings().iter().for_each(|warning| warn!("{warning}"));
    info!(
        "Running mode={}, port={}.",
        server.process.identity.mode_name(),
        network::main_port(&server.process.config)
    );
    settings::fit_max_clients(&mut server.process.config)?;
    settings::derive(&mut server);
    server.oom_score.apply(&server.process.config).unwrap_or_else(|cause| warn!("{cause}"));
    server.listeners.open(&server.process)?;
    server.observation.surveyor = surveyor;
    observation::rebind(&mut server)?;
    service::write_pid_file(&server.process.config);
    mend_files(&loaded);
    info!("Server initialized");
    match mode {
        Mode::Server => {
            group::remove_outdated(&server.process.config, server.process.joined().is_some())?;
            loading::start(&mut server)?;
        }
        Mode::Sentinel => {
            let driver = sentinel::start(&server.process, &server.access, &loaded, None)?;
            server.sentinel = Some(Box::new(driver));
            server.listeners.log_readiness();
            service::announce_ready(&server.process.config);
        }
    }
    Ok(server)
}

/// Finishes writes that were cut short, so that editors and the peers find the files whole. It
/// comes after the listeners, which stop a second start beside a process that is still writing.
fn mend_files(loaded: &Loaded) {
    for path in [&loaded.file, &loaded.config.aclfile].into_iter().flatten() {
        if let Err(error) = config::mend_file(path, &loaded.config.dir) {
            warn!("Can't mend {path:?}: {error}");
        }
    }
}

pub(super) fn assemble(
    mode: Mode,
    loaded: &Loaded,
    membership: Option<Membership>,
    title: Option<Title>,
) -> Result<Server, StartError> {
    let memory = MemoryUsage::new()?;
    let clock = Clock::new();
    let (mut table, handlers) = commands::table_and_handlers(mode);
    for line in &loaded.renames {
        commands::rename(&mut table, line)?;
    }
    let process = Process {
        identity: Identity {
            mode,
            run_id: random_id(),
            config_file: loaded.file.clone(),
            executable: service::executable(),
            started: clock.now(),
        },
        config: loaded.config.clone(),
        commands: Box::leak(Box::new(table)),
        clock,
        event_loop: EventLoop::new()?,
        disk: Disk::new(&loaded.config),
        tls: Tls::load(&loaded.config)?,
        membership,
        debug: Default::default(),
    };
    let now = process.clock.now();
    let waker = process.event_loop.handle().waker();
    Ok(Server {
        scripts: Scripts::new(),
        store: Store::new(process.config.databases, waker.clone())?,
        memory,
        listeners: Listeners::default(),
        sessions: Sessions::new(::sentinel::HELLO_CHANNEL),
        access: Access::new(loaded, process.commands)?,
        offload: Offload::new(waker.clone())?,
        metrics: Metrics::new(process.commands.row_count()),
        persistence: persistence::Persistence::new(&process.clock),
        replication: replication::ReplicationDriver::new(now, waker)?,
        sentinel: None,
        group: None,
        relay: None,
        handlers,
        scheduler: Scheduler::new(),
        outbox: Default::default(),
        expiry: Expiry::new(now),
        eviction: Default::default(),
        defrag: Default::default(),
        shutdown: Default::default(),
        observation: Default::default(),
        oom_score: Default::default(),
        title,
        renames: loaded.renames.clone(),
        host: None,
        process,
    })
}
