//! Hellos, by which Sentinels find each other and the newest configuration wins.

use std::cmp::Reverse;

use wire::Hello;

use super::Group;
use super::members::{Errand, Server};
use super::servers::PRIMARY;
use crate::context::Context;
use crate::ids::LinkId;
use crate::request::Request;
use crate::{Address, Epoch, HELLO_CHANNEL, Host, Level};

impl Group {
    /// `is_direct` says that it was sent to this Sentinel, and not through a server.
    pub fn handle_hello(&mut self, hello: &Hello<'_>, is_direct: bool, cx: &mut Context) {
        if !cx.options.accepts(&hello.sender.host) || !cx.options.accepts(&hello.primary.host) {
            return;
        }
        if self.is_from_former_group(hello, cx) {
            return;
        }
        let hello = &Hello { sender: hello.sender.in_scope_of(self.primary()), ..hello.clone() };
        if self.recognizes(hello, is_direct, cx) {
            self.believe_hello(hello, cx);
        } else {
            cx.env.look_up(&hello.primary.host);
            self.note_caller(hello, is_direct, cx);
        }
    }

    pub(super) fn believe_hello(&mut self, hello: &Hello<'_>, cx: &mut Context) {
        let sender = self.meet(hello, cx);
        self.sentinels[sender].heard_at = cx.now();
        self.sentinels[sender].has_spoken = true;
        self.raise_epoch(hello.current_epoch.max(hello.config_epoch), cx);
        cx.env.look_up(&hello.primary.host);
        let is_elsewhere = !self.is_primary_at(&hello.primary, cx);
        // A rival in the same epoch must be watched before the two can be compared. One that nobody
        // has elected is an operator's choice, and is left alone while this primary serves.
        let is_elected = self.config_epoch > Epoch::default();
        if hello.config_epoch == self.config_epoch
            && (is_elected || self.servers.primary().down_since.is_some())
        {
            self.learn_of(std::slice::from_ref(&hello.primary), cx);
        }
        if hello.config_epoch < self.config_epoch {
            self.sentinels[sender].hello.need_since(cx.now().minus_ms(MIN_CORRECTION_INTERVAL_MS));
            self.wake(cx);
        } else if hello.config_epoch > self.config_epoch
            || (is_elsewhere && self.loses_tie(&hello.primary, cx))
        {
            if is_elsewhere {
                self.announce_sentinel(Level::Warning, "+config-update-from", sender, cx);
            }
            let index = self
                .servers
                .index_at(&hello.primary, cx)
                .unwrap_or_else(|| self.add_server(hello.primary.clone(), cx));
            self.yield_failover(hello.config_epoch);
            self.configure(index, hello.config_epoch, "observer", cx);
        }
    }

    pub(super) fn send_hellos(&mut self, cx: &mut Context) {
        let mut due = Vec::new();
        let mut collect = |errand: &mut Errand, link: LinkId, cx: &mut Context| {
            if errand.start(link, cx.env.timing.publish_ms, cx) {
                errand.finish();
                due.push(link);
            }
        };
        self.sentinels
            .iter_mut()
            .for_each(|sentinel| collect(&mut sentinel.hello, sentinel.link, cx));
        for index in 0..self.servers.len() {
            // A paused primary would hold the hello, and with it the requests behind.
            let is_paused = (index == PRIMARY && self.has_paused_primary())
                || self.servers[index].info().is_some_and(|info| info.is_failing_over);
            if self.is_vetted(index, cx) && !is_paused {
                let server = &mut self.servers[index];
                collect(&mut server.hello, server.commands, cx);
            }
        }
        for link in due {
            self.say_hello(link, Request::Hello, cx);
        }
    }

    pub(super) fn say_hello(&self, link: LinkId, request: Request, cx: &mut Context) {
        let Some(local_ip) = cx.links[link].local_ip() else { return };
        let hello = Hello {
            sender: Address {
                host: cx.options.announce_host.clone().unwrap_or(Host::Ip(local_ip)),
                port: cx.options.announce_port.unwrap_or(cx.process.port),
            },
            sender_id: cx.id.clone(),
            current_epoch: cx.current_epoch,
            group: &self.name,
            primary: cx.announced(self.primary()),
            config_epoch: self.config_epoch,
        };
        cx.note_own_address(&hello.sender);
        cx.send(
            link,
            request,
            &[b"PUBLISH", HELLO_CHANNEL.as_bytes(), hello.to_string().as_bytes()],
        );
    }

