//! The limits of the product. Each is stated in the manual, and `docs/simulator.md` says where.

use std::collections::BTreeSet;
use std::fmt;

use super::Breach;
use super::ledger::{Findings, Sighting};
use crate::faults::{Fault, Storm};
use crate::plan::Persistence;
use crate::run::plan;
use crate::site::{self, Node};
use crate::{report, rest};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Limit {
    UncopiedWrites,
    EveryCopyGone,
    SetAside,
    NoRoomToSetAside,
    OperatorRepoints,
    UnadoptedHandover,
    DiskRefusesWrites,
    NoMajority,
    NeedsForce,
    ForceLosesWrites,
    DamagedFiles,
    UnknownServer,
    UnrelatedData,
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::UncopiedWrites => "a primary that fails loses writes that its replicas lack",
            Self::EveryCopyGone => "every server lost its copy",
            Self::SetAside => "the group went on without data, which was set aside",
            Self::NoRoomToSetAside => {
                "data that a full or failing disk cannot set aside is replaced"
            }
            Self::OperatorRepoints => "an operator's REPLICAOF is obeyed",
            Self::UnadoptedHandover => "a former primary says -READONLY after three seconds",
            Self::DiskRefusesWrites => "a server whose disk fails says -MISCONF",
            Self::NoMajority => "a server without a majority refuses",
            Self::NeedsForce => "a majority that has forgotten waits for QUORUM FORCE",
            Self::ForceLosesWrites => "QUORUM FORCE loses what that server lacks",
            Self::DamagedFiles => "a server does not start on damaged files",
            Self::UnknownServer => "a server that no Sentinel knows stays as it is configured",
            Self::UnrelatedData => "a server with unrelated data is not taken for the group's",
        })
    }
}

/// Fails the run, unless a limit explains each finding.
pub fn judge(findings: &Findings, storm: &Storm) {
    for (breach, detail) in &findings.anomalies {
        // Without a quorum, two primaries may answer for a while. Whatever that loses is judged below.
        let is_allowed = *breach == Breach::StaleRead
            && (!plan().has_quorum() || storm.was_forced || is_every_copy_gone(storm));
        if !is_allowed {
            report::fail(*breach, detail);
        }
    }
    let mut set_aside = None;
    let mut limits = Vec::new();
    for sighting in &findings.lost {
        let mut is_set_aside = || {
            let copies = set_aside.get_or_insert_with(rest::read_set_aside);
            copies.iter().any(|copy| copy.bears_out(&sighting.fact))
        };
        let limit = match excuse_loss(sighting, storm) {
            None if !may_set_aside(storm) => None,
            None if is_set_aside() => Some(Limit::SetAside),
            None => {
                storm.has(&[Fault::DiskFull, Fault::DiskErrors]).then_some(Limit::NoRoomToSetAside)
            }
            excuse => excuse,
        };
        let Some(limit) = limit else { report::fail(Breach::LostWrite, sighting) };
        if !limits.contains(&limit) {
            limits.push(limit);
        }
    }
    limits.into_iter().for_each(report::count_limit);
}

fn excuse_loss(sighting: &Sighting, storm: &Storm) -> Option<Limit> {
    let without_it =
        if sighting.source.is_some() { forgetful(storm) } else { storm.lost_old.clone() };
    if site::servers().iter().all(|server| without_it.contains(server)) {
        return Some(Limit::EveryCopyGone);
    }
    if plan().has_quorum() {
        return (storm.was_forced && sighting.source.is_some()).then_some(Limit::ForceLosesWrites);
    }
    let source = sighting.source.filter(|_| !sighting.is_copied)?;
    if storm.has(&[Fault::Replicaof]) {
        return Some(Limit::OperatorRepoints);
    }
    let had_to_be_forced =
        !storm.disturbed.is_empty() && report::was_logged("the failover is forced", storm.began_at);
    let has_failed = storm.disturbed.contains(&source.server) || had_to_be_forced;
    has_failed.then_some(Limit::UncopiedWrites)
}

pub fn is_every_copy_gone(storm: &Storm) -> bool {
    site::servers().iter().all(|server| storm.lost_old.contains(server))
}

/// Copies that some server still had are replaced only if the guard could not act, or was overruled.
fn may_set_aside(storm: &Storm) -> bool {
    let has_fit_holder = site::servers().iter().any(|server| !storm.disturbed.contains(server));
    let have_sentinels = site::sentinels().iter().all(|it| !storm.disturbed.contains(it));
    let is_overruled = storm.was_forced || storm.has(&[Fault::Replicaof, Fault::ForeignFolder]);
    let could_guard = has_fit_holder && have_sentinels;
    let needed_guard = !plan().has_quorum() && !storm.lost_recent.is_empty();
    is_overruled || (needed_guard && !could_guard)
}

/// The servers that may lack writes which they confirmed.
fn forgetful(storm: &Storm) -> BTreeSet<Node> {
    let syncs_first = plan().has_quorum() && plan().persistence == Persistence::AofAlways;
    if syncs_first { storm.lost_old.clone() } else { storm.lost_recent.clone() }
}

/// Whether half of the voters, or more, may be unable to vouch for their data.
pub fn may_need_force(storm: &Storm) -> bool {
    let damaged = storm.bad_disks.intersection(&storm.lost_recent).copied();
    let unsure: BTreeSet<_> = forgetful(storm).into_iter().chain(damaged).collect();
    plan().has_quorum() && 2 * unsure.len() >= plan().server_count
}

pub fn may_lack_majority(storm: &Storm, server: Node) -> bool {
    let disturbed = storm.disturbed.iter().filter(|node| !node.is_sentinel()).count();
    storm.hampered.contains(&server) || 2 * disturbed >= plan().server_count
}
