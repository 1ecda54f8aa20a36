//! How far a load has come, for the log, systemd and `INFO`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use log::info;

use super::{Cause, Load, OldData};
use crate::clock::Clock;
use crate::persistence::{Ctx, Persistence};
use crate::report::Report;
use crate::service;

/// Often enough to reassure an operator, without filling the log.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

pub(in crate::persistence) fn tick(ctx: &mut Ctx<'_>) {
    let now = ctx.clock.now();
    let is_due =
        |load: &&mut Load| load.hides_data() && now >= load.reported_at + PROGRESS_INTERVAL;
    if let Some(load) = ctx.persistence.load.as_mut().filter(is_due) {
        load.reported_at = now;
        let status = match load.progress(now) {
            (read, 0, _) => format!("Loading: {read} bytes so far"),
            (read, total, left_secs) => {
                format!("Loading: {read} of {total} bytes, about {left_secs} s left")
            }
        };
        info!("{status}");
        if load.cause == Cause::Start {
            service::announce_progress(ctx.config, &status);
        }
    }
}

pub(in crate::persistence) fn report(
    persistence: &Persistence,
    clock: &Clock,
    report: &mut Report,
) {
    let load = persistence.load.as_ref().filter(|load| load.old_data != OldData::Untouched);
    report.flag("loading", load.is_some_and(Load::hides_data));
    report.flag("async_loading", load.is_some_and(Load::is_beside_data));
    if let Some(load) = load {
        let (read, total, left_secs) = load.progress(clock.now());
        report.add("loading_start_time", load.started.1.as_secs());
        report.add("loading_total_bytes", total);
        report.add("loading_loaded_bytes", read);
        report.decimal(
            "loading_loaded_perc",
            if total == 0 { 0.0 } else { 100.0 * read as f64 / total as f64 },
        );
        report.add("loading_eta_seconds", left_secs);
    }
    report.add("rdb_last_load_keys_expired", persistence.last_load.expired_keys);
    report.add("rdb_last_load_keys_loaded", persistence.last_load.loaded_keys);
}

impl Load {
    /// The bytes read, the bytes in all if that is known, and the seconds left.
    fn progress(&self, now: Instant) -> (u64, u64, u64) {
        let read = self.control.read_bytes.load(Relaxed);
        let total = self.control.total_bytes.load(Relaxed);
        let left_secs = (now - self.started.0).as_secs_f64() * total.saturating_sub(read) as f64
            / read.max(1) as f64;
        (read, total, if read == 0 { 1 } else { left_secs as u64 })
    }
}
