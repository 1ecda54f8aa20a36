//! How a snapshot's records are spelled.

use std::io::{self, Write};

use keyspace::{Keyspace, Record};
use persistence::aof::CommandWriter;
use persistence::dump::Format;
use persistence::rdb::{self, Header, WriteOptions};

#[derive(Clone, Debug)]
pub struct Encoding {
    pub options: WriteOptions,
    pub header: Header,
    pub layout: Layout,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    Rdb,
    Commands { with_timestamp: bool },
}

/// Where the records of a snapshot come from.
pub trait Records {
    fn write_as<W: Write>(&self, encoding: &Encoding, sink: W) -> io::Result<W>;

    /// Fails if the snapshot has been cancelled since its last record.
    fn check_wanted(&self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) enum Writer<W> {
    Rdb(Box<rdb::Writer<W>>),
    Commands(CommandWriter<W>),
}

impl Encoding {
    pub fn write<W: Write>(&self, records: &impl Records, sink: W) -> io::Result<W> {
        records.write_as(self, sink)
    }
}

/// For a save that holds the keyspace still from start to end.
impl Records for Keyspace {
    fn write_as<W: Write>(&self, encoding: &Encoding, sink: W) -> io::Result<W> {
        let mut writer = Writer::new(encoding, sink)?;
        for (db, database) in self.databases().iter().enumerate() {
            database.table().iter().try_for_each(|entry| writer.record(Record::of(db, entry)))?;
        }
        writer.finish()
    }
}

impl<W: Write> Writer<W> {
    pub fn new(encoding: &Encoding, sink: W) -> io::Result<Self> {
        let Encoding { options, header, layout } = encoding;
        match *layout {
            Layout::Rdb => {
                let mut writer = rdb::Writer::new(sink, *options, header);
                // A replica learns at once that its transfer has begun.
                writer.flush()?;
                Ok(Self::Rdb(Box::new(writer)))
            }
            Layout::Commands { with_timestamp } => {
                // Only streams go as payloads, and each takes a later version if it needs one.
                let version = options.version.min(rdb::Version::V11);
                let format = Format { version, compress: options.compress };
                Ok(Self::Commands(CommandWriter::new(sink, format, header, with_timestamp)))
            }
        }
    }

    #[inline]
    pub fn record(&mut self, record: Record<'_>) -> io::Result<()> {
        match self {
            Self::Rdb(writer) => writer.record(record),
            Self::Commands(writer) => writer.record(record),
        }
    }

    pub fn finish(self) -> io::Result<W> {
        match self {
            Self::Rdb(writer) => writer.finish(),
            Self::Commands(writer) => writer.finish(),
        }
    }
}
