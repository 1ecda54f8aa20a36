//! Changes of primary that lose nothing: a live primary hands over, or the chosen replica first
//! copies a fresher one.

use resp_codec::Frame;
use wire::Info;

use super::Group;
use super::failover::{Failover, Kind, Stage, Step};
use super::joining::tells_of_handover;
use super::servers::PRIMARY;
use crate::context::Context;
use crate::ids::NodeId;
use crate::request::{Query, Request};
use crate::{Address, Level, Time};

/// How long a replica gets to catch up. Regent needs a round trip. A peer waits for an
/// acknowledgement that comes once a second, and for two of them after a full sync.
pub(super) const CATCH_UP_MS: u64 = 2_500;
/// Beyond that, how long the swap itself may take.
const SWAP_MS: u64 = 500;
/// The pause outlasts both, and the forced failover that may follow.
const PAUSE_MS: u64 = CATCH_UP_MS + SWAP_MS + 1_000;

/// How a primary has answered `FAILOVER`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Response {
    Accepted,
    /// Another one came first.
    Overtaken,
    Refused,
}

impl Group {
    /// Has the primary run `FAILOVER`. It would release its clients as soon as it is a replica, so
    /// a pause of ours keeps them until they can be sent to the right place.
    pub(super) fn begin_handover(&mut self, index: usize, cx: &mut Context) -> Step {
        let primary = self.servers.primary();
        let target = &self.servers[index];
        // The primary wants the address as it spells it.
        let address =
            self.listings(index, cx).next().map_or(&target.address, |(address, _)| address);
        let words = [
            address.host.to_string(),
            address.port.to_string(),
            CATCH_UP_MS.to_string(),
            PAUSE_MS.to_string(),
        ];
        let [host, port, timeout, pause] = words.each_ref().map(String::as_bytes);
        cx.send(
            primary.commands,
            Request::Group(self.id, Query::Handover),
            &[b"FAILOVER", b"TO", host, port, b"TIMEOUT", timeout],
        );
        cx.send(primary.commands, Request::Ignored, &[b"CLIENT", b"PAUSE", pause, b"WRITE"]);
        self.announce(Level::Notice, "+failover-state-handover", index, cx);
        Step::Enter(Stage::HandingOver { server: target.id, since: cx.now(), response: None })
    }

    pub(super) fn handle_handover_reply(&mut self, reply: &Frame, cx: &mut Context) {
        let Some(Failover { stage: Stage::HandingOver { response, .. }, .. }) = &mut self.failover
        else {
            return;
        };
        *response = Some(match reply.as_error() {
            None => Response::Accepted,
            Some(error) if tells_of_handover(error) => Response::Overtaken,
            Some(_) => Response::Refused,
        });
        if let Some(error) = reply.as_error() {
            cx.env.log(
                Level::Warning,
                format!(
                    "{} refused FAILOVER: {}",
                    self.servers.primary().address,
                    error.escape_ascii()
                ),
            );
        }
    }

    pub(super) fn await_handover(&mut self, failover: &mut Failover, cx: &mut Context) -> Step {
        let Stage::HandingOver { server, since, response } = failover.stage else {
            return Step::Wait;
        };
        if response == Some(Response::Overtaken) {
            self.unpause(PRIMARY, cx);
            return self.leave_to_primary(cx);
        }
        let is_refused = response == Some(Response::Refused);
        let settled = self.servers.primary().info_since(since + 1).filter(|it| !it.is_failing_over);
        let is_demoted = settled.is_some_and(|info| !info.is_primary());
        let has_given_up = settled.is_some_and(Info::is_primary);
        let index = self.servers.index_of(server);
        // A primary that takes its role back drops its replicas, and forgets what they had.
        let listed = index.and_then(|it| self.listings(it, cx).map(|(_, offset)| *offset).max());
        let credited = listed.max(failover.credited.map(|(_, offset)| offset));
        failover.credited = credited.map(|offset| (server, offset));
        let is_late = cx.reached(since + CATCH_UP_MS + SWAP_MS);
        if let Some(index) = index
            .filter(|&index| self.servers[index].info_since(since).is_some_and(Info::is_primary))
            && (is_demoted || is_late)
        {
            self.order(index, None, cx);
            return Step::Enter(Stage::Promoting { server, since: cx.now() });
        }
        if !(is_refused || has_given_up || is_late) {
            return Step::Wait;
        }

        // It has handed over, though not to a server that this Sentinel has seen take the role.
        // Or the request was lost, and the handover that is under way may be another's.
        if (is_demoted || response != Some(Response::Accepted))
            && self.shows_handover(since + 1, cx)
        {
            return self.leave_to_primary(cx);
        }
        if !is_refused {
            cx.send(self.servers.primary().commands, Request::Ignored, &[b"FAILOVER", b"ABORT"]);
        }
        if failover.kind == Kind::Coordinated {
            self.unpause(PRIMARY, cx);
            self.announce(Level::Warning, "-failover-abort-handover", PRIMARY, cx);
            return Step::End { rest_ms: 0 };
        }
        self.force_instead(failover, cx)
    }

