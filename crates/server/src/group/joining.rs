//! From the other members' reports to this server's address, its group and its role.

use std::time::Duration;

use config::Durability;
use group::{Answer, Contact, Phase, Place, Placement, Sighting, Step};
use log::info;
use session::{Client, Kind};
use wire::Address;

use super::calls::Callee;
use super::{Ctx, Stage, reporting};
use crate::process::draw_id;
use crate::replication;

/// A server that cannot tell whether it is listed waits this long, and then joins as if it were not.
const SEARCH_TIME: Duration = Duration::from_secs(5);
/// By then the Sentinels would have repointed a read replica, if they knew of it.
const ORPHAN_TIME: Duration = Duration::from_secs(3);

pub(super) fn needs_reports(ctx: &Ctx<'_>) -> bool {
    let group = &ctx.group;
    // A read replica has no Sentinel of its own, and may yet turn out to be listed.
    ctx.own().id.is_none() || !group.identity.is_certain() || needs_place(ctx)
}

/// Takes whatever step the reports allow. Returns what it waits for, if a person may have to know.
pub(super) fn advance(ctx: &mut Ctx<'_>) -> Option<String> {
    find_itself(ctx);
    if ctx.is_loading || !ctx.replication.has_started() {
        return None;
    }
    note_progress(ctx);
    ctx.group.may_serve_unjoined |= ctx.replication.is_linked() || is_free_to_serve(ctx);
    if ctx.group.state.place == Place::Waiting && has_earlier_role(ctx) {
        ctx.group.state.place = Place::Primary;
        ctx.group.placed_at = ctx.process.clock.now();
    }
    let listed = ctx.own().list.members.len();
    let upstream = ctx.process.config.replicaof.as_ref().filter(|_| ctx.own().id.is_none());
    ctx.group.calls.set_extra(listed, upstream.and_then(Address::of));
    match ctx.group.file.saved.phase {
        saved if saved != ctx.group.state.phase => None,
        Phase::Joined(_) => take_place(ctx),
        _ => join(ctx),
    }
}

/// The listed servers, but for this one.
pub(super) fn others(ctx: &Ctx<'_>) -> Vec<Contact> {
    let mut contacts = contacts(ctx);
    contacts.retain(|contact| Some(&contact.address) != ctx.group.state.address.as_ref());
    contacts
}

fn needs_place(ctx: &Ctx<'_>) -> bool {
    ctx.group.stage == Stage::Arriving || ctx.group.lacks_role()
}

fn listed<'a>(ctx: &'a Ctx<'_>) -> &'a [Callee] {
    &ctx.group.calls.callees()[..ctx.own().list.members.len()]
}

fn contacts(ctx: &Ctx<'_>) -> Vec<Contact> {
    let own_node = ctx.own().node;
    let answer = |callee: &Callee| {
        let is_own = ctx.group.identity.confirmed() == Some(&callee.address);
        if is_own || callee.node() == Some(own_node) {
            return Ok(Answer { node: own_node, report: reporting::own_report(ctx) });
        }
        let last = callee.last.as_ref().filter(|last| last.asked_at >= ctx.group.placed_at);
        let last = last.ok_or("has not answered yet")?;
        let report = last.report.clone()?;
        Ok(Answer { node: last.node.ok_or("has not said who it is")?, report })
    };
    let contact =
        |callee: &Callee| Contact { address: callee.address.clone(), answer: answer(callee) };
    listed(ctx).iter().map(contact).collect()
}

/// Whether each call has ended at least once since the last change of role.
fn has_heard_all(ctx: &Ctx<'_>) -> bool {
    let placed_at = ctx.group.placed_at;
    listed(ctx).iter().all(|it| it.last.as_ref().is_some_and(|last| last.asked_at >= placed_at))
}

fn find_itself(ctx: &mut Ctx<'_>) {
    let own_node = ctx.own().node;
    let sighting = |callee: &Callee| match callee.report() {
        _ if callee.node() == Some(own_node) => Sighting::ThisServer,
        Some(report) if report.address.as_ref() == Some(&callee.address) => Sighting::ItsOwner,
        None if callee.last.is_none() => Sighting::Pending,
        _ => Sighting::Neither,
    };
    let count = ctx.own().list.members.len();
    let group = &mut *ctx.group;
    let callees = &group.calls.callees()[..count];
    let entries: Vec<_> = callees.iter().map(|it| (&it.address, sighting(it))).collect();
    let before = group.identity.confirmed().cloned();
    group.identity.update(ctx.process.clock.now(), &entries);
    group.state.address = group.identity.address().cloned();
    if let Some(address) = group.identity.confirmed().filter(|&it| Some(it) != before.as_ref()) {
        info!("This server is {address} of group {}", group.state.name);
    }
}

fn note_progress(ctx: &mut Ctx<'_>) {
    let phases: Vec<_> = listed(ctx).iter().map(|it| Some(it.report()?.phase)).collect();
    if phases != ctx.group.phases {
        ctx.group.phases = phases;
        ctx.group.progress_at = ctx.process.clock.now();
    }
}

/// A blank server may be a member that has lost its folder, until every other has said otherwise.
fn is_free_to_serve(ctx: &Ctx<'_>) -> bool {
    let has_no_id = |callee: &Callee| {
        callee.node() == Some(ctx.own().node)
            || ctx.group.identity.confirmed() == Some(&callee.address)
            || callee.last.as_ref().is_some_and(|last| last.lacks_line)
            || callee.report().is_some_and(|report| report.phase == Phase::Free)
    };
    ctx.has_data || listed(ctx).iter().all(has_no_id)
}

