//! Sentinels that have said hello, and may watch another group of the same name.
//!
//! A tool that copies data may pass on hellos too. Believing one would merge the two groups, and
//! wipe one of them. So a Sentinel that is unknown, and names an unknown primary, is first asked
//! which servers it watches. It is told nothing, and counts for nothing, until one is this group's.

use resp_codec::Frame;

use super::members::{Errand, Node, NodeId};
use super::{Group, Query, field};
use crate::context::Context;
use crate::hello::Hello;
use crate::link::{LinkId, Purpose, Request};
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
    ask_servers: Errand,
    is_reported: bool,
}

/// Anyone who may publish can make them up.
const MAX_CALLERS: usize = 16;
/// One that has missed this many hellos is forgotten.
const LIFETIME_HELLOS: u64 = 3;

impl Group {
    /// Whether the hello is about this group, by what is known already.
    pub(super) fn recognizes(&self, hello: &Hello<'_>, cx: &Context) -> bool {
        let leads_there = |node: &Node| {
            let upstream = node.info().and_then(|info| info.upstream.as_ref());
            node.is_at(&hello.primary, cx)
                || upstream.is_some_and(|it| cx.env.names.same(&it.address, &hello.primary))
        };
        self.peers.iter().any(|peer| peer.run_id == hello.sender_id)
            || self.nodes.iter().any(|node| !node.is_stranger && leads_there(node))
    }

    pub(super) fn note_caller(&mut self, hello: &Hello<'_>, cx: &mut Context) {
        let is_sender =
            |it: &&mut Caller| it.run_id == hello.sender_id && it.address == hello.sender;
        if let Some(caller) = self.callers.iter_mut().find(is_sender) {
            caller.hello = hello.to_string();
            caller.heard_at = cx.now();
            return;
        }
        if self.callers.len() == MAX_CALLERS {
            self.remove_caller(0, cx);
        }
        let link = cx.links.open(&hello.sender, Purpose::Sentinel, cx.sentinel_access(), &cx.env);
        cx.links[link].set_pace(self.id, self.down_after_ms, false, &mut cx.env);
        self.callers.push(Caller {
            id: NodeId(cx.env.next_serial()),
            run_id: hello.sender_id.clone(),
            address: hello.sender.clone(),
            link,
            hello: hello.to_string(),
            heard_at: cx.now(),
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
                cx.send(caller.link, request, &[b"SENTINEL", b"MASTER", self.name.as_bytes()]);
                cx.send(caller.link, request, &[b"SENTINEL", b"SLAVES", self.name.as_bytes()]);
            }
        }
    }

    /// The reply describes one server, or is a list of such descriptions.
    pub(super) fn handle_servers(&mut self, id: NodeId, reply: &Frame, cx: &mut Context) {
        let Some(index) = self.callers.iter().position(|caller| caller.id == id) else { return };
        self.callers[index].ask_servers.finish();
        let mut servers = reply.as_array().unwrap_or_default().iter().chain([reply]);
        if servers.any(|server| self.is_own_server(server, cx)) {
            let hello = std::mem::take(&mut self.callers[index].hello);
            if let Some(hello) = Hello::parse(hello.as_bytes()) {
                self.believe_hello(&hello, cx);
            }
            return self.remove_caller(index, cx);
        }
        let caller = &mut self.callers[index];
        let is_last_reply = field(reply, "ip").is_none();
        if is_last_reply && !std::mem::replace(&mut caller.is_reported, true) {
            let text = format!(
                "Ignoring Sentinel {} at {}: it says hello for a group named {}, but shows none of this group's servers. Is something relaying __sentinel__:hello?",
                caller.run_id, caller.address, self.name
            );
            cx.env.log(Level::Warning, text);
        }
    }

    pub(super) fn remove_caller(&mut self, index: usize, cx: &mut Context) {
        let link = self.callers.remove(index).link;
        self.release_sentinel_link(link, cx);
    }

    fn is_own_server(&self, server: &Frame, cx: &Context) -> bool {
        let run_id = field(server, "runid").and_then(|id| RunId::parse(id.as_bytes()));
        let address = field(server, "ip")
            .zip(field(server, "port"))
            .and_then(|(host, port)| Address::parse(host.as_bytes(), port.as_bytes()));
        let is_same = |node: &Node| {
            let is_same_process =
                node.info().is_some_and(|it| run_id.is_some() && it.run_id == run_id);
            is_same_process || address.as_ref().is_some_and(|address| node.is_at(address, cx))
        };
        self.nodes.iter().any(|node| !node.is_stranger && is_same(node))
    }
}
