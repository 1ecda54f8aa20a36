//! Snapshots as RDB files: versions 1 to 14 and Valkey's 80 are read, and any [`Version`] is written.

pub(crate) mod decode;
pub(crate) mod encode;
pub(crate) mod error;
mod filler;
pub(crate) mod format;
mod hash;
pub(crate) mod input;
mod legacy;
mod load;
mod module;
pub(crate) mod output;
mod reader;
mod stream;
#[cfg(test)]
mod tests;
mod verify;
mod writer;

pub use self::filler::Spawn;
pub use decode::{Decoded, Miscount};
pub use error::{Cause, Error};
pub use format::{LINEAGE_FIELD, Version};
pub use load::{Expired, LoadOptions, Loaded, load};
pub use reader::{Reader, Record, StoredKey, UsageHint, has_signature};
pub use verify::verify;
pub use writer::{Header, WriteOptions, Writer};
