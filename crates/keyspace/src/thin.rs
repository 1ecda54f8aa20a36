//! Pointers of one word, where every byte counts against every key.

#![allow(unsafe_code)]

use std::mem::{self, ManuallyDrop};
use std::ptr::{self, NonNull};
use std::{fmt, slice};

use crate::Listpack;
use crate::form::Form;

/// A `Box<[u8]>` whose first four bytes hold its length, so that the pointer need not.
#[repr(transparent)]
pub(crate) struct Measured(NonNull<u8>);

/// A [`Form`] of a listpack or a boxed `T`. It is a `T` if it points at a length of zero.
#[repr(C)]
pub(crate) union ThinForm<T> {
    compact: ManuallyDrop<Listpack>,
    large: ManuallyDrop<Box<Marked<T>>>,
    start: NonNull<Prefix>,
}

#[repr(C)]
struct Marked<T> {
    zero: Prefix,
    value: T,
}

/// A length, little-endian.
type Prefix = [u8; PREFIX_LEN];
pub(crate) const PREFIX_LEN: usize = 4;

/// What stands in for bytes that are being edited. It is never written or freed, and no
/// allocation is this short.
static PLACEHOLDER: Prefix = [PREFIX_LEN as u8, 0, 0, 0];

// SAFETY: it owns its bytes as a `Box` would.
unsafe impl Send for Measured {}
// SAFETY: as above.
unsafe impl Sync for Measured {}
// SAFETY: it owns a listpack or a `T` as a `Box` would.
unsafe impl<T: Send> Send for ThinForm<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for ThinForm<T> {}

impl Measured {
    /// Overwrites the first four bytes with the length.
    ///
    /// # Panics
    /// If there are no more than those, or 4 GiB or more.
    #[inline]
    pub fn new(mut bytes: Box<[u8]>) -> Self {
        let len = u32::try_from(bytes.len()).expect("callers keep a listpack within its safe size");
        assert!(bytes.len() > PREFIX_LEN);
        bytes[..PREFIX_LEN].copy_from_slice(&len.to_le_bytes());
        Self(NonNull::from(Box::leak(bytes)).cast())
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        // SAFETY: the pointer is to that many initialised bytes.
        unsafe { slice::from_raw_parts(self.0.as_ptr(), self.len()) }
    }

    /// Moves the bytes out. Until it is assigned to, this holds only a length.
    #[inline]
    pub fn take(&mut self) -> Box<[u8]> {
        let len = self.len();
        if len == PREFIX_LEN {
            return Box::default();
        }
        let start = mem::replace(&mut self.0, NonNull::from(&PLACEHOLDER).cast());
        // SAFETY: these are the pointer and the length of the box that `new` leaked.
        unsafe { Box::from_raw(ptr::slice_from_raw_parts_mut(start.as_ptr(), len)) }
    }

    #[inline]
    fn len(&self) -> usize {
        // SAFETY: the prefix is always there.
        u32::from_le_bytes(unsafe { self.0.cast::<Prefix>().read() }) as usize
    }
}

impl<T> ThinForm<T> {
    pub fn compact(pack: Listpack) -> Self {
        Self { compact: ManuallyDrop::new(pack) }
    }

    pub fn large(value: T) -> Self {
        Self { large: ManuallyDrop::new(Box::new(Marked { zero: [0; PREFIX_LEN], value })) }
    }

    #[inline]
    pub fn get(&self) -> Form<&Listpack, &T> {
        // SAFETY: the prefix says which field was written.
        unsafe {
            if self.is_large() {
                Form::Large(&self.large.value)
            } else {
                Form::Compact(&self.compact)
            }
        }
    }

    #[inline]
    pub fn get_mut(&mut self) -> Form<&mut Listpack, &mut T> {
        // SAFETY: as above. No change through either reference can alter what the prefix says.
        unsafe {
            match self.is_large() {
                true => Form::Large(&mut (*self.large).value),
                false => Form::Compact(&mut self.compact),
            }
        }
    }

    #[inline]
    fn is_large(&self) -> bool {
        // SAFETY: a listpack is a `Measured`, so either field is one pointer to a prefix.
        unsafe { self.start.read() == [0; PREFIX_LEN] }
    }
}

impl Drop for Measured {
    #[inline]
    fn drop(&mut self) {
        self.take();
    }
}

impl<T> Drop for ThinForm<T> {
    fn drop(&mut self) {
        // SAFETY: the prefix says which field was written, and that is dropped once.
        unsafe {
            match self.is_large() {
                true => ManuallyDrop::drop(&mut self.large),
                false => ManuallyDrop::drop(&mut self.compact),
            }
        }
    }
}

impl Clone for Measured {
    fn clone(&self) -> Self {
        Self::new(self.as_bytes().into())
    }
}

impl PartialEq for Measured {
    fn eq(&self, other: &Self) -> bool {
        self.as_bytes() == other.as_bytes()
    }
}

impl Eq for Measured {}

impl<T: fmt::Debug> fmt::Debug for ThinForm<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.get().fmt(f)
    }
}
