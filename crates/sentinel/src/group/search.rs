//! Looking for the members that `memory` holds.
//!
//! Each gets a short visit now and then. One that is dead, or has gone to another group, stays off
//! the lists. A server of this group is listed again, and a Sentinel that watches it gets a hello.

use resp_codec::Frame;
use wire::Info;

use super::{Group, described_address, field};
use crate::context::Context;
use crate::ids::{LinkId, NodeId};
use crate::link::Purpose;
use crate::request::{Query, Request};
use crate::{Address, Time};

#[derive(Debug, Default)]
pub(super) struct Search {
    began_at: Time,
    /// When the last round of visits began. `None` if one is due at once.
    round_at: Option<Time>,
    visits: Vec<Visit>,
}

#[derive(Debug)]
struct Visit {
    id: NodeId,
    address: Address,
    is_sentinel: bool,
    link: LinkId,
    deadline: Time,
    has_asked: bool,
    has_greeted: bool,
}

/// At first, and while the primary is down. A healthy group has mostly found itself by then.
const MIN_PERIOD_MS: u64 = 1_000;
/// Most members that stay away are dead, and a former primary that returns is still found soon.
const MAX_PERIOD_MS: u64 = 5_000;
/// As long as a link gives a dial.
const VISIT_MS: u64 = 3_000;

impl Search {
    pub fn at_once(now: Time) -> Self {
        Self { began_at: now, ..Self::default() }
    }

    pub fn begin(&mut self, now: Time) {
        self.began_at = now;
        self.round_at = Some(now);
    }
}

impl Group {
    pub(super) fn search(&mut self, cx: &mut Context) {
        while let Some(index) = self.search.visits.iter().position(|it| cx.reached(it.deadline)) {
            self.end_visit(index, cx);
        }
        if self.memory.addresses().next().is_some() && self.is_round_due(cx) {
            self.begin_round(cx);
        }
        for visit in &mut self.search.visits {
            if visit.has_asked || !cx.links[visit.link].is_open() {
                continue;
            }
            visit.has_asked = true;
            let request = Request::Group(self.id, Query::Visit(visit.id));
            if !visit.is_sentinel {
                cx.send(visit.link, request, &[b"INFO"]);
                continue;
            }
            for subcommand in ["INFO-CACHE", "MASTER", "SLAVES"] {
                cx.ask_about(visit.link, request, subcommand, &self.name);
            }
        }
    }

    pub(super) fn handle_visit(&mut self, id: NodeId, reply: &Frame, cx: &mut Context) {
        let Some(index) = self.search.visits.iter().position(|it| it.id == id) else { return };
        let visit = &self.search.visits[index];
        let link = visit.link;
        let address = visit.address.clone();
        if self.does_memory_apply() && self.memory.addresses().any(|it| *it == address) {
            if !visit.is_sentinel {
                let info = reply.as_bytes().and_then(Info::parse);
                if info.is_some_and(|info| self.belongs_here(&info, cx)) {
                    self.learn_of(&[address], cx);
                }
            } else if !visit.has_greeted
                && (self.shows_own_server(reply, cx) || self.shows_lost_server(reply, cx))
            {
                // Only now, since a peer's Sentinel believes a hello whichever group it watches.
                self.search.visits[index].has_greeted = true;
                self.say_hello(link, Request::Group(self.id, Query::Visit(id)), cx);
            }
        }
        if cx.links[link].pending_requests() == 0 {
            self.end_visit(index, cx);
        }
    }

    pub(super) fn end_visits(&mut self, cx: &mut Context) {
        while !self.search.visits.is_empty() {
            self.end_visit(0, cx);
        }
    }

    fn is_round_due(&self, cx: &mut Context) -> bool {
        let period_ms = self.search_period_ms(cx);
        self.does_memory_apply() && self.search.round_at.is_none_or(|at| cx.reached(at + period_ms))
    }

    fn search_period_ms(&self, cx: &Context) -> u64 {
        match self.servers.primary().down_since {
            Some(_) => MIN_PERIOD_MS,
            None => {
                (cx.now().ms_since(self.search.began_at) / 8).clamp(MIN_PERIOD_MS, MAX_PERIOD_MS)
            }
        }
    }

    fn begin_round(&mut self, cx: &mut Context) {
        self.search.round_at = Some(cx.now());
        cx.reached(cx.now() + self.search_period_ms(cx));
        let servers = self.memory.servers.iter().map(|(address, _)| (address, false));
        let sentinels = self.memory.sentinels.iter().map(|address| (address, true));
        for (address, is_sentinel) in servers.chain(sentinels) {
            let is_in_hand = self.servers.index_at(address, cx).is_some()
                || self.search.visits.iter().any(|visit| visit.address == *address);
            if is_in_hand || !cx.options.accepts(&address.host) {
                continue;
            }
            let access = if is_sentinel { cx.sentinel_access() } else { self.access.clone() };
            let link = cx.open_link(address, Purpose::Visit, access, self.id, 2 * VISIT_MS);
            self.search.visits.push(Visit {
                id: NodeId(cx.env.next_serial()),
                address: address.clone(),
                is_sentinel,
                link,
                deadline: cx.now() + VISIT_MS,
                has_asked: false,
                has_greeted: false,
            });
            cx.reached(cx.now() + VISIT_MS);
        }
    }

    fn end_visit(&mut self, index: usize, cx: &mut Context) {
        let link = self.search.visits.remove(index).link;
        cx.links.release(link, self.id, &mut cx.env);
    }

    /// Whether a Sentinel waits for a member that has gone, as one does that has lost its file.
    fn shows_lost_server(&self, server: &Frame, cx: &Context) -> bool {
        let is_down = field(server, "flags").is_some_and(|flags| flags.contains("s_down"));
        is_down
            && described_address(server).is_some_and(|address| {
                self.memory.servers.iter().any(|(known, _)| cx.env.names.same(known, &address))
            })
    }

    /// Whether the server at a remembered address is still this group's to give orders to.
    fn belongs_here(&self, info: &Info, cx: &Context) -> bool {
        let own_name = resp_codec::info_word(self.name.as_bytes());
        if info.loading || info.watchers.iter().any(|(_, name)| *name != own_name) {
            return false;
        }
        let Some(upstream) = &info.upstream else {
            return self.is_of_group(info) || (self.is_blank(info) && info.replicas.is_empty());
        };
        let is_upstream = |address: &Address| cx.env.names.same(address, &upstream.address);
        let follows_remembered =
            self.memory.servers.iter().any(|(address, _)| is_upstream(address));
        match self.servers.index_at(&upstream.address, cx) {
            Some(index) => !self.servers[index].is_stranger,
            // One that is on its way to another group has this one's data until its sync ends.
            None if self.is_of_group(info) => {
                info.is_linked()
                    || follows_remembered
                    || self.servers.primary().down_since.is_some()
            }
            None => self.is_blank(info) && follows_remembered && !info.is_linked(),
        }
    }
}
