//! Keys with their hash.

#[cfg(not(test))]
use platform::hash::of as hash_of;

/// A key, field or member, hashed once for all the lookups that follow.
#[derive(Debug, Clone, Copy)]
pub struct Key<'a> {
    bytes: &'a [u8],
    hash: u64,
}

impl<'a> Key<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, hash: hash_of(bytes) }
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    /// The same key as `bytes`, without hashing again, if `bytes` is the very slice that was
    /// hashed.
    #[inline]
    pub fn reuse_for(self, bytes: &[u8]) -> Option<Key<'_>> {
        std::ptr::eq(self.bytes, bytes).then_some(Key { bytes, hash: self.hash })
    }

    /// `hash` must be from an earlier key with the same bytes.
    #[inline]
    pub(crate) fn with_hash(bytes: &'a [u8], hash: u64) -> Self {
        Self { bytes, hash }
    }

    #[inline]
    pub fn hash(self) -> u64 {
        self.hash
    }
}

/// The secret decides where each key lies in a table, so a test replays only if its seed picks it.
#[cfg(test)]
fn hash_of(bytes: &[u8]) -> u64 {
    static SEED: std::sync::LazyLock<Option<u64>> =
        std::sync::LazyLock::new(|| std::env::var("PROPTEST_RNG_SEED").ok()?.parse().ok());
    siphasher::sip::SipHasher13::new_with_keys(SEED.unwrap_or(1), 0).hash(bytes)
}
