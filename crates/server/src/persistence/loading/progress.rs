//! How far a load has come, for the log, systemd and `INFO`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use log::info;

use super::{Cause, Load, OldData};
use crate::clock::Clock;
use crate::persistence::{Ctx, Persistence};
use crate::report::Report;
use crate::service;

struct Progress {
    read_bytes: u64,
    /// Zero if it is not known.
    total_bytes: u64,
    left_secs: u64,
}

/// Often enough to reassure an operator, without filling the log.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

pub(in crate::persistence) fn tick(ctx: &mut Ctx<'_>) {
    let now = ctx.clock.now();
    let is_due =
        |load: &&mut Load| load.hides_data() && now >= load.reported_at + PROGRESS_INTERVAL;
    if let Some(load) = ctx.persistence.load.as_mut().filter(is_due) {
        load.reported_at = now;
        let Progress { read_bytes, total_bytes, left_secs } = load.progress(now);
        let status = if total_bytes == 0 {
            format!("Loading: {read_bytes} bytes so far")
        } else {
            format!("Loading: {read_bytes} of {total_bytes} bytes, about {left_secs} s left")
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
        let Progress { read_bytes, total_bytes, left_secs } = load.progress(clock.now());
        report.add("loading_start_time", load.started_unix.as_secs());
        report.add("loading_total_bytes", total_bytes);
        report.add("loading_loaded_bytes", read_bytes);
        report.decimal(
            "loading_loaded_perc",
            if total_bytes == 0 { 0.0 } else { 100.0 * read_bytes as f64 / total_bytes as f64 },
        );
        report.add("loading_eta_seconds", left_secs);
    }
    report.add("rdb_last_load_keys_expired", persistence.last_load.expired_keys);
    report.add("rdb_last_load_keys_loaded", persistence.last_load.loaded_keys);
}

impl Load {
    fn progress(&self, now: Instant) -> Progress {
        let read_bytes = self.control.read_bytes.load(Relaxed);
        let total_bytes = self.control.total_bytes.load(Relaxed);
        let left_secs = (now - self.started).as_secs_f64()
            * total_bytes.saturating_sub(read_bytes) as f64
            / read_bytes.max(1) as f64;
        let left_secs = if read_bytes == 0 { 1 } else { left_secs as u64 };
        Progress { read_bytes, total_bytes, left_secs }
    }
}