    pub(super) fn raise_epoch(&self, epoch: Epoch, cx: &mut Context) {
        if epoch > cx.current_epoch {
            cx.current_epoch = epoch;
            cx.save();
            self.event(Level::Warning, "+new-epoch", epoch.to_string(), cx);
        }
    }

    /// Makes a node the primary as of an epoch. Every view that clients use changes here, together.
    /// `role` is this Sentinel's part in that, as the reconfiguration script is told it.
    pub(super) fn configure(&mut self, index: usize, epoch: Epoch, role: &str, cx: &mut Context) {
        self.note_promotion(index, epoch, role == "leader", cx);
        self.config_epoch = epoch;
        cx.save();
        self.wake(cx);
        self.sentinels.iter_mut().for_each(|sentinel| sentinel.hello.hurry());
        self.servers.iter_mut().for_each(|server| server.hello.hurry());
        if index == PRIMARY {
            return;
        }
        self.note_deposal(cx);
        let from = cx.announced(self.primary());
        let to = cx.announced(&self.servers[index].address);
        self.servers.primary_mut().is_left_over = true;
        self.servers[index].is_left_over = false;
        self.servers.swap(PRIMARY, index);
        self.objectively_down_since = None;
        self.configured_at = cx.now();
        self.rest_until = cx.now();
        self.servers.iter_mut().for_each(|server| server.info.hurry());
        self.apply_options(cx);

        self.event(
            Level::Warning,
            "+switch-master",
            format!("{} {} {}", self.name, from.spaced(), to.spaced()),
            cx,
        );
        for index in self.servers.replica_places() {
            self.announce(Level::Notice, "+slave", index, cx);
            if self.servers[index].down_since.is_some() {
                self.announce(Level::Warning, "+sdown", index, cx);
            }
        }
        if let Some(script) = &self.options.reconfig_script {
            let mut argv = vec![script.clone(), self.name.clone(), role.into(), "start".into()];
            for Address { host, port } in [from, to] {
                argv.extend([host.to_string(), port.to_string()]);
            }
            cx.run_script(argv);
        }
    }

    /// Finds or adds the sender. One address, like one ID, stands for one vote.
    fn meet(&mut self, hello: &Hello<'_>, cx: &mut Context) -> usize {
        let with_id = self.sentinels.iter().position(|sentinel| sentinel.run_id == hello.sender_id);
        let mut moves = Vec::new();
        if let Some(index) = with_id {
            if cx.env.names.same(&self.sentinels[index].address, &hello.sender) {
                return index;
            }
            let change = format!(
                "ip {} port {} for {}",
                hello.sender.host, hello.sender.port, hello.sender_id
            );
            self.announce_with(Level::Notice, "+sentinel-address-switch", PRIMARY, &change, cx);
            moves = self.note_move(index, hello, cx);
            self.remove_sentinel(index, cx);
        }
        while let Some(index) = self
            .sentinels
            .iter()
            .position(|sentinel| cx.env.names.same(&sentinel.address, &hello.sender))
        {
            self.announce_sentinel(Level::Notice, "+sentinel-invalid-addr", index, cx);
            self.remove_sentinel(index, cx);
        }
        let index = self.add_sentinel(hello.sender_id.clone(), hello.sender.clone(), cx);
        self.sentinels[index].moves = moves;
        if with_id.is_none() {
            self.announce_sentinel(Level::Notice, "+sentinel", index, cx);
        }
        cx.save();
        self.wake(cx);
        index
    }

    /// Two manual failovers, or lost files, can leave two primaries in one epoch. Every Sentinel
    /// then prefers one that is serving, next one that is not blank, and next the lower address.
    fn loses_tie(&self, rival: &Address, cx: &Context) -> bool {
        let own = self.servers.primary();
        let Some(rival) = self.servers.index_at(rival, cx).map(|index| &self.servers[index]) else {
            return false;
        };
        let rank = |server: &Server| {
            let has_keys = server.is_live_primary() && server.info().is_some_and(|it| it.has_keys);
            (server.is_live_primary(), has_keys, Reverse(cx.announced(&server.address)))
        };
        let is_known = |server: &Server| {
            server.down_since.is_some() || server.info_since(self.configured_at).is_some()
        };
        // Those who name the rival give this Sentinel no vote, so it could campaign for ever.
        let is_free = self.failover.is_none() || self.is_campaigning();
        is_free && is_known(own) && is_known(rival) && rank(rival) > rank(own)
    }
}

/// A Sentinel that is behind is told at once, but not once for every copy of its hello.
const MIN_CORRECTION_INTERVAL_MS: u64 = 100;
