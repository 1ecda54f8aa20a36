//! Streams, in their three layouts. Each adds fields to the one before.

use std::io::{Read, Write};

use keyspace::stream::{
    Delivery, Group, SavedConsumer, SavedCounters, SavedGroup, SavedStream, StreamLoader,
};
use keyspace::{Stream, StreamId};

use super::decode::{listpack, repeat};
use super::format::kind;
use super::input::Input;
use super::output::Output;
use super::{Cause, Version};

/// Also returns the length that the file states.
pub(super) fn decode(input: &mut Input<impl Read>, layout: u8) -> Result<(Stream, u64), Cause> {
    let mut loader = StreamLoader::default();
    for _ in 0..input.length()? {
        let base = input.string()?.try_into().map(StreamId::from_be_bytes);
        let base = base.map_err(|_| Cause::Malformed("a stream node's key is not an ID"))?;
        loader.push_node(base, &listpack(input)?).map_err(Cause::bad_value)?;
    }
    let stated_len = input.length()?;
    // Some files that the peers load state a wrong length.
    let len = loader.entry_count();
    let mut saved = SavedStream { len, last_id: read_id(input)?, counters: None };
    if layout >= kind::STREAM_2 {
        let _first_id = read_id(input)?;
        saved.counters =
            Some(SavedCounters { max_deleted_id: read_id(input)?, entries_added: input.length()? });
    }
    let mut stream = loader.finish(saved).map_err(Cause::bad_value)?;
    for _ in 0..input.length()? {
        stream.restore_group(read_group(input, layout)?).map_err(Cause::bad_value)?;
    }
    Ok((stream, stated_len))
}

pub(super) fn encode(out: &mut Output<impl Write>, stream: &Stream, version: Version) {
    let log = &stream.log;
    out.count(log.node_count());
    for (base, listpack) in log.nodes() {
        out.string(&base.to_be_bytes());
        out.string(listpack.as_bytes());
    }
    out.length(log.len());
    for id in [log.last_id(), log.first_id(), log.max_deleted_id] {
        write_id(out, id);
    }
    out.length(log.entries_added);
    out.count(stream.groups.len());
    for (name, group) in &stream.groups {
        out.string(name);
        write_group(out, group, version);
    }
}

fn read_group(input: &mut Input<impl Read>, layout: u8) -> Result<SavedGroup, Cause> {
    Ok(SavedGroup {
        name: input.string()?,
        last_id: read_id(input)?,
        entries_read: (layout >= kind::STREAM_2).then(|| input.length()).transpose()?,
        pending: repeat(input, |input| {
            let id = read_raw_id(input)?;
            Ok((id, Delivery { time_ms: input.milliseconds()?, count: input.length()? }))
        })?,
        consumers: repeat(input, |input| read_consumer(input, layout))?,
    })
}

fn read_consumer(input: &mut Input<impl Read>, layout: u8) -> Result<SavedConsumer, Cause> {
    Ok(SavedConsumer {
        name: input.string()?,
        seen_ms: input.milliseconds()?,
        active_ms: (layout >= kind::STREAM_3).then(|| input.milliseconds()).transpose()?,
        pending: repeat(input, read_raw_id)?,
    })
}

fn write_group(out: &mut Output<impl Write>, group: &Group, version: Version) {
    write_id(out, group.last_id);
    out.length(group.saved_entries_read());
    out.count(group.pending_len());
    for (id, pending) in group.pending_range(StreamId::MIN, StreamId::MAX) {
        out.raw(&id.to_be_bytes());
        out.milliseconds(pending.delivery.time_ms);
        out.length(pending.delivery.count);
    }
    out.count(group.consumers().len());
    for consumer in group.consumers() {
        out.string(consumer.name());
        out.milliseconds(consumer.seen_ms);
        if version >= Version::V11 {
            out.milliseconds(consumer.active_ms);
        }
        out.count(consumer.pending_len());
        for id in consumer.pending_ids() {
            out.raw(&id.to_be_bytes());
        }
    }
}

fn read_id(input: &mut Input<impl Read>) -> Result<StreamId, Cause> {
    Ok(StreamId::new(input.length()?, input.length()?))
}

fn read_raw_id(input: &mut Input<impl Read>) -> Result<StreamId, Cause> {
    input.array().map(StreamId::from_be_bytes)
}

fn write_id(out: &mut Output<impl Write>, id: StreamId) {
    out.length(id.ms);
    out.length(id.seq);
}
