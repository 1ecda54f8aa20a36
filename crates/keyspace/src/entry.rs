//! One key with its value, in one allocation.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::{fmt, slice};

use crate::prefetch::prefetch;
use crate::snapshot::Mark;
use crate::{Element, UnixMs, Usage, Value, ValueRef};

/// A key, its expiry and its value, behind a thin pointer.
///
/// ```text
/// short string:  header (8) | expiry (8, if any) | key | string
/// other value:   header (8) | expiry (8, if any) | Value | key
/// ```
///
/// Every part that the header announces is initialised, and the allocation has the layout that
/// the header implies. All the `unsafe` blocks below rest on those two facts.
pub struct Entry(NonNull<Header>);

#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Header {
    /// `HAS_EXPIRY`, `HAS_VALUE`, and the snapshot mark above them.
    flags: u8,
    usage: [u8; 3],
    /// With `HAS_VALUE`, the key's length. Without, that in the low half and the string's above.
    lengths: u32,
}

const HAS_EXPIRY: u8 = 1;
const HAS_VALUE: u8 = 2;
const MARK_SHIFT: u32 = 2;

/// A snapshot copies a string that sits in its entry, and shares a longer one. At this length the
/// copy still costs less than the cache misses of a separate allocation.
const MAX_INLINE_STRING_LEN: usize = 4096;
/// The allocator's step between small sizes. A string can change length within it in place.
const SIZE_STEP: usize = 16;

const _: () = assert!(align_of::<Value>() <= align_of::<Header>());

// SAFETY: an entry owns its allocation as a `Box` would, and a `Value` is `Send` and `Sync`.
unsafe impl Send for Entry where Value: Send {}
// SAFETY: as above; nothing changes through a shared reference.
unsafe impl Sync for Entry where Value: Sync {}

impl Entry {
    #[inline]
    pub fn with_string(key: &[u8], string: &[u8], expiry: Option<UnixMs>) -> Self {
        let Some(lengths) = inline_lengths(key.len(), string.len()) else {
            return Self::with_value(key, Value::string(string.to_vec()), expiry);
        };
        // SAFETY: the string is written at once, into the room that `lengths` reserves.
        unsafe {
            let entry = Self::allocate(0, lengths, key, expiry);
            entry.at::<u8>(entry.header().string_offset()).copy_from(string.as_ptr(), string.len());
            entry
        }
    }

    /// # Panics
    /// If the key is 4 GiB or longer.
    pub fn with_value(key: &[u8], value: Value, expiry: Option<UnixMs>) -> Self {
        let lengths = u32::try_from(key.len()).expect("a key is shorter than 4 GiB");
        // SAFETY: the value is written at once, into the room that `HAS_VALUE` reserves.
        unsafe {
            let entry = Self::allocate(HAS_VALUE, lengths, key, expiry);
            entry.at::<Value>(entry.header().value_offset()).write(value);
            entry
        }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let header = self.header();
        // SAFETY: the key is always present.
        unsafe { slice::from_raw_parts(self.at(header.key_offset()), header.key_len()) }
    }

    #[inline]
    pub fn expiry(&self) -> Option<UnixMs> {
        // SAFETY: the flag announces the expiry.
        self.header().has(HAS_EXPIRY).then(|| unsafe { *self.at(size_of::<Header>()) })
    }

    /// A key lives through the millisecond of its expiry.
    #[inline]
    pub fn is_expired(&self, now: UnixMs) -> bool {
        self.expiry().is_some_and(|expiry| expiry < now)
    }

