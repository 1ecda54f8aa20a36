//! The role of a member that has joined a group, and has not been given one.

use wire::Address;

use crate::{Contact, Report, Role};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Placement {
    Follow(Address),
    /// Without a quorum, go on as the primary.
    Lead,
    /// The Sentinels will decide, or a later report.
    Wait,
}

/// `others` is the list without this server, which is at `address` if it is listed. It `was_primary`
/// if it took writes before it restarted.
pub fn place(
    own: &Report,
    address: Option<&Address>,
    was_primary: bool,
    others: &[Contact],
) -> Placement {
    if let Some(primary) = serving_primary(address, others) {
        // Of two that were primaries, either may be the older. Only the Sentinels' epochs tell.
        return if was_primary { Placement::Wait } else { Placement::Follow(primary.clone()) };
    }
    let is_named = |primary| Some(primary) == address;
    let has_claim = was_primary || followed(others).any(is_named);
    // A blank primary would have its replicas copy it, and so would one that is down now.
    let may_have_data = others.iter().any(|other| other.report().is_none())
        || members(others).any(|(_, report)| report.has_data);
    // The Sentinels promote no blank replica, and undo no chain of them while there is no primary.
    let is_rival = |primary| !is_named(primary) && (may_have_data || !is_replica(primary, others));
    // One that resumes needs nobody's word, so it may be going on at this very moment.
    let has_rival = followed(others).any(is_rival) || (!was_primary && resuming(others).is_some());
    let lacks_data = !own.has_data && may_have_data;
    match has_claim && !has_rival && !lacks_data && !own.wants_quorum {
        true => Placement::Lead,
        false => Placement::Wait,
    }
}

/// Whom the other members take for the primary, whether or not it serves.
pub fn named_primary(others: &[Contact]) -> Option<&Address> {
    serving_primary(None, others).or_else(|| followed(others).next()).or_else(|| resuming(others))
}

fn resuming(others: &[Contact]) -> Option<&Address> {
    members(others).find(|(_, report)| report.is_resuming).map(|(address, _)| address)
}

fn serving_primary<'a>(own: Option<&Address>, others: &'a [Contact]) -> Option<&'a Address> {
    let listed = members(others).find(|(_, report)| report.role == Role::Primary);
    // While a changed list is rolled out, the primary may be only in the other one.
    let is_unlisted =
        |primary| Some(primary) != own && others.iter().all(|other| other.address != *primary);
    let unlisted = members(others).find_map(|(_, report)| match &report.role {
        Role::Replica { primary, is_linked: true, .. } if is_unlisted(primary) => Some(primary),
        _ => None,
    });
    listed.map(|(address, _)| address).or(unlisted)
}

fn followed(others: &[Contact]) -> impl Iterator<Item = &Address> {
    members(others).filter_map(|(_, report)| match &report.role {
        Role::Replica { primary, .. } => Some(primary),
        _ => None,
    })
}

fn is_replica(address: &Address, others: &[Contact]) -> bool {
    members(others).any(|(at, report)| at == address && matches!(report.role, Role::Replica { .. }))
}

fn members(others: &[Contact]) -> impl Iterator<Item = (&Address, &Report)> {
    let answering = others.iter().filter_map(|other| Some((&other.address, other.report()?)));
    answering.filter(|(_, report)| report.phase.joined().is_some())
}

#[cfg(test)]
mod tests {
    use super::Placement::*;
    use super::*;
    use crate::Phase;
    use crate::testing::{address, blank, contacts, holder, id, replica_of};

    /// Places `db1` in a group without a quorum.
    fn check(own: Report, was_primary: bool, others: [Option<Report>; 2]) -> Placement {
        let [second, third] =
            others.map(|other| other.map(|it| Report { phase: Phase::Joined(id(7)), ..it }));
        let own = Report { wants_quorum: false, ..own };
        place(&own, Some(&address(1)), was_primary, &contacts([None, second, third])[1..])
    }

    #[test]
    fn a_primary_that_serves_is_followed_by_any_but_a_former_one() {
        let primary = Report { role: Role::Primary, ..holder() };
        assert_eq!(check(holder(), true, [None, Some(primary.clone())]), Wait);
        assert_eq!(check(holder(), false, [None, Some(primary)]), Follow(address(3)));
        assert_eq!(check(blank(), false, [Some(replica_of(4)), None]), Follow(address(4)));
    }

    #[test]
    fn a_restarted_primary_goes_on_unless_a_replica_has_turned_to_another() {
        assert_eq!(check(holder(), true, [None, None]), Lead);
        assert_eq!(check(holder(), true, [Some(replica_of(1)), None]), Lead);
        assert_eq!(check(holder(), true, [Some(replica_of(3)), None]), Wait);
        assert_eq!(check(holder(), false, [Some(holder()), None]), Wait);
    }

    #[test]
    fn a_blank_primary_goes_on_only_if_its_replicas_are_blank_too() {
        assert_eq!(check(blank(), true, [Some(replica_of(1)), None]), Wait);
        let empty = Report { has_data: false, ..replica_of(1) };
        assert_eq!(check(blank(), false, [Some(empty.clone()), None]), Wait);
        assert_eq!(check(blank(), false, [Some(empty.clone()), Some(empty)]), Lead);
    }

    #[test]
    fn a_chain_of_replicas_holds_the_primary_back_only_if_one_could_be_promoted() {
        let blank_under = |primary| Some(Report { has_data: false, ..replica_of(primary) });
        assert_eq!(check(blank(), false, [blank_under(1), blank_under(2)]), Lead);
        assert_eq!(check(blank(), true, [Some(blank()), blank_under(2)]), Wait);
        assert_eq!(check(holder(), true, [Some(replica_of(1)), blank_under(2)]), Wait);
    }

    #[test]
    fn a_member_that_is_only_followed_gives_way_to_a_primary_that_resumes() {
        let follower = || Some(Report { has_data: false, ..replica_of(1) });
        let founder = Report { is_resuming: true, phase: Phase::Joined(id(7)), ..blank() };
        assert_eq!(check(blank(), false, [Some(blank()), follower()]), Lead);
        assert_eq!(check(blank(), false, [Some(founder.clone()), follower()]), Wait);
        assert_eq!(named_primary(&contacts([None, Some(founder), None])), Some(&address(2)));
    }

    #[test]
    fn with_a_quorum_only_an_election_makes_a_primary() {
        let others = contacts([None, None, None]);
        assert_eq!(place(&holder(), Some(&address(1)), true, &others[1..]), Wait);
    }
}
