//! The payloads of `DUMP` and `FUNCTION DUMP`: RDB records, then the version and a checksum.

use keyspace::{Entry, Limits, UnixMs, ValueRef};

use crate::checksum::Checksum;
use crate::dialect::{Dialect, Features};
use crate::rdb::decode::decode_value;
use crate::rdb::encode::{encode_value, kind_of};
use crate::rdb::format::{NEWEST_READABLE, VALKEY_9, opcode};
use crate::rdb::input::Input;
use crate::rdb::output::Output;
use crate::rdb::{Cause, Version};

/// How payloads are written.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    pub version: Version,
    pub compress: bool,
}

impl Default for Format {
    fn default() -> Self {
        Self { version: Version::V11, compress: true }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum PayloadError {
    #[error("DUMP payload version or checksum are wrong")]
    Footer,
    #[error("Bad data format")]
    Content(#[from] Cause),
}

/// If the version cannot hold the value, the payload has one that can.
pub fn dump(value: ValueRef<'_>, format: Format) -> Vec<u8> {
    dump_at(value, format, UnixMs::MIN)
}

/// The same, without what a stream has forgotten by `now`.
pub fn dump_at(value: ValueRef<'_>, mut format: Format, now: UnixMs) -> Vec<u8> {
    let features = Features::of(value, now);
    if !format.version.features().contains(features) {
        format.version = Dialect::default().version_for(features);
    }
    let mut out = Output::new(Vec::new(), format.compress);
    let layout = kind_of(value, format.version);
    out.byte(layout);
    encode_value(&mut out, value, layout, now);
    seal(out, format)
}

/// The version that a payload states, whether or not it is sound.
pub fn version_of(payload: &[u8]) -> Option<u16> {
    let (_, [low, high, ..]) = payload.split_last_chunk::<FOOTER_LEN>()?;
    Some(u16::from_le_bytes([*low, *high]))
}

/// The size of a value's encoding, as `DEBUG OBJECT` reports it.
pub fn serialized_len(value: ValueRef<'_>, format: Format) -> usize {
    dump(value, format).len() - 1 - FOOTER_LEN
}

/// Makes an entry of a payload, which is checked whole.
pub fn restore(
    payload: &[u8],
    key: &[u8],
    expiry: Option<UnixMs>,
    limits: &Limits,
) -> Result<Entry, PayloadError> {
    let (mut input, _) = unseal(payload)?;
    let kind = input.byte()?;
    let mut string = Vec::new();
    let version = version_of(payload).ok_or(PayloadError::Footer)?;
    let value = decode_value(&mut input, version, kind, limits, &mut string)?;
    Ok(value.into_entry(key, expiry).ok_or(Cause::Malformed("the collection is empty"))?)
}

/// Packs the source texts of function libraries.
pub fn dump_functions<S: AsRef<[u8]>>(
    sources: impl IntoIterator<Item = S>,
    mut format: Format,
) -> Vec<u8> {
    format.version = format.version.max(Version::V10);
    let mut out = Output::new(Vec::new(), format.compress);
    for source in sources {
        out.byte(opcode::FUNCTION);
        out.string(source.as_ref());
    }
    seal(out, format)
}

/// The source texts in a `FUNCTION DUMP` payload.
pub fn restore_functions(payload: &[u8]) -> Result<Vec<Vec<u8>>, PayloadError> {
    let (mut input, len) = unseal(payload)?;
    let mut sources = Vec::new();
    while input.offset() < len as u64 {
        if input.byte()? != opcode::FUNCTION {
            return Err(Cause::Malformed("given type is not a function").into());
        }
        sources.push(input.string()?);
    }
    Ok(sources)
}

const FOOTER_LEN: usize = 2 + 8;
/// Most payloads fit, and a larger one gains nothing from being copied in larger pieces.
const MAX_BUFFER_LEN: usize = 16 * 1024;

fn seal(mut out: Output<Vec<u8>>, format: Format) -> Vec<u8> {
    out.raw(&(format.version as u16).to_le_bytes());
    let checksum = out.checksum();
    out.raw(&checksum.to_le_bytes());
    out.finish().expect("a vector takes any write")
}

/// The records before the footer, and their length.
fn unseal(payload: &[u8]) -> Result<(Input<&[u8]>, usize), PayloadError> {
    let (summed, checksum) = payload.split_last_chunk().ok_or(PayloadError::Footer)?;
    let (body, version) = summed.split_last_chunk().ok_or(PayloadError::Footer)?;
    let is_known = matches!(u16::from_le_bytes(*version), 0..=NEWEST_READABLE | VALKEY_9);
    if !is_known || u64::from_le_bytes(*checksum) != Checksum::of(summed) {
        return Err(PayloadError::Footer);
    }
    Ok((Input::new(body, body.len().min(MAX_BUFFER_LEN)), body.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT: Format = Format { version: Version::V11, compress: true };

    #[test]
    fn any_changed_byte_is_noticed() {
        let payload = dump(ValueRef::String(b"value"), FORMAT);
        let restored = restore(&payload, b"key", None, &Limits::default()).unwrap();
        assert_eq!(restored.value().as_string(), Some(&b"value"[..]));
        for index in 0..payload.len() {
            let mut changed = payload.clone();
            changed[index] ^= 1;
            let result = restore(&changed, b"key", None, &Limits::default());
            assert!(matches!(result, Err(PayloadError::Footer)));
        }
    }

    #[test]
    fn a_stream_that_states_the_wrong_length_is_counted() {
        let mut out = Output::new(Vec::new(), false);
        // No nodes, a length of 4, the last ID 0-0, and no groups.
        out.raw(&[crate::rdb::format::kind::STREAM_1, 0, 4, 0, 0, 0]);
        let restored = restore(&seal(out, FORMAT), b"key", None, &Limits::default()).unwrap();
        assert!(matches!(restored.value(), ValueRef::Stream(stream) if stream.log.is_empty()));
    }

    #[test]
    fn functions_read_back_and_are_not_mistaken_for_values() {
        let payload = dump_functions(["one", "two"], FORMAT);
        assert_eq!(restore_functions(&payload).unwrap(), [b"one", b"two"]);
        assert!(restore(&payload, b"key", None, &Limits::default()).is_err());
        assert!(restore_functions(&dump(ValueRef::String(b"value"), FORMAT)).is_err());
    }
}
