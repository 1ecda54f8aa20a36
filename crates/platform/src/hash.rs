//! Hashing with the node's secret, which stops clients from choosing keys that collide. It also
//! decides the order of every hash table, so that order is the platform's to choose.

use std::cell::{Cell, OnceCell};
use std::hash::BuildHasher;

use parking_lot::Mutex;
use siphasher::sip::SipHasher13;

pub type HashMap<K, V> = std::collections::HashMap<K, V, Keyed>;
pub type HashSet<T> = std::collections::HashSet<T, Keyed>;

/// A table keeps its key, so it stays valid in a thread of another node.
#[derive(Debug, Clone, Copy)]
pub struct Keyed((u64, u64));

struct Secret((u64, u64));

/// Stands in for the secret in [`of`], if the operator or the group has given one.
#[derive(Default)]
struct Seed(Mutex<Option<(u64, u64)>>);

thread_local! {
    /// Set up with the node's secret, and cheap enough to read for every key.
    static HASHER: Cell<Option<SipHasher13>> = const { Cell::new(None) };
    /// The same for [`Keyed`], which is in use before any seed is known.
    static TABLE_HASHER: OnceCell<SipHasher13> = const { OnceCell::new() };
    /// Tables with one key would have one order, and copying one into another would take
    /// quadratic time.
    static TABLE_COUNT: Cell<u64> = const { Cell::new(0) };
}

/// The same in every thread of a node.
#[inline]
pub fn of(bytes: &[u8]) -> u64 {
    HASHER.get().unwrap_or_else(new_hasher).hash(bytes)
}

/// Makes [`of`] the same in every node that has this seed. It must come before any call of that.
pub fn set_seed(seed: &[u8]) {
    let half = |half| u128::from(SipHasher13::new_with_keys(half, 0).hash(seed));
    set_key(half(0) << 64 | half(1));
}

/// What [`set_key`] needs to make [`of`] the same in another node.
pub fn key() -> u128 {
    let (first, second) = HASHER.get().unwrap_or_else(new_hasher).keys();
    u128::from(first) << 64 | u128::from(second)
}

/// Changes [`of`] for the calling thread, and for those that have yet to call it. Nothing that was
/// placed by an earlier hash may be looked up again.
pub fn set_key(key: u128) {
    *crate::local::<Seed>().0.lock() = Some(((key >> 64) as u64, key as u64));
    HASHER.set(None);
}

#[cold]
fn new_hasher() -> SipHasher13 {
    let seed = *crate::local::<Seed>().0.lock();
    let hasher = seed
        .map_or_else(secret_hasher, |(first, second)| SipHasher13::new_with_keys(first, second));
    HASHER.set(Some(hasher));
    hasher
}

#[cold]
fn secret_hasher() -> SipHasher13 {
    let Secret((first, second)) = *crate::local();
    SipHasher13::new_with_keys(first, second)
}

impl Default for Secret {
    fn default() -> Self {
        Self((crate::random_u64(), crate::random_u64()))
    }
}

impl Default for Keyed {
    fn default() -> Self {
        let (first, second) = TABLE_HASHER.with(|hasher| hasher.get_or_init(secret_hasher).keys());
        TABLE_COUNT.set(TABLE_COUNT.get() + 1);
        Self((first.wrapping_add(TABLE_COUNT.get()), second))
    }
}

impl BuildHasher for Keyed {
    type Hasher = SipHasher13;

    #[inline]
    fn build_hasher(&self) -> SipHasher13 {
        let Self((first, second)) = *self;
        SipHasher13::new_with_keys(first, second)
    }
}
