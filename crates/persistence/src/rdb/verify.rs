//! Finding out whether an RDB would load, without the memory to load it.

use std::hash::BuildHasher;
use std::io::Read;
use std::ops::ControlFlow;

use super::format::LINEAGE_FIELD;
use super::{Cause, Error, LoadOptions, Reader, Record};

/// Refuses whatever [`load`](super::load) would, and any wrong checksum. Returns the lineage that
/// the file states. `after_key` may stop it.
pub fn verify(
    source: impl Read,
    options: &LoadOptions,
    mut after_key: impl FnMut() -> ControlFlow<()>,
) -> Result<Option<String>, Error> {
    let mut reader = Reader::new(source, options.limits)?;
    let mut lineage = None;
    // Of 100 million keys, two share a hash once in thousands of runs. The next run hashes anew.
    let hasher = platform::hash::Keyed::default();
    let mut hashes = Vec::new();
    loop {
        let offset = reader.offset();
        match reader.next_record()? {
            Record::Aux { name, value } if name == LINEAGE_FIELD.as_bytes() => {
                lineage = String::from_utf8(value).ok();
            }
            Record::Aux { .. } | Record::Function(_) => {}
            Record::Key(stored) => {
                let error = |cause| Error { offset, key: Some(stored.key.to_vec()), cause };
                let db = options.database(stored.db).map_err(error)?;
                hashes.push(hasher.hash_one((db, stored.key)));
                if after_key().is_break() {
                    return Err(error(Cause::Cancelled));
                }
            }
            Record::End { .. } => break,
        }
    }
    hashes.sort_unstable();
    if hashes.windows(2).any(|pair| pair[0] == pair[1]) {
        return Err(Error { offset: reader.offset(), key: None, cause: Cause::DuplicateKey });
    }
    Ok(lineage)
}
