//! One key with its value, in one allocation.

#![allow(unsafe_code)]

mod header;
#[cfg(test)]
mod tests;

use std::mem::{self, ManuallyDrop};
use std::sync::Arc;
use std::{fmt, ptr, slice};

use self::header::{FLAGS, HAS_EXPIRY, KIND_MASK, Kind, MARK_SHIFT, Parts, USAGE};
use crate::heap::{Block, SlabBox};
use crate::snapshot::Mark;
use crate::value::{LongString, string_bytes};
use crate::{
    Element, Hash, List, Set, SortedSet, Stream, UnixMs, Usage, Value, ValueMut, ValueRef,
};

/// A key, its expiry and its value, behind a reference of five bytes.
///
/// ```text
/// flags (1) | usage (3) | the key's length (1 or 5) | key | expiry (8, if any) | value
/// ```
///
/// The value is a short string, or a [`Content`] of the kind that the flags name, which the entry
/// owns. All the `unsafe` blocks below rest on that.
pub struct Entry(Block);

/// What a [`Value`] holds, as it lies at the end of an entry.
///
/// # Safety
/// The type must need no alignment, have no padding, and be the only one of its kind.
unsafe trait Content: Send + Sync + Sized {
    const KIND: Kind;
}

macro_rules! impl_content {
    ($($kind:ident: $type:ty, $bytes:literal;)*) => {$(
        const _: () = assert!(align_of::<$type>() == 1 && size_of::<$type>() == $bytes);
        // SAFETY: it is one reference to a slot, after the tag of an enum if it has six bytes.
        unsafe impl Content for $type {
            const KIND: Kind = Kind::$kind;
        }
    )*};
}

impl_content! {
    String: LongString, 5;
    List: List, 6;
    Hash: Hash, 6;
    Set: Set, 6;
    SortedSet: SortedSet, 6;
    Stream: SlabBox<Stream>, 5;
}

/// A snapshot copies a string that sits in its entry, and shares a longer one. At this length the
/// copy still costs less than the cache misses of a separate allocation.
const MAX_INLINE_STRING_LEN: usize = 4096;
/// A longer key is not copied again each time that its string changes length.
const MAX_INLINE_KEY_LEN: usize = u16::MAX as usize;

impl Entry {
    #[inline]
    pub fn with_string(key: &[u8], string: &[u8], expiry: Option<UnixMs>) -> Self {
        if !is_inlined(key, string) {
            return Self::with_value(key, Value::string(string.to_vec()), expiry);
        }
        Self(assemble(Kind::Inline, key, expiry, string))
    }

    /// # Panics
    /// If the key is 4 GiB or longer.
    pub fn with_value(key: &[u8], value: Value, expiry: Option<UnixMs>) -> Self {
        match value {
            Value::String(string) => Self::holding(string, key, expiry),
            Value::List(list) => Self::holding(list, key, expiry),
            Value::Hash(hash) => Self::holding(hash, key, expiry),
            Value::Set(set) => Self::holding(set, key, expiry),
            Value::SortedSet(set) => Self::holding(set, key, expiry),
            Value::Stream(stream) => Self::holding(stream, key, expiry),
        }
    }

    #[inline(always)]
    pub fn key(&self) -> &[u8] {
        self.parts().key
    }

    #[inline(always)]
    pub fn expiry(&self) -> Option<UnixMs> {
        if self.flags() & HAS_EXPIRY == 0 { None } else { self.parts().expiry() }
    }

    /// A key lives through the millisecond of its expiry.
    #[inline(always)]
    pub fn is_expired(&self, now: UnixMs) -> bool {
        self.expiry().is_some_and(|expiry| expiry < now)
    }

