//! Reading and writing parts of strings.

use std::ops::Range;

use crate::{Arg, Args, Class, Ctx, Error, Result};

/// Makes a string at least `len` bytes long, with zeros.
///
/// The spare room is proportional to the length, so repeated growth takes linear time. Above 1 MiB
/// the proportion drops to an eighth, since doubling would count heavily against `maxmemory`.
pub(crate) fn grow(string: &mut Vec<u8>, len: usize) {
    if len > string.capacity() {
        let spare = string.len().min(1 << 20).max(string.len() / 8);
        string.reserve_exact((len - string.len()).max(spare));
    }
    string.resize(len.max(string.len()), 0);
}

/// The offsets from `start` to `end` inclusive, among `len`. Negative ones count from the end. One
/// that is then before the first means the first, even as the end of the range.
pub(crate) fn clamp_range(start: i64, end: i64, len: i64) -> Range<u64> {
    let resolve = |offset: i64| if offset < 0 { (offset + len).max(0) } else { offset };
    let first = resolve(start);
    let last = resolve(end).min(len - 1);
    if first > last { 0..0 } else { first as u64..last as u64 + 1 }
}

/// Whether both offsets count from the end, in the wrong order. [`clamp_range`] could make them meet.
pub(crate) fn is_backwards(start: i64, end: i64) -> bool {
    end < start && start < 0
}

pub(super) fn strlen(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.reply.count(ctx.db.read_string(args[1])?.map_or(0, <[u8]>::len));
    Ok(())
}

pub(super) fn getrange(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let start = args[2].integer()?;
    let end = args[3].integer()?;
    let string = ctx.db.read_string(args[1])?.unwrap_or_default();
    let range =
        if is_backwards(start, end) { 0..0 } else { clamp_range(start, end, string.len() as i64) };
    ctx.reply.bulk(&string[range.start as usize..range.end as usize]);
    Ok(())
}

pub(super) fn append(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let tail = args[2];
    let len = if let Some(at) = ctx.db.find(key) {
        let offset = ctx.db.string_at(at)?.len();
        check_len(ctx, offset, tail)?;
        write(ctx.db.string_mut(at)?, offset, tail)
    } else {
        ctx.db.set_string(key, None, tail, None);
        tail.len()
    };
    ctx.effects.wrote(key, Class::STRING, "append");
    ctx.reply.count(len);
    Ok(())
}

pub(super) fn setrange(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let bytes = args[3];
    let offset =
        usize::try_from(args[2].integer()?).or(Err(Error::new("ERR offset is out of range")))?;
    let found = ctx.db.find(key);
    let mut len = found.map_or(Ok(0), |at| ctx.db.string_at(at).map(<[u8]>::len))?;
    if !bytes.is_empty() {
        check_len(ctx, offset, bytes)?;
        let at = found.unwrap_or_else(|| ctx.db.set_string(key, None, b"", None));
        len = write(ctx.db.string_mut(at)?, offset, bytes);
        ctx.effects.wrote(key, Class::STRING, "setrange");
    }
    ctx.reply.count(len);
    Ok(())
}

/// Returns the string's new length.
fn write(string: &mut Vec<u8>, offset: usize, bytes: &[u8]) -> usize {
    grow(string, offset + bytes.len());
    string[offset..][..bytes.len()].copy_from_slice(bytes);
    string.len()
}

fn check_len(ctx: &Ctx<'_>, offset: usize, bytes: &[u8]) -> Result {
    if offset.saturating_add(bytes.len()) > ctx.max_string_len() {
        return Err(Error::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    Ok(())
}
