//! Sentinels that have said hello, and may watch another group of the same name.
//!
//! A tool that copies data may pass on hellos too. Believing one would merge the two groups, and
//! wipe one of them. So a Sentinel that is unknown, and names an unknown primary, is first asked
//! which servers it watches. It is told nothing, and counts for nothing, until one is this group's.
//!
//! No such tool says hello straight to a Sentinel. Whoever does has known one at this address, so
//! less proof will do: this Sentinel may have lost its state, and the others forgotten its server.

use resp_codec::Frame;
use wire::{Hello, Info};

use super::members::{Errand, Server};
use super::{Group, described_address, field};
use crate::context::Context;
use crate::ids::{LinkId, NodeId};
use crate::request::{Query, Request};
use crate::{Address, Level, RunId, Time};

#[derive(Debug)]
pub(super) struct Caller {
    id: NodeId,
    run_id: RunId,
    address: Address,
    pub link: LinkId,
    /// Its latest, as it was sent.
    hello: String,
    heard_at: Time,
    is_direct: bool,
    ask_servers: Errand,
    is_reported: bool,
}

/// Anyone who may publish can make them up.
const MAX_CALLERS: usize = 16;
/// One that has missed this many hellos is forgotten.
const LIFETIME_HELLOS: u64 = 3;

impl Group {
    /// Whether the hello is about this group, by what is known already.
    pub(super) fn recognizes(&self, hello: &Hello<'_>, is_direct: bool, cx: &Context) -> bool {
        let leads_there = |server: &Server| server.is_at_or_follows(&hello.primary, cx);
        (is_direct && self.is_cut_off(cx))
            || self.sentinels.iter().any(|sentinel| sentinel.run_id == hello.sender_id)
            || self.servers.iter().any(|server| !server.is_stranger && leads_there(server))
    }

    /// Whether what this Sentinel watches looks like a part that a group has left behind.
    fn is_cut_off(&self, cx: &Context) -> bool {
        let primary = self.servers.primary();
        let others_due_at = self.configured_at + cx.env.timing.hellos_ms(LIFETIME_HELLOS);
        primary.down_since.is_some()
            || primary.info().is_some_and(|info| info.replicas.is_empty())
            || (self.sentinels.is_empty() && cx.now() >= others_due_at)
    }

    pub(super) fn note_caller(&mut self, hello: &Hello<'_>, is_direct: bool, cx: &mut Context) {
        let is_sender =
            |it: &&mut Caller| it.run_id == hello.sender_id && it.address == hello.sender;
        if let Some(caller) = self.callers.iter_mut().find(is_sender) {
            caller.hello = hello.to_string();
            caller.heard_at = cx.now();
            caller.is_direct |= is_direct;
            return;
        }
        if self.callers.len() == MAX_CALLERS {
            self.remove_caller(0, cx);
        }
        let link = self.open_sentinel_link(&hello.sender, cx);
        self.callers.push(Caller {
            id: NodeId(cx.env.next_serial()),
            run_id: hello.sender_id.clone(),
            address: hello.sender.clone(),
            link,
            hello: hello.to_string(),
            heard_at: cx.now(),
            is_direct,
            ask_servers: Errand::default(),
            is_reported: false,
        });
        self.wake(cx);
    }

    pub(super) fn ask_callers(&mut self, cx: &mut Context) {
        let lifetime_ms = cx.env.timing.hellos_ms(LIFETIME_HELLOS);
        while let Some(index) =
            self.callers.iter().position(|caller| cx.reached(caller.heard_at + lifetime_ms))
        {
            self.remove_caller(index, cx);
        }
        for caller in &mut self.callers {
            if caller.ask_servers.start(caller.link, cx.env.timing.publish_ms, cx) {
                let request = Request::Group(self.id, Query::Servers(caller.id));
                // Two groups share a history if one was copied from the other, so that alone is no proof.
                if caller.is_direct {
                    cx.ask_about(caller.link, request, "INFO-CACHE", &self.name);
                }
                cx.ask_about(caller.link, request, "MASTER", &self.name);
                cx.ask_about(caller.link, request, "SLAVES", &self.name);
            }
        }
    }

    pub(super) fn handle_servers(&mut self, id: NodeId, reply: &Frame, cx: &mut Context) {
        let Some(index) = self.callers.iter().position(|caller| caller.id == id) else { return };
        self.callers[index].ask_servers.finish();
        if self.shows_own_server(reply, cx) {
            let hello = std::mem::take(&mut self.callers[index].hello);
            if let Some(hello) = Hello::parse(hello.as_bytes()) {
                self.believe_hello(&hello, cx);
            }
            return self.remove_caller(index, cx);
        }
        let caller = &mut self.callers[index];
        let is_last_reply = field(reply, "ip").is_none() && cached_reports(reply).is_none();
        if is_last_reply && !std::mem::replace(&mut caller.is_reported, true) {
            let text = format!(
                "Ignoring Sentinel {} at {}: it says hello for a group named {}, but shows none of this group's servers. Is something relaying __sentinel__:hello?",
                caller.run_id, caller.address, self.name
            );
            cx.env.log(Level::Warning, text);
        }
    }

    /// The reply describes one server, or lists such descriptions, or holds the servers' `INFO`.
    pub(super) fn shows_own_server(&self, reply: &Frame, cx: &Context) -> bool {
        let mut servers = reply.as_array().unwrap_or_default().iter().chain([reply]);
        servers.any(|server| self.is_own_server(server, cx))
            || cached_reports(reply).iter().flatten().any(|info| self.shares_history(info))
    }

    pub(super) fn remove_caller(&mut self, index: usize, cx: &mut Context) {
        let link = self.callers.remove(index).link;
        self.release_sentinel_link(link, cx);
    }

    fn is_own_server(&self, server: &Frame, cx: &Context) -> bool {
        let run_id = field(server, "runid").and_then(|id| RunId::parse(id.as_bytes()));
        let address = described_address(server);
        let is_same = |server: &Server| {
            let is_same_process =
                server.info().is_some_and(|it| run_id.is_some() && it.run_id == run_id);
            is_same_process || address.as_ref().is_some_and(|address| server.is_at(address, cx))
        };
        self.servers.iter().any(|server| !server.is_stranger && is_same(server))
    }
}

/// `None` unless it is a reply to `SENTINEL INFO-CACHE`.
fn cached_reports(reply: &Frame) -> Option<Vec<Info>> {
    let [Frame::Bulk(_), servers] = reply.as_array()? else { return None };
    let info = |server: &Frame| Info::parse(server.as_array()?.last()?.as_bytes()?);
    Some(servers.as_array()?.iter().filter_map(info).collect())
}
