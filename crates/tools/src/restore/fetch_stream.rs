//! Reading a huge stream of the target in pieces, with its groups.

use keyspace::stream::{Delivery, Group};
use keyspace::{Collection, Limits, Stream, StreamId, Value};
use resp_codec::Frame;

use super::target::{Fault, Target, as_array, as_bytes, as_count, unexpected};

const PENDING_PER_PIECE: &[u8] = b"1000";

/// `None` if it has Redis 8's producers or released entries, which only `DUMP` shows.
pub fn fetch_stream(
    target: &mut Target,
    key: &[u8],
    piece_len: u64,
) -> Result<Option<Value>, Fault> {
    let mut stream = Stream::default();
    fetch_entries(target, key, piece_len, &mut stream)?;
    let info = target.call(&[&b"XINFO"[..], b"STREAM", key])?;
    if field(&info, "pids-tracked").and_then(as_count).is_ok_and(|count| count > 0) {
        return Ok(None);
    }
    stream.log.set_last_id(as_id(field(&info, "last-generated-id")?)?);
    stream.log.entries_added = as_count(field(&info, "entries-added")?)?;
    stream.log.max_deleted_id = as_id(field(&info, "max-deleted-entry-id")?)?;
    for info in as_array(&target.call(&[&b"XINFO"[..], b"GROUPS", key])?)? {
        let name = as_bytes(field(info, "name")?)?;
        let entries_read = field(info, "entries-read").and_then(as_count).ok();
        let mut group = Group::new(as_id(field(info, "last-delivered-id")?)?, entries_read);
        if !fetch_pending(target, [key, name], &mut group)? {
            return Ok(None);
        }
        stream.groups.insert(name.into(), group);
    }
    Ok(Some(stream.into_value()))
}

fn fetch_entries(
    target: &mut Target,
    key: &[u8],
    piece_len: u64,
    stream: &mut Stream,
) -> Result<(), Fault> {
    let count = piece_len.to_string();
    while let Some(start) = stream.log.last_id().successor() {
        let request = [&b"XRANGE"[..], key, &start.text(), b"+", b"COUNT", count.as_bytes()];
        let piece = target.call(&request)?;
        for entry in as_array(&piece)? {
            let [id, words] = as_array(entry)? else { return Err(unexpected()) };
            let id = as_id(id)?;
            let words = as_array(words)?.iter().map(as_bytes).collect::<Result<Vec<_>, _>>()?;
            if id <= stream.log.last_id() || words.is_empty() || words.len() % 2 != 0 {
                return Err(unexpected());
            }
            stream.log.append(id, &words, &Limits::default());
        }
        if (as_array(&piece)?.len() as u64) < piece_len {
            break;
        }
    }
    Ok(())
}

/// Returns whether every pending entry has a consumer.
fn fetch_pending(
    target: &mut Target,
    [key, name]: [&[u8]; 2],
    group: &mut Group,
) -> Result<bool, Fault> {
    let now_ms = target.now().0;
    for info in as_array(&target.call(&[&b"XINFO"[..], b"CONSUMERS", key, name])?)? {
        let idle_ms = as_count(field(info, "idle")?).unwrap_or(0) as i64;
        group.add_consumer(as_bytes(field(info, "name")?)?, now_ms - idle_ms);
    }
    let mut next = Some(StreamId::MIN);
    while let Some(start) = next.take() {
        let request = [&b"XPENDING"[..], key, name, &start.text(), b"+", PENDING_PER_PIECE];
        for pending in as_array(&target.call(&request)?)? {
            let [id, consumer, idle_ms, count] = as_array(pending)? else {
                return Err(unexpected());
            };
            let id = as_id(id)?;
            let consumer = as_bytes(consumer)?;
            if group.consumer(consumer).is_none() {
                return Ok(false);
            }
            let time_ms = now_ms - as_count(idle_ms).unwrap_or(0) as i64;
            group.assign(id, consumer, Delivery { time_ms, count: as_count(count)? });
            next = id.successor();
        }
    }
    Ok(true)
}

fn field<'a>(info: &'a Frame, name: &str) -> Result<&'a Frame, Fault> {
    let (pairs, _) = as_array(info)?.as_chunks();
    let pair = pairs.iter().find(|[found, _]| found.as_str() == Some(name));
    pair.map(|[_, value]| value).ok_or_else(unexpected)
}

fn as_id(reply: &Frame) -> Result<StreamId, Fault> {
    let parse = |text: &str| {
        let (ms, sequence) = text.split_once('-')?;
        Some(StreamId::new(ms.parse().ok()?, sequence.parse().ok()?))
    };
    reply.as_str().and_then(parse).ok_or_else(unexpected)
}