    #[inline(always)]
    pub fn value(&self) -> ValueRef<'_> {
        let parts = self.parts();
        let bytes = parts.value();
        let content = bytes.as_ptr();
        // SAFETY: the kind announces the type.
        unsafe {
            match Kind::of(parts.flags) {
                Kind::Inline => ValueRef::String(bytes),
                Kind::String => ValueRef::String(&*content.cast::<LongString>()),
                Kind::List => ValueRef::List(&*content.cast()),
                Kind::Hash => ValueRef::Hash(&*content.cast()),
                Kind::Set => ValueRef::Set(&*content.cast()),
                Kind::SortedSet => ValueRef::SortedSet(&*content.cast()),
                Kind::Stream => ValueRef::Stream(&*content.cast::<SlabBox<Stream>>()),
            }
        }
    }

    /// The value, if it is a string.
    #[inline(always)]
    pub fn string(&self) -> Option<&[u8]> {
        if self.is_inline() {
            Some(self.inline_string())
        } else {
            self.long_string().map(|string| string.as_slice())
        }
    }

    /// Whether the value is a string that sits in the entry itself.
    #[inline(always)]
    pub fn is_inline(&self) -> bool {
        self.kind() == Kind::Inline
    }

    /// The value, for a change in place. A short string first moves out to a buffer that can grow.
    #[inline]
    pub fn value_mut(&mut self) -> ValueMut<'_> {
        if self.is_inline() {
            let value = Value::string(self.inline_string().to_vec());
            self.replace_with(Self::with_value(self.key(), value, self.expiry()));
        }
        self.stored_value_mut().expect("the entry was just given a value")
    }

    /// The bytes on the heap that the value points to: see [`ValueRef::memory_usage`].
    pub fn value_memory_usage(&self, samples: usize) -> usize {
        match self.long_string() {
            Some(string) => string_bytes(0) + string.capacity(),
            None if self.is_inline() => 0,
            None => self.value().memory_usage(samples),
        }
    }

    /// The same value under another key and expiry.
    pub fn relabel(mut self, key: &[u8], expiry: Option<UnixMs>) -> Self {
        if self.is_inline() {
            self.replace_with(Self::with_string(key, self.inline_string(), expiry));
            return self;
        }
        // Only the block is replaced, so the content is neither dropped nor owned twice.
        let usage = self.usage();
        let mark = self.mark();
        self.0 = assemble(self.kind(), key, expiry, self.parts().value());
        self.set_usage(usage);
        self.set_mark(mark);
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

    #[inline(always)]
    pub fn usage(&self) -> Usage {
        Usage::from_bytes(self.0.as_bytes()[USAGE].try_into().expect("it has three bytes"))
    }

    #[inline(always)]
    pub fn set_usage(&mut self, usage: Usage) {
        self.0.as_mut()[USAGE].copy_from_slice(&usage.to_bytes());
    }

    /// The size in bytes of the entry's own allocation, without what its value points to.
    pub fn allocation_size(&self) -> usize {
        self.0.allocated_bytes()
    }

    /// What freeing the entry would give back: see [`ValueRef::estimated_bytes`].
    pub(crate) fn estimated_bytes(&self) -> usize {
        let value_bytes = match self.long_string() {
            Some(string) => string_bytes(string.capacity()),
            None if self.is_inline() => 0,
            None => self.value().estimated_bytes(),
        };
        self.allocation_size() + value_bytes
    }

    /// Replaces a string and its expiry, unless the new string must be stored in another way.
    #[inline(always)]
    pub(crate) fn try_overwrite(&mut self, string: &[u8], expiry: Option<UnixMs>) -> bool {
        let bytes = self.0.as_mut();
        let parts = Parts::of(bytes);
        let is_alike =
            parts.flags & (KIND_MASK | HAS_EXPIRY) == Kind::Inline as u8 | expiry_flag(expiry);
        if !is_alike || parts.value().len() != string.len() {
            return self.try_overwrite_unlike(string, expiry);
        }
        let start = bytes.len() - parts.rest.len();
        write_expiry_and_value(&mut bytes[start..], expiry, string);
        true
    }

    #[inline]
    pub(crate) fn set_expiry(&mut self, expiry: Option<UnixMs>) {
        let parts = self.parts();
        let start = self.0.as_bytes().len() - parts.rest.len();
        let span = start..start + parts.expiry_len();
        let time = expiry.map(|expiry| expiry.0.to_ne_bytes());
        let time = time.as_ref().map_or(&[][..], |time| time);
        self.0.splice(span, time.len()).copy_from_slice(time);
        self.set_flags(HAS_EXPIRY, expiry_flag(expiry));
    }

    #[inline]
    pub(crate) fn stored_value_mut(&mut self) -> Option<ValueMut<'_>> {
        // SAFETY: the kind announces the type.
        Some(unsafe {
            match self.kind() {
                Kind::Inline => return None,
                Kind::String => ValueMut::String(self.content_mut()),
                Kind::List => ValueMut::List(self.content_mut()),
                Kind::Hash => ValueMut::Hash(self.content_mut()),
                Kind::Set => ValueMut::Set(self.content_mut()),
                Kind::SortedSet => ValueMut::SortedSet(self.content_mut()),
                Kind::Stream => ValueMut::Stream(self.content_mut()),
            }
        })
    }

    #[inline]
    pub(crate) fn mark(&self) -> Mark {
        Mark(self.flags() >> MARK_SHIFT)
    }

    #[inline]
    pub(crate) fn set_mark(&mut self, mark: Mark) {
        self.set_flags(!(HAS_EXPIRY | KIND_MASK), mark.0 << MARK_SHIFT);
    }

    /// Moves to another slab if its own is to be emptied, and returns whether it did.
    pub(crate) fn defrag(&mut self) -> bool {
        self.0.defrag()
    }

    /// Only for an entry that is inline.
    #[inline(always)]
    pub(crate) fn inline_string(&self) -> &[u8] {
        self.parts().value()
    }

    fn try_overwrite_unlike(&mut self, string: &[u8], expiry: Option<UnixMs>) -> bool {
        if !self.is_inline() {
            return self.try_overwrite_long(string, expiry);
        }
        let parts = self.parts();
        if !is_inlined(parts.key, string) {
            return false;
        }
        let end = self.0.as_bytes().len();
        let span = end - parts.rest.len()..end;
        let room = self.0.splice(span, expiry.map_or(0, |it| size_of_val(&it)) + string.len());
        write_expiry_and_value(room, expiry, string);
        self.set_flags(HAS_EXPIRY, expiry_flag(expiry));
        true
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

    /// The successor takes over the record of use and the snapshot mark.
    fn replace_with(&mut self, mut successor: Self) {
        successor.set_usage(self.usage());
        successor.set_mark(self.mark());
        drop(mem::replace(self, successor));
    }

    fn holding<T: Content>(content: T, key: &[u8], expiry: Option<UnixMs>) -> Self {
        let content = ManuallyDrop::new(content);
        // SAFETY: a content has no padding. Its bytes move to the entry, which then owns it.
        let bytes =
            unsafe { slice::from_raw_parts(ptr::from_ref(&content).cast(), size_of::<T>()) };
        Self(assemble(T::KIND, key, expiry, bytes))
    }

    fn long_string(&self) -> Option<&LongString> {
        // SAFETY: the kind announces the type.
        (self.kind() == Kind::String).then(|| unsafe { &*self.parts().value().as_ptr().cast() })
    }

    /// # Safety
    /// The entry must be of the type's kind.
    #[inline(always)]
    unsafe fn content_mut<T: Content>(&mut self) -> &mut T {
        let bytes = self.0.as_mut();
        let start = bytes.len() - size_of::<T>();
        // SAFETY: the entry ends with a `T`, and is borrowed mutably.
        unsafe { &mut *bytes[start..].as_mut_ptr().cast() }
    }

    #[inline(always)]
    fn parts(&self) -> Parts<'_> {
        Parts::of(self.0.as_bytes())
    }

    #[inline(always)]
    fn flags(&self) -> u8 {
        self.0.as_bytes()[FLAGS]
    }

    #[inline(always)]
    fn set_flags(&mut self, mask: u8, bits: u8) {
        let flags = &mut self.0.as_mut()[FLAGS];
        *flags = (*flags & !mask) | bits;
    }

    #[inline(always)]
    fn kind(&self) -> Kind {
        Kind::of(self.flags())
    }
}

