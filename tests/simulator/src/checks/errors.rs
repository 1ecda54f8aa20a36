//! Which error replies a client may get. In a passing state, that is `-LOADING` alone.

use std::time::Duration;

use super::excuses::Limit;
use super::quorum::{may_hold_uncommitted, may_lack_majority};
use super::{Breach, describe_memory, logs};
use crate::faults::{Fault, Storm};
use crate::kernel::clock;
use crate::report;
use crate::run::state;
use crate::site::{self, Node};

/// A former primary holds writes for this long, less what its log may lag.
const DEMOTION_TIME: Duration = Duration::from_millis(2900);

pub fn check_error(server: Node, error: &str) {
    check_error_of_any(&[server], error);
}

/// A client of `primary-port` does not know which server has answered.
pub fn check_relayed_error(error: &str) {
    check_error_of_any(&site::servers(), error);
}

fn check_error_of_any(servers: &[Node], error: &str) {
    let cause = error.strip_prefix("EXECABORT Transaction discarded because of: ").unwrap_or(error);
    // The cause of that `EXECABORT` has been checked already.
    if cause.starts_with("LOADING") || cause.starts_with("EXECABORT") {
        return;
    }
    let storm = state(|state| state.storm.clone());
    if let Some(limit) = servers.iter().find_map(|&server| excuse(server, cause, &storm)) {
        return report::count_limit(limit);
    }
    let names: Vec<_> = servers.iter().map(|server| server.name()).collect();
    let mut detail = format!("{} said -{error}", names.join(" or "));
    if let ([server], true) = (servers, cause.starts_with("OOM")) {
        detail = format!("{} said -OOM. {}", server.name(), describe_memory(*server));
    }
    report::fail(Breach::ErrorReply, detail)
}

fn excuse(server: Node, cause: &str, storm: &Storm) -> Option<Limit> {
    let is_repointed = storm.has(&[Fault::Replicaof]) && storm.hampered.contains(&server);
    Some(match cause.split(' ').next().unwrap_or_default() {
        "MISCONF" if storm.refusing_disks.contains(&server) => Limit::DiskRefusesWrites,
        "READONLY" | "UNBLOCKED" if is_repointed => Limit::OperatorRepoints,
        "READONLY" if has_handed_over(server, storm) && !storm.disturbed.is_empty() => {
            Limit::UnadoptedHandover
        }
        "NOREPLICAS" | "MASTERDOWN" if may_lack_majority(storm, server) => Limit::NoMajority,
        "MASTERDOWN"
            if cause.contains("not be committed") && may_hold_uncommitted(storm, server) =>
        {
            Limit::UnconfirmedReplica
        }
        _ => return None,
    })
}

fn has_handed_over(server: Node, storm: &Storm) -> bool {
    let handed_over_at = logs::first_logged(server, "is synced, failing over", storm.began_at);
    storm.has(&[Fault::Handover])
        && handed_over_at.is_some_and(|at| clock::now() >= at + DEMOTION_TIME)
}
