//! The elements of large collections.

#![allow(unsafe_code)]

use std::fmt;
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use crate::heap::Block;

/// An immutable, reference-counted byte string. The block's first byte is the count, and no
/// reference to bytes ever covers that one.
pub struct Blob(ManuallyDrop<Block>);

/// The count, and up to five parts.
const MAX_PARTS: usize = 6;

impl Blob {
    pub fn new(bytes: &[u8]) -> Self {
        Self::concat([bytes])
    }

    /// One blob that holds all the parts, end to end.
    #[inline]
    pub fn concat<const N: usize>(parts: [&[u8]; N]) -> Self {
        const { assert!(N < MAX_PARTS) };
        let mut counted: [&[u8]; MAX_PARTS] = [&[1]; _];
        counted[1..=N].copy_from_slice(&parts);
        Self(ManuallyDrop::new(Block::concat(&counted[..=N])))
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        // SAFETY: the bytes live as long as this reference, and change only through a unique one.
        unsafe { self.parts().1.as_ref() }
    }

    /// The bytes, for a change in place, if no other reference can see them.
    #[inline]
    pub fn get_mut(&mut self) -> Option<&mut [u8]> {
        // SAFETY: this is the only reference, and it is borrowed mutably.
        self.is_unique().then(|| unsafe { self.parts().1.as_mut() })
    }

    /// The size of the allocation, in bytes.
    pub fn memory_usage(&self) -> usize {
        self.0.allocated_bytes()
    }

    #[inline]
    pub fn prefetch(&self) {
        self.0.prefetch_start();
    }

    /// Whether its slab is to be emptied.
    pub(crate) fn should_move(&self) -> bool {
        self.0.should_move()
    }

    /// Moves to another slab if it should and nothing shares it. Returns whether it did.
    pub(crate) fn defrag(&mut self) -> bool {
        self.should_move() && self.is_unique() && self.0.defrag()
    }

    #[inline]
    fn is_unique(&self) -> bool {
        self.parts().0.load(Acquire) == 1
    }

    #[inline(always)]
    fn parts(&self) -> (&AtomicU8, NonNull<[u8]>) {
        let whole = self.0.as_raw();
        let start = whole.cast::<u8>();
        // SAFETY: the block starts with the count, which is only ever read as an atomic.
        unsafe {
            (start.cast().as_ref(), NonNull::slice_from_raw_parts(start.add(1), whole.len() - 1))
        }
    }
}

/// When the count has no room for another reference, the clone is a copy.
impl Clone for Blob {
    #[inline]
    fn clone(&self) -> Self {
        match self.parts().0.fetch_update(Relaxed, Relaxed, |count| count.checked_add(1)) {
            // SAFETY: the block is freed only by the last reference, and this one has been counted.
            Ok(_) => Self(unsafe { ptr::read(&self.0) }),
            Err(_) => Self::new(self.as_bytes()),
        }
    }
}

impl Drop for Blob {
    #[inline]
    fn drop(&mut self) {
        if self.is_unique() || self.parts().0.fetch_sub(1, AcqRel) == 1 {
            // SAFETY: this was the last reference.
            unsafe { ManuallyDrop::drop(&mut self.0) }
        }
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.as_bytes().escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn has_more_clones_than_its_count_can_hold() {
        let before = crate::heap::balance();
        let mut clones = vec![Blob::new(b"member"); 1000];
        clones.drain(1..999);
        assert!(clones.iter().all(|clone| clone.as_bytes() == b"member"));
        drop(clones);
        assert_eq!(crate::heap::balance(), before);
    }

    proptest! {
        #[test]
        fn holds_its_parts_and_changes_only_when_unique(first: Vec<u8>, second: Vec<u8>) {
            let mut model = [first.as_slice(), second.as_slice()].concat();
            let mut blob = Blob::concat([&first, &second]);
            let twin = blob.clone();
            prop_assert!(blob.get_mut().is_none());
            let seen = std::thread::spawn(move || twin.as_bytes().to_vec()).join().unwrap();
            prop_assert_eq!(&seen, &model);

            blob.get_mut().unwrap().reverse();
            model.reverse();
            prop_assert_eq!(blob.as_bytes(), model);
        }
    }
}
