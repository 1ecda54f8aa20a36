//! Writing an RDB, one key at a time and in any order.

use std::io::{self, Write};

use keyspace::{Keyspace, Record, UnixMs, UsagePolicy};

use super::Version;
use super::encode::{encode_value, kind_of};
use super::format::{LINEAGE_FIELD, PEER_FIELD, QUORUM_FIELD, opcode};
use super::output::Output;
use crate::ReplPosition;
use crate::dialect::{Features, Misfit, Peer, Use};

#[derive(Clone, Copy, Debug)]
pub struct WriteOptions {
    pub version: Version,
    pub compress: bool,
    pub checksum: bool,
    /// Set while an eviction policy needs each key's recency or frequency.
    pub usage: Option<UsagePolicy>,
}

/// What a snapshot holds besides its keys, as it was when the snapshot began.
#[derive(Clone, Debug, Default)]
pub struct Header {
    pub time: UnixMs,
    pub used_memory: usize,
    pub position: Option<ReplPosition>,
    /// Where the data came from, in replication's own words.
    pub lineage: Option<String>,
    /// With `durability quorum`, the epoch and the voters as of the data, in the same way.
    pub quorum_mark: Option<String>,
    /// The peer that the data came from, if that is known.
    pub peer: Option<Peer>,
    pub is_aof_base: bool,
    /// The source text of each function library.
    pub functions: Vec<Vec<u8>>,
    /// For each database, how many keys it has and how many of them expire.
    pub sizes: Vec<(usize, usize)>,
}

pub struct Writer<W> {
    out: Output<W>,
    options: WriteOptions,
    time: UnixMs,
    db: Option<usize>,
    has_functions: bool,
    /// Each is written before its database's first key, where a peer sizes its table by it.
    unwritten_sizes: Vec<Option<(usize, usize)>>,
}

impl Header {
    pub fn sizes_of(keyspace: &Keyspace) -> Vec<(usize, usize)> {
        keyspace.databases().iter().map(|db| (db.len(), db.expiring_len())).collect()
    }
}

impl<W: Write> Writer<W> {
    pub fn new(sink: W, options: WriteOptions, header: &Header) -> Self {
        let mut writer = Self {
            out: Output::new(sink, options.compress),
            options,
            time: header.time,
            db: None,
            has_functions: !header.functions.is_empty(),
            unwritten_sizes: header.sizes.iter().copied().map(Some).collect(),
        };
        writer.header(header);
        writer
    }

    /// Each key must be given once. It fails for one that the version cannot hold.
    pub fn record(&mut self, record: Record<'_>) -> io::Result<()> {
        let version = self.options.version;
        version.check(record.key, record.value, self.time).map_err(io::Error::other)?;
        if self.db != Some(record.db) {
            self.select(record.db);
        }
        let out = &mut self.out;
        if let Some(expiry) = record.expiry {
            out.byte(opcode::EXPIRY_MS);
            out.milliseconds(expiry.0);
        }
        match self.options.usage {
            Some(UsagePolicy::Recency) => {
                out.byte(opcode::IDLE);
                out.length(record.usage.idle_secs(self.time));
            }
            Some(UsagePolicy::Frequency { decay_minutes, .. }) => {
                out.raw(&[opcode::FREQUENCY, record.usage.frequency(decay_minutes, self.time)]);
            }
            None => {}
        }
        let layout = kind_of(record.value, version);
        out.byte(layout);
        out.string(record.key);
        encode_value(out, record.value, layout, self.time);
        out.status()
    }

    /// Passes on what is buffered, for a reader that is waiting for it.
    pub fn flush(&mut self) -> io::Result<()> {
        self.out.flush();
        self.out.status()
    }

    pub fn finish(mut self) -> io::Result<W> {
        let version = self.options.version;
        if self.has_functions && !version.features().contains(Features::FUNCTIONS) {
            let found = Use { feature: Features::FUNCTIONS, key: None };
            return Err(io::Error::other(Misfit { version, found }));
        }
        self.out.byte(opcode::END);
        let checksum = if self.options.checksum { self.out.checksum() } else { 0 };
        self.out.raw(&checksum.to_le_bytes());
        self.out.finish()
    }

    fn header(&mut self, header: &Header) {
        // Tools that read the file go by the release that it names.
        let (signature, name, release) = match self.options.version {
            Version::V9 => ("REDIS0009", "redis-ver", "6.2.0"),
            Version::V10 => ("REDIS0010", "redis-ver", "7.0.0"),
            Version::V11 => ("REDIS0011", "redis-ver", "7.2.4"),
            Version::V12 => ("REDIS0012", "redis-ver", "7.4.0"),
            Version::V14 => ("REDIS0014", "redis-ver", "8.8.0"),
            Version::V80 => ("VALKEY080", "valkey-ver", "9.0.0"),
        };
        self.out.raw(signature.as_bytes());
        self.aux(name, release);
        self.aux("regent-ver", env!("CARGO_PKG_VERSION"));
        self.aux("redis-bits", usize::BITS);
        self.aux("ctime", header.time.as_secs());
        self.aux("used-mem", header.used_memory);
        if let Some(position) = &header.position {
            self.aux("repl-stream-db", position.stream_db);
            self.aux("repl-id", &position.id);
            self.aux("repl-offset", position.offset);
        }
        if let Some(lineage) = &header.lineage {
            self.aux(LINEAGE_FIELD, lineage);
        }
        if let Some(mark) = &header.quorum_mark {
            self.aux(QUORUM_FIELD, mark);
        }
        if let Some(peer) = header.peer {
            self.aux(PEER_FIELD, peer.name());
        }
        self.aux("aof-base", u8::from(header.is_aof_base));
        for source in &header.functions {
            self.out.byte(opcode::FUNCTION);
            self.out.string(source);
        }
    }

    fn aux(&mut self, name: &str, value: impl ToString) {
        self.out.byte(opcode::AUX);
        self.out.string(name.as_bytes());
        self.out.string(value.to_string().as_bytes());
    }

    fn select(&mut self, db: usize) {
        self.db = Some(db);
        self.out.byte(opcode::SELECT_DB);
        self.out.count(db);
        if let Some((keys, expiring)) = self.unwritten_sizes.get_mut(db).and_then(Option::take) {
            self.out.byte(opcode::RESIZE_DB);
            self.out.count(keys);
            self.out.count(expiring);
        }
    }
}
