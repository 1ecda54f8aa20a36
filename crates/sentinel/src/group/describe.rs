//! A group's members as events and replies spell them.

use resp_codec::ReplyBuf;
use wire::{DEFAULT_PRIORITY, UpstreamLink};

use super::Group;
use super::failover::{Progress, Stage};
use super::servers::PRIMARY;
use crate::context::Context;
use crate::ids::LinkId;
use crate::{Address, RunId, Time};

/// Clients expect every value to be a bulk string.
#[derive(Default)]
struct Fields(Vec<(&'static str, String)>);

/// What servers and Sentinels have in common.
struct Member<'a> {
    name: String,
    address: &'a Address,
    run_id: Option<&'a RunId>,
    flags: Vec<(&'static str, bool)>,
    link: LinkId,
    down_since: Option<Time>,
}

impl Group {
    pub fn describe_primary(&self, cx: &Context, reply: &mut ReplyBuf) {
        let mut fields = self.node_fields(PRIMARY, cx);
        fields.add("config-epoch", self.config_epoch);
        fields.add("num-slaves", self.servers.len() - 1);
        fields.add("num-other-sentinels", self.sentinels.len());
        fields.add("quorum", self.options.quorum);
        fields.add("failover-timeout", self.failover_timeout_ms);
        fields.add("parallel-syncs", self.options.parallel_syncs());
        fields.add_some("notification-script", self.options.notification_script.as_ref());
        fields.add_some("client-reconfig-script", self.options.reconfig_script.as_ref());
        fields.write(reply);
    }

    pub fn describe_replicas(&self, cx: &Context, reply: &mut ReplyBuf) {
        let upstream =
            |index: usize| self.servers[index].info().and_then(|info| info.upstream.as_ref());
        let announced = (self.servers.replica_places())
            .filter(|&index| upstream(index).is_none_or(|it| it.announced));
        reply.array(announced.clone().count());
        for index in announced {
            let mut fields = self.node_fields(index, cx);
            let upstream = upstream(index);
            let link = upstream.map(|upstream| upstream.link);
            let down_ms = match link {
                Some(UpstreamLink::Down { for_ms }) => i128::from(for_ms),
                Some(UpstreamLink::NeverUp) => -1000,
                _ => 0,
            };
            fields.add("master-link-down-time", down_ms);
            fields.add(
                "master-link-status",
                if link == Some(UpstreamLink::Up) { "ok" } else { "err" },
            );
            fields
                .add("master-host", upstream.map_or("?".into(), |it| it.address.host.to_string()));
            fields.add("master-port", upstream.map_or(0, |it| it.address.port));
            fields.add("slave-priority", upstream.map_or(DEFAULT_PRIORITY, |it| it.priority));
            fields.add(
                "slave-repl-offset",
                self.servers[index].info().filter(|_| link.is_some()).map_or(0, |it| it.offset),
            );
            fields.add("replica-announced", 1);
            fields.write(reply);
        }
    }

    pub fn describe_sentinels(&self, cx: &Context, reply: &mut ReplyBuf) {
        reply.array(self.sentinels.len());
        for sentinel in &self.sentinels {
            let agrees = self.servers.primary().down_since.is_some()
                && sentinel.opinion.as_ref().is_some_and(|it| it.is_down);
            let member = Member {
                name: sentinel.run_id.to_string(),
                address: &sentinel.address,
                run_id: Some(&sentinel.run_id),
                flags: vec![
                    ("sentinel", true),
                    ("disconnected", !cx.links[sentinel.link].is_working()),
                    ("master_down", agrees),
                ],
                link: sentinel.link,
                down_since: sentinel.down_since,
            };
            let mut fields = self.member_fields(member, false, cx);
            let vote =
                sentinel.opinion.as_ref().map(|opinion| opinion.vote.clone()).unwrap_or_default();
            fields.add("last-hello-message", cx.now().ms_since(sentinel.heard_at));
            fields.add("voted-leader", vote.leader.as_ref().map_or("?", RunId::as_str));
            fields.add("voted-leader-epoch", vote.epoch);
            fields.write(reply);
        }
    }

    /// Each server's last `INFO`, with its age.
    pub fn describe_reports(&self, cx: &Context, reply: &mut ReplyBuf) {
        reply.array(self.servers.len());
        for report in self.servers.iter().map(|server| server.report.as_ref()) {
            reply.array(2);
            reply.count(report.map_or(0, |report| cx.now().ms_since(report.asked_at)) as usize);
            reply.bulk_or_null(report.map(|report| &report.text));
        }
    }

    /// Its line in `INFO`.
    pub fn summary(&self, cx: &Context) -> String {
        let status = match (self.objectively_down_since, self.servers.primary().down_since) {
            (Some(_), _) => "odown",
            (None, Some(_)) => "sdown",
            (None, None) => "ok",
        };
        let (Address { host, port }, name) = (cx.announced(self.primary()), &self.name);
        let replicas = self.servers.len() - 1;
        let sentinels = self.sentinels.len() + 1;
        format!(
            "name={name},status={status},address={host}:{port},slaves={replicas},sentinels={sentinels}"
        )
    }

    /// A server, as events name it.
    pub(super) fn label(&self, index: usize, cx: &Context) -> String {
        let address = cx.announced(&self.servers[index].address);
        match index {
            PRIMARY => format!("master {} {}", self.name, address.spaced()),
            _ => format!("slave {address} {} {}", address.spaced(), self.suffix(cx)),
        }
    }

    pub(super) fn sentinel_label(&self, index: usize, cx: &Context) -> String {
        let sentinel = &self.sentinels[index];
        format!(
            "sentinel {} {} {}",
            sentinel.run_id,
            cx.announced(&sentinel.address).spaced(),
            self.suffix(cx)
        )
    }

    fn suffix(&self, cx: &Context) -> String {
        format!("@ {} {}", self.name, cx.announced(self.primary()).spaced())
    }

    fn node_fields(&self, index: usize, cx: &Context) -> Fields {
        let server = &self.servers[index];
        let is_primary = index == PRIMARY;
        let stage = self.failover.as_ref().map(|it| &it.stage);
        let failover = self.failover.as_ref().filter(|_| is_primary);
        let has = |progress: Progress| match stage {
            Some(Stage::Repointing { told, .. }) => told.contains(&(server.id, progress)),
            _ => false,
        };
        let flags = vec![
            ("o_down", is_primary && self.objectively_down_since.is_some()),
            (if is_primary { "master" } else { "slave" }, true),
            (
                "disconnected",
                !cx.links[server.commands].is_working() || !cx.links[server.hellos].is_working(),
            ),
            ("failover_in_progress", failover.is_some()),
            (
                "promoted",
                matches!(stage, Some(Stage::Promoting { server: id, .. }) if *id == server.id),
            ),
            ("reconf_sent", has(Progress::Sent)),
            ("reconf_inprog", has(Progress::Syncing)),
            ("reconf_done", has(Progress::Done)),
            ("force_failover", failover.is_some_and(|failover| failover.is_manual())),
        ];
        let member = Member {
            name: if is_primary {
                self.name.clone()
            } else {
                cx.announced(&server.address).to_string()
            },
            address: &server.address,
            run_id: server.info().and_then(|info| info.run_id.as_ref()),
            flags,
            link: server.commands,
            down_since: server.down_since,
        };
        let mut fields = self.member_fields(member, is_primary, cx);
        fields.add(
            "info-refresh",
            server.report.as_ref().map_or(0, |report| cx.now().ms_since(report.asked_at)),
        );
        let reports_primary = server.info().map_or(is_primary, |info| info.is_primary());
        fields.add("role-reported", if reports_primary { "master" } else { "slave" });
        fields.add("role-reported-time", cx.now().ms_since(server.role_since));
        fields
    }

    fn member_fields(&self, member: Member<'_>, is_primary: bool, cx: &Context) -> Fields {
        let link = &cx.links[member.link];
        let address = cx.announced(member.address);
        let age = |then| cx.now().ms_since(then);
        let flags = [("s_down", member.down_since.is_some())].into_iter().chain(member.flags);
        let stage = self.failover.as_ref().filter(|_| is_primary).map(|it| stage_name(&it.stage));
        let mut fields = Fields::default();
        fields.add("name", member.name);
        fields.add("ip", address.host);
        fields.add("port", address.port);
        fields.add("runid", member.run_id.map_or("", RunId::as_str));
        fields.add(
            "flags",
            flags.filter_map(|(name, is_set)| is_set.then_some(name)).collect::<Vec<_>>().join(","),
        );
        fields.add("link-pending-commands", link.pending_requests());
        fields.add("link-refcount", link.user_count());
        fields.add_some("failover-state", stage);
        fields.add("last-ping-sent", link.health.silent_since.map_or(0, age));
        fields.add("last-ok-ping-reply", age(link.health.last_acceptable_at));
        fields.add("last-ping-reply", age(link.health.last_reply_at));
        fields.add_some("s-down-time", member.down_since.map(age));
        fields.add_some("o-down-time", self.objectively_down_since.filter(|_| is_primary).map(age));
        fields.add("down-after-milliseconds", self.down_after_ms);
        fields
    }
}

impl Fields {
    fn add(&mut self, name: &'static str, value: impl ToString) {
        self.0.push((name, value.to_string()));
    }

    fn add_some(&mut self, name: &'static str, value: Option<impl ToString>) {
        self.0.extend(value.map(|value| (name, value.to_string())));
    }

    fn write(self, reply: &mut ReplyBuf) {
        reply.map(self.0.len());
        for (name, value) in self.0 {
            reply.bulk(name);
            reply.bulk(value);
        }
    }
}

/// The nearest of the peers' states.
fn stage_name(stage: &Stage) -> &'static str {
    match stage {
        Stage::Campaigning => "wait_start",
        Stage::Selecting { .. } => "select_slave",
        Stage::HandingOver { .. }
        | Stage::Draining(_)
        | Stage::CatchingUp { .. }
        | Stage::Balloting(_)
        | Stage::Interim { .. }
        | Stage::Promoting { .. } => "wait_promotion",
        Stage::Repointing { .. } => "reconf_slaves",
    }
}
