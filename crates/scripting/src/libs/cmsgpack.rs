//! `cmsgpack`: MessagePack, without its binary and extension types.

use super::{Keys, push_element};
use crate::run::Run;
use crate::sandbox::push_natives;
use crate::vm::{Native, Raise, Return, Slot, Stack, Value};

pub(crate) fn push_library(lua: &mut Stack<'_>) {
    push_natives(lua, NATIVES);
}

const NATIVES: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", unpack),
    ("unpack_limit", |lua, _| unpack_some(lua, lua.integer_arg(2)?, lua.integer_arg_or(3, 0)?)),
    ("unpack_one", |lua, _| unpack_some(lua, 1, lua.integer_arg_or(2, 0)?)),
];

/// Deeper tables are packed as nil, as in the peers.
const MAX_PACKED_DEPTH: usize = 16;
const MAX_UNPACKED_DEPTH: usize = 1000;
const TOO_DEEP: &str = "too many nested or returned values";
const MISSING_BYTES: &str = "Missing bytes in input.";

fn pack(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    if lua.arg_count() == 0 {
        return Err(Raise::argument(0, "MessagePack pack needs input."));
    }
    let mut out = Vec::new();
    (1..=lua.arg_count()).try_for_each(|slot| write(lua, run, slot, 0, &mut out))?;
    lua.push_bytes(out);
    Ok(Return::Values(1))
}

fn write(
    lua: &mut Stack<'_>,
    run: &Run<'_>,
    slot: Slot,
    depth: usize,
    out: &mut Vec<u8>,
) -> Result<(), Raise> {
    run.step(out.len())?;
    match lua.get(slot) {
        Value::Boolean(value) => out.push(0xc2 + u8::from(value)),
        Value::Number(number) => write_number(number, out),
        Value::String(text) => {
            match text.len() {
                len @ ..32 => out.push(0xa0 + len as u8),
                len @ ..256 => out.extend([0xd9, len as u8]),
                len => write_long_len(0xda, len, out),
            }
            out.extend_from_slice(text);
        }
        Value::Table if depth < MAX_PACKED_DEPTH => write_table(lua, run, slot, depth + 1, out)?,
        _ => out.push(0xc0),
    }
    Ok(())
}

/// `depth` is that of the table's contents.
fn write_table(
    lua: &mut Stack<'_>,
    run: &Run<'_>,
    table: Slot,
    depth: usize,
    out: &mut Vec<u8>,
) -> Result<(), Raise> {
    lua.need_room(4, TOO_DEEP)?;
    let Keys { count, highest } = Keys::of(lua, table);
    let is_array = highest == Some(count);
    let (short_tag, long_tag) = if is_array { (0x90, 0xdc) } else { (0x80, 0xde) };
    if count < 16 {
        out.push(short_tag + count as u8);
    } else {
        write_long_len(long_tag, count, out);
    }
    if !is_array {
        return lua.for_each(table, |lua, key, value| {
            write(lua, run, key, depth, out)?;
            write(lua, run, value, depth, out)
        });
    }
    for index in 1..=count {
        let element = push_element(lua, table, index)?;
        write(lua, run, element, depth, out)?;
        lua.pop();
    }
    Ok(())
}

/// `tag` is that of the 16-bit form, which that of the 32-bit form follows.
fn write_long_len(tag: u8, len: usize, out: &mut Vec<u8>) {
    let is_wide = len > 0xffff;
    write_tagged(tag + u8::from(is_wide), len as u64, if is_wide { 4 } else { 2 }, out);
}

fn write_number(number: f64, out: &mut Vec<u8>) {
    let integer = crate::args::whole_part(number);
    if integer as f64 == number {
        write_integer(integer, out);
    } else if f64::from(number as f32) == number {
        write_tagged(0xca, (number as f32).to_bits().into(), 4, out);
    } else {
        write_tagged(0xcb, number.to_bits(), 8, out);
    }
}

/// The tags for widths of 1, 2, 4 and 8 bytes follow each other.
fn write_integer(integer: i64, out: &mut Vec<u8>) {
    let (first_tag, needed_bits) = match integer {
        -32..128 => return out.push(integer as u8),
        128.. => (0xcc, 64 - integer.leading_zeros()),
        _ => (0xd0, 65 - integer.leading_ones()),
    };
    let width = needed_bits.div_ceil(8).next_power_of_two();
    write_tagged(first_tag + width.ilog2() as u8, integer.cast_unsigned(), width as usize, out);
}

fn write_tagged(tag: u8, bits: u64, width: usize, out: &mut Vec<u8>) {
    out.push(tag);
    out.extend_from_slice(&bits.to_be_bytes()[8 - width..]);
}

