//! Ownership of one slot.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ptr::NonNull;

use super::class::Class;
use super::region::Place;
use super::slabs::SLABS;
use super::valgrind;

/// The only reference to a slot, which it frees. What the slot holds is its owner's business, and
/// starts uninitialised.
#[repr(transparent)]
pub(super) struct Slot(Place);

thread_local! {
    static BALANCE: Cell<isize> = const { Cell::new(0) };
}

/// The bytes of the slots that the calling thread has allocated, less those that it has freed.
#[inline]
pub fn balance() -> isize {
    BALANCE.get()
}

impl Slot {
    #[inline]
    pub fn new(class: Class) -> Self {
        let place = SLABS.lock().allocate(class);
        valgrind::allocated(place.address(), class.slot_bytes());
        BALANCE.set(BALANCE.get() + class.slot_bytes().cast_signed());
        Self(place)
    }

    #[inline(always)]
    pub fn address(&self) -> NonNull<u8> {
        self.0.address()
    }

    #[inline(always)]
    pub fn class(&self) -> Class {
        // SAFETY: the slot is in use for as long as this lives.
        unsafe { self.0.class() }
    }

    /// Whether its slab is to be emptied. This does not read the slot.
    #[inline]
    pub fn should_move(&self) -> bool {
        self.0.slab().is_draining()
    }

    /// Moves to another slab if it should, and returns whether it did.
    #[inline]
    pub fn defrag(&mut self) -> bool {
        if !self.should_move() {
            return false;
        }
        let moved = Self::new(self.class());
        // SAFETY: both have that size, and nothing borrows the contents while this is borrowed.
        unsafe {
            moved.address().copy_from_nonoverlapping(self.address(), self.class().slot_bytes())
        };
        *self = moved;
        true
    }
}

impl Drop for Slot {
    #[inline]
    fn drop(&mut self) {
        let class = self.class();
        BALANCE.set(BALANCE.get() - class.slot_bytes().cast_signed());
        valgrind::freed(self.address());
        // SAFETY: this was the only reference.
        unsafe { SLABS.lock().free(self.0, class) }
    }
}
