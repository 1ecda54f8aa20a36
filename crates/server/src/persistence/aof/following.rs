//! What a replica does about its primary's stream, while its own AOF cannot take that.

use std::time::Duration;

use config::Durability;
use log::{info, warn};
use session::Barrier;

use crate::persistence::Ctx;

/// A replica acknowledges once a second, so a shorter stall would show no lag anyway.
const NOTICED_STALL: Duration = Duration::from_secs(1);

/// Leaves the primary while the AOF fails, and stops acknowledging while it stalls.
pub(super) fn poll(ctx: &mut Ctx<'_>) {
    let aof = &mut ctx.persistence.aof;
    let is_strict = ctx.replication.is_replica() && !ctx.config.replica_ignore_disk_write_errors;
    let must_stop = is_strict && aof.failure().is_some();
    match (std::mem::replace(&mut aof.stops_stream, must_stop), must_stop) {
        (false, true) => warn!(
            "This replica can't write its AOF, so it stops following its primary until it can. \
             Free the disk, or run CONFIG SET replica-ignore-disk-write-errors yes."
        ),
        (true, false) => info!("The AOF no longer keeps this server from following a primary"),
        _ => {}
    }
    ctx.replication.set_can_log(!must_stop);

    let Some(link) = ctx.clients.primary() else { return };
    // Without acknowledgements the primary shows the lag, and stops counting on this replica.
    // A quorum has its own measure of what a replica holds, and needs each answer in time.
    let is_stalled = ctx.config.durability == Durability::Async
        && aof.stalled_since.is_some_and(|(since, _)| ctx.clock.now() - since >= NOTICED_STALL);
    let output = &ctx.clients[link].output;
    if is_strict && is_stalled && !output.is_held() {
        ctx.clients.hold_for_disk(link, Barrier::Logged, output.end());
    }
}
