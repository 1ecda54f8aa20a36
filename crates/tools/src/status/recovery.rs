//! What an operator should know, or do, about a quorum that could not prove its data.

use wire::Offset;
use wire::quorum::{MemberInfo, Rank, Status, Voter};

use super::survey::Group;

struct Member<'a> {
    address: &'a str,
    is_primary: bool,
    info: MemberInfo,
    rank: Rank,
}

/// The one command to run, where, and at what cost. `None` unless the group may need it.
pub fn advice(group: &Group) -> Option<String> {
    let members = members(group);
    // Positions in rival groups do not compare, and blank servers know which one the Sentinels watch.
    let watched = members.iter().find_map(|it| it.info.known_group);
    let is_watched = |it: &Member| watched.is_some() && it.info.group == watched;
    let best = members
        .iter()
        .max_by_key(|it| (is_watched(it), it.rank, it.is_primary, it.info.is_intact))?;
    if can_go_on(&members) {
        return None;
    }
    let Member { address, rank: (term, offset), .. } = best;
    let absent: Vec<_> = group.servers().into_iter().filter(|it| it.info.is_err()).collect();
    let absent: Vec<_> = absent.iter().map(|it| it.address.as_str()).collect();
    let (first, holders) = match absent.is_empty() {
        true => (String::new(), "lost with the other servers' data".to_owned()),
        false => (
            format!(" Start {} again if you can. Otherwise:", absent.join(" and ")),
            format!("held only by {}, or lost", absent.join(" and ")),
        ),
    };
    Some(format!(
        "No majority of the voters can prove its data.{first} Run QUORUM FORCE on {address}, which has the most: epoch {term}, offset {offset}. That gives up any later write, which is {holders}."
    ))
}

/// It stands until the next election.
pub fn loss_warning(group: &Group) -> Option<String> {
    let member = group.primary.info.as_ref().ok()?.quorum()?;
    let lossy = member.lossy_term?;
    (lossy.ballot == member.term.ballot).then(|| {
        format!(
            "Epoch {lossy} began without a majority that could prove its data, so acknowledged writes may have been lost. A server that returns with more sets it aside."
        )
    })
}

/// Voters that count towards the majority, although the picture of the group does not show them.
pub fn unknown_voters(group: &Group) -> Vec<String> {
    let primary = group.primary.info.as_ref().ok().and_then(|info| info.quorum());
    let Some(primary) = primary.filter(MemberInfo::has_majority) else { return Vec::new() };
    let members = members(group);
    let is_drawn = |voter: &&Voter| {
        members.iter().any(|member| member.info.id == voter.id)
            || group.servers().iter().any(|server| server.address == voter.name())
    };
    let warning = |voter: &Voter| {
        let name = voter.name();
        format!(
            "{name} is not connected, and still counts as a voter. If it is gone for good, replace it, or run QUORUM REMOVE {name} on {}.",
            group.primary.address
        )
    };
    primary.voters.iter().filter(|voter| !is_drawn(voter)).map(warning).collect()
}

/// Whether the group has a leader, or will get one without an operator.
fn can_go_on(members: &[Member<'_>]) -> bool {
    let infos = || members.iter().map(|member| &member.info);
    let is_founding = infos().all(|it| it.group.is_none() && it.known_group.is_none());
    if is_founding || infos().any(MemberInfo::has_majority) {
        return true;
    }
    let latest = members.iter().filter(|it| it.info.voters.count() > 0).max_by_key(|it| it.rank);
    let Some(voters) = latest.map(|it| &it.info.voters) else { return false };
    let count_voters = |is_meant: &dyn Fn(&MemberInfo) -> bool| {
        voters.iter().filter(|voter| infos().any(|it| it.id == voter.id && is_meant(it))).count()
    };
    // A voter that has forgotten learns again from a leader.
    let has_leader = infos().any(|it| it.status == Some(Status::Stalled));
    voters.is_majority(count_voters(&|it| has_leader || it.is_intact))
        || count_voters(&|it| it.recovers_with.is_some()) == voters.count()
}

fn members(group: &Group) -> Vec<Member<'_>> {
    let members = group.servers().into_iter().filter_map(|server| {
        let fields = server.info.as_ref().ok()?;
        let info = fields.quorum()?;
        let offset = info.log_end.or(fields.number("master_repl_offset").map(Offset))?;
        let is_primary = fields.text("role") == "master";
        Some(Member { address: &server.address, is_primary, rank: (info.term, offset), info })
    });
    members.collect()
}
