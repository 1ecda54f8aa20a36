//! The types that a key can hold.

use std::sync::Arc;

use crate::Stream;

/// A value that does not sit in its entry as plain bytes. It is itself stored in the entry, so
/// every byte of it counts against every key.
#[derive(Debug)]
pub enum Value {
    /// A long string, or one that has been changed in place.
    String(Arc<Vec<u8>>),
    Stream(Box<Stream>),
}

const _: () = assert!(size_of::<Value>() <= 24);

/// A value of any type, wherever it is stored.
#[derive(Debug, Clone, Copy)]
pub enum ValueRef<'a> {
    String(&'a [u8]),
    Stream(&'a Stream),
}

/// A type of value other than a string. A command names the one it expects, and gets a type error
/// for the rest.
pub trait Collection: Sized {
    fn from_ref(value: ValueRef<'_>) -> Option<&Self>;
    fn from_mut(value: &mut Value) -> Option<&mut Self>;
    fn into_value(self) -> Value;
}

impl Value {
    pub fn string(bytes: Vec<u8>) -> Self {
        Self::String(Arc::new(bytes))
    }

    #[inline]
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Self::String(bytes) => ValueRef::String(bytes),
            Self::Stream(stream) => ValueRef::Stream(stream),
        }
    }

    /// A string's bytes, for a change in place. They are copied first if a snapshot holds them.
    pub fn as_string_mut(&mut self) -> Option<&mut Vec<u8>> {
        match self {
            Self::String(bytes) => Some(Arc::make_mut(bytes)),
            _ => None,
        }
    }

    /// An equal value that costs little to make, however large this one is. The two share their
    /// chunks, and a write to either copies only the chunk that it changes.
    pub fn share(&mut self) -> Self {
        match self {
            Self::String(bytes) => Self::String(Arc::clone(bytes)),
            Self::Stream(stream) => stream.share().into_value(),
        }
    }

    /// Roughly how many allocations dropping the value would free.
    pub fn free_effort(&self) -> usize {
        match self {
            // Returning pages to the system costs about one free for each 64 KiB.
            Self::String(bytes) => 1 + bytes.len() / (64 * 1024),
            Self::Stream(stream) => stream.free_effort(),
        }
    }

    /// Moves the value out, and leaves an empty one.
    pub(crate) fn take(&mut self) -> Self {
        std::mem::replace(self, Self::string(Vec::new()))
    }
}

impl<'a> ValueRef<'a> {
    #[inline]
    pub fn as_string(self) -> Option<&'a [u8]> {
        match self {
            Self::String(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// The name that `TYPE` reports.
    pub fn type_name(self) -> &'static str {
        match self {
            Self::String(_) => "string",
            Self::Stream(_) => "stream",
        }
    }
}

impl Collection for Stream {
    fn from_ref(value: ValueRef<'_>) -> Option<&Self> {
        match value {
            ValueRef::Stream(stream) => Some(stream),
            _ => None,
        }
    }

    fn from_mut(value: &mut Value) -> Option<&mut Self> {
        match value {
            Value::Stream(stream) => Some(stream),
            _ => None,
        }
    }

    fn into_value(self) -> Value {
        Value::Stream(Box::new(self))
    }
}
