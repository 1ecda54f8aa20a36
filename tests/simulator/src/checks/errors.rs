//! Which error replies a client may get. In a passing state, that is `-LOADING` alone.

use std::time::Duration;

use super::excuses::Limit;
use super::quorum::{may_hold_uncommitted, may_lack_majority};
use super::{Breach, describe_memory, logs};
use crate::faults::{Fault, Storm};
use crate::kernel::clock;
use crate::report;
use crate::run::state;
use crate::site::Node;

/// A former primary holds writes for this long, less what its log may lag.
const DEMOTION_TIME: Duration = Duration::from_millis(2900);

pub fn check_error(server: Node, error: &str) {
    let cause = error.strip_prefix("EXECABORT Transaction discarded because of: ").unwrap_or(error);
    let storm = state(|state| state.storm.clone());
    let is_repointed = storm.has(&[Fault::Replicaof]) && storm.hampered.contains(&server);
    let limit = match cause.split(' ').next().unwrap_or_default() {
        // The cause of that `EXECABORT` has been checked already.
        "LOADING" | "EXECABORT" => return,
        "MISCONF" if storm.refusing_disks.contains(&server) => Limit::DiskRefusesWrites,
        "READONLY" | "UNBLOCKED" if is_repointed => Limit::OperatorRepoints,
        "READONLY" if has_handed_over(server, &storm) && !storm.disturbed.is_empty() => {
            Limit::UnadoptedHandover
        }
        "NOREPLICAS" | "MASTERDOWN" if may_lack_majority(&storm, server) => Limit::NoMajority,
        "MASTERDOWN"
            if cause.contains("not be committed") && may_hold_uncommitted(&storm, server) =>
        {
            Limit::UnconfirmedReplica
        }
        "OOM" => {
            let detail = format!("{} said -OOM. {}", server.name(), describe_memory(server));
            report::fail(Breach::ErrorReply, detail)
        }
        _ => report::fail(Breach::ErrorReply, format_args!("{} said -{error}", server.name())),
    };
    report::count_limit(limit);
}

fn has_handed_over(server: Node, storm: &Storm) -> bool {
    let handed_over_at = logs::first_logged(server, "is synced, failing over", storm.began_at);
    storm.has(&[Fault::Handover])
        && handed_over_at.is_some_and(|at| clock::now() >= at + DEMOTION_TIME)
}
