//! The servers and the other Sentinels of a group, and how they come and go.

use bytes::Bytes;
use wire::{DEFAULT_PRIORITY, Info};

use super::Group;
use super::canvass::Canvass;
use super::namesakes::Move;
use super::rehearsal::Rehearsals;
use super::servers::PRIMARY;
use crate::context::Context;
use crate::ids::{LinkId, NodeId};
use crate::link::{Purpose, Refusal};
use crate::vote::Vote;
use crate::{Address, ConnectionId, Epoch, Level, RunId, Time};

/// A server.
#[derive(Debug)]
pub(super) struct Server {
    pub id: NodeId,
    pub address: Address,
    /// Other addresses at which the same process has answered.
    pub aliases: Vec<Address>,
    pub commands: LinkId,
    pub hellos: LinkId,
    pub report: Option<Report>,
    /// Since when it has reported the same role, and the same primary.
    pub role_since: Time,
    /// It is a primary because it restarted or was deposed, not because it was just promoted.
    pub is_left_over: bool,
    /// It has been that, and has copied no primary since.
    pub was_left_over: bool,
    /// It is listed as a replica and says that it is a primary, and this Sentinel saw
    /// the same process as a replica.
    pub was_seen_promoted: bool,
    pub is_stranger: bool,
    /// The last that it gave. A primary gives none.
    pub priority: u64,
    pub was_linked: bool,
    /// It has refused the grant of the running ballot, since it still heard its primary.
    pub has_withheld_grant: bool,
    pub down_since: Option<Time>,
    /// The last change of role that it was sent: when, and whom to follow.
    pub order: Option<(Time, Option<Address>)>,
    pub is_order_unanswered: bool,
    pub relink: Errand,
    pub info: Errand,
    pub hello: Errand,
    pub info_refusal: Option<Refusal>,
    pub rehearsals: Rehearsals,
}

#[derive(Debug)]
pub(super) struct Report {
    pub info: Info,
    pub text: Bytes,
    pub asked_at: Time,
}

/// Another Sentinel.
#[derive(Debug)]
pub(super) struct OtherSentinel {
    pub id: NodeId,
    pub run_id: RunId,
    pub address: Address,
    pub link: LinkId,
    pub heard_at: Time,
    /// It has said hello in this run, and is not only known from the file.
    pub has_spoken: bool,
    /// It is one of those of whom a majority is needed.
    pub counts: bool,
    pub moves: Vec<Move>,
    pub down_since: Option<Time>,
    pub opinion: Option<Opinion>,
    pub view: Option<View>,
    pub ask_opinion: Errand,
    pub ask_view: Errand,
    pub hello: Errand,
    pub canvass: Canvass,
}

/// A Sentinel's answer about the primary.
#[derive(Debug)]
pub(super) struct Opinion {
    pub asked_at: Time,
    pub is_down: bool,
    pub vote: Vote,
}

/// A Sentinel's answer about its configuration.
#[derive(Debug, Clone, Copy)]
pub(super) struct View {
    pub asked_at: Time,
    pub config_epoch: Epoch,
    pub phase: Phase,
    pub replica_count: usize,
}

/// How far a Sentinel is with a failover of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// It has none, or has announced the new primary.
    Idle,
    /// It has given no order yet.
    Standing,
    /// The same, for a failover that an operator has asked for.
    Asked,
    Promoting,
}

/// A request that is repeated, one at a time. A new connection makes it due at once.
#[derive(Debug, Default)]
pub(super) struct Errand {
    sent: Option<(Time, ConnectionId)>,
    is_pending: bool,
    is_urgent: bool,
}

impl Errand {
    /// Whether to send it now. If so, it counts as sent.
    pub fn start(&mut self, link: LinkId, period_ms: u64, cx: &mut Context) -> bool {
        let Some(connection) = cx.links[link].open_connection() else { return false };
        let is_due = match self.sent {
            Some((at, on)) if on == connection => {
                !self.is_pending && (self.is_urgent || cx.reached(at + period_ms))
            }
            _ => true,
        };
        if is_due {
            *self = Self { sent: Some((cx.now(), connection)), is_pending: true, is_urgent: false };
            cx.reached(cx.now() + period_ms);
        }
        is_due
    }

    pub fn finish(&mut self) {
        self.is_pending = false;
    }

