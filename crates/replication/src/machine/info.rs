//! The `Replication` section of `INFO`.

use std::time::Instant;

use wire::InfoWriter;
use wire::quorum::MemberInfo;

use super::Replication;
use crate::failover::Failover;
use crate::link::{Link, SyncProgress};
use crate::{HostPort, ReplId};

/// Facts that a replica reports but that replication itself has no use for.
#[derive(Debug, Clone, Copy)]
pub struct Advertised {
    /// `replica-priority`
    pub priority: u32,
    /// `replica-read-only`
    pub is_read_only: bool,
    /// `replica-announced`
    pub is_announced: bool,
    /// How much of the stream has been read but not yet applied.
    pub unapplied_bytes: u64,
}

impl Replication {
    /// The section's lines, without its heading.
    pub fn info(&self, now: Instant, advertised: Advertised) -> String {
        let mut lines = InfoWriter::default();
        self.describe_role(&mut lines);
        if let Some(link) = &self.link {
            self.describe_link(now, link, advertised, &mut lines);
        }
        self.describe_replicas(now, &mut lines);
        self.describe_history(&mut lines);
        self.describe_safeguards(now, &mut lines);
        self.describe_quorum(now, &mut lines);
        lines.finish()
    }

    /// The role, and those lines that concern the quorum.
    pub fn quorum_info(&self, now: Instant) -> String {
        let mut lines = InfoWriter::default();
        self.describe_role(&mut lines);
        self.describe_turned_away(now, &mut lines);
        self.describe_quorum(now, &mut lines);
        lines.finish()
    }

    /// `None` without `durability quorum`.
    pub fn member_info(&self, now: Instant) -> Option<MemberInfo> {
        Some(self.consensus.as_ref()?.info(now, self.source(), &self.history))
    }

    fn describe_role(&self, lines: &mut InfoWriter) {
        lines.add("role", if self.is_primary() { "master" } else { "slave" });
    }

    fn describe_link(
        &self,
        now: Instant,
        link: &Link,
        advertised: Advertised,
        lines: &mut InfoWriter,
    ) {
        let seconds_since = |then: Option<Instant>| then.map_or(-1, |t| (now - t).as_secs() as i64);
        lines.add("master_host", &link.primary.host);
        lines.add("master_port", link.primary.port);
        lines.add("master_link_status", if link.is_up() { "up" } else { "down" });
        lines.add(
            "master_last_io_seconds_ago",
            seconds_since(link.is_up().then_some(link.heard_at)),
        );
        lines.add("master_sync_in_progress", u8::from(link.sync_progress().is_some()));
        lines.add(
            "slave_read_repl_offset",
            self.log_end().max(self.offset() + advertised.unapplied_bytes),
        );
        lines.add("slave_repl_offset", self.offset());
        if let Some(SyncProgress { received_bytes, total_bytes }) = link.sync_progress() {
            let total = total_bytes.unwrap_or(0);
            let percent =
                if total == 0 { 0.0 } else { 100.0 * received_bytes as f64 / total as f64 };
            lines.add("master_sync_total_bytes", total);
            lines.add("master_sync_read_bytes", received_bytes);
            lines.add("master_sync_left_bytes", i128::from(total) - i128::from(received_bytes));
            lines.add("master_sync_perc", format_args!("{percent:.2}"));
            lines.add("master_sync_last_io_seconds_ago", seconds_since(Some(link.heard_at)));
        }
        if !link.is_up() {
            lines.add("master_link_down_since_seconds", seconds_since(link.down_since));
        }
        // This is how every kind of Sentinel is kept from promoting it.
        lines.add("slave_priority", if self.unapplied.is_some() { 0 } else { advertised.priority });
        lines.add("slave_read_only", u8::from(advertised.is_read_only));
        lines.add("replica_announced", u8::from(advertised.is_announced));
    }

    fn describe_replicas(&self, now: Instant, lines: &mut InfoWriter) {
        lines.add("connected_slaves", self.replicas().len());
        if let Some(good) = self.count_good_replicas(now) {
            lines.add("min_slaves_good_slaves", good);
        }
        // Some clients skip a line that has more fields than these.
        for (index, replica) in self.replicas().iter().enumerate() {
            lines.add(
                format_args!("slave{index}"),
                format_args!(
                    "ip={},port={},state={},offset={},lag={}",
                    replica.address().host,
                    replica.address().port,
                    replica.state_name(),
                    replica.acknowledged(),
                    replica.lag(now).as_secs()
                ),
            );
        }
        let failover = match self.failover {
            None => "no-failover",
            Some(Failover::WaitingForSync(_)) => "waiting-for-sync",
            Some(Failover::InProgress { .. }) => "failover-in-progress",
        };
        lines.add("master_failover_state", failover);
    }

    fn describe_safeguards(&self, now: Instant, lines: &mut InfoWriter) {
        lines.add("repl_data_stale", u8::from(self.guard.is_stale()));
        lines.add("repl_lineage", self.history.provenance().lineage);
        if let Some(cause) = &self.unapplied {
            lines.add("repl_unapplied_write", cause);
        }
        if let Some(link) = &self.link {
            Self::describe_setbacks(link, lines);
            if self.quorum_history == Some(self.history.id()) {
                lines.add("repl_follows_quorum", 1);
            }
            let is_guarded = self.guard.is_armed(self.config.guard) && self.membership().is_none();
            if let Some(heard_at) = link.stream_heard_at().filter(|_| is_guarded) {
                lines.add("repl_guard_last_io_seconds_ago", (now - heard_at).as_secs());
            }
        }
        self.describe_turned_away(now, lines);
        for (index, watcher) in self.watchers.current(now).enumerate() {
            lines.add(
                format_args!("watcher{index}"),
                format_args!("id={},group={}", watcher.id, watcher.group),
            );
        }
    }

    fn describe_turned_away(&self, now: Instant, lines: &mut InfoWriter) {
        for (index, HostPort { host, port }) in self.turned_away.current(now).enumerate() {
            lines.add(format_args!("turned_away{index}"), format_args!("ip={host},port={port}"));
        }
    }

    fn describe_setbacks(link: &Link, lines: &mut InfoWriter) {
        if let Some(cause) = &link.load_failure {
            lines.add("repl_load_failure", cause);
        }
        let Some(history) = link.holdout.and_then(|holdout| holdout.doubted) else { return };
        lines.add("repl_doubted_replid", history);
        // Sentinels of release 0.1 fail over on this line alone, so the data must be known to have
        // come from that address, and not from a file.
        if link.down_since.is_some() {
            lines.add("repl_refused_replid", history);
        }
    }

    fn describe_quorum(&self, now: Instant, lines: &mut InfoWriter) {
        if let Some(info) = self.member_info(now) {
            info.write(lines);
        }
    }

    fn describe_history(&self, lines: &mut InfoWriter) {
        let fork = self.history.fork();
        let backlog = self.history.backlog();
        lines.add("master_replid", self.id());
        lines.add("master_replid2", fork.map_or(ReplId::NONE, |fork| fork.id));
        lines.add("master_repl_offset", self.offset());
        lines.add("second_repl_offset", fork.map_or(-1, |fork| i128::from(fork.offset.0) + 1));
        lines.add("repl_backlog_active", u8::from(backlog.is_some()));
        lines.add("repl_backlog_size", self.config.backlog_bytes);
        lines.add("repl_backlog_first_byte_offset", backlog.map_or(0, |log| log.start().0 + 1));
        lines.add("repl_backlog_histlen", backlog.map_or(0, |log| log.len()));
        lines.add("repl_overflow_bytes", self.downstream.overflow_bytes());
    }
}