    #[inline]
    pub fn value(&self) -> ValueRef<'_> {
        match self.stored_value() {
            Some(value) => value.as_ref(),
            None => ValueRef::String(self.inline_string()),
        }
    }

    /// The value, unless it is a string that sits in the entry itself.
    #[inline]
    pub fn stored_value(&self) -> Option<&Value> {
        let header = self.header();
        // SAFETY: the flag announces the value.
        header.has(HAS_VALUE).then(|| unsafe { &*self.at(header.value_offset()) })
    }

    /// The value, for a change in place. A short string first moves out to a buffer that can grow.
    #[inline]
    pub fn value_mut(&mut self) -> &mut Value {
        if !self.header().has(HAS_VALUE) {
            let value = Value::string(self.inline_string().to_vec());
            self.become_(Self::with_value(self.key(), value, self.expiry()));
        }
        self.stored_value_mut().expect("the entry was just given a value")
    }

    /// The same value under another key and expiry.
    pub fn relabel(self, key: &[u8], expiry: Option<UnixMs>) -> Self {
        let header = self.header();
        let mut relabelled = if header.has(HAS_VALUE) {
            let old = ManuallyDrop::new(self);
            // SAFETY: the value moves out, and the old entry is freed without dropping it.
            let value = unsafe {
                let value = old.at::<Value>(header.value_offset()).read();
                alloc::dealloc(old.at(0), header.layout());
                value
            };
            Self::with_value(key, value, expiry)
        } else {
            Self::with_string(key, self.inline_string(), expiry)
        };
        relabelled.inherit(header);
        relabelled
    }

    /// A copy under another key. A large value is shared until either copy is written.
    pub fn duplicate(&mut self, key: &[u8]) -> Self {
        let expiry = self.expiry();
        match self.stored_value_mut() {
            Some(value) => Self::with_value(key, value.share(), expiry),
            None => Self::with_string(key, self.inline_string(), expiry),
        }
    }

    #[inline]
    pub fn usage(&self) -> Usage {
        Usage::from_bytes(self.header().usage)
    }

    #[inline]
    pub fn set_usage(&mut self, usage: Usage) {
        self.header_mut().usage = usage.to_bytes();
    }

    /// The size in bytes of the entry's own allocation, without what its value points to.
    pub fn allocation_size(&self) -> usize {
        self.header().layout().size()
    }

    /// Replaces the string and the expiry in place, if the result has the same size and shape.
    #[inline]
    pub(crate) fn try_overwrite(&mut self, string: &[u8], expiry: Option<UnixMs>) -> bool {
        let old = self.header();
        if old.has(HAS_VALUE) || old.has(HAS_EXPIRY) != expiry.is_some() {
            return false;
        }
        let Some(lengths) = inline_lengths(old.key_len(), string.len()) else { return false };
        if (Header { lengths, ..old }).size() != old.size() {
            return false;
        }
        // SAFETY: the new header implies the same layout, so the string fits.
        unsafe { self.at::<u8>(old.string_offset()).copy_from(string.as_ptr(), string.len()) };
        self.header_mut().lengths = lengths;
        self.set_expiry(expiry);
        true
    }

    #[inline]
    pub(crate) fn set_expiry(&mut self, expiry: Option<UnixMs>) {
        match (expiry, self.header().has(HAS_EXPIRY)) {
            // SAFETY: the flag announces room for the expiry.
            (Some(expiry), true) => unsafe { *self.at(size_of::<Header>()) = expiry },
            (None, false) => {}
            _ => self.reshape(expiry),
        }
    }

    #[inline]
    pub(crate) fn stored_value_mut(&mut self) -> Option<&mut Value> {
        let header = self.header();
        // SAFETY: the flag announces the value, and the entry is borrowed mutably.
        header.has(HAS_VALUE).then(|| unsafe { &mut *self.at(header.value_offset()) })
    }

    #[inline]
    pub(crate) fn mark(&self) -> Mark {
        Mark(self.header().flags >> MARK_SHIFT)
    }

    #[inline]
    pub(crate) fn set_mark(&mut self, mark: Mark) {
        let flags = &mut self.header_mut().flags;
        *flags = (*flags & (HAS_EXPIRY | HAS_VALUE)) | (mark.0 << MARK_SHIFT);
    }

    /// Moves to an allocation that has room for an expiry, or has none.
    fn reshape(&mut self, expiry: Option<UnixMs>) {
        let reshaped = match self.stored_value_mut().map(Value::take) {
            Some(value) => Self::with_value(self.key(), value, expiry),
            None => Self::with_string(self.key(), self.inline_string(), expiry),
        };
        self.become_(reshaped);
    }

    fn become_(&mut self, mut successor: Self) {
        successor.inherit(self.header());
        *self = successor;
    }

    fn inherit(&mut self, from: Header) {
        self.header_mut().usage = from.usage;
        self.set_mark(Mark(from.flags >> MARK_SHIFT));
    }

    /// Empty if the entry has a `Value`.
    #[inline]
    pub(crate) fn inline_string(&self) -> &[u8] {
        let header = self.header();
        // SAFETY: the header gives the string's place and length.
        unsafe { slice::from_raw_parts(self.at(header.string_offset()), header.string_len()) }
    }

    /// # Safety
    /// `lengths` must give the key's length, and the caller must write the value or the string
    /// before the entry is used or dropped.
    #[inline]
    unsafe fn allocate(flags: u8, lengths: u32, key: &[u8], expiry: Option<UnixMs>) -> Self {
        let flags = flags | if expiry.is_some() { HAS_EXPIRY } else { 0 };
        let header = Header { flags, usage: [0; 3], lengths };
        // SAFETY: the layout is never empty, and has room for each part at its offset.
        unsafe {
            let Some(start) = NonNull::new(alloc::alloc(header.layout())) else {
                alloc::handle_alloc_error(header.layout())
            };
            start.cast().write(header);
            if let Some(expiry) = expiry {
                start.add(size_of::<Header>()).cast().write(expiry);
            }
            start.add(header.key_offset()).as_ptr().copy_from(key.as_ptr(), key.len());
            Self(start.cast())
        }
    }

    #[inline]
    fn header(&self) -> Header {
        // SAFETY: the header is always present.
        unsafe { self.0.read() }
    }

    #[inline]
    fn header_mut(&mut self) -> &mut Header {
        // SAFETY: the header is always present, and the entry is borrowed mutably.
        unsafe { self.0.as_mut() }
    }

    #[inline]
    fn at<T>(&self, offset: usize) -> *mut T {
        self.0.as_ptr().wrapping_byte_add(offset).cast()
    }
}

