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
    let past = state(|state| state.past_faults.clone());
    let is_unsettled = matches!(breach, NoPrimary | TwoPrimaries | ReplicaAstray);
    let is_unsafe = matches!(breach, LostWrite | StaleRead);
    let is_any = is_unsettled || is_unsafe || breach == ErrorReply;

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
