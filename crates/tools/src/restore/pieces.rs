//! A huge value as short requests that build it under another name.

use std::collections::BTreeSet;

use keyspace::{Hash, Stream, StreamId, UnixMs, ValueRef};
use resp_codec::float::Float;

use super::target::Fault;

pub type Emit<'a> = &'a mut dyn FnMut(&[&[u8]]) -> Result<(), Fault>;

/// Either takes a server a fraction of a millisecond.
const MAX_PIECE_WORDS: usize = 1000;
const MAX_PIECE_BYTES: usize = 256 * 1024;

/// Only `RESTORE` can bring back what Redis 8 adds to a stream.
pub fn can_split(value: ValueRef<'_>, now: UnixMs) -> bool {
    !matches!(value, ValueRef::Stream(stream) if stream.is_extended(now))
}

/// The first request creates the key.
pub fn split(value: ValueRef<'_>, key: &[u8], now: UnixMs, emit: Emit<'_>) -> Result<(), Fault> {
    match value {
        ValueRef::String(string) => {
            emit(&[b"APPEND", key, b""])?;
            string.chunks(MAX_PIECE_BYTES).try_for_each(|piece| emit(&[b"APPEND", key, piece]))
        }
        ValueRef::List(list) => {
            add_all(&[b"RPUSH", key], list.iter().map(|it| [it.to_vec()]), emit)
        }
        ValueRef::Set(set) => add_all(&[b"SADD", key], set.iter().map(|it| [it.to_vec()]), emit),
        ValueRef::SortedSet(set) => {
            let score_word = |score| Float::new(score).as_bytes().to_vec();
            let pairs = set.iter().map(|(member, score)| [score_word(score), member.to_vec()]);
            add_all(&[b"ZADD", key], pairs, emit)
        }
        ValueRef::Hash(hash) => split_hash(hash, key, now, emit),
        ValueRef::Stream(stream) => split_stream(stream, key, emit),
    }
}

fn split_hash(hash: &Hash, key: &[u8], now: UnixMs, emit: Emit<'_>) -> Result<(), Fault> {
    let pairs = hash.iter_at(now).map(|(name, value)| [name.to_vec(), value.to_vec()]);
    add_all(&[b"HSET", key], pairs, emit)?;
    for field in hash.fields().filter(|field| !field.is_expired(now)) {
        let Some(UnixMs(expiry)) = field.expiry else { continue };
        let expiry = expiry.to_string();
        emit(&[b"HPEXPIREAT", key, expiry.as_bytes(), b"FIELDS", b"1", &field.name.text()])?;
    }
    Ok(())
}

/// Only an entry that exists can be claimed. So one that is pending, though it has been deleted,
/// gets a stand-in until the groups are built.
fn split_stream(stream: &Stream, key: &[u8], emit: Emit<'_>) -> Result<(), Fault> {
    let log = &stream.log;
    let pending =
        stream.groups.values().flat_map(|it| it.pending_range(StreamId::MIN, StreamId::MAX));
    let deleted: BTreeSet<_> =
        pending.map(|(id, _)| id).filter(|&id| log.get(id).is_none()).collect();
    if log.is_empty() && deleted.is_empty() {
        emit(&[b"XADD", key, b"MAXLEN", b"0", b"0-1", b"", b""])?;
    }
    let mut stand_ins = deleted.iter().peekable();
    for entry in log.entries() {
        while let Some(id) = stand_ins.next_if(|&&id| id < entry.id) {
            emit(&[b"XADD", key, &id.text(), b"", b""])?;
        }
        let id = entry.id.text();
        let words: Vec<_> =
            entry.fields().flat_map(|(name, it)| [name.text(), it.text()]).collect();
        let start: [&[u8]; 3] = [b"XADD", key, &id];
        emit(&start.into_iter().chain(words.iter().map(AsRef::as_ref)).collect::<Vec<_>>())?;
    }
    stand_ins.try_for_each(|id| emit(&[b"XADD", key, &id.text(), b"", b""]))?;
    add_groups(stream, key, emit)?;

    // To trim, unlike to delete, leaves no trace in the stream's counters.
    let first = log.entries().next().map_or(StreamId::MAX, |entry| entry.id);
    let trimmed: Vec<_> = deleted.range(..first).filter_map(|id| id.successor()).collect();
    for piece in trimmed.chunks(MAX_PIECE_WORDS) {
        emit(&[b"XTRIM", key, b"MINID", &piece[piece.len() - 1].text()])?;
    }
    add_all(&[b"XDEL", key], deleted.range(first..).map(|id| [id.text().to_vec()]), emit)?;
    let added = log.entries_added.max(log.len()).to_string();
    let [last_id, max_deleted_id] = [log.last_id(), log.max_deleted_id].map(StreamId::text);
    emit(&[
        b"XSETID",
        key,
        &last_id,
        b"ENTRIESADDED",
        added.as_bytes(),
        b"MAXDELETEDID",
        &max_deleted_id,
    ])
}

fn add_groups(stream: &Stream, key: &[u8], emit: Emit<'_>) -> Result<(), Fault> {
    for (name, group) in &stream.groups {
        let read = group.entries_read.map_or("-1".into(), |count| count.to_string());
        let last_id = group.last_id.text();
        emit(&[b"XGROUP", b"CREATE", key, name, &last_id, b"ENTRIESREAD", read.as_bytes()])?;
        for consumer in group.consumers() {
            emit(&[b"XGROUP", b"CREATECONSUMER", key, name, consumer.name()])?;
        }
        for (id, pending) in group.pending_range(StreamId::MIN, StreamId::MAX) {
            let time = pending.delivery.time_ms.to_string();
            let count = pending.delivery.count.to_string();
            let claim: [&[u8]; 6] = [b"XCLAIM", key, name, pending.consumer(), b"0", &id.text()];
            let terms: [&[u8]; 6] =
                [b"TIME", time.as_bytes(), b"RETRYCOUNT", count.as_bytes(), b"FORCE", b"JUSTID"];
            emit(&[claim, terms].concat())?;
        }
    }
    Ok(())
}

fn add_all<const N: usize>(
    start: &[&[u8]],
    elements: impl Iterator<Item = [Vec<u8>; N]>,
    emit: Emit<'_>,
) -> Result<(), Fault> {
    let mut elements = elements.peekable();
    while elements.peek().is_some() {
        let mut words = Vec::new();
        let mut bytes = 0;
        while words.len() < MAX_PIECE_WORDS
            && bytes < MAX_PIECE_BYTES
            && let Some(element) = elements.next()
        {
            bytes += element.iter().map(Vec::len).sum::<usize>();
            words.extend(element);
        }
        emit(&start.iter().copied().chain(words.iter().map(Vec::as_slice)).collect::<Vec<_>>())?;
    }
    Ok(())
}
