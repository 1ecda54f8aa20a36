//! What the manual tells an operator to do, in the cases in which it says that one is needed.

use std::time::Duration;

use super::{has, replication};
use crate::checks::{self, Breach, Limit};
use crate::client::number;
use crate::faults::{self, Fault};
use crate::kernel::ProcessState;
use crate::kernel::disk::Tree;
use crate::report::{self, note};
use crate::run::state;
use crate::site::{self, GROUP, Node, SERVER_PORT};

/// A node may exit by itself only over its disk or its files.
pub fn start_stopped_nodes() {
    let storm = state(|state| state.storm.clone());
    for node in site::nodes() {
        let ProcessState::Exited(code) = node.process_state() else { continue };
        if !storm.bad_disks.contains(&node) && !storm.lost_disks.contains(&node) {
            report::fail(Breach::NodeExited, format_args!("{} with status {code}", node.name()));
        }
        report::count_limit(Limit::DamagedFiles);
        // Once in case the disk is well again, and then without the files.
        if !state(|state| state.storm.retried.insert(node)) {
            note(format!("{} gets an empty folder", node.name()));
            node.write_data(&Tree::new());
            faults::lose_disk(node);
        }
        note(format!("{} starts", node.name()));
        node.start();
    }
}

/// Returns whether there was anything to do.
pub fn step_in(breach: Breach) -> bool {
    let storm = state(|state| state.storm.clone());
    if breach == Breach::NoPrimary {
        let best = best_server();
        if checks::may_need_force(&storm) {
            report::count_limit(Limit::NeedsForce);
            state(|state| state.storm.was_forced = true);
            promote(best, "QUORUM FORCE");
            return true;
        }
        if checks::is_every_copy_gone(&storm) {
            report::count_limit(Limit::EveryCopyGone);
            promote(best, "REPLICAOF NO ONE");
            return true;
        }
    }
    let Some(primary) = site::named_primary() else { return false };
    let is_astray = |server: &Node| {
        *server != primary && !has(&replication(*server), "master_host", &primary.announced())
    };
    let astray: Vec<_> =
        site::servers().into_iter().filter(is_astray).filter(|&it| is_unknowable(it)).collect();
    for server in &astray {
        report::count_limit(Limit::UnknownServer);
        note(format!("{} is pointed at {}", server.name(), primary.name()));
        server.ask(&format!("REPLICAOF {} {SERVER_PORT}", primary.announced()));
        server.ask("CONFIG REWRITE");
    }
    !astray.is_empty()
}

/// By its epoch and then its offset.
fn best_server() -> Node {
    let rank = |server: &Node| {
        let info = replication(*server);
        let epoch = info.get("quorum_epoch").and_then(|epoch| epoch.split_once('.'));
        let epoch =
            epoch.map(|(ballot, handover)| [ballot, handover].map(|it| it.parse::<u64>().ok()));
        (epoch, number(&info, "master_repl_offset"))
    };
    site::servers().into_iter().max_by_key(rank).expect("there are servers")
}

/// Sentinels that have never heard of the server are pointed at it.
fn promote(server: Node, command: &str) {
    note(format!("{}: {command}", server.name()));
    server.ask(command);
    if !is_unknowable(server) {
        return;
    }
    report::count_limit(Limit::UnknownServer);
    for sentinel in site::sentinels() {
        sentinel.ask(&format!("SENTINEL REMOVE {GROUP}"));
    }
    site::sentinels().into_iter().for_each(|sentinel| faults::monitor(sentinel, server));
}

/// A Sentinel has no way to know a server that came and left before it could be listed, or that was
/// only in files which are lost. `RESET` and `REMOVE` are no excuse.
fn is_unknowable(server: Node) -> bool {
    let storm = state(|state| state.storm.clone());
    let spaced = format!(" {} {SERVER_PORT}", server.announced());
    let joined = format!(" {}:{SERVER_PORT}", server.announced());
    let is_on_file = site::sentinels().into_iter().any(|sentinel| {
        let file = sentinel.read_config();
        file.contains(&spaced) || file.contains(&joined)
    });
    let events = [format!("+slave slave{joined}"), format!("master {GROUP}{spaced}")];
    let was_listed = events.iter().any(|event| report::was_logged(event, Duration::ZERO));
    !is_on_file && (!was_listed || storm.has(&[Fault::SentinelWipe]))
}
