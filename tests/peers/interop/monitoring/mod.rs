//! `http-port` with the programs that read it. These tests mostly wait, so `.ci/run` runs them all at once.

mod alerts;
mod names;
mod page;
mod prometheus;

use regent_tests::{Launch, Members};

/// No pause of a loaded machine starts a failover of its own.
fn start_patient_members(adjust: impl Fn(Launch) -> Launch) -> Members {
    let members = Members::start(|launch| adjust(launch.http().set("group-down-after", 600_000)));
    members.servers.iter().for_each(|server| _ = server.wait_for_code("/ready", 200, ""));
    members
}
