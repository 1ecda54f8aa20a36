//! Ending a client's wait before what it waits for has come.

use commands::Error;
use resp_codec::ReplyBuf;

use super::Front;
use crate::clock::Clock;
use crate::front::client::{ClientId, Reason, Replies};

/// Ends a wait with the reply for a time-out, or with an error in its place. A wait for replicas or
/// for the server is kept by another part, which must forget it and reply in `end_elsewhere`.
pub(crate) fn cut_short(
    front: &mut Front,
    clock: &Clock,
    id: ClientId,
    error: Option<Error>,
    end_elsewhere: impl FnOnce(&mut ReplyBuf),
) {
    let Some(reason) = front.clients.resume(id, clock.now()) else { return };
    let reply_start = front.clients[id].output.end();
    // A time-out says that nothing was written, which a deposed primary cannot know. What the
    // command saw of unlogged writes has held its client since it began to wait.
    if reason == Reason::Keys && error.is_none() && front.clients.get(id).is_some() {
        front.clients.hold_for_quorum(id, reply_start);
    }
    let client = &mut front.clients[id];
    match reason {
        Reason::Keys => {
            if let Some(waiter) = front.blocked.remove(id) {
                front.stats.count_call(waiter.row, 0, false);
            }
            client.reply().null_array();
        }
        Reason::Pause => front.pauses.forget(id),
        Reason::Acknowledgements | Reason::Server => end_elsewhere(client.reply()),
    }
    if let Some(error) = error {
        client.output.truncate(reply_start);
        client.reply().error(error.as_bytes());
        front.stats.count_error(error.code());
        client.last_command.inspect(|row| front.stats.count_late_failure(row));
    }
    if client.replies == Replies::Off {
        client.output.truncate(reply_start);
    }
}
