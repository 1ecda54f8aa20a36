//! The limits of the product. Each is stated in the manual, and `docs/simulator.md` says where.

use std::fmt;

use super::ledger::{Findings, Sighting};
use super::losses::Evidence;
use super::{Breach, quorum};
use crate::faults::Storm;
use crate::run::plan;
use crate::site::{self, Node};
use crate::{report, rest};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Limit {
    UncopiedWrites,
    OutdatedPrimary,
    EveryCopyGone,
    SetAside,
    NoRoomToSetAside,
    OperatorRepoints,
    UnadoptedHandover,
    DiskRefusesWrites,
    NoMajority,
    NeedsForce,
    ForceLosesWrites,
    RecoveryLosesWrites,
    ChainedNewcomer,
    BorrowedVote,
    RivalGroup,
    UnconfirmedReplica,
    DamagedFiles,
    UnknownServer,
    UnrelatedData,
    UnelectedLeader,
    SentinelForgets,
    UnsavedConfiguration,
    FoundingCutShort,
    FoundedAnew,
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::UncopiedWrites => "a primary that fails loses writes that its replicas lack",
            Self::OutdatedPrimary => "a primary that is being replaced still answers reads",
            Self::EveryCopyGone => "every server lost its copy",
            Self::SetAside => "the group went on without data, which was set aside",
            Self::NoRoomToSetAside => {
                "data that a full or failing disk cannot set aside is replaced"
            }
            Self::OperatorRepoints => "an operator's REPLICAOF is obeyed",
            Self::UnadoptedHandover => "a former primary says -READONLY after three seconds",
            Self::DiskRefusesWrites => "a server whose disk fails says -MISCONF",
            Self::NoMajority => "a server without a majority refuses",
            Self::NeedsForce => "a majority that has lost its data waits for QUORUM FORCE",
            Self::ForceLosesWrites => "QUORUM FORCE loses what that server lacks",
            Self::RecoveryLosesWrites => "an election after a majority has crashed loses writes",
            Self::ChainedNewcomer => "a new server under a replica gets no vote",
            Self::BorrowedVote => "a folder that was rolled back or copied votes",
            Self::RivalGroup => "blank servers that nobody reaches found a group",
            Self::UnconfirmedReplica => "a replica with an uncommitted write serves no data",
            Self::DamagedFiles => "a server does not start on damaged files",
            Self::UnknownServer => "a server that no Sentinel knows stays as it is configured",
            Self::UnrelatedData => "a server with unrelated data is not taken for the group's",
            Self::UnelectedLeader => "SENTINEL FAILOVER needs no votes, and may share an epoch",
            Self::SentinelForgets => {
                "a Sentinel's epochs go with its file, or with SENTINEL REMOVE"
            }
            Self::UnsavedConfiguration => "a Sentinel restarts on what it last could save",
            Self::FoundingCutShort => "a founding that is cut short waits for an operator",
            Self::FoundedAnew => "members that have all lost their folders found a new group",
        })
    }
}

/// Fails the run, unless a limit explains each finding.
pub fn judge(findings: &Findings, storm: &Storm) {
    for (breach, detail) in &findings.anomalies {
        if *breach != Breach::StaleRead || !may_read_stale(findings, storm) {
            report::fail(*breach, detail);
        }
        if !plan().has_quorum() && findings.lost.is_empty() {
            report::count_limit(Limit::OutdatedPrimary);
        }
    }
    if findings.lost.is_empty() {
        return;
    }
    let evidence = Evidence::gather(storm);
    let mut set_aside = None;
    let mut limits = Vec::new();
    for sighting in &findings.lost {
        let mut is_set_aside = || {
            let copies = set_aside.get_or_insert_with(rest::read_set_aside);
            copies.iter().any(|copy| copy.bears_out(&sighting.fact))
        };
        let lacked_room = storm.lacks_room.iter().any(|node| !node.is_sentinel());
        let limit = match excuse_loss(sighting, storm, &evidence) {
            None if !may_set_aside(sighting, storm, &evidence) => None,
            None if is_set_aside() => Some(Limit::SetAside),
            None => lacked_room.then_some(Limit::NoRoomToSetAside),
            excuse => excuse,
        };
        let Some(limit) = limit else { report::fail(Breach::LostWrite, sighting) };
        if !limits.contains(&limit) {
            limits.push(limit);
        }
    }
    limits.into_iter().for_each(report::count_limit);
}

fn may_read_stale(findings: &Findings, storm: &Storm) -> bool {
    if plan().has_quorum() {
        return quorum::overruling(storm).is_some() || is_every_copy_gone(storm);
    }
    // A loss is judged by itself. Without one, the primary was being replaced and had not heard of it.
    !findings.lost.is_empty()
        || findings.stale_servers.is_subset(&storm.disturbed)
        || had_to_force(storm)
}

fn excuse_loss(sighting: &Sighting, storm: &Storm, evidence: &Evidence) -> Option<Limit> {
    let lacks_it = |server: &Node| match sighting.source {
        None => storm.lost_old.contains(server),
        Some(_) if plan().has_quorum() => quorum::forgetful(storm).contains(server),
        Some(_) => {
            storm.lost_old.contains(server) || evidence.may_have_forgotten(*server, sighting.at)
        }
    };
    if site::servers().iter().all(lacks_it) {
        return Some(Limit::EveryCopyGone);
    }
    if plan().has_quorum() {
        return quorum::excuse_loss(sighting, storm);
    }
    let server = sighting.source.filter(|_| !sighting.is_copied)?.server;
    if evidence.has_operator_changed_roles() {
        return Some(Limit::OperatorRepoints);
    }
    let has_failed = evidence.may_have_forgotten(server, sighting.at)
        || evidence.was_passed_over(server)
        || had_to_force(storm);
    has_failed.then_some(Limit::UncopiedWrites)
}

/// A handover fails only if some node is disturbed, or a replica is on a slow link.
fn had_to_force(storm: &Storm) -> bool {
    (!storm.disturbed.is_empty() || plan().far_link.is_some())
        && report::was_logged("the failover is forced", storm.began_at)
}

pub fn is_every_copy_gone(storm: &Storm) -> bool {
    site::servers().iter().all(|server| storm.lost_old.contains(server))
}

/// Copies that some server still had are replaced only if the guard could not act, was overruled, or
/// acted against that server.
fn may_set_aside(sighting: &Sighting, storm: &Storm, evidence: &Evidence) -> bool {
    if plan().has_quorum() {
        return quorum::may_set_aside(storm);
    }
    if evidence.has_operator_changed_roles() || evidence.may_have_led_on_foreign_data() {
        return true;
    }
    let Some(source) = sighting.source else {
        let has_kept_it = |server| !storm.lost_old.contains(&server);
        return !storm.lost_old.is_empty() && !evidence.could_guard(has_kept_it);
    };
    let may_be_doomed = evidence.may_be_stale_write(sighting.at)
        || evidence.may_have_arrived_late(sighting.written_at, sighting.at);
    if !sighting.is_copied && may_be_doomed {
        return true;
    }
    let may_lack_it = |&server: &Node| {
        // A replica may go on showing a write long after its primary has lost it.
        let had_it_at = if server == source.server { sighting.at } else { sighting.written_at };
        storm.lost_old.contains(&server) || evidence.may_have_forgotten(server, had_it_at)
    };
    let has_kept_it =
        |server| (server == source.server || sighting.is_copied) && !may_lack_it(&server);
    storm.lost_recent.iter().any(may_lack_it) && !evidence.could_guard(has_kept_it)
}
