//! Hashes in which fields have expiries, in the layouts of both families.

use std::io::{Read, Write};

use keyspace::{ContentError, Hash, Item, Limits, UnixMs};

use super::Cause;
use super::decode::{listpack, require_new};
use super::format::kind;
use super::input::Input;
use super::output::Output;
use crate::dialect::LATEST_FOR_REDIS;

/// How Valkey spells a field that has no expiry. Redis spells it as 0.
const VALKEY_NEVER: i64 = -1;
const BAD_EXPIRY: Cause = Cause::Malformed("a field's expiry is not a time");

pub(super) fn decode(
    input: &mut Input<impl Read>,
    layout: u8,
    limits: &Limits,
) -> Result<Hash, Cause> {
    let earliest = if layout == kind::HASH_VALKEY { 0 } else { input.milliseconds()? };
    if layout == kind::HASH_LISTPACK_EXPIRING {
        return decode_packed(input, limits);
    }
    let len = input.count()?;
    let mut hash = Hash::new();
    hash.prepare_for(len, limits);
    let mut field = Vec::new();
    let mut value = Vec::new();
    for _ in 0..len {
        let mut expiry = None;
        if layout == kind::HASH_EXPIRING
            && let Some(delay) = input.length()?.checked_sub(1)
        {
            expiry = Some(earliest.checked_add_unsigned(delay).ok_or(BAD_EXPIRY)?);
        }
        input.string_into(&mut field)?;
        input.string_into(&mut value)?;
        if layout == kind::HASH_VALKEY {
            expiry = Some(input.milliseconds()?).filter(|&time| time != VALKEY_NEVER);
        }
        let expiry = expiry.map(checked).transpose()?;
        require_new(hash.insert_with_expiry(&field, &value, expiry, limits))?;
    }
    Ok(hash)
}

/// `layout` is [`kind::HASH_VALKEY`] or [`kind::HASH_EXPIRING`].
pub(super) fn encode(out: &mut Output<impl Write>, hash: &Hash, layout: u8) {
    let earliest = hash.fields().filter_map(|field| field.expiry).min().unwrap_or_default();
    let earliest = earliest.min(LATEST_FOR_REDIS);
    if layout == kind::HASH_EXPIRING {
        out.milliseconds(earliest.0);
    }
    out.count(hash.len());
    for field in hash.fields() {
        if layout == kind::HASH_EXPIRING {
            let expiry = field.expiry.map(|expiry| expiry.min(LATEST_FOR_REDIS));
            out.length(expiry.map_or(0, |expiry| expiry.0.abs_diff(earliest.0) + 1));
        }
        out.string(&field.name.text());
        out.string(&field.value.text());
        if layout == kind::HASH_VALKEY {
            out.milliseconds(field.expiry.map_or(VALKEY_NEVER, |expiry| expiry.0));
        }
    }
}

fn decode_packed(input: &mut Input<impl Read>, limits: &Limits) -> Result<Hash, Cause> {
    let pack = listpack(input)?;
    let items: Vec<Item<'_>> = pack.iter().collect();
    let (fields, []) = items.as_chunks() else { return Err(ContentError::Unpaired.into()) };
    let mut hash = Hash::new();
    hash.prepare_for(fields.len(), limits);
    for [name, value, expiry] in fields {
        let expiry = Some(expiry.as_int().ok_or(BAD_EXPIRY)?).filter(|&time| time != 0);
        let expiry = expiry.map(checked).transpose()?;
        require_new(hash.insert_with_expiry(&name.text(), &value.text(), expiry, limits))?;
    }
    Ok(hash)
}

fn checked(time: i64) -> Result<UnixMs, Cause> {
    if time < 0 { Err(BAD_EXPIRY) } else { Ok(UnixMs(time)) }
}