    pub(super) fn force_instead(&self, failover: &mut Failover, cx: &mut Context) -> Step {
        cx.env.log(
            Level::Warning,
            format!("The primary of {} did not hand over, so the failover is forced", self.name),
        );
        failover.kind = Kind::Forced;
        Step::Enter(Stage::Selecting { since: cx.now() })
    }

    /// Whether a live primary may be taking another replica's word for the chosen one.
    pub(super) fn is_address_shared(
        &self,
        index: usize,
        failover: &Failover,
        cx: &Context,
    ) -> bool {
        let server = &self.servers[index];
        // The replica has answered since, so it would have at least what it had acknowledged.
        let is_overrated = failover.credited.is_some_and(|(id, offset)| {
            id == server.id && server.info().is_some_and(|info| info.offset < offset)
        });
        let is_stood_in_for = !server.info().is_some_and(Info::is_linked)
            && !failover.has_paused
            && self.listings(index, cx).any(|(_, offset)| *offset > 0);
        // Regent waits for every replica at the address. A peer is content with the first.
        let is_ambiguous = self.servers.primary().is_peer() && self.listings(index, cx).count() > 1;
        self.can_hand_over(cx)
            && !self.servers.has_quorum()
            && (is_overrated || is_stood_in_for || is_ambiguous)
    }

    pub(super) fn refuse_shared_address(
        &self,
        index: usize,
        failover: &Failover,
        cx: &mut Context,
    ) -> Step {
        let text = format!(
            "Another replica of {} announces the address {}, so promoting the server there could lose writes. Correct its replica-announce-ip and replica-announce-port",
            self.name, self.servers[index].address
        );
        cx.env.log(Level::Warning, text);
        if failover.has_paused {
            self.unpause(PRIMARY, cx);
        }
        self.announce(Level::Warning, "-failover-abort-handover", PRIMARY, cx);
        Step::End { rest_ms: 0 }
    }

    /// The primary's entries for a replica's address.
    fn listings(&self, index: usize, cx: &Context) -> impl Iterator<Item = &(Address, u64)> {
        let listed = self.servers.primary().info().into_iter().flat_map(|info| &info.replicas);
        let is_there = |(address, _): &&(Address, u64)| self.servers[index].is_at(address, cx);
        listed.filter(is_there).collect::<Vec<_>>().into_iter()
    }

    /// Ends the pause of the old primary, once it has dropped the clients that were waiting.
    pub(super) fn release_old_primary(&mut self, index: usize, cx: &mut Context) {
        self.order(index, Some(cx.announced(self.primary())), cx);
        self.unpause(index, cx);
    }

    fn unpause(&self, index: usize, cx: &mut Context) {
        cx.send(self.servers[index].commands, Request::Ignored, &[b"CLIENT", b"UNPAUSE"]);
    }

    /// A replica that has lost its link serves no stream, so the donor is made a primary for a
    /// moment. No client is told of that.
    pub(super) fn begin_catch_up(&mut self, index: usize, donor: usize, cx: &mut Context) -> Step {
        let offset = self.servers[donor].info().map_or(0, |info| info.offset);
        self.announce(Level::Notice, "+failover-state-catch-up", donor, cx);
        self.order(donor, None, cx);
        self.order(index, Some(cx.announced(&self.servers[donor].address)), cx);
        Step::Enter(Stage::CatchingUp {
            server: self.servers[index].id,
            donor: self.servers[donor].id,
            offset,
            since: cx.now(),
        })
    }

    pub(super) fn await_catch_up(
        &mut self,
        [server, donor]: [NodeId; 2],
        offset: u64,
        since: Time,
        cx: &mut Context,
    ) -> Step {
        let (Some(index), Some(donor)) =
            (self.servers.index_of(server), self.servers.index_of(donor))
        else {
            return Step::End { rest_ms: 0 };
        };
        let server = &self.servers[index];
        let info = self.servers[index].info_since(since);
        if server.follows(&self.servers[donor], cx)
            && info.is_some_and(|info| info.is_linked() && info.offset >= offset)
        {
            self.servers[donor].is_left_over = true;
            return self.promote(index, cx);
        }
        if !cx.reached(since + CATCH_UP_MS) {
            self.repeat_missed_order(donor, cx);
            self.repeat_missed_order(index, cx);
            return Step::Wait;
        }
        cx.env.log(
            Level::Warning,
            format!(
                "{} did not catch up with {} in time",
                server.address, self.servers[donor].address
            ),
        );
        let is_donor_fit =
            self.servers[donor].priority != 0 && self.servers[donor].is_reachable(cx);
        if is_donor_fit {
            return self.promote(donor, cx);
        }
        if info.is_some_and(|info| !info.loading && !self.lacks_data(info)) {
            return self.promote(index, cx);
        }
        Step::End { rest_ms: 0 }
    }
}
