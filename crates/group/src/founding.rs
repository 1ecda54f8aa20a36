//! Founding a group: every member saves one ID, and then one of them leads.
//!
//! The first member proposes an ID, and each saves it. Whoever sees that all have it confirms it, and
//! the leader opens the group once all have confirmed. So from the first write on, any one folder that
//! survives keeps blank servers from founding a rival. A founding that is interrupted goes on from what
//! is saved.

use wire::{Address, ReplId};

use crate::{Answer, Contact, Phase, Report, Role};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// It is another member's turn.
    Wait,
    /// Propose a new ID.
    Draw,
    /// [`Phase::Joined`] makes this member the primary.
    Enter(Phase),
}

/// Why no group can be founded now. It names the hosts, and the cure.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("{0} {1}")]
    Unheard(Address, String),
    #[error("{0} is still loading its data, or saving the group's ID. If that lasts, see its log")]
    Busy(Address),
    #[error("{0} and {1} are the same server. Give each entry of the list a server of its own")]
    Twins(Address, Address),
    #[error("{0} has another list: {1}. Give every member the same 'group' line")]
    OtherList(Address, String),
    #[error("{0} has another 'durability' than this server. Give every member the same")]
    OtherDurability(Address),
    #[error(
        "{0} each hold data of their own. Keep one, and on the others run REPLICAOF with its address, which sets their data aside"
    )]
    SeveralHolders(String),
    #[error(
        "{0} is a replica of {1}, which is no member that answers. Point it at a member, or run REPLICAOF NO ONE there"
    )]
    FollowsOutsider(Address, Address),
    #[error("{0} is a replica of {1}, and has yet to catch up with it. If that lasts, see its log")]
    NotInSync(Address, Address),
    #[error("every member is a replica. Run REPLICAOF NO ONE on the one that is to lead")]
    NoRoot,
    #[error(
        "{0} has lost its folder since {1} saved the group's ID, so writes may have been taken. Put the folder back. Or, to found the group anew, stop every member and delete its file that ends in .group"
    )]
    LostFolder(Address, Address),
}

struct Member<'a> {
    address: &'a Address,
    node: ReplId,
    report: &'a Report,
}

/// `contacts` is the whole list in order of address, with this member's own report at `own`. None has
/// joined. Each report must have been asked for since this member last changed its role.
pub fn next_step(own: usize, contacts: &[Contact]) -> Result<Step, Obstacle> {
    let members = contacts.iter().map(Member::of).collect::<Result<Vec<_>, _>>()?;
    check_agreement(members[own].report, &members)?;
    if let Some(busy) = members.iter().find(|member| member.report.is_busy) {
        return Err(Obstacle::Busy(busy.address.clone()));
    }
    let leader = find_leader(&members)?;
    let phase = |member: &Member| member.report.phase;
    if let Some(confirmed) = members.iter().find(|it| matches!(phase(it), Phase::Confirmed(_)))
        && let Some(lost) = members.iter().find(|it| phase(it).id() != phase(confirmed).id())
    {
        return Err(Obstacle::LostFolder(lost.address.clone(), confirmed.address.clone()));
    }
    let Some(id) = phase(&members[0]).id() else {
        return Ok(if own == 0 { Step::Draw } else { Step::Wait });
    };
    let have_all_saved = members.iter().all(|it| phase(it).id() == Some(id));
    let have_all_confirmed = members.iter().all(|it| phase(it) == Phase::Confirmed(id));
    Ok(match phase(&members[own]) {
        saved if saved.id() != Some(id) => Step::Enter(Phase::Proposed(id)),
        Phase::Proposed(_) if have_all_saved => Step::Enter(Phase::Confirmed(id)),
        _ if have_all_confirmed && leader == members[own].node => Step::Enter(Phase::Joined(id)),
        _ => Step::Wait,
    })
}

impl<'a> Member<'a> {
    fn of(contact: &'a Contact) -> Result<Self, Obstacle> {
        let address = &contact.address;
        match &contact.answer {
            Ok(Answer { node, report }) => Ok(Self { address, node: *node, report }),
            Err(cause) => Err(Obstacle::Unheard(address.clone(), cause.clone())),
        }
    }

    fn is_root(&self) -> bool {
        !matches!(self.report.role, Role::Replica { .. })
    }
}

