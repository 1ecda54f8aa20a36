//! Bytes in a slot.

#![allow(unsafe_code)]

use std::mem;
use std::ops::Range;
use std::ptr::NonNull;

use super::class::Class;
use super::slot::Slot;
use crate::allocated_bytes;
use crate::prefetch::prefetch;

/// A `Box<[u8]>` in five bytes, which need no alignment.
///
/// ```text
/// up to 64 bytes:   the bytes
/// up to 4095:       how much of the slot is not the bytes (1) | the bytes | unused
/// more:             a leaked `Box<[u8]>`
/// ```
///
/// The slot's class says which. Every `unsafe` block below rests on that, and on the bytes being
/// initialised.
#[repr(transparent)]
pub(crate) struct Block(Slot);

impl Block {
    /// One block that holds all the parts, end to end.
    #[inline]
    pub fn concat(parts: &[&[u8]]) -> Self {
        let len = parts.iter().map(|part| part.len()).fold(0, usize::saturating_add);
        let class = Class::for_len(len);
        if class == Class::OUTSIDE {
            return Self::from_vec(parts.concat());
        }
        let mut block = Self(Slot::new(class));
        // SAFETY: the class is that of the length, and the parts fill exactly that.
        unsafe {
            let mut next = block.set_len(len);
            for part in parts {
                next.as_ptr().copy_from_nonoverlapping(part.as_ptr(), part.len());
                next = next.add(part.len());
            }
        }
        block
    }

    /// It keeps the allocation, unless the bytes fit in a slot.
    pub fn from_vec(bytes: Vec<u8>) -> Self {
        if Class::for_len(bytes.len()) != Class::OUTSIDE {
            return Self::concat(&[&bytes]);
        }
        let slot = Slot::new(Class::OUTSIDE);
        // SAFETY: that is what a slot of this class holds.
        unsafe { slot.address().cast().write(NonNull::from(Box::leak(bytes.into_boxed_slice()))) };
        Self(slot)
    }

    pub fn into_vec(mut self) -> Vec<u8> {
        self.take_outside().unwrap_or_else(|| self.as_bytes().to_vec())
    }

    #[inline(always)]
    pub fn as_bytes(&self) -> &[u8] {
        // SAFETY: the bytes live as long as this does.
        unsafe { self.as_raw().as_ref() }
    }

