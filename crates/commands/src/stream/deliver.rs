//! Handing a group's entries to one of its consumers.

use keyspace::StreamId;
use keyspace::stream::{Delivery, StreamEntry, StreamLog};
use resp_codec::ReplyBuf;

use super::pending::one_more;
use super::range::{reply_each, reply_entry, reply_id_and_fields};
use super::read::Read;
use super::replicate::ConsumerUpdate;

/// Serves `>`: entries that have waited long enough, if those are asked for, and then new ones.
/// Returns whether there were any. If not, it writes no reply.
pub(super) fn deliver_next(
    reply: &mut ReplyBuf,
    log: &StreamLog,
    update: &mut ConsumerUpdate<'_>,
    request: &Read<'_>,
) -> bool {
    let now_ms = update.now_ms;
    let mut idle = request.min_idle_ms.map_or_else(Vec::new, |min_idle_ms| {
        // A released entry has the time 0, and has always waited long enough.
        update.group.delivered_by((now_ms - min_idle_ms).max(0), |id| log.get(id).is_some())
    });
    idle.truncate(request.count);
    if idle.is_empty() && !log.has_entries_after(update.group.last_id) {
        return false;
    }

    let header = reply.defer();
    for &(id, before) in &idle {
        let entry = log.get(id).expect("the entry was just found");
        reply_with_history(reply, &entry, before.idle_ms(now_ms), before.count);
        update.assign(id, Delivery { time_ms: now_ms, count: one_more(before.count) });
    }
    let mut new_count = 0;
    for entry in log.after(update.group.last_id).take(request.count - idle.len()) {
        match request.min_idle_ms {
            Some(_) => reply_with_history(reply, &entry, 0, 0),
            None => reply_entry(reply, &entry),
        }
        log.advance(update.group, entry.id);
        if !request.no_ack {
            update.assign(entry.id, Delivery { time_ms: now_ms, count: 1 });
        }
        new_count += 1;
    }
    reply.fill_array(header, idle.len() + new_count);
    if !request.no_ack || !idle.is_empty() {
        update.mark_active();
    }
    if new_count > 0 {
        update.replicate_position();
    }
    true
}

/// Serves the consumer's own pending entries. One that has been deleted comes without its fields.
pub(super) fn deliver_again(
    reply: &mut ReplyBuf,
    log: &StreamLog,
    update: &mut ConsumerUpdate<'_>,
    mut after: StreamId,
    count: usize,
) {
    let entries = std::iter::from_fn(|| {
        let (id, before) = update.next_own_pending(after.successor()?)?;
        after = id;
        let entry = log.get(id);
        if entry.is_some() {
            update.assign(id, Delivery { time_ms: update.now_ms, count: one_more(before.count) });
        }
        Some((id, entry))
    });
    reply_each(reply, entries.take(count), |reply, (id, entry)| match entry {
        Some(entry) => reply_entry(reply, &entry),
        None => {
            reply.array(2);
            reply.bulk(&*id.text());
            reply.null_array();
        }
    });
}

fn reply_with_history(reply: &mut ReplyBuf, entry: &StreamEntry<'_>, idle_ms: i64, count: u64) {
    reply.array(4);
    reply_id_and_fields(reply, entry);
    reply.integer(idle_ms);
    reply.integer(count.cast_signed());
}
