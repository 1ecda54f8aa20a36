//! Ending a client's wait before what it waits for has come.

use commands::Error;
use resp_codec::ReplyBuf;
use session::{ClientId, Reason, Replies, Sessions};

use crate::clock::Clock;
use crate::metrics::stats::Stats;

/// Ends a wait with the reply for a time-out, or with an error in its place. A wait for replicas or
/// for the server is kept by another part, which must forget it and reply in `end_elsewhere`.
pub(crate) fn cut_short(
    sessions: &mut Sessions,
    stats: &mut Stats,
    clock: &Clock,
    id: ClientId,
    error: Option<Error>,
    end_elsewhere: impl FnOnce(&mut ReplyBuf),
) {
    let Some(reason) = sessions.clients.resume(id, clock.now()) else { return };
    let reply_start = sessions.clients[id].output.end();
    // A time-out says that nothing was written, which a deposed primary cannot know. What the
    // command saw of unlogged writes has held its client since it began to wait.
    if reason == Reason::Keys && error.is_none() && sessions.clients.get(id).is_some() {
        sessions.clients.hold_for_quorum(id, reply_start);
    }
    let client = &mut sessions.clients[id];
    match reason {
        Reason::Keys => {
            if let Some(waiter) = sessions.blocked.remove(id) {
                stats.count_call(waiter.row, 0, false);
            }
            client.reply().null_array();
        }
        Reason::Pause => sessions.pauses.forget(id),
        Reason::Handover => {}
        Reason::Acknowledgements | Reason::Server => end_elsewhere(client.reply()),
    }
    if let Some(error) = error {
        client.output.truncate(reply_start);
        client.reply().error(error.as_bytes());
        stats.count_error(error.code());
        if let Some(row) = client.last_command {
            stats.count_late_failure(row);
        }
    }
    if client.replies == Replies::Off {
        client.output.truncate(reply_start);
    }
}
