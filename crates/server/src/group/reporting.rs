//! What a member says of itself: to the others, in `INFO`, in the log and to the clients it bars.

use std::time::{Duration, Instant};

use commands::{Args, Error, Flags, Result, Spec, in_group};
use config::Durability;
use group::{Phase, Place, Role};
use log::warn;
use replication::FoundingRule;
use session::{ClientId, Login};
use wire::Address;

use super::{Barred, Ctx, GroupDriver, Handler, Stage, readers};
use crate::handler::{Rows, Serve};
use crate::report::Report;

/// What keeps this server from its role. It is logged once it has lasted.
#[derive(Default)]
pub(super) struct Trouble {
    current: Option<(String, Instant)>,
    logged: Option<String>,
}

/// Members that are started together answer each other sooner than this.
const PASSING: Duration = Duration::from_secs(1);

pub(crate) fn commands() -> Rows<Handler> {
    let row = Spec::new(
        "group|report",
        -2,
        "[port [host]]",
        "Says what a founding or a joining needs to know.",
    )
    .flags(Flags::ADMINISTRATION | Flags::ALLOW_BUSY | Flags::OWN_PORT);
    in_group("server", vec![row.with_part(answer_report as Handler)])
}

/// The section of `INFO`.
pub(crate) fn report(ctx: &Ctx<'_>, report: &mut Report) {
    let own = ctx.own();
    let group = &ctx.group;
    report.add("group_name", &own.list.name);
    let status = match group.file.saved.phase {
        Phase::Joined(_) if group.bars_clients() => "waiting",
        Phase::Joined(_) if own.is_reader() => "reader",
        Phase::Joined(_) => "member",
        _ if group.bars_clients() => "founding",
        _ => "converting",
    };
    report.add("group_status", status);
    let sentinel = group.briefer.sentinel_status();
    let obstacle = group.obstacle().map(str::to_owned);
    let known = [
        ("group_id", own.id.map(|id| id.to_string())),
        ("group_address", own.address.as_ref().map(Address::to_string)),
        ("group_sentinel", sentinel.clone().and_then(|status| Some(status.ok()?.to_string()))),
        ("group_obstacle", obstacle.or(sentinel.and_then(|status| status.err()))),
    ];
    for (name, value) in known.into_iter().filter_map(|(name, value)| Some((name, value?))) {
        report.add(name, value);
    }
}

impl GroupDriver {
    /// What keeps this server from its role.
    pub fn obstacle(&self) -> Option<&str> {
        self.trouble.current.as_ref().map(|(text, _)| text.as_str())
    }

    /// Whether its own Sentinel has tried to start, and could not.
    pub fn has_sentinel_failed(&self) -> bool {
        self.briefer.sentinel_status().is_some_and(|status| status.is_err())
    }

    /// The reply to a request that needs this server to have a role, unless it has one.
    #[cold]
    pub fn refusal(&self, login: &Login) -> Option<Error> {
        self.barred.filter(|&barred| barred == Barred::Everyone || !login.is_member())?;
        // The cause names hosts, which is for those who may run `INFO`.
        Some(Error::new(
            "LOADING This server has no role in its group yet. INFO group says what it waits for",
        ))
    }
}

impl Trouble {
    pub fn note(&mut self, now: Instant, text: Option<String>) {
        self.current.take_if(|(current, _)| Some(&*current) != text.as_ref());
        let Some(text) = text else { return };
        let (text, since) = self.current.get_or_insert((text, now));
        if now >= *since + PASSING && self.logged.as_ref() != Some(text) {
            warn!("{text}");
            self.logged = Some(text.clone());
        }
    }
}

pub(super) fn own_report(ctx: &Ctx<'_>) -> group::Report {
    let group = &ctx.group;
    let phase = group.file.saved.phase;
    let is_loading = ctx.is_loading || !ctx.replication.has_started();
    let quorum = ctx.replication.quorum_id();
    let serves_as_before = group.state.place == Place::Primary && phase.joined().is_none();
    group::Report {
        members: ctx.own().list.members.clone(),
        address: group.identity.confirmed().cloned(),
        wants_quorum: group.durability == Durability::Quorum,
        phase,
        is_busy: is_loading || phase != group.state.phase,
        has_data: ctx.has_data || is_loading || quorum.is_some() || serves_as_before,
        is_resuming: group.stage == Stage::Resuming,
        role: role(ctx, is_loading),
        quorum,
        hash_key: group.state.hash_key,
    }
}

fn role(ctx: &Ctx<'_>, is_loading: bool) -> Role {
    let group = &ctx.group;
    if let Some(primary) = ctx.process.config.replicaof.as_ref().and_then(Address::of) {
        let callee = group.calls.callees().iter().rfind(|callee| callee.address == primary);
        let node = callee.and_then(|callee| callee.node());
        return Role::Replica { primary, node, is_linked: ctx.replication.is_linked() };
    }
    let can_serve = match ctx.replication.awaits_quorum() {
        true => ctx.own().founding != FoundingRule::Never,
        false => !ctx.replication.is_deposed(),
    };
    match !group.lacks_role() && !is_loading && can_serve {
        true => Role::Primary,
        false => Role::Idle,
    }
}

fn answer_report(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    readers::note_caller(ctx, id, &args[2..]);
    let text = own_report(ctx).to_string();
    ctx.clients[id].reply().bulk(text);
    Ok(())
}
