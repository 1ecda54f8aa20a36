//! A member's own Sentinel. It is a second node in the process, on a thread of its own, so that no
//! command of the server's can keep it from answering.

use std::mem;
use std::time::Duration;

use commands::{Args, Error, Result};
use config::{Directive, Loaded, Mode, Origin, Sources};
use log::{info, warn};
use platform::channel::{Receiver, TryRecvError};
use session::Client;

use super::{Server, commands as rows, settings, start, turn};
use crate::group::{Briefing, Launch, Status};
use crate::handler::Borrows;
use crate::process::{Process, StartError, Tls};
use crate::{sentinel, service};

/// The Sentinel's end of its server.
pub(super) struct Host {
    briefings: Receiver<Briefing>,
    /// That of the settings with which the certificates were last read.
    settings_revision: u64,
    /// The server has turned out to be another entry of the list, or none.
    has_dismissed: bool,
}

/// What would make the Sentinel differ from its server, or stop it alone.
const FIXED_BY_THE_SERVER: [&str; 11] = [
    "acl|deluser",
    "acl|load",
    "acl|save",
    "acl|setuser",
    "sentinel|config",
    "sentinel|debug",
    "sentinel|monitor",
    "sentinel|remove",
    "sentinel|set",
    "sentinel|simulate-failure",
    "shutdown",
];
/// How often it tries a port that is in use.
const RETRY: Duration = Duration::from_millis(200);

pub(super) fn spawn(host: &Server, launch: Launch) {
    let renames = host.renames.clone();
    let windows = host.observation.of_guest();
    let run = move || {
        platform::become_guest();
        let status = launch.status.clone();
        match prepare(launch, &renames) {
            Ok(Some(mut guest)) => {
                guest.observation.open(windows, guest.process.event_loop.handle().waker());
                set_status(&status, Ok(()));
                turn::run_while(&mut guest, |it| {
                    it.host.as_ref().is_some_and(|it| !it.has_dismissed)
                });
                guest.observation.close();
                sentinel::finish_saving(&mut guest.sentinel());
            }
            Ok(None) => {}
            Err(error) => {
                let cause = format!(
                    "This member's Sentinel can't start, so the member takes no part in a failover: {error}"
                );
                set_status(&status, Err(cause));
            }
        }
    };
    if let Err(error) = platform::thread::spawn("sentinel", run) {
        service::fail(&host.process.config, &format!("Can't start the Sentinel: {error}"));
    }
}

/// It comes before any request of a turn, so none is judged by users that the server has changed.
pub(super) fn take_briefing(guest: &mut Server) {
    let Some(briefing) = guest.host.as_mut().and_then(Host::latest) else { return };
    let config = &guest.process.config;
    let has_moved = (&config.bind, config.port, config.tls_port)
        != (&briefing.config.bind, briefing.config.port, briefing.config.tls_port);
    apply(guest, briefing);
    if has_moved && let Err(cause) = guest.listeners.rebind(&guest.process) {
        warn!("{cause}");
    }
}

/// `None` if it is dismissed before it has its port.
fn prepare(
    launch: Launch,
    renames: &[Directive],
) -> std::result::Result<Option<Server>, StartError> {
    let Launch { briefings, status, id, lines } = launch;
    let mut host = Host { briefings, settings_revision: 0, has_dismissed: false };
    let mut briefing = host.latest().ok_or("it was told nothing")?;
    let mut loaded = load(&briefing, &lines)?;
    // Those that name none of its commands are for the server alone.
    let mut table = rows::table(Mode::Sentinel);
    for line in renames {
        if rows::rename(&mut table, line).is_ok() {
            loaded.renames.push(line.clone());
        }
    }
    let mut guest = start::assemble(Mode::Sentinel, &loaded, None, None)?;
    for row in guest.process.commands.iter() {
        if FIXED_BY_THE_SERVER.contains(&row.spec.name) {
            guest.handlers[row.id] = Some(Borrows::Client(refuse));
        }
    }
    loop {
        guest.process.config = briefing.config.clone();
        let Err(cause) = guest.listeners.open(&guest.process) else { break };
        guest.listeners.close();
        let cause = format!(
            "This member's Sentinel waits for its port. {cause}. Stop the separate Sentinel that has it, or set 'group-sentinel-port'"
        );
        set_status(&status, Err(cause));
        platform::thread::sleep(RETRY);
        briefing = host.latest().unwrap_or(briefing);
        if host.has_dismissed {
            return Ok(None);
        }
    }
    let driver = sentinel::start(&guest.process, &guest.access, &loaded, Some(id))?;
    guest.sentinel = Some(Box::new(driver));
    guest.host = Some(host);
    apply(&mut guest, briefing);
    info!("This member's Sentinel listens on port {}", guest.process.config.replication_port());
    Ok(Some(guest))
}

fn load(briefing: &Briefing, lines: &[String]) -> std::result::Result<Loaded, StartError> {
    let mut loaded = config::load_all(Mode::Sentinel, &Sources::default());
    loaded.config = briefing.config.clone();
    for line in lines {
        let line = format!("sentinel {line}");
        loaded.sentinel.push(Directive::parse(line.as_bytes(), Origin::Settings)?);
    }
    Ok(loaded)
}

fn apply(guest: &mut Server, briefing: Briefing) {
    let Briefing { config, settings_revision, users, membership, seating } = briefing;
    let host = guest.host.as_mut().expect("a guest has its host");
    if mem::replace(&mut host.settings_revision, settings_revision) != settings_revision {
        match Tls::load(&config) {
            Ok(tls) => guest.process.tls = tls,
            Err(cause) => warn!("{cause}. The Sentinel keeps the certificates that it had"),
        }
    }
    if guest.process.tls.suffices_for(&config) {
        guest.process.config = config;
    }
    guest.process.membership = Some(membership);
    guest.access.import_users(users, &mut guest.sessions);
    settings::derive(guest);
    if let Some(sentinel) = &mut guest.sentinel {
        sentinel.seat(&guest.process.clock, &seating);
    }
}

/// Logs a cause, unless that is as it was.
fn set_status(status: &Status, new: std::result::Result<(), String>) {
    let old = status.lock().replace(new.clone());
    if let Err(cause) = &new
        && old.as_ref() != Some(&new)
    {
        warn!("{cause}");
    }
}

impl Host {
    fn latest(&mut self) -> Option<Briefing> {
        let mut latest = None;
        loop {
            match self.briefings.try_recv() {
                Ok(briefing) => latest = Some(briefing),
                Err(error) => {
                    self.has_dismissed = error == TryRecvError::Disconnected;
                    return latest;
                }
            }
        }
    }
}

fn refuse(_: &mut Client, _: &Process, _: Args<'_>) -> Result {
    Err(Error::new(
        "ERR This Sentinel is part of a server, and has that server's users and 'group' settings. \
         Change them there",
    ))
}
