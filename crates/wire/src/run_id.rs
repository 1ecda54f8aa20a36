//! Which process is speaking.

use std::fmt;
use std::sync::Arc;

/// The identity of a Sentinel, or of one run of a server. It is always safe to print.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RunId(Arc<str>);

impl RunId {
    pub const LEN: usize = 40;

    pub fn parse(text: &[u8]) -> Option<Self> {
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
        if text.is_empty() || text.len() > Self::LEN || !text.iter().all(is_plain) {
            return None;
        }
        str::from_utf8(text).ok().map(|text| Self(text.into()))
    }

    pub fn random(rng: &mut fastrand::Rng) -> Self {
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
