//! Carries out a `group` line: finds this server in the list, founds the group or joins it, and keeps
//! its role in the data folder. `docs/group.md` gives the rules, and the `group` crate decides.

mod briefing;
mod calls;
mod file;
mod joining;
mod readers;
mod reporting;

use std::time::{Duration, Instant};

use ::commands::Args;
use ::replication::FoundingRule;
use config::{Durability, HostPort, Loaded};
use event_loop::Readiness;
use group::{Identity, Phase, Place, State};
use log::info;
use session::{ClientId, Clients};

use self::briefing::Briefer;
pub(crate) use self::briefing::{Briefing, Launch, Status};
use self::calls::Calls;
use self::file::StateFile;
pub(crate) use self::file::remove_outdated;
use self::reporting::Trouble;
pub(crate) use self::reporting::{commands, report};
use crate::access::Access;
use crate::clients::Listeners;
use crate::process::{Membership, Process};
use crate::replication::{self, ReplicationDriver};

pub(crate) struct GroupDriver {
    /// What should be on disk. Others hear of a phase only once it is.
    state: State,
    file: StateFile,
    calls: Calls,
    /// `None` while nobody is being called.
    pause: Option<Duration>,
    /// As it is set. The settings say `async` until the server has joined, unless it had a quorum before.
    durability: Durability,
    identity: Identity,
    stage: Stage,
    /// It is known to come from a group with separate Sentinels, and so may take writes before it joins.
    may_serve_unjoined: bool,
    /// It has opened the group in this run, so no older quorum can exist.
    is_founder: bool,
    barred: Option<Barred>,
    /// Reports that were asked for earlier say nothing of its present role.
    placed_at: Instant,
    /// When anything last came nearer to a role.
    progress_at: Instant,
    /// The listed servers' phases at that time.
    phases: Vec<Option<Phase>>,
    /// When it first heard of a group that it has not joined yet.
    heard_of_group_at: Option<Instant>,
    trouble: Trouble,
    briefer: Briefer,
}

/// What a member that has joined has yet to find out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Settled,
    /// It has joined in this run, and has yet to see whom it should follow.
    Arriving,
    /// It was the primary when it stopped, has no quorum to fence it, and may have been replaced.
    Resuming,
    /// It has opened a new group, whose quorum has yet to start.
    Opening,
}

/// Who is told that this server is still loading.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Barred {
    Clients,
    /// It is blank, so no replica may copy it, and no Sentinel take it for a primary that serves.
    Everyone,
}

pub(crate) struct Ctx<'a> {
    pub group: &'a mut GroupDriver,
    pub process: &'a mut Process,
    pub replication: &'a mut ReplicationDriver,
    pub clients: &'a mut Clients,
    pub access: &'a Access,
    pub listeners: &'a Listeners,
    /// It has keys or functions.
    pub has_data: bool,
    pub is_loading: bool,
}

pub(crate) type Handler = fn(&mut Ctx<'_>, ClientId, Args<'_>) -> ::commands::Result;

/// A founding takes five rounds of calls.
const EAGER_PAUSE: Duration = Duration::from_millis(50);
/// Once nothing has changed for this long, it waits for a host or for a person.
const EAGERNESS: Duration = Duration::from_secs(2);
const PATIENT_PAUSE: Duration = Duration::from_millis(500);
/// For a server that has its role, and only watches the list.
const SETTLED_PAUSE: Duration = Duration::from_secs(2);

impl GroupDriver {
    /// `None` without a `group` line. It comes before the settings are first applied, since it puts the
    /// saved role in their place.
    pub fn new(loaded: &Loaded, process: &mut Process) -> Result<Option<Box<Self>>, String> {
        let Process { membership: Some(own), config, .. } = process else { return Ok(None) };
        let waker = process.event_loop.handle().waker();
        let file = StateFile::open(config, &own.list.name, waker.clone())?;
        let mut state = file.saved.clone();
        let durability = config.durability;
        let has_joined = state.phase.joined().is_some();
        if has_joined {
            config.replicaof = match &state.place {
                Place::ReplicaOf(primary) => Some(primary.clone()),
                Place::Waiting | Place::Primary => None,
            };
        } else {
            state.place = config.replicaof.clone().map_or(Place::Waiting, Place::ReplicaOf);
            let had_quorum = replication::has_quorum_file(config);
            if !loaded.sets("durability") && !had_quorum {
                config.durability = Durability::Async;
            }
            if !loaded.sets("appendonly") && !file.exists {
                file::check_aof_is_current(config)?;
            }
        }
        state.address.take_if(|address| !own.list.members.contains(address));
        state.may_start_quorum |= has_joined && durability == Durability::Async;
        let now = process.clock.now();
        let announced = config.announced_address().filter(|it| own.list.members.contains(it));
        let identity = Identity::new(now, state.address.clone(), announced);
        let is_resuming = state.place == Place::Primary && durability == Durability::Async;
        let mut driver = Self {
            calls: Calls::new(&own.list.members, waker),
            pause: Some(EAGER_PAUSE),
            durability,
            identity,
            stage: if is_resuming { Stage::Resuming } else { Stage::Settled },
            may_serve_unjoined: false,
            is_founder: false,
            barred: None,
            placed_at: now,
            progress_at: now,
            phases: Vec::new(),
            heard_of_group_at: None,
            trouble: Trouble::default(),
            briefer: Briefer::default(),
            state,
            file,
        };
        driver.barred = driver.choose_barred(false);
        driver.publish(own);
        Ok(Some(Box::new(driver)))
    }

