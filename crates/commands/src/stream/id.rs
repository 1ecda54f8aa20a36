//! The ways in which requests spell stream IDs.

use keyspace::StreamId;
use resp_codec::c_text::{parse_u64_lenient, until_nul};

use crate::{Args, Error, Result};

/// The ID that `XADD` is asked to use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum NewId {
    /// `*`
    Auto,
    /// `ms-*`
    AutoSeq {
        ms: u64,
    },
    Exact(StreamId),
}

const INVALID: Error = Error::new("ERR Invalid stream ID specified as stream command argument");
const MAX_ID_BYTES: usize = 127;

/// `ms-seq`, or `ms` for `ms-0`.
pub(super) fn exact(arg: &[u8]) -> Result<StreamId> {
    with_default_seq(arg, 0)
}

/// Checks every ID before it yields the first, so that a command fails before it changes anything.
pub(super) fn all_exact(args: Args<'_>) -> Result<impl Iterator<Item = StreamId>> {
    args.iter().try_for_each(|arg| exact(arg).map(drop))?;
    Ok(args.iter().flat_map(|arg| exact(arg)))
}

/// As [`exact`], and also `-` and `+`.
pub(super) fn exact_or_extreme(arg: &[u8]) -> Result<StreamId> {
    bound(arg, 0)
}

/// The first ID of a range. After `(`, the ID itself is left out.
pub(super) fn range_start(arg: &[u8]) -> Result<StreamId> {
    let Some(excluded) = arg.strip_prefix(b"(") else { return bound(arg, 0) };
    exact(excluded)?.successor().ok_or(Error::new("ERR invalid start ID for the interval"))
}

/// The last ID of a range, where `ms` alone takes in its whole millisecond.
pub(super) fn range_end(arg: &[u8]) -> Result<StreamId> {
    let Some(excluded) = arg.strip_prefix(b"(") else { return bound(arg, u64::MAX) };
    let excluded = with_default_seq(excluded, u64::MAX)?;
    excluded.predecessor().ok_or(Error::new("ERR invalid end ID for the interval"))
}

impl NewId {
    pub fn parse(arg: &[u8]) -> Result<Self> {
        if arg == b"*" {
            return Ok(Self::Auto);
        }
        match split(arg)? {
            (ms, Some(b"*")) => Ok(Self::AutoSeq { ms }),
            _ => exact(arg).map(Self::Exact),
        }
    }

    /// The ID to use after `last`, unless the request rules that out.
    pub fn after(self, last: StreamId, now_ms: u64) -> Option<StreamId> {
        let id = match self {
            Self::Auto => last.successor()?.max(StreamId::new(now_ms, 0)),
            Self::AutoSeq { ms } if ms == last.ms => StreamId::new(ms, last.seq.checked_add(1)?),
            Self::AutoSeq { ms } => StreamId::new(ms, 0),
            Self::Exact(id) => id,
        };
        (id > last).then_some(id)
    }
}

fn bound(arg: &[u8], default_seq: u64) -> Result<StreamId> {
    match arg {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => with_default_seq(arg, default_seq),
    }
}

fn with_default_seq(arg: &[u8], default_seq: u64) -> Result<StreamId> {
    let (ms, seq) = split(arg)?;
    Ok(StreamId::new(ms, seq.map_or(Some(default_seq), parse_u64_lenient).ok_or(INVALID)?))
}

/// The time, and the text after the first dash.
fn split(arg: &[u8]) -> Result<(u64, Option<&[u8]>)> {
    let mut parts = until_nul(arg).splitn(2, |&byte| byte == b'-');
    let ms = parts.next().and_then(parse_u64_lenient).filter(|_| arg.len() <= MAX_ID_BYTES);
    Ok((ms.ok_or(INVALID)?, parts.next()))
}
