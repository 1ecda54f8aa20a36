//! An RDB as a series of records.

use std::io::{self, Read, Seek};

use keyspace::{Limits, UnixMs, Usage, UsagePolicy};

use super::decode::{Decoded, decode_value};
use super::format::{FIRST_WITH_CHECKSUM, NEWEST_READABLE, VALKEY_9, opcode};
use super::input::Input;
use super::{Cause, Error, module};

/// Reads an RDB from start to end, holding no more than one value at a time.
pub struct Reader<R> {
    input: Input<R>,
    version: u16,
    limits: Limits,
    db: u64,
    claimed_db_len: usize,
    key: Vec<u8>,
    string: Vec<u8>,
}

#[derive(Debug)]
pub enum Record<'a> {
    Aux {
        name: Vec<u8>,
        value: Vec<u8>,
    },
    /// The source text of a function library.
    Function(Vec<u8>),
    Key(StoredKey<'a>),
    /// The checksum has been verified, if there was one.
    End {
        had_checksum: bool,
    },
}

#[derive(Debug)]
pub struct StoredKey<'a> {
    pub db: u64,
    pub key: &'a [u8],
    pub value: Decoded<'a>,
    pub expiry: Option<UnixMs>,
    pub usage: UsageHint,
}

/// What was recorded about the use of a key, for eviction.
#[derive(Clone, Copy, Debug, Default)]
pub struct UsageHint {
    pub idle_secs: Option<u64>,
    pub frequency: Option<u8>,
}

impl UsageHint {
    /// A hint applies only under the policy that it was recorded for.
    pub fn resolve(self, policy: UsagePolicy, now: UnixMs) -> Usage {
        let hinted = match policy {
            UsagePolicy::Recency => self.idle_secs.map(|idle| Usage::idle_for(idle, now)),
            UsagePolicy::Frequency { .. } => self.frequency.map(|n| Usage::with_frequency(n, now)),
        };
        hinted.unwrap_or_else(|| policy.initial(now))
    }
}

/// Whether a file starts as an RDB does. It is left at its start.
pub fn has_signature(file: &mut (impl Read + Seek)) -> io::Result<bool> {
    let mut start = Vec::new();
    file.by_ref().take(VALKEY.len() as u64).read_to_end(&mut start)?;
    file.rewind()?;
    Ok(start.starts_with(REDIS) || start == VALKEY)
}

impl<R: Read> Reader<R> {
    /// Reads the header. Collections will take the forms that `limits` call for.
    pub fn new(source: R, limits: Limits) -> Result<Self, Error> {
        let mut input = Input::new(source, BUFFER_LEN);
        let version = input.array().and_then(|header| parse_header(&header));
        let version = version.map_err(|cause| Error { offset: 0, key: None, cause })?;
        Ok(Self {
            input,
            version,
            limits,
            db: 0,
            claimed_db_len: 0,
            key: Vec::new(),
            string: Vec::new(),
        })
    }

    pub fn version(&self) -> u16 {
        self.version
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    /// How many keys the file last said that a database has. It may be wrong.
    pub fn claimed_db_len(&self) -> usize {
        self.claimed_db_len
    }

    /// Not to be called after [`Record::End`] or an error.
    pub fn next_record(&mut self) -> Result<Record<'_>, Error> {
        let mut hints = Hints::default();
        let kind = match self.read_until_key(&mut hints) {
            Ok(Next::Key { kind }) => kind,
            Ok(Next::Other(record)) => return Ok(record),
            Err(cause) => return Err(Error { offset: self.offset(), key: None, cause }),
        };
        match decode_value(&mut self.input, self.version, kind, &self.limits, &mut self.string) {
            Ok(value) => {
                let Hints { expiry, usage } = hints;
                let db = self.db;
                let key = &self.key[..];
                Ok(Record::Key(StoredKey { db, key, value, expiry, usage }))
            }
            Err(cause) => {
                Err(Error { offset: self.input.offset(), key: Some(self.key.clone()), cause })
            }
        }
    }

    fn read_until_key(&mut self, hints: &mut Hints) -> Result<Next, Cause> {
        let input = &mut self.input;
        let record = loop {
            match input.byte()? {
                opcode::EXPIRY_MS => hints.expiry = Some(UnixMs(input.milliseconds()?)),
                opcode::EXPIRY_SECONDS => {
                    let seconds = i32::from_le_bytes(input.array()?);
                    hints.expiry = Some(UnixMs(i64::from(seconds) * 1000));
                }
                opcode::IDLE => hints.usage.idle_secs = Some(input.length()?),
                opcode::FREQUENCY => hints.usage.frequency = Some(input.byte()?),
                opcode::SELECT_DB => self.db = input.length()?,
                opcode::RESIZE_DB => {
                    self.claimed_db_len = input.count()?;
                    skip_lengths(input, 1)?;
                }
                opcode::SLOT_INFO => skip_lengths(input, 3)?,
                opcode::AUX => break Record::Aux { name: input.string()?, value: input.string()? },
                opcode::FUNCTION => break Record::Function(input.string()?),
                opcode::END => break Record::End { had_checksum: self.verify_checksum()? },
                opcode::MODULE_AUX => module::skip_unused_record(input)?,
                opcode::EXTENSION => {
                    return Err(Cause::Unsupported("a cluster's or a module's data"));
                }
                opcode::FUNCTION_PRERELEASE => {
                    return Err(Cause::Unsupported("functions of a Redis 7.0 release candidate"));
                }
                kind => {
                    input.string_into(&mut self.key)?;
                    return Ok(Next::Key { kind });
                }
            }
        };
        Ok(Next::Other(record))
    }

    fn verify_checksum(&mut self) -> Result<bool, Cause> {
        if self.version < FIRST_WITH_CHECKSUM {
            return Ok(false);
        }
        let computed = self.input.checksum();
        match u64::from_le_bytes(self.input.array()?) {
            // Written with `rdbchecksum no`.
            0 => Ok(false),
            stored if stored == computed => Ok(true),
            stored => Err(Cause::Checksum { stored, computed }),
        }
    }
}

const REDIS: &[u8] = b"REDIS";
const VALKEY: &[u8] = b"VALKEY";
/// Stays in the second-level cache between being read, decoded and summed.
const BUFFER_LEN: usize = 128 * 1024;

/// What the records before a key say about it.
#[derive(Default)]
struct Hints {
    expiry: Option<UnixMs>,
    usage: UsageHint,
}

enum Next {
    Key { kind: u8 },
    Other(Record<'static>),
}

fn parse_header(header: &[u8; 9]) -> Result<u16, Cause> {
    let (digits, known) = match (header.strip_prefix(REDIS), header.strip_prefix(VALKEY)) {
        (Some(digits), _) => (digits, 1..=NEWEST_READABLE),
        (_, Some(digits)) => (digits, VALKEY_9..=VALKEY_9),
        _ => return Err(Cause::NotRdb),
    };
    let version = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
    let version = version.ok_or(Cause::NotRdb)?;
    if known.contains(&version) { Ok(version) } else { Err(Cause::UnknownVersion(version)) }
}

fn skip_lengths(input: &mut Input<impl Read>, count: usize) -> Result<(), Cause> {
    (0..count).try_for_each(|_| input.length().map(drop))
}