impl Header {
    #[inline]
    fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    #[inline]
    fn value_offset(self) -> usize {
        size_of::<Self>() + if self.has(HAS_EXPIRY) { size_of::<UnixMs>() } else { 0 }
    }

    #[inline]
    fn key_offset(self) -> usize {
        self.value_offset() + if self.has(HAS_VALUE) { size_of::<Value>() } else { 0 }
    }

    #[inline]
    fn key_len(self) -> usize {
        (if self.has(HAS_VALUE) { self.lengths } else { self.lengths & 0xffff }) as usize
    }

    #[inline]
    fn string_offset(self) -> usize {
        self.key_offset() + self.key_len()
    }

    #[inline]
    fn string_len(self) -> usize {
        if self.has(HAS_VALUE) { 0 } else { (self.lengths >> 16) as usize }
    }

    #[inline]
    fn size(self) -> usize {
        (self.string_offset() + self.string_len()).next_multiple_of(SIZE_STEP)
    }

    #[inline]
    fn layout(self) -> Layout {
        Layout::from_size_align(self.size(), align_of::<Self>()).expect("a key fits in memory")
    }
}

#[inline]
fn inline_lengths(key_len: usize, string_len: usize) -> Option<u32> {
    let key_len = u16::try_from(key_len).ok()?;
    (string_len <= MAX_INLINE_STRING_LEN).then(|| u32::from(key_len) | ((string_len as u32) << 16))
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let layout = self.header().layout();
        // SAFETY: the value is dropped once, and the layout is the one that was allocated.
        unsafe {
            if let Some(value) = self.stored_value_mut() {
                std::ptr::drop_in_place(value);
            }
            alloc::dealloc(self.at(0), layout);
        }
    }
}

impl Element for Entry {
    #[inline]
    fn key(&self) -> &[u8] {
        Entry::key(self)
    }

    /// A typical entry is 50 to 130 bytes long, and starts anywhere in a cache line.
    #[inline]
    fn prefetch(&self) {
        prefetch(self.at::<u8>(0));
        prefetch(self.at::<u8>(48));
        prefetch(self.at::<u8>(88));
    }

    #[inline]
    fn expiry(&self) -> Option<UnixMs> {
        Entry::expiry(self)
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Entry({}, {:?})", self.key().escape_ascii(), self.expiry())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[derive(Debug, Clone)]
    enum Change {
        Overwrite(Vec<u8>, Option<i64>),
        Expire(Option<i64>),
        Rename(Vec<u8>),
        MoveOut,
    }

    /// Mostly short, and sometimes just either side of a limit of the header.
    fn bytes() -> impl Strategy<Value = Vec<u8>> {
        let len = prop_oneof![8 => 0..40usize, 1 => 4095..4099usize, 1 => 65534..65538usize];
        (len, any::<u8>()).prop_map(|(len, byte)| vec![byte; len])
    }

    fn change() -> impl Strategy<Value = Change> {
        prop_oneof![
            (bytes(), any::<Option<i64>>()).prop_map(|(to, at)| Change::Overwrite(to, at)),
            any::<Option<i64>>().prop_map(Change::Expire),
            bytes().prop_map(Change::Rename),
            Just(Change::MoveOut),
        ]
    }

    #[test]
    fn a_short_key_and_value_take_three_allocator_steps() {
        assert_eq!(Entry::with_string(&[0; 16], &[0; 16], Some(UnixMs(1))).allocation_size(), 48);
    }

    proptest! {
        #[test]
        fn keeps_every_part_through_any_change(
            mut key in bytes(),
            mut string in bytes(),
            changes in prop::collection::vec(change(), 1..12),
        ) {
            let (mut expiry, usage, mark) = (None, Usage::from_bytes([1, 2, 3]), Mark(63));
            let mut entry = Entry::with_string(&key, &string, expiry);
            entry.set_usage(usage);
            entry.set_mark(mark);
            for change in changes {
                match change {
                    Change::Overwrite(to, at) => {
                        if entry.try_overwrite(&to, at.map(UnixMs)) {
                            (string, expiry) = (to, at.map(UnixMs));
                        }
                    }
                    Change::Expire(at) => {
                        expiry = at.map(UnixMs);
                        entry.set_expiry(expiry);
                    }
                    Change::Rename(to) => {
                        key = to;
                        entry = entry.relabel(&key, expiry);
                    }
                    Change::MoveOut => _ = entry.value_mut(),
                }
                prop_assert_eq!((entry.usage(), entry.mark()), (usage, mark));
                for entry in [&entry.duplicate(&key), &entry] {
                    prop_assert_eq!((entry.key(), entry.expiry()), (key.as_slice(), expiry));
                    prop_assert_eq!(entry.value().as_string(), Some(string.as_slice()));
                }
            }
        }
    }
}
