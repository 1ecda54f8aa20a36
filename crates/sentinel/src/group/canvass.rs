//! Asking each of the other Sentinels, ahead of any election, whether it could take part in one.
//!
//! The answers may change who stands first, and never who wins.

use resp_codec::Frame;

use super::members::OtherSentinel;
use super::trials::Pace;
use super::{Group, described_address, field};
use crate::context::Context;
use crate::ids::NodeId;
use crate::link::Refusal;
use crate::request::{Query, Request, Topic};
use crate::{Address, ConnectionId, Epoch, RunId, Time};

#[derive(Debug, Default)]
pub(super) struct Canvass {
    pub pace: Pace,
    /// The connection that the latest questions went out on, and when.
    asked: Option<(ConnectionId, Time)>,
    is_running: bool,
    pub vote_refusal: Option<Refusal>,
    pub outlook: Option<Outlook>,
    pub condition: Option<Condition>,
    /// No failover needs `INFO`, so it is not asked for again on this connection.
    pub refuses_info: bool,
}

/// What a Sentinel says of the group.
#[derive(Debug)]
pub(super) enum Outlook {
    Watching { primary: Address, process: Option<RunId>, epoch: Epoch },
    NotWatching,
    Refused(Refusal),
}

/// What a Sentinel says of itself.
#[derive(Debug, Clone, Copy)]
pub(super) struct Condition {
    pub is_regent: bool,
    pub is_tilted: bool,
    pub can_save: bool,
    pub may_lead: bool,
}

pub(super) const VOTE_COMMAND: &str = "SENTINEL IS-MASTER-DOWN-BY-ADDR";
/// A Sentinel that is unfit is asked this often whether it still is.
const RECHECK_MS: u64 = 2_000;

impl Canvass {
    fn was_refused(&self) -> bool {
        self.vote_refusal.is_some() || matches!(self.outlook, Some(Outlook::Refused(_)))
    }

    fn is_unfit(&self) -> bool {
        self.condition.is_some_and(|it| it.is_tilted || !it.can_save)
    }
}

impl Group {
    pub(super) fn canvass(&mut self, cx: &mut Context) {
        for index in 0..self.sentinels.len() {
            let link = &cx.links[self.sentinels[index].link];
            if let Some(connection) = link.open_connection().filter(|_| link.is_working()) {
                self.canvass_if_due(index, connection, cx);
            }
        }
    }

    pub(super) fn handle_answer(&mut self, id: NodeId, topic: Topic, reply: &Frame, at: Time) {
        let Some(sentinel) = self.sentinels.iter_mut().find(|sentinel| sentinel.id == id) else {
            return;
        };
        let canvass = &mut sentinel.canvass;
        match topic {
            Topic::Condition => {
                canvass.condition = reply.as_str().map(|info| Condition::read(info, &self.name));
                canvass.refuses_info = canvass.condition.is_none();
            }
            Topic::Outlook => canvass.outlook = Outlook::read(reply),
            Topic::Vote => {
                canvass.vote_refusal = Refusal::of(VOTE_COMMAND, reply);
                canvass.is_running = false;
                canvass.pace.finish(at, canvass.was_refused());
            }
        }
    }

    /// False if the group has `durability quorum`, and the Sentinel is known not to be Regent.
    pub(super) fn can_be_promoted_by(&self, sentinel: &OtherSentinel) -> bool {
        sentinel.canvass.condition.is_none_or(|it| it.is_regent) || !self.servers.has_quorum()
    }

    /// Whether a Sentinel last said that it watches another primary, or none.
    pub(super) fn is_at_odds_with(&self, index: usize, cx: &Context) -> bool {
        match &self.sentinels[index].canvass.outlook {
            Some(Outlook::Watching { primary, process, .. }) => {
                let own = self.servers.primary().info().and_then(|info| info.run_id.as_ref());
                let is_same_process = own.is_some() && own == process.as_ref();
                !is_same_process && !self.is_primary_at(primary, cx)
            }
            Some(Outlook::NotWatching) => true,
            Some(Outlook::Refused(_)) | None => false,
        }
    }

    fn canvass_if_due(&mut self, index: usize, connection: ConnectionId, cx: &mut Context) {
        let is_at_odds = self.is_at_odds_with(index, cx);
        let needs_leader = !self.options.can_failover() || self.servers.has_quorum();
        let canvass = &mut self.sentinels[index].canvass;
        let asked_at = canvass.asked.filter(|(on, _)| *on == connection).map(|(_, at)| at);
        if asked_at.is_none() {
            *canvass = Canvass::default();
        }
        if canvass.is_running {
            return;
        }
        let lacks_condition = needs_leader && canvass.condition.is_none() && !canvass.refuses_info;
        let is_in_doubt = is_at_odds || canvass.is_unfit();
        if let Some(at) = asked_at.filter(|_| !canvass.was_refused())
            && (lacks_condition || (is_in_doubt && cx.reached(at + RECHECK_MS)))
        {
            canvass.pace.need_since(at + 1);
        }
        if !canvass.pace.start(cx) {
            return;
        }
        canvass.asked = Some((connection, cx.now()));
        canvass.is_running = true;
        // `INFO` grows with the number of groups, so each group asks for it only when it matters.
        let matters = lacks_condition || canvass.is_unfit() || !self.inquiries.is_empty();
        let with_condition = matters && !canvass.refuses_info;
        self.send_questions(index, with_condition, cx);
    }

    fn send_questions(&self, index: usize, with_condition: bool, cx: &mut Context) {
        let sentinel = &self.sentinels[index];
        let about = |topic| Request::Group(self.id, Query::Canvass(sentinel.id, topic));
        if with_condition {
            cx.send(sentinel.link, about(Topic::Condition), &[b"INFO", b"sentinel"]);
        }
        cx.ask_about(sentinel.link, about(Topic::Outlook), "MASTER", &self.name);
        self.send_vote_request(sentinel.link, about(Topic::Vote), Epoch(0), cx);
    }
}

impl Outlook {
    fn read(reply: &Frame) -> Option<Self> {
        if reply.as_error().is_some_and(|error| error.starts_with(b"ERR No such ")) {
            return Some(Self::NotWatching);
        }
        if let Some(refusal) = Refusal::of("SENTINEL MASTER", reply) {
            return Some(Self::Refused(refusal));
        }
        let value = |name| field(reply, name).map(str::as_bytes);
        Some(Self::Watching {
            primary: described_address(reply)?,
            process: value("runid").and_then(RunId::parse),
            epoch: Epoch::parse(value("config-epoch")?)?,
        })
    }
}

impl Condition {
    fn read(info: &str, group: &str) -> Self {
        let value = |name| wire::info_field(info, name);
        let save_status = value("sentinel_last_save_status");
        let never_led = value("sentinel_never_leads").unwrap_or_default();
        Self {
            is_regent: save_status.is_some(),
            is_tilted: value("sentinel_tilt") == Some("1"),
            can_save: save_status.is_none_or(|status| status == "ok"),
            may_lead: never_led.split(',').all(|name| name != group),
        }
    }
}