    /// Has it sent again as soon as may be.
    pub fn hurry(&mut self) {
        self.is_urgent = true;
    }

    /// Hurries it unless it has been sent since `moment`.
    pub fn need_since(&mut self, moment: Time) {
        self.is_urgent |= self.sent.is_none_or(|(at, _)| at < moment);
    }
}

impl Server {
    pub fn info(&self) -> Option<&Info> {
        self.report.as_ref().map(|report| &report.info)
    }

    /// What it said when it was asked at `moment` or later.
    pub fn info_since(&self, moment: Time) -> Option<&Info> {
        self.report.as_ref().filter(|report| report.asked_at >= moment).map(|report| &report.info)
    }

    /// What the process that an order would reach has said of itself. Another may have had the
    /// address at an earlier connection.
    pub fn info_on_connection(&self, cx: &Context) -> Option<&Info> {
        self.info_since(cx.links[self.commands].dialled_at()?)
    }

    /// Whether it has reported since `moment`, and on the connection that an order would take.
    pub fn is_confirmed_since(&self, moment: Time, cx: &Context) -> bool {
        self.info_since(moment).is_some() && self.info_on_connection(cx).is_some()
    }

    pub fn ordered_at(&self) -> Option<Time> {
        self.order.as_ref().map(|(at, _)| *at)
    }

    /// Whether its last order was lost with a connection, and it is still as it was then. Replies
    /// come in order, so a later report without that one's reply has come on another connection.
    pub fn has_missed_order(&self, cx: &Context) -> bool {
        let Some(ordered_at) = self.ordered_at() else { return false };
        self.is_order_unanswered
            && self.role_since <= ordered_at
            && self.is_confirmed_since(ordered_at + 1, cx)
    }

    pub fn is_at(&self, address: &Address, cx: &Context) -> bool {
        let is_same = |own: &Address| cx.env.names.same(own, &address.in_scope_of(own));
        [&self.address].into_iter().chain(&self.aliases).any(is_same)
    }

    pub fn is_at_or_follows(&self, address: &Address, cx: &Context) -> bool {
        let upstream = self.info().and_then(|info| info.upstream.as_ref());
        self.is_at(address, cx)
            || upstream.is_some_and(|it| cx.env.names.same(&it.address, address))
    }

    /// Whether it has reported as a peer does. Release 0.1 passes for one.
    pub fn is_peer(&self) -> bool {
        self.info().is_some_and(|info| info.lineage.is_none())
    }

    pub fn is_reachable(&self, cx: &Context) -> bool {
        self.down_since.is_none() && cx.links[self.commands].is_open()
    }

    /// What keeps this Sentinel from watching it.
    pub fn refusal(&self, cx: &Context) -> Option<Refusal> {
        cx.links[self.commands].refusal.or(self.info_refusal)
    }

    pub fn is_live_primary(&self) -> bool {
        self.down_since.is_none()
            && self.info().is_some_and(|info| info.is_primary() && !info.loading)
    }

    pub fn follows(&self, other: &Self, cx: &Context) -> bool {
        let upstream = self.info().and_then(|info| info.upstream.as_ref());
        upstream.is_some_and(|upstream| other.is_at(&upstream.address, cx))
    }
}

impl OtherSentinel {
    pub fn is_reachable(&self, cx: &Context) -> bool {
        self.down_since.is_none() && cx.links[self.link].is_open()
    }

    /// Whoever has taken over its address may be known by another one too, and would count twice.
    pub fn is_impersonated(&self, cx: &Context) -> bool {
        cx.links[self.link].identity.as_ref().is_some_and(|identity| *identity != self.run_id)
    }
}

impl Group {
    /// Forgets the replica or Sentinel with this ID or address. Returns whether there was one.
    pub fn forget(&mut self, name: &[u8], cx: &mut Context) -> bool {
        let address = Address::parse_joined(name);
        let is_named = |sentinel: &OtherSentinel| {
            sentinel.run_id.as_str().as_bytes() == name
                || address.as_ref().is_some_and(|it| cx.env.names.same(it, &sentinel.address))
        };
        let sentinel = self.sentinels.iter().position(is_named);
        let server = address.as_ref().and_then(|it| self.servers.index_at(it, cx));
        let was_remembered = address.as_ref().is_some_and(|it| self.forget_remembered(it, cx));
        if let Some(index) = sentinel {
            self.announce_sentinel(Level::Warning, "-forgotten", index, cx);
            self.remove_sentinel(index, cx);
        } else if let Some(index) = server.filter(|&index| index != PRIMARY) {
            self.announce(Level::Warning, "-forgotten", index, cx);
            self.remove_server(index, cx);
        } else if !was_remembered {
            return false;
        }
        self.wake(cx);
        true
    }

