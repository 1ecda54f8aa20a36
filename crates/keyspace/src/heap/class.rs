//! The sizes of slots.

/// What the slots of one slab hold. The number is the room in each, in bytes, unless it is
/// [`Class::OUTSIDE`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(super) struct Class(u16);

/// A cache line.
pub(super) const MAX_ALIGN_BYTES: usize = 64;
/// Up to here each length has a class. In a larger slot, the first byte says how many are unused.
const MAX_EXACT_BYTES: usize = 64;
/// Beyond this, the allocator's pointer and rounding cost too little to matter.
const MAX_SLOT_BYTES: usize = 4096;
/// That wastes 2% on average. More classes would leave more slabs partly filled.
const CLASSES_PER_DOUBLING: usize = 16;
/// A free slot holds the number of the next.
const MIN_SLOT_BYTES: usize = size_of::<u16>();

impl Class {
    /// The slot points to bytes that the allocator holds.
    pub const OUTSIDE: Self = Self(u16::MAX);
    pub const COUNT: usize = MAX_EXACT_BYTES
        + 2
        + CLASSES_PER_DOUBLING * (MAX_SLOT_BYTES / MAX_EXACT_BYTES).ilog2() as usize;

    /// For so many bytes, whose number must be known again later.
    #[inline]
    pub fn for_len(len: usize) -> Self {
        match len {
            ..=MAX_EXACT_BYTES => Self(len as u16),
            MAX_SLOT_BYTES.. => Self::OUTSIDE,
            _ => Self::with_room(len + 1),
        }
    }

    /// For a `T`. Its slots are a multiple of its alignment apart.
    pub const fn of<T>() -> Self {
        assert!(align_of::<T>() <= MAX_ALIGN_BYTES && size_of::<T>() <= MAX_SLOT_BYTES);
        // A type's size is a multiple of its alignment, unless it is 0.
        let bytes = if size_of::<T>() == 0 { align_of::<T>() } else { size_of::<T>() };
        Self::with_room(bytes.next_multiple_of(8))
    }

    #[inline(always)]
    pub fn is_exact(self) -> bool {
        usize::from(self.0) <= MAX_EXACT_BYTES
    }

    /// Not for [`Class::OUTSIDE`].
    #[inline(always)]
    pub fn room_bytes(self) -> usize {
        self.0.into()
    }

    #[inline]
    pub fn slot_bytes(self) -> usize {
        match self {
            Self::OUTSIDE => size_of::<Box<[u8]>>(),
            _ => self.room_bytes().max(MIN_SLOT_BYTES),
        }
    }

    /// Below [`Class::COUNT`], and different for each class.
    #[inline]
    pub fn index(self) -> usize {
        let room = self.room_bytes();
        match self {
            _ if self.is_exact() => room,
            Self::OUTSIDE => Self::COUNT - 1,
            _ => {
                let doublings = ((room - 1) / MAX_EXACT_BYTES).ilog2() as usize;
                let steps = room >> step_bytes(room).trailing_zeros();
                MAX_EXACT_BYTES + doublings * CLASSES_PER_DOUBLING + steps - CLASSES_PER_DOUBLING
            }
        }
    }

    #[inline]
    const fn with_room(bytes: usize) -> Self {
        if bytes <= MAX_EXACT_BYTES {
            return Self(bytes as u16);
        }
        let mask = step_bytes(bytes) - 1;
        Self(((bytes + mask) & !mask) as u16)
    }
}

/// How far apart the classes are at this size: a power of two.
#[inline]
const fn step_bytes(bytes: usize) -> usize {
    bytes.next_power_of_two() / (2 * CLASSES_PER_DOUBLING)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_fits_closely_and_every_class_has_its_own_index() {
        let mut classes: Vec<_> = (0..=MAX_SLOT_BYTES).map(Class::for_len).collect();
        for (len, class) in classes[..MAX_SLOT_BYTES].iter().enumerate() {
            let unused = class.room_bytes() - len;
            assert_eq!(unused == 0, class.is_exact());
            assert!(unused <= len / CLASSES_PER_DOUBLING && unused <= u8::MAX.into(), "{len}");
        }
        classes.dedup();
        assert!(classes.into_iter().map(Class::index).eq(0..Class::COUNT));
    }
}