    /// Whether some requests must be told that this server is still loading.
    #[inline]
    pub fn bars_clients(&self) -> bool {
        self.barred.is_some()
    }

    /// What the members hash keys with, once this one has joined.
    #[inline]
    pub fn hash_key(&self) -> Option<u128> {
        self.state.hash_key
    }

    pub fn handle_readiness(&mut self, index: usize, readiness: Readiness) {
        self.calls.handle_readiness(index, readiness);
    }

    /// Reports a change of role, or a `REPLICAOF` that has confirmed one.
    pub fn handle_role(&mut self, now: Instant, primary: Option<HostPort>) {
        let is_trusted = self.may_serve_unjoined || self.state.phase.joined().is_some();
        self.state.place = match primary {
            Some(primary) => Place::ReplicaOf(primary),
            None if is_trusted => Place::Primary,
            None => Place::Waiting,
        };
        self.stage = Stage::Settled;
        self.barred = self.choose_barred(false);
        self.placed_at = now;
        self.progress_at = now;
    }

    pub fn handle_settings_changed(&mut self) {
        self.briefer.handle_settings_changed();
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.calls.next_deadline(self.pause?)
    }

    /// For a process that is about to exit.
    pub fn finish_saving(&mut self) {
        self.file.finish(&self.state);
    }

    fn lacks_role(&self) -> bool {
        self.state.place == Place::Waiting || self.stage == Stage::Resuming
    }

    fn choose_pause(&self, now: Instant) -> Duration {
        if now < self.progress_at + EAGERNESS {
            EAGER_PAUSE
        } else if self.lacks_role() || self.state.phase.joined().is_none() {
            PATIENT_PAUSE
        } else {
            SETTLED_PAUSE
        }
    }

    fn choose_barred(&self, has_data: bool) -> Option<Barred> {
        if self.lacks_role() {
            return Some(if has_data { Barred::Clients } else { Barred::Everyone });
        }
        let is_unsaved = self.file.saved.phase != self.state.phase;
        let barred = if is_unsaved && !has_data { Barred::Everyone } else { Barred::Clients };
        (self.stage == Stage::Opening).then_some(barred)
    }

    /// Tells the other parts what is known. Returns whether that is news to them.
    fn publish(&self, own: &mut Membership) -> bool {
        let id = self.file.saved.phase.joined();
        let founding = match self.state.may_start_quorum && self.state.place == Place::Primary {
            true if self.is_founder => FoundingRule::AtOnce,
            true => FoundingRule::AfterWaiting,
            false => FoundingRule::Never,
        };
        if (id, &self.state.address, founding) == (own.id, &own.address, own.founding) {
            return false;
        }
        own.id = id;
        own.address.clone_from(&self.state.address);
        own.founding = founding;
        true
    }
}

impl Ctx<'_> {
    fn own(&self) -> &Membership {
        self.process.membership.as_ref().expect("there is a group line")
    }
}

/// The caller must then have replication carry out what it was told. Returns the member's own
/// Sentinel whenever one is to be started.
pub(crate) fn poll(ctx: &mut Ctx<'_>) -> Option<Launch> {
    let now = ctx.process.clock.now();
    if ctx.replication.quorum_id().is_some() {
        ctx.group.state.may_start_quorum = false;
    }
    let is_open = ctx.own().id.is_some() && !ctx.replication.awaits_quorum();
    if ctx.group.stage == Stage::Opening && is_open {
        ctx.group.stage = Stage::Settled;
    }
    let mut obstacle = None;
    if joining::needs_reports(ctx) {
        let pause = ctx.group.choose_pause(now);
        ctx.group.pause = Some(pause);
        ctx.group.calls.poll(ctx.process, pause);
        obstacle = joining::advance(ctx);
    } else if ctx.group.pause.take().is_some() {
        ctx.group.calls.hang_up();
    }
    ctx.group.trouble.note(now, ctx.group.file.failure().map(str::to_owned).or(obstacle));
    // The first file also says that the AOF is in use, which it is only once the load is over.
    if ctx.replication.has_started() {
        ctx.group.file.poll(now, &ctx.group.state);
    }
    apply_state(ctx);
    ctx.group.barred = ctx.group.choose_barred(ctx.has_data);
    briefing::poll(ctx)
}

/// Brings replication in line with what has been saved, or found out.
fn apply_state(ctx: &mut Ctx<'_>) {
    let Ctx { group, process, replication, .. } = ctx;
    let Some(own) = &mut process.membership else { return };
    let introduction = |own: &Membership| own.id.map(|id| (id, own.address.is_some()));
    let before = introduction(own);
    let has_moved = own.address != group.state.address;
    if !group.publish(own) {
        return;
    }
    let is_changed = introduction(own) != before || (has_moved && own.id.is_some());
    if let (None, Phase::Joined(id)) = (before, group.file.saved.phase) {
        info!("This server has joined group {}, whose ID is {id}", own.list.name);
        group.progress_at = process.clock.now();
    }
    let begins_quorum = own.id.is_some() && process.config.durability != group.durability;
    group.briefer.is_due = true;
    if begins_quorum {
        process.config.durability = group.durability;
    }
    replication.apply_settings(process);
    if begins_quorum {
        replication.begin_quorum(process);
    } else if is_changed {
        replication.introduce_again(process.clock.now());
    }
}