    pub fn is_primary_at(&self, address: &Address, cx: &Context) -> bool {
        self.servers.primary().is_at(address, cx)
    }

    /// Every address that the group has a use for.
    pub fn addresses(&self) -> impl Iterator<Item = &Address> {
        let upstreams = self
            .servers
            .iter()
            .filter_map(|server| Some(&server.info()?.upstream.as_ref()?.address));
        let servers =
            self.servers.iter().flat_map(|server| server.aliases.iter().chain([&server.address]));
        let sentinels = self.sentinels.iter().map(|sentinel| &sentinel.address);
        servers.chain(upstreams).chain(sentinels).chain(self.memory.addresses())
    }

    pub(super) fn add_server(&mut self, address: Address, cx: &mut Context) -> usize {
        let [commands, hellos] = [Purpose::Commands, Purpose::Hellos].map(|purpose| {
            cx.open_link(&address, purpose, self.access.clone(), self.id, self.down_after_ms)
        });
        self.servers.push(Server {
            id: NodeId(cx.env.next_serial()),
            address,
            aliases: Vec::new(),
            commands,
            hellos,
            report: None,
            role_since: cx.now(),
            is_left_over: false,
            was_left_over: false,
            was_seen_promoted: false,
            is_stranger: false,
            priority: DEFAULT_PRIORITY,
            was_linked: false,
            has_withheld_grant: false,
            down_since: None,
            order: None,
            is_order_unanswered: false,
            relink: Errand::default(),
            info: Errand::default(),
            hello: Errand::default(),
            info_refusal: None,
            rehearsals: Rehearsals::default(),
        });
        self.servers.len() - 1
    }

    pub(super) fn remove_server(&mut self, index: usize, cx: &mut Context) -> Address {
        self.hang_up_rehearsal(index, cx);
        let server = self.servers.remove(index);
        cx.links.release(server.commands, self.id, &mut cx.env);
        cx.links.release(server.hellos, self.id, &mut cx.env);
        server.address
    }

    pub(super) fn add_sentinel(
        &mut self,
        run_id: RunId,
        address: Address,
        cx: &mut Context,
    ) -> usize {
        let link = self.open_sentinel_link(&address, cx);
        self.sentinels.push(OtherSentinel {
            id: NodeId(cx.env.next_serial()),
            counts: self.seats.always_counts(&run_id),
            run_id,
            address,
            link,
            heard_at: cx.now(),
            has_spoken: false,
            moves: Vec::new(),
            down_since: None,
            opinion: None,
            view: None,
            ask_opinion: Errand::default(),
            ask_view: Errand::default(),
            hello: Errand::default(),
            canvass: Canvass::default(),
        });
        self.sentinels.len() - 1
    }

    pub(super) fn remove_sentinel(&mut self, index: usize, cx: &mut Context) {
        let link = self.sentinels.remove(index).link;
        self.release_sentinel_link(link, cx);
    }

    pub(super) fn open_sentinel_link(&self, address: &Address, cx: &mut Context) -> LinkId {
        cx.open_link(address, Purpose::Sentinel, cx.sentinel_access(), self.id, self.down_after_ms)
    }

    /// A Sentinel and a caller at the same address share one.
    pub(super) fn release_sentinel_link(&self, link: LinkId, cx: &mut Context) {
        let is_in_use = self.callers.iter().any(|caller| caller.link == link)
            || self.sentinels.iter().any(|sentinel| sentinel.link == link);
        if !is_in_use {
            cx.links.release(link, self.id, &mut cx.env);
        }
    }

    /// Empties the lists, but for the servers before `first_server`.
    pub(super) fn release_members(&mut self, first_server: usize, cx: &mut Context) {
        while self.servers.len() > first_server {
            self.remove_server(first_server, cx);
        }
        while !self.sentinels.is_empty() {
            self.remove_sentinel(0, cx);
        }
        while !self.callers.is_empty() {
            self.remove_caller(0, cx);
        }
        self.end_visits(cx);
    }
}
