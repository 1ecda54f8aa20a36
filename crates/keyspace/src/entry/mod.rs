//! One key with its value, in one allocation.

#![allow(unsafe_code)]

mod header;
#[cfg(test)]
mod tests;

use std::alloc;
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::{fmt, mem, slice};

use self::header::{HAS_EXPIRY, Header, KIND_MASK, Kind, LongString, MARK_SHIFT};
use crate::prefetch::prefetch;
use crate::snapshot::Mark;
use crate::value::string_bytes;
use crate::{
    Element, Hash, List, Set, SortedSet, Stream, UnixMs, Usage, Value, ValueMut, ValueRef,
    allocated_bytes,
};

/// A key, its expiry and its value, behind a thin pointer.
///
/// ```text
/// short string:  header (8) | expiry (8, if any) | key | string
/// other value:   header (8) | expiry (8, if any) | what its `Value` held | key
/// ```
///
/// Every part that the header announces is initialised, and the allocation has the layout that
/// the header implies. All the `unsafe` blocks below rest on those two facts.
pub struct Entry(NonNull<Header>);

/// A snapshot copies a string that sits in its entry, and shares a longer one. At this length the
/// copy still costs less than the cache misses of a separate allocation.
const MAX_INLINE_STRING_LEN: usize = 4096;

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
            let entry = Self::allocate(Kind::Inline, lengths, key, expiry);
            entry.at::<u8>(entry.header().string_offset()).copy_from(string.as_ptr(), string.len());
            entry
        }
    }

    /// # Panics
    /// If the key is 4 GiB or longer.
    pub fn with_value(key: &[u8], value: Value, expiry: Option<UnixMs>) -> Self {
        // SAFETY: each type goes with its own kind.
        unsafe {
            match value {
                Value::String(string) => {
                    Self::holding::<LongString>(Kind::String, string, key, expiry)
                }
                Value::List(list) => Self::holding::<List>(Kind::List, list, key, expiry),
                Value::Hash(hash) => Self::holding::<Hash>(Kind::Hash, hash, key, expiry),
                Value::Set(set) => Self::holding::<Set>(Kind::Set, set, key, expiry),
                Value::SortedSet(set) => {
                    Self::holding::<SortedSet>(Kind::SortedSet, set, key, expiry)
                }
                Value::Stream(stream) => {
                    Self::holding::<Box<Stream>>(Kind::Stream, stream, key, expiry)
                }
            }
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
        // SAFETY: the kind announces the type.
        unsafe {
            match self.header().kind() {
                Kind::Inline => ValueRef::String(self.inline_string()),
                Kind::String => ValueRef::String(&*self.content::<LongString>()),
                Kind::List => ValueRef::List(&*self.content()),
                Kind::Hash => ValueRef::Hash(&*self.content()),
                Kind::Set => ValueRef::Set(&*self.content()),
                Kind::SortedSet => ValueRef::SortedSet(&*self.content()),
                Kind::Stream => ValueRef::Stream(&*self.content::<Box<Stream>>()),
            }
        }
    }

    /// Whether the value is a string that sits in the entry itself.
    #[inline]
    pub fn is_inline(&self) -> bool {
        self.header().is_inline()
    }

    /// The value, for a change in place. A short string first moves out to a buffer that can grow.
    #[inline]
    pub fn value_mut(&mut self) -> ValueMut<'_> {
        if self.is_inline() {
            let value = Value::string(self.inline_string().to_vec());
            self.become_(Self::with_value(self.key(), value, self.expiry()));
        }
        self.stored_value_mut().expect("the entry was just given a value")
    }

    /// The bytes on the heap that the value points to: see [`ValueRef::memory_usage`].
    pub fn value_memory_usage(&self, samples: usize) -> usize {
        const COUNTS_BYTES: usize = 2 * size_of::<usize>();
        match self.header().kind() {
            Kind::Inline => 0,
            Kind::String => {
                // SAFETY: the kind announces the type.
                let string = unsafe { &*self.content::<LongString>() };
                COUNTS_BYTES + size_of::<Vec<u8>>() + string.capacity()
            }
            _ => self.value().memory_usage(samples),
        }
    }

    /// The same value under another key and expiry.
    pub fn relabel(mut self, key: &[u8], expiry: Option<UnixMs>) -> Self {
        self.reshape(Some(key), expiry);
        self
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

    /// What freeing the entry would give back: see [`ValueRef::estimated_bytes`].
    pub(crate) fn estimated_bytes(&self) -> usize {
        let value_bytes = match self.header().kind() {
            Kind::Inline => 0,
            // SAFETY: the kind announces the type.
            Kind::String => string_bytes(unsafe { &*self.content::<LongString>() }.capacity()),
            _ => self.value().estimated_bytes(),
        };
        allocated_bytes(self.allocation_size()) + value_bytes
    }

    /// Replaces the string and the expiry in place, if the result has the same size and shape.
    #[inline]
    pub(crate) fn try_overwrite(&mut self, string: &[u8], expiry: Option<UnixMs>) -> bool {
        let old = self.header();
        if old.has(HAS_EXPIRY) != expiry.is_some() {
            return false;
        }
        if !old.is_inline() {
            return self.try_overwrite_long(string, expiry);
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
            _ => self.reshape(None, expiry),
        }
    }

    #[inline]
    pub(crate) fn stored_value_mut(&mut self) -> Option<ValueMut<'_>> {
        // SAFETY: the kind announces the type, and the entry is borrowed mutably.
        Some(unsafe {
            match self.header().kind() {
                Kind::Inline => return None,
                Kind::String => ValueMut::String(&mut *self.content()),
                Kind::List => ValueMut::List(&mut *self.content()),
                Kind::Hash => ValueMut::Hash(&mut *self.content()),
                Kind::Set => ValueMut::Set(&mut *self.content()),
                Kind::SortedSet => ValueMut::SortedSet(&mut *self.content()),
                Kind::Stream => ValueMut::Stream(&mut *self.content()),
            }
        })
    }

    #[inline]
    pub(crate) fn mark(&self) -> Mark {
        Mark(self.header().flags >> MARK_SHIFT)
    }

    #[inline]
    pub(crate) fn set_mark(&mut self, mark: Mark) {
        let flags = &mut self.header_mut().flags;
        *flags = (*flags & (HAS_EXPIRY | KIND_MASK)) | (mark.0 << MARK_SHIFT);
    }

    /// The buffer is used again if no snapshot shares it, and the string all but fills it.
    fn try_overwrite_long(&mut self, string: &[u8], expiry: Option<UnixMs>) -> bool {
        let Some(ValueMut::String(shared)) = self.stored_value_mut() else { return false };
        let Some(buffer) = Arc::get_mut(shared) else { return false };
        let fits = (string.len()..=string.len() + string.len() / 16).contains(&buffer.capacity());
        if !fits || string.len() <= MAX_INLINE_STRING_LEN {
            return false;
        }
        string.clone_into(buffer);
        self.set_expiry(expiry);
        true
    }

    /// Moves to an allocation with this expiry, and with another key if one is given.
    fn reshape(&mut self, key: Option<&[u8]>, expiry: Option<UnixMs>) {
        let header = self.header();
        let key = key.unwrap_or(self.key());
        if header.is_inline() {
            return drop(self.become_(Self::with_string(key, self.inline_string(), expiry)));
        }
        // SAFETY: the content moves to room of the same kind, and the old entry is freed without
        // dropping it.
        unsafe {
            let moved = Self::allocate(header.kind(), long_key_len(key), key, expiry);
            moved.content::<u8>().copy_from(self.content(), header.kind().size());
            let old = ManuallyDrop::new(self.become_(moved));
            alloc::dealloc(old.at(0), header.layout());
        }
    }

    /// Returns what it was.
    fn become_(&mut self, mut successor: Self) -> Self {
        successor.set_usage(self.usage());
        successor.set_mark(self.mark());
        mem::replace(self, successor)
    }

    /// Empty unless the entry is inline.
    #[inline]
    pub(crate) fn inline_string(&self) -> &[u8] {
        let header = self.header();
        // SAFETY: the header gives the string's place and length.
        unsafe { slice::from_raw_parts(self.at(header.string_offset()), header.string_len()) }
    }

    /// # Safety
    /// `T` must be the type of `kind`.
    unsafe fn holding<T>(kind: Kind, content: T, key: &[u8], expiry: Option<UnixMs>) -> Self {
        // SAFETY: the content is written at once, into the room that its kind reserves.
        unsafe {
            let entry = Self::allocate(kind, long_key_len(key), key, expiry);
            entry.content::<T>().write(content);
            entry
        }
    }

    /// # Safety
    /// `lengths` must give the key's length, and the caller must write the value or the string
    /// before the entry is used or dropped.
    #[inline]
    unsafe fn allocate(kind: Kind, lengths: u32, key: &[u8], expiry: Option<UnixMs>) -> Self {
        let flags = kind as u8 | if expiry.is_some() { HAS_EXPIRY } else { 0 };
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
    fn content<T>(&self) -> *mut T {
        self.at(self.header().value_offset())
    }

    #[inline]
    fn at<T>(&self, offset: usize) -> *mut T {
        self.0.as_ptr().wrapping_byte_add(offset).cast()
    }
}

fn long_key_len(key: &[u8]) -> u32 {
    u32::try_from(key.len()).expect("a key is shorter than 4 GiB")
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
            match self.stored_value_mut() {
                None => {}
                Some(ValueMut::String(string)) => ptr::drop_in_place(string),
                Some(ValueMut::List(list)) => ptr::drop_in_place(list),
                Some(ValueMut::Hash(hash)) => ptr::drop_in_place(hash),
                Some(ValueMut::Set(set)) => ptr::drop_in_place(set),
                Some(ValueMut::SortedSet(set)) => ptr::drop_in_place(set),
                Some(ValueMut::Stream(stream)) => ptr::drop_in_place(stream),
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