/// Whether it is in a group that has separate Sentinels, or a quorum. It then serves as before.
fn has_earlier_role(ctx: &Ctx<'_>) -> bool {
    let is_separate_sentinel = |client: &Client| {
        client.is_named_as_sentinel()
            && !client.login.is_member()
            && replication::may_promote(client, ctx.process.commands)
    };
    let may_serve = ctx.own().id.is_none() && ctx.group.may_serve_unjoined;
    ctx.replication.quorum_id().is_some()
        || (may_serve && ctx.clients.iter().any(is_separate_sentinel))
}

fn join(ctx: &mut Ctx<'_>) -> Option<String> {
    let now = ctx.process.clock.now();
    let contacts = contacts(ctx);
    let is_unlisted = listed(ctx).iter().all(|it| it.node().is_some_and(|id| id != ctx.own().node));
    let name = ctx.own().list.name.clone();
    let mut reports = contacts.iter().filter_map(Contact::report);
    if let Some((id, hash_key)) = reports.find_map(|it| Some((it.phase.joined()?, it.hash_key))) {
        let since = *ctx.group.heard_of_group_at.get_or_insert(now);
        if ctx.group.identity.confirmed().is_some() || is_unlisted || now >= since + SEARCH_TIME {
            ctx.group.stage = Stage::Arriving;
            ctx.group.state.hash_key = hash_key;
            enter(ctx, Phase::Joined(id));
        }
        return None;
    }
    let address = ctx.group.identity.confirmed();
    let Some(own) = contacts.iter().position(|contact| Some(&contact.address) == address) else {
        return has_heard_all(ctx).then(|| explain_absence(&name, &contacts));
    };
    match group::next_step(own, &contacts) {
        Ok(Step::Wait) => {}
        Ok(Step::Draw) => enter(ctx, Phase::Proposed(draw_id())),
        Ok(Step::Enter(phase @ Phase::Joined(_))) => {
            info!("Every member of group {name} has saved its ID, and this server opens it");
            ctx.group.is_founder = true;
            ctx.group.state.hash_key = Some(platform::hash::key());
            if ctx.group.state.place == Place::Waiting {
                ctx.group.stage = Stage::Opening;
                ctx.group.state.place = Place::Primary;
            }
            enter(ctx, phase);
        }
        Ok(Step::Enter(phase)) => enter(ctx, phase),
        Err(obstacle) => {
            return Some(format!("Group {name} can't be founded yet: {obstacle}"));
        }
    }
    None
}

fn enter(ctx: &mut Ctx<'_>, phase: Phase) {
    let state = &mut ctx.group.state;
    if let Phase::Joined(id) = phase {
        state.may_start_quorum =
            state.phase == Phase::Confirmed(id) || ctx.group.durability == Durability::Async;
    }
    state.phase = phase;
}

fn explain_absence(name: &str, contacts: &[Contact]) -> String {
    let unheard = contacts.iter().filter_map(|contact| {
        Some(format!(" {} {}.", contact.address, contact.answer.as_ref().err()?))
    });
    format!(
        "This server has not found itself in the list of group {name}, and waits to join as a read replica.{} If it is one of those listed, set replica-announce-ip and replica-announce-port to its entry",
        unheard.collect::<String>()
    )
}

fn take_place(ctx: &mut Ctx<'_>) -> Option<String> {
    let now = ctx.process.clock.now();
    let is_orphan = ctx.own().is_reader()
        && ctx.replication.unlinked_since().is_some_and(|since| now >= since + ORPHAN_TIME);
    // It runs on a copy of the primary's folder, or has been taken off the list.
    let is_unseated = ctx.own().is_reader()
        && (ctx.group.lacks_role()
            || ctx.replication.is_deposed()
            || ctx.replication.awaits_quorum());
    if !needs_place(ctx) && !is_orphan && !is_unseated {
        return None;
    }
    let others = others(ctx);
    let address = ctx.group.state.address.as_ref();
    let own = reporting::own_report(ctx);
    let was_primary = ctx.group.state.place == Place::Primary && !is_unseated;
    let placement = group::place(&own, address, was_primary, &others);
    let lacks_role = ctx.group.lacks_role();
    let has_heard_all = has_heard_all(ctx);
    if ctx.group.stage == Stage::Arriving && (has_heard_all || placement != Placement::Wait) {
        ctx.group.stage = Stage::Settled;
    }
    match placement {
        Placement::Follow(primary) => {
            if !ctx.replication.is_replica() {
                drop_clients(ctx);
            }
            ctx.replication.follow_member(now, primary.to_host_port());
        }
        // A saved address is not enough, since the folder may be a copy of the primary's.
        Placement::Lead
            if lacks_role && has_heard_all && ctx.group.identity.confirmed().is_some() =>
        {
            info!("No other member serves as the primary, so this server goes on as one");
            ctx.group.handle_role(now, None);
        }
        _ if has_heard_all => {
            return lacks_role.then(|| {
                format!(
                    "This server waits for group {} to have a primary. regent-server --status, on a member that has data, shows why it has none",
                    ctx.own().list.name
                )
            });
        }
        _ => {}
    }
    None
}

/// Whoever has asked for its role took it for a primary, and would next get `-READONLY`. A Sentinel
/// that demotes a server drops its clients too.
fn drop_clients(ctx: &mut Ctx<'_>) {
    let is_application =
        |client: &&Client| client.kind == Kind::Normal && !client.login.is_member();
    let ids: Vec<_> = ctx.clients.iter().filter(is_application).map(|client| client.id).collect();
    ids.into_iter().for_each(|id| ctx.clients.close_after_reply(id));
}
