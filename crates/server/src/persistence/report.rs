//! The `Persistence` section of `INFO`.

use std::time::Duration;

use persistence::dialect::{Peer, Use};

use super::job::{Job, Purpose};
use super::{Persistence, loading};
use crate::clock::Clock;
use crate::report::Report;
use crate::store::Store;

impl Persistence {
    pub fn report(&self, store: &Store, has_functions: bool, clock: &Clock, report: &mut Report) {
        let Self { job, saves, aof, .. } = self;
        let now = clock.now();
        loading::report(self, clock, report);
        let (keys_done, keys_total) = job.as_ref().map_or((0, 0), Job::progress);
        report.add("current_cow_size", job.as_ref().map_or(0, Job::queued_bytes));
        report.add("current_cow_peak", job.as_ref().map_or(0, |job| job.peak_bytes));
        report.add("current_snapshot_spilled_bytes", job.as_ref().map_or(0, Job::spilled_bytes));
        report.add("current_snapshot_write_holds", job.as_ref().map_or(0, |job| job.write_holds));
        report.add("rdb_last_cow_size", self.last_save_peak_bytes);
        report.add("aof_last_cow_size", self.last_rewrite_peak_bytes);
        report.absent(&[
            "current_cow_size_age",
            "module_fork_in_progress",
            "module_fork_last_cow_size",
        ]);
        report.decimal("current_fork_perc", 100.0 * keys_done as f64 / keys_total.max(1) as f64);
        report.add("current_save_keys_processed", keys_done);
        report.add("current_save_keys_total", keys_total);

        let running_for = |job: &Job| now - job.started;
        let saving_for =
            job.as_ref().filter(|job| job.purpose != Purpose::Rewrite).map(running_for);
        let rewriting_for =
            job.as_ref().filter(|job| job.purpose == Purpose::Rewrite).map(running_for);
        report.add("rdb_changes_since_last_save", store.changes() - saves.saved_changes);
        report.flag("rdb_bgsave_in_progress", saving_for.is_some());
        report.add("rdb_last_save_time", saves.saved_at_unix.as_secs());
        report.add("rdb_last_bgsave_status", status(saves.has_failed));
        report.add("rdb_last_bgsave_time_sec", seconds(saves.last_took));
        report.add("rdb_current_bgsave_time_sec", seconds(saving_for));
        report.add("rdb_saves", saves.count);
        let dialect = store.settings.dialect;
        let uses = Use::find_all(&store.keyspace, has_functions, store.now());
        report.add("rdb_version", dialect.version_holding(Use::features(&uses)) as u16);
        report.add("rdb_peer", dialect.peer().map_or("none", Peer::name));

        let rewrites = &aof.rewrites;
        report.flag("aof_enabled", aof.is_on());
        report.flag("aof_rewrite_in_progress", rewriting_for.is_some());
        report.flag("aof_rewrite_scheduled", aof.awaits_rewrite() && rewriting_for.is_none());
        report.add("aof_last_rewrite_time_sec", seconds(rewrites.last_took));
        report.add("aof_current_rewrite_time_sec", seconds(rewriting_for));
        report.add("aof_last_bgrewrite_status", status(rewrites.failures > 0));
        report.add("aof_rewrites", rewrites.count);
        report.add("aof_rewrites_consecutive_failures", rewrites.failures);
        report.add("aof_last_write_status", status(aof.failure().is_some()));
        aof.report(now, report);
    }
}

fn status(has_failed: bool) -> &'static str {
    if has_failed { "err" } else { "ok" }
}

fn seconds(duration: Option<Duration>) -> i64 {
    duration.map_or(-1, |duration| duration.as_secs() as i64)
}
