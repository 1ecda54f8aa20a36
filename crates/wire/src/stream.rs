//! Names for replication streams, and for places in them.

use std::fmt;
use std::ops::{Add, AddAssign};

/// How many bytes a stream has had. On the wire, `PSYNC` asks for the byte after it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Offset(pub u64);

impl Offset {
    /// Reads a decimal number. The wire's limit of 63 bits leaves room to add to it.
    pub fn parse(text: &[u8]) -> Option<Offset> {
        u64::try_from(resp_codec::parse_i64(text)?).ok().map(Offset)
    }

    /// The bytes from `earlier` up to here; none if it is not earlier.
    pub fn since(self, earlier: Offset) -> u64 {
        self.0.saturating_sub(earlier.0)
    }

    pub fn back(self, bytes: u64) -> Offset {
        Offset(self.0.saturating_sub(bytes))
    }
}

impl Add<u64> for Offset {
    type Output = Offset;

    fn add(self, bytes: u64) -> Offset {
        Offset(self.0 + bytes)
    }
}

impl AddAssign<u64> for Offset {
    fn add_assign(&mut self, bytes: u64) {
        self.0 += bytes;
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names one stream: 40 hexadecimal digits. Only the primary that drew an ID ever adds to its stream.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReplId([u8; ReplId::LEN]);

impl ReplId {
    pub const LEN: usize = 40;
    /// What `INFO` shows in place of a missing ID.
    pub const NONE: ReplId = ReplId([b'0'; ReplId::LEN]);

    pub fn parse(text: &[u8]) -> Option<ReplId> {
        let digits: [u8; ReplId::LEN] = text.try_into().ok()?;
        digits
            .iter()
            .all(u8::is_ascii_hexdigit)
            .then(|| ReplId(digits.map(|d| d.to_ascii_lowercase())))
    }

    pub fn unless_none(self) -> Option<ReplId> {
        (self != ReplId::NONE).then_some(self)
    }

    pub fn random(rng: &mut fastrand::Rng) -> ReplId {
        ReplId(std::array::from_fn(|_| rng.digit(16) as u8))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for ReplId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for ReplId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
