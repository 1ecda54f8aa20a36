//! Parts of replies that several families of commands write.

use keyspace::Item;
use resp_codec::{MAX_UNMEASURED_BYTES, ReplyBuf};

/// Writes the value that follows a field or a member.
pub(crate) type WriteValue<V> = fn(&mut ReplyBuf, V);

/// Stops a reply that may repeat a long value, before it grows to a size that its buffer refuses.
pub(crate) struct SizeGuard {
    start: usize,
    /// The length of the buffer at which the reply is measured, unless it has been.
    due_len: usize,
}

impl SizeGuard {
    pub fn new(reply: &ReplyBuf) -> Self {
        Self { start: reply.len(), due_len: reply.len() + MAX_UNMEASURED_BYTES }
    }

    /// Whether to go on writing. If not, the buffer has overflowed. `whole_len` measures the reply
    /// from its start, and may err low. It is called at most once.
    #[inline]
    pub fn has_room(&mut self, reply: &mut ReplyBuf, whole_len: impl FnOnce() -> usize) -> bool {
        if reply.len() <= self.due_len {
            return !reply.has_overflowed();
        }
        self.due_len = usize::MAX;
        reply.admits(whole_len().saturating_sub(reply.len() - self.start))
    }
}

/// An array of `len` names, each with its value if there is a way to write one.
pub(crate) fn reply_pairs<'a, V>(
    reply: &mut ReplyBuf,
    len: usize,
    pairs: impl Iterator<Item = (Item<'a>, V)>,
    write_value: Option<WriteValue<V>>,
) {
    begin_pairs(reply, len, write_value.is_some());
    pairs.for_each(|pair| reply_pair(reply, pair, write_value));
}

/// The header for so many calls of [`reply_pair`]. RESP3 nests each pair, and RESP2 does not.
#[inline]
pub(crate) fn begin_pairs(reply: &mut ReplyBuf, len: usize, has_values: bool) {
    reply.array(if has_values && !reply.is_resp3() { 2 * len } else { len });
}

#[inline]
pub(crate) fn reply_pair<V>(
    reply: &mut ReplyBuf,
    (name, value): (Item<'_>, V),
    write_value: Option<WriteValue<V>>,
) {
    if write_value.is_some() && reply.is_resp3() {
        reply.array(2);
    }
    name.reply(reply);
    if let Some(write_value) = write_value {
        write_value(reply, value);
    }
}

#[inline]
pub(crate) fn reply_item(reply: &mut ReplyBuf, item: Option<Item<'_>>) {
    match item {
        Some(item) => item.reply(reply),
        None => reply.null(),
    }
}
