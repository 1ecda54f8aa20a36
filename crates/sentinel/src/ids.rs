//! Epochs, run IDs and votes.

use std::fmt;
use std::sync::Arc;

/// A round of election. Each has at most one leader in a group, and the configuration made in a
/// later epoch replaces that of an earlier one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);

impl Epoch {
    /// Epochs travel as signed integers.
    const MAX: u64 = i64::MAX as u64;

    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        resp_codec::parse_u64(text).filter(|epoch| *epoch <= Self::MAX).map(Self)
    }

    pub(crate) fn next(self) -> Self {
        Self((self.0 + 1).min(Self::MAX))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The identity of a Sentinel, or of one run of a server. It is always safe to print.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RunId(Arc<str>);

impl RunId {
    pub(crate) const LEN: usize = 40;

    pub fn parse(text: &[u8]) -> Option<Self> {
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
        if text.is_empty() || text.len() > Self::LEN || !text.iter().all(is_plain) {
            return None;
        }
        str::from_utf8(text).ok().map(|text| Self(text.into()))
    }

    pub(crate) fn random(rng: &mut fastrand::Rng) -> Self {
        Self((0..Self::LEN).map(|_| rng.digit(16)).collect::<String>().into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for RunId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A Sentinel's latest vote in one group.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Vote {
    pub epoch: Epoch,
    /// Unknown after a restart: the file keeps only the epoch.
    pub leader: Option<RunId>,
}

impl Vote {
    pub fn is_for(&self, leader: &RunId, epoch: Epoch) -> bool {
        self.epoch == epoch && self.leader.as_ref() == Some(leader)
    }
}
