//! A snapshot as the commands that rebuild it, for a base without an RDB preamble.

use std::io::{self, Write};

use keyspace::{Item, Record, UnixMs, ValueRef};
use resp_codec::encode_request;
use resp_codec::float::Float;

use super::Annotation;
use crate::dump::{self, Format};
use crate::rdb::Header;

/// The counterpart of [`crate::rdb::Writer`].
pub struct CommandWriter<W> {
    sink: W,
    buffer: Vec<u8>,
    format: Format,
    db: Option<usize>,
    time: UnixMs,
}

impl<W: Write> CommandWriter<W> {
    pub fn new(sink: W, format: Format, header: &Header, with_timestamp: bool) -> Self {
        let mut buffer = Vec::new();
        if with_timestamp {
            Annotation::Timestamp(header.time.as_secs().max(0) as u64).write(&mut buffer);
        }
        if format.version < crate::rdb::Version::V11 {
            Annotation::RdbVersion(format.version as u16).write(&mut buffer);
        }
        if let Some(peer) = header.peer {
            Annotation::Peer(peer).write(&mut buffer);
        }
        if let Some(mark) = &header.quorum_mark {
            Annotation::Quorum(mark.clone()).write(&mut buffer);
        }
        for source in &header.functions {
            encode_request(&mut buffer, &[&b"FUNCTION"[..], b"LOAD", source]);
        }
        Self { sink, buffer, format, db: None, time: header.time }
    }

    pub fn record(&mut self, record: Record<'_>) -> io::Result<()> {
        let key = record.key;
        if self.db.replace(record.db) != Some(record.db) {
            self.command(&[b"SELECT", itoa::Buffer::new().format(record.db).as_bytes()])?;
        }
        match record.value {
            ValueRef::String(string) => self.command(&[b"SET", key, string])?,
            ValueRef::List(list) => self.add_all(b"RPUSH", key, list.iter().map(single))?,
            ValueRef::Set(set) => self.add_all(b"SADD", key, set.iter().map(single))?,
            ValueRef::Hash(hash) => {
                let pairs = hash.iter().map(|(field, value)| [field.to_vec(), value.to_vec()]);
                self.add_all(b"HMSET", key, pairs)?;
                for field in hash.fields().filter(|_| hash.has_expiries()) {
                    let Some(UnixMs(expiry)) = field.expiry else { continue };
                    let time = expiry.to_string();
                    let name = field.name.text();
                    self.command(&[b"HPEXPIREAT", key, time.as_bytes(), b"FIELDS", b"1", &name])?;
                }
            }
            ValueRef::SortedSet(set) => {
                let scored = |(member, score): (Item<'_>, f64)| {
                    [Float::new(score).as_bytes().to_vec(), member.to_vec()]
                };
                self.add_all(b"ZADD", key, set.iter().map(scored))?;
            }
            // No series of commands can bring back a pending entry that was deleted from the log,
            // or a consumer's times.
            ValueRef::Stream(_) => {
                let payload = dump::dump_at(record.value, self.format, self.time);
                self.command(&[b"RESTORE", key, b"0", &payload])?;
            }
        }
        let Some(expiry) = record.expiry else { return Ok(()) };
        self.command(&[b"PEXPIREAT", key, itoa::Buffer::new().format(expiry.0).as_bytes()])
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.sink.write_all(&self.buffer)?;
        Ok(self.sink)
    }

    fn add_all<const N: usize>(
        &mut self,
        name: &[u8],
        key: &[u8],
        mut elements: impl Iterator<Item = [Vec<u8>; N]>,
    ) -> io::Result<()> {
        loop {
            let words: Vec<_> = elements.by_ref().take(ELEMENTS_PER_COMMAND).flatten().collect();
            if words.is_empty() {
                return Ok(());
            }
            let request: Vec<_> =
                [name, key].into_iter().chain(words.iter().map(Vec::as_slice)).collect();
            self.command(&request)?;
        }
    }

    fn command(&mut self, request: &[&[u8]]) -> io::Result<()> {
        encode_request(&mut self.buffer, request);
        if self.buffer.len() >= FLUSH_LEN {
            self.sink.write_all(&self.buffer)?;
            self.buffer.clear();
        }
        Ok(())
    }
}

/// Spreads the cost of a command without making any one of them slow to replay.
const ELEMENTS_PER_COMMAND: usize = 64;
const FLUSH_LEN: usize = 128 * 1024;

fn single(item: Item<'_>) -> [Vec<u8>; 1] {
    [item.to_vec()]
}
