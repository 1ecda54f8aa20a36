//! When a client of `primary-port` may lose its connection, wait too long or get an error.

use crate::faults::{Fault, Storm};
use crate::kernel::{ProcessId, world};
use crate::report;
use crate::run::{plan, state};

/// What an operator does to a healthy group.
const PLANNED: &[Fault] = &[
    Fault::Handover,
    Fault::SentinelFailover,
    Fault::SentinelFailovers,
    Fault::Restart,
    Fault::RollingUpdate,
    Fault::ConfigChange,
    Fault::AofToggle,
    Fault::Save,
    Fault::SentinelReset,
    Fault::SentinelRemonitor,
    Fault::SentinelSet,
];

/// What a server or its Sentinel logs when the primary goes without handing over.
const UNPLANNED: [&str; 2] = ["the failover is forced", "without a failover"];

/// Whether anything but a planned failover has befallen a connection to this process.
pub fn may_interrupt(relay: ProcessId, has_had_reply: bool) -> bool {
    let storm = state(|state| state.storm.clone());
    let (began_at, was_terminated) =
        world(|world| (world.processes[relay].began_at, world.processes[relay].was_terminated));
    let may_be_starting = began_at >= storm.began_at && !has_had_reply;
    was_terminated || may_be_starting || !is_planned(&storm) || plan().far_link.is_some()
}

/// Servers must stop one at a time. The first storm is the founding.
fn is_planned(storm: &Storm) -> bool {
    let is_only_rolling = storm.faults.iter().eq(&[Fault::RollingUpdate]);
    // With the quorum, an election follows if the successor stops just as it is told to take over.
    let has_lost_successor = plan().has_quorum()
        && storm.has(&[Fault::Restart, Fault::RollingUpdate])
        && storm.role_changes_asked > 0
        && report::was_logged("FAILOVER aborted", storm.began_at);
    !storm.began_at.is_zero()
        && !has_lost_successor
        && storm.faults.iter().all(|fault| PLANNED.contains(fault))
        && (storm.disturbed.len() <= 1 || is_only_rolling)
        && !UNPLANNED.iter().any(|phrase| report::was_logged(phrase, storm.began_at))
}
