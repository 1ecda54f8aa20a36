//! What a member tells the Sentinel in its process, which has a thread and a loop of its own.

use std::sync::Arc;

use config::Config;
use event_loop::Ledger;
use group::{Place, sentinel_id};
use platform::channel::{Receiver, Sender, unbounded};
use platform::sync::Mutex;
use sentinel::{RunId, Seat, Seating};
use wire::quorum::Voter;
use wire::{Address, ReplId};

use super::{Ctx, Stage, file, joining};
use crate::access::UserRules;
use crate::process::Membership;

/// All that the Sentinel takes from the server. A new one is sent whenever any of it changes.
pub(crate) struct Briefing {
    pub config: Config,
    /// It rises whenever the settings are applied, which may have renewed the certificates.
    pub settings_revision: u64,
    pub users: Vec<UserRules>,
    pub membership: Membership,
    pub seating: Seating,
}

/// What starts the Sentinel. The first briefing has been sent.
pub(crate) struct Launch {
    /// The Sentinel is to end when its sender has gone.
    pub briefings: Receiver<Briefing>,
    pub status: Status,
    pub id: RunId,
    /// Its `sentinel` lines. Whatever it has saved overrides them.
    pub lines: Vec<String>,
}

/// Whether the Sentinel runs, or why not. It is `None` until it has tried.
pub(crate) type Status = Arc<Mutex<Option<Result<(), String>>>>;

#[derive(Default)]
pub(super) struct Briefer {
    sentinel: Option<Guest>,
    pub is_due: bool,
    settings_revision: u64,
    users_revision: u64,
    voters: Vec<Voter>,
}

/// The server's end of its Sentinel.
struct Guest {
    /// The server's entry, from which the Sentinel has its ID and its own address.
    entry: Address,
    address: Address,
    briefings: Sender<Briefing>,
    status: Status,
}

/// No step of a failover takes nearly this long, unless a replica needs a full sync.
const FAILOVER_TIMEOUT_MS: u64 = 10_000;

impl Briefer {
    pub fn handle_settings_changed(&mut self) {
        self.settings_revision += 1;
        self.is_due = true;
    }

    /// Where the Sentinel listens, or why it does not.
    pub fn sentinel_status(&self) -> Option<Result<&Address, String>> {
        let guest = self.sentinel.as_ref()?;
        Some(guest.status.lock().clone()?.map(|()| &guest.address))
    }
}

pub(super) fn poll(ctx: &mut Ctx<'_>) -> Option<Launch> {
    let id = ctx.own().id?;
    let entry = ctx.group.identity.confirmed();
    ctx.group.briefer.sentinel.take_if(|guest| Some(&guest.entry) != entry);
    entry?;
    let mut launch = None;
    if ctx.group.briefer.sentinel.is_none() && ctx.group.stage != Stage::Arriving {
        launch = prepare_launch(ctx, id);
    }
    let briefer = &mut ctx.group.briefer;
    if !ctx.replication.voters().eq(&briefer.voters) {
        briefer.voters = ctx.replication.voters().cloned().collect();
        briefer.is_due = true;
    }
    let revision = ctx.access.users.revision();
    let have_users_changed = std::mem::replace(&mut briefer.users_revision, revision) != revision;
    if std::mem::take(&mut briefer.is_due) || have_users_changed || launch.is_some() {
        // The Sentinel frees it, and counts its own memory.
        Ledger::write_off(|| send(ctx, id));
    }
    launch
}

fn prepare_launch(ctx: &mut Ctx<'_>, id: ReplId) -> Option<Launch> {
    let own = ctx.own().address.clone()?;
    let config = &ctx.process.config;
    let address = Address { host: own.host.clone(), port: config.sentinel_port_beside(own.port)? };
    let primary = match &ctx.group.state.place {
        Place::ReplicaOf(primary) => Address::of(primary),
        Place::Waiting => group::named_primary(&joining::others(ctx)).cloned(),
        Place::Primary => None,
    };
    let name = &ctx.own().list.name;
    let majority = ctx.own().list.members.len() / 2 + 1;
    let lines = vec![
        format!("monitor {name} {} {majority}", primary.as_ref().unwrap_or(&own).spaced()),
        format!("down-after-milliseconds {name} {}", config.group_down_after),
        format!("failover-timeout {name} {FAILOVER_TIMEOUT_MS}"),
        format!("announce-ip {}", address.host),
        format!("announce-port {}", address.port),
        "announce-hostnames yes".to_owned(),
        format!("state-config-file {}", resp_codec::quote(file::sentinel_path(config).as_bytes())),
    ];
    let (sender, briefings) = unbounded();
    let status = Status::default();
    let launch = Launch { briefings, status: status.clone(), id: sentinel_id(id, &own), lines };
    ctx.group.briefer.sentinel = Some(Guest { entry: own, address, briefings: sender, status });
    Some(launch)
}

fn send(ctx: &Ctx<'_>, id: ReplId) {
    let Some(guest) = &ctx.group.briefer.sentinel else { return };
    let listener = ctx.listeners.local_address(ctx.process.config.replication_port());
    let briefing = Briefing {
        config: sentinel_config(&ctx.process.config),
        users: ctx.access.export_users(),
        settings_revision: ctx.group.briefer.settings_revision,
        membership: ctx.own().of_sentinel(guest.address.clone(), listener),
        seating: seating(ctx, id),
    };
    let _unless_it_has_failed = guest.briefings.send(briefing);
}

/// The server's settings, with the Sentinel's port and without what belongs to the server alone.
fn sentinel_config(server: &Config) -> Config {
    let port = server.sentinel_port_beside(server.replication_port()).unwrap_or(0);
    let uses_tls = server.is_group_on_tls();
    Config {
        port: if uses_tls { 0 } else { port },
        tls_port: if uses_tls { port } else { 0 },
        primary_port: 0,
        unixsocket: None,
        // It has the users as they are now. It would also give this password to other Sentinels.
        requirepass: None,
        aclfile: None,
        replicaof: None,
        history: Default::default(),
        ..server.clone()
    }
}

/// With a quorum, the Sentinels that must agree are those of its voters.
fn seating(ctx: &Ctx<'_>, id: ReplId) -> Seating {
    let locate = |voter: &Voter| Some((Address::of(voter.address.as_ref()?)?, voter.id));
    let voters: Vec<_> = ctx.group.briefer.voters.iter().filter_map(locate).collect();
    let list = &ctx.own().list.members;
    let unlisted = voters.iter().map(|(address, _)| address).filter(|it| !list.contains(it));
    let seat = |server: &Address| {
        let voter = voters.iter().find(|(address, _)| address == server).map(|(_, id)| *id);
        let votes = voters.is_empty() || voter.is_some();
        Seat { server: server.clone(), sentinel: sentinel_id(id, server), votes, voter }
    };
    Seating {
        seats: list.iter().chain(unlisted).map(seat).collect(),
        readers: ctx.own().readers.iter().map(|(address, _)| address.clone()).collect(),
        down_after_ms: ctx.process.config.group_down_after,
    }
}
