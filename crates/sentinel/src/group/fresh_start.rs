//! A group whose primary is down, and whose other servers all lack its data.
//!
//! The primary may yet return with its files, so no Sentinel promotes a blank server. Only an
//! operator can tell that the data is gone for good, and says so by promoting one.

use wire::Info;

use super::Group;
use super::members::Server;
use crate::context::Context;

/// An operator needs longer than this to read the advice.
const ASK_MS: u64 = 1000;

impl Group {
    /// Whether the group is to go on from this server, without its data.
    pub(super) fn is_fresh_start(&self, server: &Server, cx: &Context) -> bool {
        server.was_seen_promoted && self.is_data_out_of_reach(cx)
    }

    /// What an operator can do, if the group waits for one.
    pub(super) fn fresh_start_advice(&self, cx: &Context) -> Option<String> {
        if !self.is_data_out_of_reach(cx) || self.may_overlook_replica(cx) {
            return None;
        }
        let (server, is_primary) = (self.servers.replicas().iter())
            .filter(|it| it.is_reachable(cx) && !it.is_stranger && it.priority != 0)
            .filter_map(|server| Some((server, server.info()?.is_primary())))
            .min_by_key(|(_, is_primary)| *is_primary)?;
        let Self { name, .. } = self;
        let address = &server.address;
        // One that has started as a primary looks the same whether or not anybody wants it.
        let wants_quorum = server.info().is_some_and(|info| info.quorum.is_some());
        let cure = match is_primary {
            // A member that has joined blank starts no quorum unless it is forced to.
            _ if cx.env.is_seated && wants_quorum => {
                format!("run QUORUM FORCE ANYWAY on {address}")
            }
            true => format!("run SENTINEL REMOVE on every Sentinel, and then MONITOR {address}"),
            false => format!("run REPLICAOF NO ONE on {address}"),
        };
        Some(format!(
            "No server of {name} that answers has its data. Bring back one that has. Or, to go on without the data, {cure}"
        ))
    }

    pub(super) fn ask_before_advising(&mut self, cx: &mut Context) {
        if let Some(since) = self.servers.primary().down_since
            && self.is_data_out_of_reach(cx)
        {
            (0..self.sentinels.len()).for_each(|index| self.ask_view(index, since, ASK_MS, cx));
        }
    }

    /// A Sentinel that has lost its state knows fewer than the others, and leaves the advice to them.
    fn may_overlook_replica(&self, cx: &Context) -> bool {
        let mut answering = self.sentinels.iter().filter(|it| cx.links[it.link].is_open());
        let known = self.servers.replicas().len();
        answering.any(|other| other.view.is_none_or(|view| view.replica_count > known))
    }

    /// Whether every server is silent, or is known to lack the group's data.
    fn is_data_out_of_reach(&self, cx: &Context) -> bool {
        let Some(down_since) = self.servers.primary().down_since else { return false };
        let is_silent = |server: &Server| {
            let since = cx.links[server.commands].health.silent_since;
            since.is_some_and(|since| cx.now().ms_since(since) >= self.down_after_ms)
        };
        let has_none = |server: &Server, info: &Info| {
            !info.loading && (self.lacks_data(info) || !self.has_group_data(server, info))
        };
        !self.servers.has_quorum()
            && self.servers.iter().all(|server| {
                is_silent(server)
                    || server.info_since(down_since).is_some_and(|info| has_none(server, info))
            })
    }
}
