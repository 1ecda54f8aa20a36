//! Why an RDB could not be read.

use std::{fmt, io};

use keyspace::ContentError;
use resp_codec::quote;

use super::format::{NEWEST_READABLE, kind};

/// A cause, and the place in the input where it was met.
#[derive(Debug)]
pub struct Error {
    /// How many bytes had been read.
    pub offset: u64,
    /// The key whose value was being read.
    pub key: Option<Vec<u8>>,
    pub cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("unexpected end of file")]
    Truncated,
    #[error("wrong signature: this is not an RDB file")]
    NotRdb,
    #[error(
        "can't handle RDB format version {0} (versions 1 to {NEWEST_READABLE} are known, and Valkey's 80)"
    )]
    UnknownVersion(u16),
    #[error("RDB CRC error: the file says {stored:016x} but its content gives {computed:016x}")]
    Checksum { stored: u64, computed: u64 },
    #[error("unsupported value type {0} ({what})", what = kind::describe_unsupported(*.0))]
    UnsupportedType(u8),
    #[error("the file holds {0}, which Regent does not support")]
    Unsupported(&'static str),
    #[error("unsupported data of the module type {0}")]
    Module(String),
    #[error("database {index} is in use but only {count} are configured; raise `databases`")]
    NoSuchDatabase { index: u64, count: usize },
    #[error("the key appears twice")]
    DuplicateKey,
    #[error("loading was cancelled")]
    Cancelled,
    #[error("{0}")]
    Malformed(&'static str),
    #[error("{0}")]
    Content(#[from] ContentError),
    /// A value's own type found fault with it.
    #[error("{0}")]
    BadValue(Box<dyn std::error::Error + Send + Sync>),
}

impl Cause {
    pub(crate) fn bad_value(error: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::BadValue(Box::new(error))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at offset {}", self.offset)?;
        if let Some(key) = &self.key {
            write!(f, ", in key {}", show_key(key))?;
        }
        write!(f, ": {}", self.cause)
    }
}

impl std::error::Error for Error {}

/// Enough to recognise a key by, on one line of a log.
pub(crate) fn show_key(key: &[u8]) -> String {
    const SHOWN_LEN: usize = 200;
    quote(&key[..key.len().min(SHOWN_LEN)])
}
