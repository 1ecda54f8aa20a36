//! Faults of the product that are known, and not mended yet. `docs/simulator.md` lists them.
//!
//! A seed that meets one is counted, and ends there unless it only got an error reply. Each needs evidence that its cause occurred.

use std::time::Duration;

use super::Breach::{
    self, ErrorReply, LostWrite, NoPrimary, ReplicaAstray, StaleRead, TwoPrimaries,
};
use crate::faults::Fault;
use crate::report::was_logged;
use crate::run::{plan, state};

/// The group's own founding is over by then.
const FOUNDED_BY: Duration = Duration::from_millis(300);

/// The fault that explains a breach, if there is one.
pub fn known_fault(breach: Breach) -> Option<&'static str> {
    let (storm, past) = state(|state| (state.storm.clone(), state.past_faults.clone()));
    let is_unsettled = matches!(breach, NoPrimary | TwoPrimaries | ReplicaAstray);
    let is_unsafe = matches!(breach, LostWrite | StaleRead);
    let is_any = is_unsettled || is_unsafe || breach == ErrorReply;

    let have_forgotten =
        storm.has(&[Fault::SentinelReset, Fault::SentinelRemonitor, Fault::SentinelWipe]);
    let were_servers_disturbed = storm.disturbed.iter().any(|node| !node.is_sentinel());
    if is_unsettled && have_forgotten && (were_servers_disturbed || storm.faults.len() > 1) {
        return Some("Sentinels that forget during other faults lose track of the group");
    }
    let were_several_asked = storm.has(&[Fault::SentinelFailovers])
        || storm.has(&[Fault::SentinelFailover]) && storm.role_changes_asked > 1;
    if (breach == LostWrite || breach == ErrorReply)
        && were_several_asked
        && was_logged("the failover is forced", storm.began_at)
    {
        return Some("a Sentinel forces a failover because another handover is under way");
    }
    if !plan().has_quorum() {
        return None;
    }
    if is_any && was_logged("Founding group", FOUNDED_BY) {
        return Some("blank servers found a rival group");
    }
    if matches!(breach, NoPrimary | ErrorReply) && past.contains(&Fault::Replacement) {
        return Some("a server that was replaced at a new address still counts as a voter");
    }
    if is_any && past.contains(&Fault::ClonedFolder) {
        return Some("a cloned folder votes twice, or leaves its own voter behind");
    }
    None
}