fn unpack(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    let mut input = lua.string_arg(1)?;
    while !input.is_empty() {
        read(lua, &mut input, 0)?;
    }
    Ok(Return::Values(lua.pushed()))
}

/// Returns where to go on, or -1 at the end, and then at most `limit` values.
fn unpack_some(lua: &mut Stack<'_>, limit: i64, offset: i64) -> Result<Return, Raise> {
    let data = lua.string_arg(1)?;
    if limit < 0 || offset < 0 {
        return Err(Raise::message(format!(
            "Invalid request to unpack with offset of {offset} and limit of {limit}."
        )));
    }
    let past_end = || format!("Start offset {offset} greater than input length {}.", data.len());
    let mut input = data.get(offset as usize..).ok_or_else(|| Raise::message(past_end()))?;
    lua.push_nil();
    let next_offset = lua.top();
    while !input.is_empty() && lua.pushed() <= limit as usize {
        read(lua, &mut input, 0)?;
    }
    lua.push_number(if input.is_empty() { -1.0 } else { (data.len() - input.len()) as f64 });
    lua.replace(next_offset);
    Ok(Return::Values(lua.pushed()))
}

fn read(lua: &mut Stack<'_>, input: &mut &[u8], depth: usize) -> Result<(), Raise> {
    if depth > MAX_UNPACKED_DEPTH {
        return Err(Raise::message(TOO_DEEP));
    }
    lua.need_room(3, TOO_DEEP)?;
    let tag = read_bits(input, 1)? as u8;
    // The number that the tag holds or that follows it: a value, or a length.
    let bits = match tag {
        0x80..=0x9f => (tag & 15).into(),
        0xa0..=0xbf => (tag & 31).into(),
        0xcc | 0xd0 | 0xd9 => read_bits(input, 1)?,
        0xcd | 0xd1 | 0xda | 0xdc | 0xde => read_bits(input, 2)?,
        0xca | 0xce | 0xd2 | 0xdb | 0xdd | 0xdf => read_bits(input, 4)?,
        0xcb | 0xcf | 0xd3 => read_bits(input, 8)?,
        _ => 0,
    };
    match tag {
        0x00..=0x7f | 0xe0..=0xff => lua.push_number(tag.cast_signed().into()),
        0xc0 => lua.push_nil(),
        0xc2 | 0xc3 => lua.push_boolean(tag == 0xc3),
        0xca => lua.push_number(f32::from_bits(bits as u32).into()),
        0xcb => lua.push_number(f64::from_bits(bits)),
        0xcc..=0xcf => lua.push_number(bits as f64),
        0xd0..=0xd3 => {
            let unused = 64 - (8 << (tag - 0xd0));
            lua.push_number(((bits << unused).cast_signed() >> unused) as f64);
        }
        0xa0..=0xbf | 0xd9..=0xdb => lua.push_bytes(take(input, bits as usize)?),
        0x80..=0x9f | 0xdc..=0xdf => {
            let table = lua.push_table(0, 0);
            for index in 1..=bits as usize {
                lua.check_growth(index)?;
                read(lua, input, depth + 1)?;
                if matches!(tag, 0x90..=0x9f | 0xdc | 0xdd) {
                    lua.set_element(table, index);
                } else {
                    read(lua, input, depth + 1)?;
                    lua.set_entry(table)?;
                }
            }
        }
        _ => return Err(Raise::message("Bad data format in input.")),
    }
    Ok(())
}

fn read_bits(input: &mut &[u8], width: usize) -> Result<u64, Raise> {
    Ok(take(input, width)?.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
}

fn take<'a>(input: &mut &'a [u8], len: usize) -> Result<&'a [u8], Raise> {
    input.split_off(..len).ok_or(Raise::message(MISSING_BYTES))
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_errors};

    #[test]
    fn values_take_their_shortest_form_and_come_back() {
        let hex = |values: &str| {
            format!(
                "return (cmsgpack.pack({values}):gsub('.', function(c) return bit.tohex(c:byte(), 2) end))"
            )
        };
        check(&[
            (
                &hex("1, -32, 128, -33, -128, -129, 65536, 0.5"),
                "01e0cc80d0dfd080d1ff7fce00010000ca3f000000",
            ),
            (&hex("{true, 'a'}, {a = {}}"), "92c3a16181a16190"),
            (
                "return {cmsgpack.unpack(cmsgpack.pack(-2^40, {1, {'x'}}))}",
                "[-1099511627776, [1, [x]]]",
            ),
            ("return {cmsgpack.unpack_one(cmsgpack.pack(7, 8))}", "[1, 7]"),
        ]);
        check_errors(&[
            ("cmsgpack.unpack('\\221\\255\\255\\255\\255')", "Missing bytes in input."),
            ("cmsgpack.unpack(('\\145'):rep(1e5))", "too many nested"),
        ]);
    }
}
