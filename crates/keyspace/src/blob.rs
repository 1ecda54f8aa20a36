//! The elements of large collections.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering, fence};
use std::{fmt, process, slice};

use crate::prefetch::prefetch;

/// An immutable, reference-counted byte string behind a thin pointer.
///
/// `Arc<[u8]>` would do the same with a pointer and a header of twice the size, which is a third
/// more memory for a typical member of a set.
pub struct Blob(NonNull<Header>);

/// Followed in the same allocation by `len` initialised bytes.
#[repr(C, align(8))]
struct Header {
    references: AtomicU32,
    len: u32,
}

// SAFETY: the bytes change only through a unique reference, and the count is atomic.
unsafe impl Send for Blob {}
// SAFETY: as above.
unsafe impl Sync for Blob {}

impl Blob {
    pub fn new(bytes: &[u8]) -> Self {
        Self::concat(&[bytes])
    }

    /// One blob that holds all the parts, end to end.
    ///
    /// # Panics
    /// If they add up to 4 GiB or more.
    pub fn concat(parts: &[&[u8]]) -> Self {
        let len = parts
            .iter()
            .try_fold(0u32, |sum, part| sum.checked_add(u32::try_from(part.len()).ok()?))
            .expect("an element is shorter than 4 GiB");
        let layout = layout(len);
        // SAFETY: the layout is never empty. It has room for the header and for all the parts,
        // which are written before anything can read them.
        unsafe {
            let Some(header) = NonNull::new(alloc::alloc(layout).cast::<Header>()) else {
                alloc::handle_alloc_error(layout)
            };
            header.write(Header { references: AtomicU32::new(1), len });
            let mut next = header.add(1).cast::<u8>().as_ptr();
            for part in parts {
                next.copy_from_nonoverlapping(part.as_ptr(), part.len());
                next = next.add(part.len());
            }
            Self(header)
        }
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        // SAFETY: the header is followed by `len` bytes, which live as long as this reference.
        unsafe { slice::from_raw_parts(self.data(), self.header().len as usize) }
    }

    /// The bytes, for a change in place, if no other reference can see them.
    #[inline]
    pub fn get_mut(&mut self) -> Option<&mut [u8]> {
        let unique = self.header().references.load(Ordering::Acquire) == 1;
        // SAFETY: this is the only reference, and it is borrowed mutably.
        unique.then(|| unsafe { slice::from_raw_parts_mut(self.data(), self.as_bytes().len()) })
    }

    /// The size of the allocation, in bytes.
    pub fn memory_usage(&self) -> usize {
        layout(self.header().len).size()
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch(self.0.as_ptr());
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the allocation lives until its last reference is dropped.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn data(&self) -> *mut u8 {
        self.0.as_ptr().wrapping_add(1).cast()
    }
}

fn layout(len: u32) -> Layout {
    let size = size_of::<Header>().saturating_add(len as usize);
    Layout::from_size_align(size, align_of::<Header>()).expect("an element fits in memory")
}

impl Clone for Blob {
    #[inline]
    fn clone(&self) -> Self {
        // A count that wrapped would free memory that is still in use.
        if self.header().references.fetch_add(1, Ordering::Relaxed) > u32::MAX / 2 {
            process::abort();
        }
        Self(self.0)
    }
}

impl Drop for Blob {
    #[inline]
    fn drop(&mut self) {
        if self.header().references.fetch_sub(1, Ordering::Release) != 1 {
            return;
        }
        fence(Ordering::Acquire);
        // SAFETY: this was the last reference, and the layout is the one that was allocated.
        unsafe { alloc::dealloc(self.0.as_ptr().cast(), layout(self.header().len)) }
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

    proptest! {
        #[test]
        fn holds_its_parts_and_changes_only_when_unique(first: Vec<u8>, second: Vec<u8>) {
            let mut model = [first.as_slice(), second.as_slice()].concat();
            let mut blob = Blob::concat(&[&first, &second]);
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
