//! What `durability quorum` needs of the server: its command, its file, and its word to the log.

use std::io;
use std::path::PathBuf;
use std::time::Instant;

use commands::{Arg, Args, Error, Flags, Result, Spec};
use config::{Config, Durability};
use event_loop::{Waker, Worker};
use log::{info, warn};
use platform::fs;
use replication::{HardState, Position, Saved, Unavailable};
use session::ClientId;

use super::{Ctx, Handler, ReplicationDriver, survey};
use crate::clock::Clock;
use crate::handler::{Rows, Serve};
use crate::introspection::help_row;
use crate::process::Process;
use crate::service;

#[derive(Default)]
pub(super) struct Keeper {
    /// Writes the file, on a thread that starts at first use.
    worker: Option<Worker<HardState, std::result::Result<(), String>>>,
    /// When the log was told that this primary has no majority.
    stalled_at: Option<Instant>,
    /// A command of the AOF has failed as it was loaded, so the data is not that of the stream.
    pub has_replay_failed: bool,
    /// The AOF ends with the mark of a quorum that this server has left.
    has_outdated_mark: bool,
}

pub(super) fn commands() -> Rows<Handler> {
    let flags = Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_DATA | Flags::STALE | Flags::NO_MULTI;
    let row = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary).flags(flags | Flags::OWN_PORT)
    };
    vec![
        Spec::new("quorum", -2, "", "Steers a group that has `durability quorum`.").container(),
        row(
            "quorum|force",
            -2,
            "[ANYWAY]",
            "Leads alone, unless another server has more. Any write that this one lacks is lost.",
        )
        .with_part(survey::force),
        row("quorum|forget", 2, "", "Gives up this server's vote, and joins again as a learner.")
            .with_part(steer),
        row(
            "quorum|known",
            -4,
            "group epoch [address ...]",
            "Tells a blank server of a group that exists. Sentinels send it.",
        )
        .with_part(steer),
        row("quorum|remove", 3, "voter", "Drops a stopped voter, by its address or ID.")
            .with_part(remove),
        row("quorum|grant", -3, "epoch candidate [ASKED] | DRYRUN", "Gives a vote. Sentinels send it.")
            .with_part(elect),
        row(
            "quorum|lead",
            -3,
            "epoch [voter epoch offset ...] | epoch RECOVER [member epoch offset record ...] | DRYRUN",
            "Leads, given a majority of the votes. Sentinels send it.",
        )
        .with_part(elect),
        help_row("quorum|help"),
    ]
}

/// `DRYRUN` shows that the client may send the request, and does nothing.
fn elect(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    match args[2..] {
        [word] if word.is("DRYRUN") => ctx.sessions.clients[id].ok(),
        _ => steer(ctx, id, args),
    }
}

/// The next voter may be stopped once this has answered, so the change must be committed by then.
fn remove(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    steer(ctx, id, args)?;
    ctx.sessions.clients.holds.depend();
    Ok(())
}

fn steer(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    // Several times what the votes of the largest group come to.
    if args.len() > 1024 || args.iter().map(|arg| arg.len()).sum::<usize>() > 1 << 20 {
        return Err(Error::new("ERR A QUORUM request has at most 1024 arguments, and 1 MB"));
    }
    let outcome = ctx.replication.machine.handle_quorum(ctx.process.clock.now(), &args[1..]);
    outcome.map_err(|refusal| refusal.to_string())?;
    ctx.sessions.clients[id].ok()
}

impl ReplicationDriver {
    /// Refuses a request that shows or changes the data, while nothing could confirm its reply.
    #[inline]
    pub fn check_majority(&self, flags: Flags, shows_data: impl FnOnce() -> bool) -> Result {
        match self.machine.unavailability() {
            Some(cause) if shows_data() => {
                let may_write = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
                let code = match may_write && !self.is_replica() {
                    _ if self.machine.is_recovering() => "LOADING",
                    true => "NOREPLICAS",
                    false => "MASTERDOWN",
                };
                Err(Error::from(format!("{code} {cause}")))
            }
            _ => Ok(()),
        }
    }

    /// Whether clients are to be told that this server is still loading.
    #[inline]
    pub fn is_newcomer(&self) -> bool {
        self.machine.is_newcomer()
    }

    pub fn set_can_serve(&mut self, can_serve: bool) {
        self.machine.set_can_serve(can_serve);
    }

    pub fn is_overruled(&self) -> bool {
        self.machine.is_overruled()
    }

    pub fn noted_progress(&self) -> Option<Position> {
        self.machine.noted_progress()
    }

    pub fn mark_to_note(&self) -> Option<String> {
        self.machine.mark_to_note().map(|mark| mark.to_string())
    }

