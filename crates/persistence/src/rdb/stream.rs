//! Streams, in their five layouts. Each adds fields to the one before.

use std::io::{Read, Write};

use keyspace::stream::{
    Delivery, Group, Producers, SavedConsumer, SavedCounters, SavedGroup, SavedStream,
    StreamLoader, Window,
};
use keyspace::{Limits, Stream, StreamId, UnixMs};

use super::Cause;
use super::decode::{listpack, repeat, require_new};
use super::format::kind;
use super::input::Input;
use super::output::Output;

/// The most that `XCFGSET` and `stream-idmp-maxsize` allow.
const MAX_PRODUCER_RECORDS: u64 = 10_000;

/// Also returns the length that the file states.
pub(super) fn decode(
    input: &mut Input<impl Read>,
    layout: u8,
    limits: &Limits,
) -> Result<(Stream, u64), Cause> {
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
        let group = read_group(input, layout)?;
        let released =
            (layout >= kind::STREAM_5).then(|| repeat(input, read_raw_id)).transpose()?;
        stream
            .restore_group_with(group, &released.unwrap_or_default())
            .map_err(Cause::bad_value)?;
    }
    if layout >= kind::STREAM_4 {
        let producers = read_producers(input, limits)?;
        // Redis 8 writes this part for every stream, and most have never used it.
        let has_released = stream.groups.values().any(|group| group.released_len() > 0);
        if has_released || producers.has_own_window() || producers.added > 0 {
            *stream.log.producers_mut(limits) = producers;
        }
    }
    Ok((stream, stated_len))
}

pub(super) fn encode(out: &mut Output<impl Write>, stream: &Stream, layout: u8, now: UnixMs) {
    let log = &stream.log;
    out.count(log.live_node_count());
    for (base, listpack) in log.nodes() {
        out.string(&base.to_be_bytes());
        out.string(listpack.as_bytes());
    }
    out.length(log.len());
    write_id(out, log.last_id());
    if layout >= kind::STREAM_2 {
        write_id(out, log.first_id());
        write_id(out, log.max_deleted_id);
        out.length(log.entries_added);
    }
    out.count(stream.groups.len());
    for (name, group) in &stream.groups {
        out.string(name);
        write_group(out, group, layout);
    }
    if let Some(producers) = log.producers().filter(|_| layout >= kind::STREAM_4) {
        write_producers(out, producers, now);
    }
}

fn read_producers(input: &mut Input<impl Read>, limits: &Limits) -> Result<Producers, Cause> {
    let mut producers = Producers::new(limits.stream_window);
    producers.set_window(Window { duration_secs: input.length()?, max_records: input.length()? });
    if producers.window().max_records > MAX_PRODUCER_RECORDS {
        return Err(Cause::Malformed("a stream remembers over 10,000 messages of each producer"));
    }
    for _ in 0..input.length()? {
        let producer = input.string()?;
        let records = repeat(input, |input| Ok((input.string()?, read_id(input)?)))?;
        require_new(producers.restore(&producer, records))?;
    }
    producers.added = producers.added.max(input.length()?);
    producers.duplicates = input.length()?;
    Ok(producers)
}

fn write_producers(out: &mut Output<impl Write>, producers: &Producers, now: UnixMs) {
    out.length(producers.window().duration_secs);
    out.length(producers.window().max_records);
    let all: Vec<_> = producers.records(now).collect();
    out.count(all.len());
    for (producer, records) in all {
        out.string(producer);
        out.count(records.len());
        for (message, entry) in records {
            out.string(message);
            write_id(out, entry);
        }
    }
    out.length(producers.added);
    out.length(producers.duplicates);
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

fn write_group(out: &mut Output<impl Write>, group: &Group, layout: u8) {
    write_id(out, group.last_id);
    if layout >= kind::STREAM_2 {
        out.length(group.saved_entries_read());
    }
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
        if layout >= kind::STREAM_3 {
            out.milliseconds(consumer.active_ms);
        }
        out.count(consumer.pending_len());
        for id in consumer.pending_ids() {
            out.raw(&id.to_be_bytes());
        }
    }
    if layout >= kind::STREAM_5 {
        out.count(group.released_len());
        let pending = group.pending_range(StreamId::MIN, StreamId::MAX);
        for (id, _) in pending.filter(|(_, pending)| pending.is_released()) {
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
