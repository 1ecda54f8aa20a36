//! The types that a key can hold.

use std::sync::Arc;

use crate::heap::SlabBox;
use crate::size::MAX_SIZED_ITEMS;
use crate::{Hash, List, Moves, Prefetch, Set, SortedSet, Stream, allocated_bytes};

/// A value that does not sit in its entry as plain bytes. What a variant holds is stored in the
/// entry, so every byte of that counts against every key of its type.
#[derive(Debug)]
pub enum Value {
    /// A long string, or one that has been changed in place.
    String(LongString),
    List(List),
    Hash(Hash),
    Set(Set),
    SortedSet(SortedSet),
    Stream(SlabBox<Stream>),
}

/// A snapshot, or a copy of the key, shares the bytes.
pub type LongString = SlabBox<Arc<Vec<u8>>>;

/// A [`Value`] in its entry, for a change in place.
#[derive(Debug)]
pub enum ValueMut<'a> {
    String(&'a mut LongString),
    List(&'a mut List),
    Hash(&'a mut Hash),
    Set(&'a mut Set),
    SortedSet(&'a mut SortedSet),
    Stream(&'a mut SlabBox<Stream>),
}

/// A value of any type, wherever it is stored.
#[derive(Debug, Clone, Copy)]
pub enum ValueRef<'a> {
    String(&'a [u8]),
    List(&'a List),
    Hash(&'a Hash),
    Set(&'a Set),
    SortedSet(&'a SortedSet),
    Stream(&'a Stream),
}

/// A type of value other than a string. A command names the one it expects, and gets a type error
/// for the rest.
pub trait Collection: Sized {
    fn from_ref(value: ValueRef<'_>) -> Option<&Self>;
    fn from_mut(value: ValueMut<'_>) -> Option<&mut Self>;
    fn into_value(self) -> Value;
}

impl Value {
    pub fn string(bytes: Vec<u8>) -> Self {
        Self::String(SlabBox::new(Arc::new(bytes)))
    }

    /// See [`ValueRef::estimated_bytes`].
    pub(crate) fn estimated_bytes(&self) -> usize {
        match self {
            Self::String(bytes) => string_bytes(bytes.capacity()),
            _ => self.as_ref().estimated_bytes(),
        }
    }

    #[inline]
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Self::String(bytes) => ValueRef::String(bytes),
            Self::List(list) => ValueRef::List(list),
            Self::Hash(hash) => ValueRef::Hash(hash),
            Self::Set(set) => ValueRef::Set(set),
            Self::SortedSet(set) => ValueRef::SortedSet(set),
            Self::Stream(stream) => ValueRef::Stream(stream),
        }
    }
}

impl<'a> ValueMut<'a> {
    /// A string's bytes, for a change in place. They are copied first if a snapshot holds them.
    pub fn into_string(self) -> Option<&'a mut Vec<u8>> {
        match self {
            Self::String(bytes) => Some(Arc::make_mut(bytes)),
            _ => None,
        }
    }

    /// An equal value that costs little to make, however large this one is. The two share their
    /// chunks, and a write to either copies only the chunk that it changes.
    pub fn share(self) -> Value {
        match self {
            Self::String(bytes) => Value::String(bytes.clone()),
            Self::List(list) => Value::List(list.share()),
            Self::Hash(hash) => Value::Hash(hash.share()),
            Self::Set(set) => Value::Set(set.share()),
            Self::SortedSet(set) => Value::SortedSet(set.share()),
            Self::Stream(stream) => stream.share().into_value(),
        }
    }

    /// Moves what it has in slabs that are to be emptied, but for the elements of a table. Returns
    /// whether anything moved.
    pub(crate) fn defrag(self) -> bool {
        match self {
            Self::String(bytes) => bytes.defrag(),
            Self::List(list) => list.defrag(),
            Self::Hash(hash) => hash.defrag(),
            Self::Set(set) => set.defrag(),
            Self::SortedSet(set) => set.defrag(),
            Self::Stream(stream) => stream.defrag(),
        }
    }

    /// The same for a segment of those elements: see [`crate::Table::scan`] for the cursor.
    pub(crate) fn defrag_elements(self, cursor: u64, moves: &mut Moves) -> u64 {
        match self {
            Self::Hash(hash) => hash.defrag_elements(cursor, moves),
            Self::Set(set) => set.defrag_elements(cursor, moves),
            Self::SortedSet(set) => set.defrag_elements(cursor, moves),
            Self::String(_) | Self::List(_) | Self::Stream(_) => 0,
        }
    }
}

impl<'a> ValueRef<'a> {
    /// The table in which a large collection finds a member or a field.
    pub fn member_table(self) -> Option<&'a dyn Prefetch> {
        match self {
            Self::Hash(hash) => hash.member_table(),
            Self::Set(set) => set.member_table(),
            Self::SortedSet(set) => set.member_table(),
            Self::String(_) | Self::List(_) | Self::Stream(_) => None,
        }
    }

    /// Roughly how many allocations dropping the value would free.
    pub fn free_effort(self) -> usize {
        match self {
            // Returning pages to the system costs about one free for each 64 KiB.
            Self::String(bytes) => 1 + bytes.len() / (64 * 1024),
            Self::List(list) => list.free_effort(),
            Self::Hash(hash) => hash.free_effort(),
            Self::Set(set) => set.free_effort(),
            Self::SortedSet(set) => set.free_effort(),
            Self::Stream(stream) => stream.free_effort(),
        }
    }

    /// Bytes on the heap, judged from `samples` elements, or from all if that is 0.
    pub fn memory_usage(self, samples: usize) -> usize {
        match self {
            Self::String(bytes) => bytes.len(),
            Self::List(list) => list.memory_usage(samples),
            Self::Hash(hash) => hash.memory_usage(samples),
            Self::Set(set) => set.memory_usage(samples),
            Self::SortedSet(set) => set.memory_usage(samples),
            Self::Stream(stream) => stream.memory_usage(),
        }
    }

    /// What freeing it would give back, if it is stored apart from its entry. The figure errs high:
    /// that delays an eviction for a moment, where a low one would cause a needless eviction.
    /// Only a guess can be low: see [`ValueRef::is_size_guessed`].
    pub(crate) fn estimated_bytes(self) -> usize {
        const SAMPLES: usize = 64;
        self.bytes_from(if self.is_size_guessed() { SAMPLES } else { 0 })
    }

    /// Whether it has too many parts to size them all while clients wait.
    pub(crate) fn is_size_guessed(self) -> bool {
        !matches!(self, Self::String(_) | Self::Stream(_)) && self.free_effort() > MAX_SIZED_ITEMS
    }

    /// By how much [`ValueRef::estimated_bytes`] is too low. It visits every part of the value.
    pub(crate) fn overlooked_bytes(self) -> usize {
        self.bytes_from(0).saturating_sub(self.estimated_bytes())
    }

    fn bytes_from(self, samples: usize) -> usize {
        if let Self::String(bytes) = self {
            return string_bytes(bytes.len());
        }
        // Slots are counted exactly. Chunks and nodes are rounded up by the allocator.
        let bytes = self.memory_usage(samples);
        let is_in_slots = matches!(self, Self::Hash(_) | Self::Set(_));
        allocated_bytes(bytes + bytes / if is_in_slots { 8 } else { 2 })
    }

    #[inline]
    pub fn as_string(self) -> Option<&'a [u8]> {
        match self {
            Self::String(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// The name of the form that it is in.
    pub fn encoding(self) -> &'static str {
        match self {
            Self::String(_) => "raw",
            Self::List(list) => list.encoding(),
            Self::Hash(hash) => hash.encoding(),
            Self::Set(set) => set.encoding(),
            Self::SortedSet(set) => set.encoding(),
            Self::Stream(_) => "stream",
        }
    }

    /// The name that `TYPE` reports.
    pub fn type_name(self) -> &'static str {
        match self {
            Self::String(_) => "string",
            Self::List(_) => "list",
            Self::Hash(_) => "hash",
            Self::Set(_) => "set",
            Self::SortedSet(_) => "zset",
            Self::Stream(_) => "stream",
        }
    }
}

pub(crate) fn string_bytes(capacity: usize) -> usize {
    const SHARED_VEC_BYTES: usize = 2 * size_of::<usize>() + size_of::<Vec<u8>>();
    size_of::<Arc<Vec<u8>>>() + allocated_bytes(SHARED_VEC_BYTES) + allocated_bytes(capacity)
}

/// Each type is held by the variants of its own name.
macro_rules! impl_collection {
    ($($name:ident),*) => {$(
        impl Collection for $name {
            #[inline]
            fn from_ref(value: ValueRef<'_>) -> Option<&Self> {
                match value {
                    ValueRef::$name(collection) => Some(collection),
                    _ => None,
                }
            }

            #[inline]
            fn from_mut(value: ValueMut<'_>) -> Option<&mut Self> {
                match value {
                    ValueMut::$name(collection) => Some(collection),
                    _ => None,
                }
            }

            fn into_value(self) -> Value {
                Value::$name(self.into())
            }
        }
    )*};
}

impl_collection!(List, Hash, Set, SortedSet, Stream);