fn check_agreement(own: &Report, members: &[Member<'_>]) -> Result<(), Obstacle> {
    for (index, Member { address, node, report }) in members.iter().enumerate() {
        let address = (*address).clone();
        if let Some(twin) = members[..index].iter().find(|other| other.node == *node) {
            return Err(Obstacle::Twins(twin.address.clone(), address));
        }
        if report.members != own.members {
            return Err(Obstacle::OtherList(address, report.list()));
        }
        if report.wants_quorum != own.wants_quorum {
            return Err(Obstacle::OtherDurability(address));
        }
    }
    Ok(())
}

fn find_leader(members: &[Member<'_>]) -> Result<ReplId, Obstacle> {
    let holders: Vec<_> = members.iter().filter(|member| member.report.has_data).collect();
    // A quorum has rules of its own for who leads, so nothing is decided by opening its group.
    if let Some(first) = holders.first().filter(|first| first.report.quorum.is_some())
        && holders.iter().all(|holder| holder.report.quorum == first.report.quorum)
    {
        let serving = holders.iter().find(|holder| holder.report.role == Role::Primary);
        return Ok(serving.unwrap_or(first).node);
    }
    let owners: Vec<_> = holders.into_iter().filter(|holder| holder.is_root()).collect();
    if owners.len() > 1 {
        let names: Vec<_> = owners.iter().map(|owner| owner.address.to_string()).collect();
        return Err(Obstacle::SeveralHolders(names.join(" and ")));
    }
    let mut followed = None;
    for member in members {
        let Role::Replica { primary, node, is_linked } = &member.report.role else { continue };
        let Some(upstream) = members.iter().find(|other| Some(other.node) == *node) else {
            return Err(Obstacle::FollowsOutsider(member.address.clone(), primary.clone()));
        };
        // Its data is a copy only if the link says so: its primary may have restarted with less.
        if member.report.has_data && !is_linked {
            return Err(Obstacle::NotInSync(member.address.clone(), primary.clone()));
        }
        if followed.is_none() && upstream.is_root() {
            followed = Some(upstream);
        }
    }
    let first_root = members.iter().find(|member| member.is_root());
    let leader = owners.first().copied().or(followed).or(first_root);
    leader.map(|leader| leader.node).ok_or(Obstacle::NoRoot)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::testing::{address, blank, contacts, holder, id, replica_of};

    /// Lets the members take turns until one opens the group, and returns its number.
    fn found(mut reports: [Report; 3]) -> Result<usize, String> {
        for own in (0..3).cycle().take(30) {
            let step = next_step(own, &contacts(reports.clone().map(Some)));
            match step.map_err(|obstacle| obstacle.to_string())? {
                Step::Wait => {}
                Step::Draw => reports[own].phase = Phase::Proposed(id(7)),
                Step::Enter(Phase::Joined(_)) => return Ok(own + 1),
                Step::Enter(phase) => reports[own].phase = phase,
            }
        }
        panic!("the founding makes no progress");
    }

    #[track_caller]
    fn check_refused(reports: [Report; 3], expected: &str) {
        let message = found(reports).unwrap_err();
        assert!(message.starts_with(expected), "{message}");
    }

    #[test]
    fn the_member_with_the_data_leads_or_else_the_first() {
        assert_eq!(found([blank(), blank(), blank()]), Ok(1));
        assert_eq!(found([blank(), blank(), holder()]), Ok(3));
        assert_eq!(found([replica_of(3), holder(), replica_of(2)]), Ok(2));
        assert_eq!(found([blank(), Report { has_data: false, ..replica_of(3) }, blank()]), Ok(3));
    }

    #[test]
    fn members_of_one_quorum_may_all_hold_data() {
        let member = |quorum| Report { quorum: Some(id(quorum)), ..holder() };
        assert_eq!(found([blank(), member(8), member(8)]), Ok(2));
        assert_eq!(
            found([member(8), member(8), Report { role: Role::Primary, ..member(8) }]),
            Ok(3)
        );
        check_refused([member(8), member(9), blank()], "db1:6379 and db2:6379 each hold data");
    }

    #[test]
    fn each_obstacle_names_its_hosts() {
        check_refused([holder(), blank(), holder()], "db1:6379 and db3:6379 each hold data");
        check_refused(
            [blank(), replica_of(4), blank()],
            "db2:6379 is a replica of db4:6379, which",
        );
        check_refused([replica_of(2), replica_of(3), replica_of(1)], "every member is a replica");
        let other_list = Report { members: [1, 2, 4].map(address).into(), ..blank() };
        check_refused([blank(), other_list, blank()], "db2:6379 has another list: db1:6379 db2");
        let cache = Report { wants_quorum: false, ..blank() };
        check_refused([blank(), blank(), cache], "db3:6379 has another 'durability'");
        let busy = Report { is_busy: true, ..blank() };
        check_refused([blank(), blank(), busy], "db3:6379 is still loading");
        let step = next_step(0, &contacts([Some(blank()), None, Some(blank())]));
        assert_eq!(step.unwrap_err().to_string(), "db2:6379 is down");
    }

    #[test]
    fn a_blank_primary_does_not_lead_replicas_that_still_have_the_data() {
        let role = Role::Replica { primary: address(1), node: Some(id(1)), is_linked: false };
        let replica = Report { role, ..holder() };
        check_refused(
            [blank(), replica.clone(), replica],
            "db2:6379 is a replica of db1:6379, and",
        );
    }

    /// Any member may take its step or lose its folder at any moment, and two have done so at most.
    #[test]
    fn no_second_group_is_opened_while_a_folder_from_the_first_is_left() {
        // The phases, who has kept its folder since the group was opened, and the losses so far.
        let start = ([Phase::Free; 3], None::<[bool; 3]>, 0);
        let mut seen = BTreeSet::new();
        let mut queue = vec![start];
        let mut openings = 0;
        while let Some(state @ (phases, kept, losses)) = queue.pop() {
            if !seen.insert(format!("{state:?}")) {
                continue;
            }
            for own in 0..3 {
                let with = |phase| {
                    let mut next = phases;
                    next[own] = phase;
                    next
                };
                if losses < 2 {
                    let kept = kept.map(|all| [0, 1, 2].map(|index| all[index] && index != own));
                    queue.push((with(Phase::Free), kept, losses + 1));
                }
                if phases.iter().any(|phase| phase.joined().is_some()) {
                    continue;
                }
                let reports = phases.map(|phase| Some(Report { phase, ..blank() }));
                match next_step(own, &contacts(reports)) {
                    Ok(Step::Draw) => {
                        queue.push((with(Phase::Proposed(id(10 + losses))), kept, losses));
                    }
                    Ok(Step::Enter(phase @ Phase::Joined(_))) => {
                        assert_eq!(kept, None, "{state:?}");
                        openings += 1;
                        queue.push((with(phase), Some([true; 3]), losses));
                    }
                    Ok(Step::Enter(phase)) => queue.push((with(phase), kept, losses)),
                    Ok(Step::Wait) => {}
                    Err(_) => assert!(losses > 0, "{state:?}"),
                }
            }
        }
        assert!(openings > 0);
    }
}