    /// True once, if the AOF must be told that its last mark no longer holds.
    pub fn take_outdated_mark(&mut self) -> bool {
        std::mem::take(&mut self.keeper.has_outdated_mark)
    }

    pub fn snapshot_mark(&self) -> Option<String> {
        self.machine.snapshot_mark().map(|mark| mark.to_string())
    }

    /// Has the next run know that the data, if it `is_saved`, is all that this one acknowledged.
    pub fn seal(&mut self, is_saved: bool) {
        if let Some(worker) = &mut self.keeper.worker {
            if let Some(state) = self.machine.sealed_memory().filter(|_| is_saved) {
                worker.send(state);
            }
            while let Some(outcome) = worker.wait() {
                outcome.unwrap_or_else(|cause| warn!("{cause}"));
            }
        }
    }
}

pub(super) fn start(ctx: &mut Ctx<'_>, saved: &mut Saved) {
    let path = path(&ctx.process.config);
    if ctx.process.config.durability == Durability::Async {
        ctx.replication.keeper.has_outdated_mark = saved.noted_mark.is_some();
        // Without the mode, the data moves on and the file would prove a log intact that is not.
        if fs::exists(&path)
            && let Err(error) = persistence::file::remove_if_present(&path)
                .and_then(|()| persistence::file::sync_folder_of(&path))
        {
            service::fail(&ctx.process.config, &format!("Can't leave the quorum: {error}"));
        }
        return;
    }
    if ctx.replication.keeper.has_replay_failed {
        saved.position = None;
        saved.is_repaired = true;
    }
    let state = read(&path).unwrap_or_else(|error| {
        service::fail(
            &ctx.process.config,
            &format!("Can't read {path:?}: {error}. Delete it to join the group as a new server."),
        )
    });
    start_keeper(ctx.replication, ctx.process);
    ctx.replication.machine.start_quorum(state, saved);
}

pub(super) fn start_keeper(replication: &mut ReplicationDriver, process: &Process) {
    match spawn(path(&process.config), process.event_loop.handle().waker()) {
        Ok(worker) => replication.keeper.worker = Some(worker),
        Err(error) => service::fail(&process.config, &format!("Can't start the quorum: {error}")),
    }
}

/// Whether the last run in this folder had `durability quorum`.
pub(crate) fn has_file(config: &Config) -> bool {
    fs::exists(path(config))
}

pub(super) fn save(replication: &mut ReplicationDriver, state: HardState) {
    replication.keeper.worker.as_mut().expect("the quorum has started").send(state);
}

pub(super) fn poll(replication: &mut ReplicationDriver, clock: &Clock) {
    if let Some(outcome) = replication.keeper.worker.as_mut().and_then(Worker::poll) {
        replication.machine.handle_memory_saved(clock.now(), outcome);
    }
}

/// Logs when a primary loses its majority, and when it has one again.
pub(super) fn log_majority(replication: &mut ReplicationDriver, clock: &Clock) {
    let ReplicationDriver { machine, keeper, .. } = replication;
    let unavailability = machine.unavailability();
    let is_stalled = matches!(unavailability, Some(Unavailable::Stalled));
    match keeper.stalled_at {
        None if is_stalled => {
            keeper.stalled_at = Some(clock.now());
            warn!(
                "This primary has lost its majority: no quorum has answered within quorum-timeout, so it serves no data. It waits for {}. Bring enough of them back. If they are gone for good, QUORUM FORCE has it lead alone",
                machine.awaited_voters().join(", ")
            );
        }
        Some(since) if !is_stalled => {
            keeper.stalled_at = None;
            // One that was deposed meanwhile has logged that.
            if unavailability.is_none() && machine.is_primary() {
                let seconds = (clock.now() - since).as_secs_f64();
                info!(
                    "This primary has regained its majority after {seconds:.1} s, and the quorum serves again"
                );
            }
        }
        _ => {}
    }
}

fn path(config: &Config) -> PathBuf {
    config.dir.join(format!("{}.quorum", config.dbfilename))
}

fn read(path: &PathBuf) -> io::Result<Option<HardState>> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        text => HardState::parse(&text?).map(Some).ok_or_else(|| io::Error::other("it is damaged")),
    }
}

fn spawn(
    path: PathBuf,
    waker: Waker,
) -> io::Result<Worker<HardState, std::result::Result<(), String>>> {
    Worker::spawn("quorum", waker, move |state: HardState| {
        config::write_atomically(&path, state.to_string().as_bytes())
            .map_err(|error| format!("Can't write {path:?}: {error}"))
    })
}
