//! A value in a slot.

#![allow(unsafe_code)]

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use super::class::Class;
use super::slot::Slot;

/// A `Box<T>` in five bytes, which need no alignment.
#[repr(transparent)]
pub struct SlabBox<T>(Slot, PhantomData<T>);

impl<T> SlabBox<T> {
    pub fn new(value: T) -> Self {
        let slot = Slot::new(const { Class::of::<T>() });
        // SAFETY: the class has the size and the alignment of a `T`.
        unsafe { slot.address().cast().write(value) };
        Self(slot, PhantomData)
    }

    /// See [`Slot::defrag`].
    pub(crate) fn defrag(&mut self) -> bool {
        self.0.defrag()
    }
}

impl<T> Deref for SlabBox<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the slot holds a `T` from `new` until `drop`.
        unsafe { self.0.address().cast().as_ref() }
    }
}

impl<T> DerefMut for SlabBox<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as above, and this is the only reference.
        unsafe { self.0.address().cast().as_mut() }
    }
}

impl<T> Drop for SlabBox<T> {
    fn drop(&mut self) {
        // SAFETY: the value is dropped once, and its slot is freed next.
        unsafe { self.0.address().cast::<T>().drop_in_place() }
    }
}

impl<T> From<T> for SlabBox<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: Default> Default for SlabBox<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: Clone> Clone for SlabBox<T> {
    fn clone(&self) -> Self {
        Self::new(T::clone(self))
    }
}

impl<T: fmt::Debug> fmt::Debug for SlabBox<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
