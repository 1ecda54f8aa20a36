//! A server shows no write that it would lose if it were killed at that moment.

use super::losses::Evidence;
use super::{Breach, Fact};
use crate::report;
use crate::run::state;
use crate::site::Node;

/// A disk that has stalled since before a write was sent cannot have that write.
pub fn check_release(server: Node, fact: &Fact) {
    let Some(stalled_since) = server.disk(|disk| disk.stalled_since) else { return };
    let is_unlogged = state(|state| state.ledger.attempted_at(fact)) > Some(stalled_since);
    if !is_unlogged || !server.record(|record| record.has_whole_aof) {
        return;
    }
    let storm = state(|state| state.storm.clone());
    if Evidence::gather(&storm).promises_aof(server) {
        let name = server.name();
        report::fail(Breach::Conduct, format_args!("{name} showed {fact:?}, which its AOF lacks"));
    }
}
