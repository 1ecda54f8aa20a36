//! Which error replies a client may get. In a passing state, that is `-LOADING` alone.

use super::Breach;
use super::excuses::{Limit, may_lack_majority};
use crate::faults::Fault;
use crate::report;
use crate::run::{plan, state};
use crate::site::Node;

pub fn check_error(server: Node, error: &str) {
    let cause = error.strip_prefix("EXECABORT Transaction discarded because of: ").unwrap_or(error);
    let storm = state(|state| state.storm.clone());
    let is_repointed = storm.has(&[Fault::Replicaof]);
    let limit = match cause.split(' ').next().unwrap_or_default() {
        // The cause of that `EXECABORT` has been checked already.
        "LOADING" | "EXECABORT" => return,
        "MISCONF" if storm.bad_disks.contains(&server) => Limit::DiskRefusesWrites,
        "READONLY" | "UNBLOCKED" if is_repointed => Limit::OperatorRepoints,
        "READONLY" if storm.has(&[Fault::Handover]) && !storm.disturbed.is_empty() => {
            Limit::UnadoptedHandover
        }
        "NOREPLICAS" | "MASTERDOWN" if plan().has_quorum() && may_lack_majority(&storm, server) => {
            Limit::NoMajority
        }
        _ => {
            return report::fail_unless_known(
                Breach::ErrorReply,
                format_args!("{} said -{error}", server.name()),
            );
        }
    };
    report::count_limit(limit);
}