    #[inline(always)]
    pub fn as_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and this is the only reference.
        unsafe { self.as_raw().as_mut() }
    }

    /// The bytes, without reading or borrowing any of them.
    #[inline(always)]
    pub fn as_raw(&self) -> NonNull<[u8]> {
        let start = self.0.address();
        let class = self.0.class();
        if class.is_exact() {
            return NonNull::slice_from_raw_parts(start, class.room_bytes());
        }
        // SAFETY: the class says what the slot starts with.
        unsafe {
            if class == Class::OUTSIDE {
                return start.cast().read();
            }
            let len = class.room_bytes() - usize::from(start.read());
            NonNull::slice_from_raw_parts(start.add(1), len)
        }
    }

    /// Makes `span` `new_len` bytes long, and returns those for the caller to fill.
    #[inline]
    pub fn splice(&mut self, span: Range<usize>, new_len: usize) -> &mut [u8] {
        let start = span.start;
        if span.len() != new_len {
            self.resize_span(span, new_len);
        }
        &mut self.as_mut()[start..start + new_len]
    }

    /// What freeing it gives back.
    pub fn allocated_bytes(&self) -> usize {
        let class = self.0.class();
        let is_outside = class == Class::OUTSIDE;
        class.slot_bytes() + if is_outside { allocated_bytes(self.as_raw().len()) } else { 0 }
    }

    /// Starts loading the start of the slot.
    #[inline]
    pub fn prefetch_start(&self) {
        let start = self.0.address().as_ptr();
        prefetch(start);
        prefetch(start.wrapping_add(self.0.class().room_bytes().clamp(1, 32) - 1));
    }

    /// Starts loading the slot, or as much of it as the processor would not foresee.
    #[inline]
    pub fn prefetch(&self) {
        let start = self.0.address().as_ptr();
        let last = self.0.class().room_bytes().clamp(1, 128) - 1;
        prefetch(start);
        prefetch(start.wrapping_add(last / 2));
        prefetch(start.wrapping_add(last));
    }

    /// See [`Slot::should_move`].
    #[inline]
    pub fn should_move(&self) -> bool {
        self.0.should_move()
    }

    /// See [`Slot::defrag`].
    #[inline]
    pub fn defrag(&mut self) -> bool {
        self.0.defrag()
    }

    fn resize_span(&mut self, span: Range<usize>, new_len: usize) {
        static ZEROS: [u8; 4096] = [0; _];
        let (before, rest) = self.as_bytes().split_at(span.start);
        let after = &rest[span.len()..];
        let old_len = self.as_bytes().len();
        let len = (before.len() + after.len()).saturating_add(new_len);
        let class = Class::for_len(len);
        if class == Class::OUTSIDE {
            let mut bytes = self.take_outside().unwrap_or_else(|| self.as_bytes().to_vec());
            bytes.reserve_exact(len.saturating_sub(old_len));
            resize_span(&mut bytes, span, new_len);
            *self = Self::from_vec(bytes);
        } else if class != self.0.class() {
            *self = Self::concat(&[before, &ZEROS[..new_len], after]);
        } else {
            let after_len = after.len();
            // SAFETY: both lengths are of this class, and the span was checked above. What comes
            // after it is moved to the new end, and the span is then written.
            unsafe {
                let start = self.set_len(len).add(span.start);
                start.add(new_len).copy_from(start.add(span.len()), after_len);
                start.write_bytes(0, new_len);
            }
        }
    }

    /// Returns where the bytes start.
    ///
    /// # Safety
    /// The length must be of the slot's class, which must not be [`Class::OUTSIDE`]. The caller
    /// must initialise the bytes.
    #[inline]
    unsafe fn set_len(&mut self, len: usize) -> NonNull<u8> {
        let start = self.0.address();
        let class = self.0.class();
        if class.is_exact() {
            return start;
        }
        // SAFETY: the slot has room for this byte and the rest.
        unsafe {
            start.write((class.room_bytes() - len) as u8);
            start.add(1)
        }
    }

    /// The bytes, if the allocator holds them. The block is then empty.
    #[inline]
    fn take_outside(&mut self) -> Option<Vec<u8>> {
        // SAFETY: the slot holds a leaked box. An empty one takes its place, so it is freed once.
        (self.0.class() == Class::OUTSIDE).then(|| unsafe {
            let empty = NonNull::from(Box::leak(Box::<[u8]>::default()));
            let bytes = mem::replace(self.0.address().cast().as_mut(), empty);
            Box::from_raw(bytes.as_ptr()).into_vec()
        })
    }
}

impl Drop for Block {
    #[inline]
    fn drop(&mut self) {
        self.take_outside();
    }
}

impl Clone for Block {
    fn clone(&self) -> Self {
        Self::concat(&[self.as_bytes()])
    }
}

impl PartialEq for Block {
    fn eq(&self, other: &Self) -> bool {
        self.as_bytes() == other.as_bytes()
    }
}

impl Eq for Block {}

/// Makes `span` `new_len` bytes long by moving what follows it. Its contents are left undefined.
#[inline]
pub(crate) fn resize_span(bytes: &mut Vec<u8>, span: Range<usize>, new_len: usize) {
    let old_size = bytes.len();
    let new_size = old_size - span.len() + new_len;
    bytes.resize(old_size.max(new_size), 0);
    bytes.copy_within(span.end..old_size, span.start + new_len);
    bytes.truncate(new_size);
}
