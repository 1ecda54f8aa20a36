//! The first eight bytes of an entry, and the layout that they imply.

use std::alloc::Layout;
use std::sync::Arc;

use crate::{Hash, List, Set, SortedSet, Stream, UnixMs};

#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub(super) struct Header {
    /// From the lowest bit: the [`Kind`], `HAS_EXPIRY`, and the snapshot mark.
    pub flags: u8,
    pub usage: [u8; 3],
    /// The key's length. For an inline string, that is in the low half and the string's is above.
    pub lengths: u32,
}

/// What an entry holds: a short string, or the content of the [`Value`] of the same name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Inline,
    String,
    List,
    Hash,
    Set,
    SortedSet,
    Stream,
}

pub(super) type LongString = Arc<Vec<u8>>;

pub(super) const KIND_MASK: u8 = 7;
pub(super) const HAS_EXPIRY: u8 = 8;
pub(super) const MARK_SHIFT: u32 = 4;

/// The allocator's step between small sizes. A string can change length within it in place.
const SIZE_STEP: usize = 16;

impl Kind {
    /// The bytes of its content.
    #[inline]
    pub fn size(self) -> usize {
        match self {
            Self::Inline => 0,
            Self::String => size_of::<LongString>(),
            Self::List => size_of::<List>(),
            Self::Hash => size_of::<Hash>(),
            Self::Set => size_of::<Set>(),
            Self::SortedSet => size_of::<SortedSet>(),
            Self::Stream => size_of::<Box<Stream>>(),
        }
    }
}

impl Header {
    #[inline]
    pub fn kind(self) -> Kind {
        match self.flags & KIND_MASK {
            0 => Kind::Inline,
            1 => Kind::String,
            2 => Kind::List,
            3 => Kind::Hash,
            4 => Kind::Set,
            5 => Kind::SortedSet,
            _ => Kind::Stream,
        }
    }

    #[inline]
    pub fn is_inline(self) -> bool {
        !self.has(KIND_MASK)
    }

    #[inline]
    pub fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    #[inline]
    pub fn value_offset(self) -> usize {
        size_of::<Self>() + if self.has(HAS_EXPIRY) { size_of::<UnixMs>() } else { 0 }
    }

    #[inline]
    pub fn key_offset(self) -> usize {
        self.value_offset() + if self.is_inline() { 0 } else { self.kind().size() }
    }

    #[inline]
    pub fn key_len(self) -> usize {
        (if self.is_inline() { self.lengths & 0xffff } else { self.lengths }) as usize
    }

    #[inline]
    pub fn string_offset(self) -> usize {
        self.key_offset() + self.key_len()
    }

    #[inline]
    pub fn string_len(self) -> usize {
        if self.is_inline() { (self.lengths >> 16) as usize } else { 0 }
    }

    #[inline]
    pub fn size(self) -> usize {
        (self.string_offset() + self.string_len()).next_multiple_of(SIZE_STEP)
    }

    #[inline]
    pub fn layout(self) -> Layout {
        Layout::from_size_align(self.size(), align_of::<Self>()).expect("a key fits in memory")
    }
}
