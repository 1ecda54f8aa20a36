//! Keys with their hash.

use std::sync::LazyLock;

use siphasher::sip::SipHasher13;

/// A key, field or member, hashed once for all the lookups that follow.
#[derive(Debug, Clone, Copy)]
pub struct Key<'a> {
    bytes: &'a [u8],
    hash: u64,
}

impl<'a> Key<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, hash: HASHER.hash(bytes) }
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

/// Clients choose the keys, so the hash has a secret that stops them from choosing collisions.
static HASHER: LazyLock<SipHasher13> = LazyLock::new(|| SipHasher13::new_with_key(&secret()));

#[cfg(not(test))]
fn secret() -> [u8; 16] {
    let mut secret = [0; 16];
    getrandom::fill(&mut secret).expect("the system provides random bytes");
    secret
}

/// The secret decides where each key lies in a table, so a test replays only if its seed picks it.
#[cfg(test)]
fn secret() -> [u8; 16] {
    let seed = std::env::var("PROPTEST_RNG_SEED").ok().and_then(|seed| seed.parse().ok());
    u128::to_le_bytes(seed.unwrap_or(1))
}