#[inline]
fn assemble(kind: Kind, key: &[u8], expiry: Option<UnixMs>, value: &[u8]) -> Block {
    let (header, header_len) = header::encode(kind as u8 | expiry_flag(expiry), key.len());
    match expiry {
        Some(expiry) => {
            Block::concat(&[&header[..header_len], key, &expiry.0.to_ne_bytes(), value])
        }
        None => Block::concat(&[&header[..header_len], key, value]),
    }
}

#[inline(always)]
fn write_expiry_and_value(mut room: &mut [u8], expiry: Option<UnixMs>, value: &[u8]) {
    if let Some(expiry) = expiry {
        let time;
        (time, room) = room.split_first_chunk_mut().expect("there is room for the expiry");
        *time = expiry.0.to_ne_bytes();
    }
    room.copy_from_slice(value);
}

#[inline(always)]
fn expiry_flag(expiry: Option<UnixMs>) -> u8 {
    if expiry.is_some() { HAS_EXPIRY } else { 0 }
}

#[inline(always)]
fn is_inlined(key: &[u8], string: &[u8]) -> bool {
    key.len() <= MAX_INLINE_KEY_LEN && string.len() <= MAX_INLINE_STRING_LEN
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the content is dropped once, and the block that holds its bytes is freed next.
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
        }
    }
}

impl Element for Entry {
    #[inline(always)]
    fn key(&self) -> &[u8] {
        Entry::key(self)
    }

    #[inline]
    fn prefetch(&self) {
        self.0.prefetch();
    }

    #[inline]
    fn prefetch_key(&self) {
        self.0.prefetch_start();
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
