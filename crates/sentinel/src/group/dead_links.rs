//! Replicas that still wait for the stream of a primary that has restarted since.
//!
//! A host that loses power closes no connection, and if it comes back at another address, nothing
//! resets them either. Its replicas would report a live link until `repl-timeout`. Meanwhile the
//! primary's writes have no copy, and nobody can tell whether it has lost the group's data.

use resp_codec::Frame;
use wire::Info;

use super::Group;
use super::members::{Report, Server};
use super::staleness::has_started_within;
use crate::context::Context;
use crate::ids::NodeId;
use crate::request::{Query, Request};
use crate::{Level, RunId};

/// A replica may have reconnected by itself since an older report.
const MAX_REPORT_AGE_MS: u64 = 1_000;
/// A refusal leaves an entry in the server's `ACL LOG`. By default the link times out after this long.
const REPEAT_MS: u64 = 60_000;

impl Group {
    /// The replica then calls again, and the guard decides as after any other restart. A replica
    /// that is not guarded is left alone, since it would only copy a blank primary sooner.
    pub(super) fn close_dead_links(&mut self, cx: &mut Context) {
        let primary = self.servers.primary();
        if self.failover.is_some() || !primary.is_live_primary() {
            return;
        }
        let since = cx.fresh_since(primary.role_since).max(cx.now().minus_ms(MAX_REPORT_AGE_MS));
        for index in self.servers.replica_places() {
            if !self.has_dead_link(&self.servers[index], cx) {
                continue;
            }
            let server = &mut self.servers[index];
            server.info.need_since(since);
            if server.is_confirmed_since(since, cx)
                && server.relink.start(server.commands, REPEAT_MS, cx)
            {
                let request = Request::Group(self.id, Query::Relink(server.id));
                cx.send(server.commands, request, &[b"CLIENT", b"KILL", b"TYPE", b"master"]);
                server.info.hurry();
                self.announce(Level::Notice, "+slave-dead-link", index, cx);
            }
        }
    }

    pub(super) fn handle_relink_reply(&mut self, id: NodeId, reply: &Frame, cx: &mut Context) {
        let Some(index) = self.servers.index_of(id) else { return };
        let server = &mut self.servers[index];
        server.relink.finish();
        if let Some(error) = reply.as_error() {
            let text = format!(
                "{} has not noticed that the primary of {} has restarted, and refused to close its link: {}. Run CLIENT KILL TYPE master there, and let the Sentinels' user run it",
                server.address,
                self.name,
                error.escape_ascii()
            );
            cx.env.log(Level::Warning, text);
        }
    }

    fn has_dead_link(&self, server: &Server, cx: &Context) -> bool {
        let primary = self.servers.primary();
        let Some((report, primary_report)) = server.report.as_ref().zip(primary.report.as_ref())
        else {
            return false;
        };
        let age_ms = |report: &Report| cx.now().ms_since(report.asked_at);
        let uptime_ms = primary_report.info.uptime_ms.saturating_add(age_ms(primary_report));
        let silence_ms = report.info.guarded_silence_ms.map(|ms| ms.saturating_add(age_ms(report)));
        claims_former_stream(&report.info, &primary_report.info, &self.histories)
            && silence_ms.is_some_and(|silence_ms| has_started_within(uptime_ms, silence_ms))
            && server.follows(primary, cx)
            && !server.is_stranger
    }
}

/// A history that is not `known` may be one that the primary has drawn since its report.
fn claims_former_stream(replica: &Info, primary: &Info, known: &[RunId]) -> bool {
    replica.is_linked()
        && replica.history != primary.history
        && replica.history.as_ref().is_some_and(|history| known.contains(history))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_link_that_is_up_on_an_earlier_history_of_the_group_is_suspect() {
        let id = |digit: &str| digit.repeat(40);
        let parse = |text: String| Info::parse(text.replace(' ', "\r\n").as_bytes()).unwrap();
        let known = ["b", "a"].map(|digit| RunId::parse(id(digit).as_bytes()).unwrap());
        let primary = parse(format!("role:master master_replid:{}", id("b")));
        for (link, history, is_suspect) in
            [("up", "a", true), ("down", "a", false), ("up", "b", false), ("up", "c", false)]
        {
            let replica = parse(format!(
                "role:slave master_host:h master_port:1 master_link_status:{link} master_replid:{}",
                id(history)
            ));
            let found = claims_former_stream(&replica, &primary, &known);
            assert_eq!(found, is_suspect, "{link} on {history}");
        }
    }
}
