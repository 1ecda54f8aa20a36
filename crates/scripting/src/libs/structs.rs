//! `struct`: packing values as a C program lays them out on a 64-bit, little-endian machine.

use crate::run::Run;
use crate::sandbox::push_natives;
use crate::vm::{Raise, Return, Stack, Value};

pub(crate) fn push_library(lua: &mut Stack<'_>) {
    push_natives(lua, &[("pack", pack), ("size", size), ("unpack", unpack)]);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// With a size of 0, as long as the string to pack, or as the number unpacked before it says.
    Chars,
    /// Ends with a NUL.
    String,
}

/// Steps through a format string.
struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    max_alignment: usize,
}

const MAX_INTEGER_SIZE: usize = 32;

impl<'a> Format<'a> {
    fn new(rest: &'a [u8]) -> Self {
        Self { rest, is_big_endian: false, max_alignment: 1 }
    }

    /// The next field's kind and size, and where it starts if the one before ended at `offset`.
    fn next(&mut self, offset: usize) -> Result<Option<(Kind, usize, usize)>, Raise> {
        while let Some(&letter) = self.rest.split_off_first() {
            let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number(4)? {
                    size @ ..=MAX_INTEGER_SIZE => (integer, size),
                    size => {
                        return Err(Raise::message(format!(
                            "integral size {size} is larger than limit of 32"
                        )));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => return Ok(Some((Kind::Chars, self.number(1)?, offset))),
                b's' => (Kind::String, 0),
                _ => {
                    self.configure(letter)?;
                    continue;
                }
            };
            return Ok(Some((
                kind,
                size,
                offset.next_multiple_of(size.clamp(1, self.max_alignment)),
            )));
        }
        Ok(None)
    }

    fn configure(&mut self, letter: u8) -> Result<(), Raise> {
        match letter {
            b' ' => {}
            b'>' | b'<' | b'=' => self.is_big_endian = letter == b'>',
            b'!' => match self.number(8)? {
                alignment if alignment.is_power_of_two() => self.max_alignment = alignment,
                other => {
                    return Err(Raise::message(format!("alignment {other} is not a power of 2")));
                }
            },
            _ => {
                return Err(Raise::argument(
                    1,
                    format!("invalid format option '{}'", letter.escape_ascii()),
                ));
            }
        }
        Ok(())
    }

    fn number(&mut self, default: usize) -> Result<usize, Raise> {
        let len = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = self.rest.split_off(..len).unwrap_or_default();
        let parsed = crate::lossy(digits).parse::<i32>().map(|number| number as usize);
        if len == 0 {
            Ok(default)
        } else {
            parsed.or(Err(Raise::message("integral size overflow")))
        }
    }
}

fn pack(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    let mut format = Format::new(lua.string_arg(1)?);
    let mut out = Vec::new();
    let mut position = 1;
    while let Some((kind, size, start)) = format.next(out.len())? {
        run.step(out.len())?;
        out.resize(start, 0);
        position += i32::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => out.push(0),
            Kind::String => out.extend([lua.string_arg(position)?, b"\0"].concat()),
            Kind::Chars if size == 0 => out.extend(lua.string_arg(position)?),
            Kind::Chars => {
                let text = lua.string_arg(position)?.get(..size);
                out.extend(text.ok_or(Raise::argument(position, "string too short"))?);
            }
            Kind::Float | Kind::Signed | Kind::Unsigned => {
                let number = lua.number_arg(position)?;
                let bits = match (kind, size) {
                    (Kind::Float, 4) => (number as f32).to_bits().into(),
                    (Kind::Float, _) => number.to_bits(),
                    _ => number as i128 as u64,
                };
                out.extend(bits.to_le_bytes());
                out.resize(start + size, 0);
                if format.is_big_endian {
                    out[start..].reverse();
                }
            }
        }
    }
    lua.push_bytes(out);
    Ok(Return::Values(1))
}

/// Returns the values, and then the position of the first byte that was not read.
fn unpack(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    let mut format = Format::new(lua.string_arg(1)?);
    let data = lua.string_arg(2)?;
    let offset = usize::try_from(lua.integer_arg_or(3, 1)?.saturating_sub(1));
    let mut offset = offset.or(Err(Raise::argument(3, "offset must be 1 or greater")))?;
    while let Some((kind, mut size, start)) = format.next(offset)? {
        lua.need_room(2, "too many results")?;
        let too_short = || Raise::argument(2, "data string too short");
        let rest = data.get(start..).ok_or_else(too_short)?;
        if kind == Kind::String {
            let len = rest.iter().position(|&byte| byte == 0);
            size = len.ok_or(Raise::message("unfinished string in data"))? + 1;
        } else if kind == Kind::Chars && size == 0 {
            let (1.., Value::Number(len @ 0.0..)) = (lua.pushed(), lua.last()) else {
                return Err(Raise::message("format 'c0' needs a previous size"));
            };
            size = len as usize;
            lua.pop();
        }
        let field = rest.get(..size).ok_or_else(too_short)?;
        match kind {
            Kind::Padding => {}
            Kind::Chars => lua.push_bytes(field),
            Kind::String => lua.push_bytes(&field[..size - 1]),
            _ => lua.push_number(read_number(field, kind, format.is_big_endian)),
        }
        offset = start + size;
    }
    lua.push_number(offset as f64 + 1.0);
    Ok(Return::Values(lua.pushed()))
}

fn read_number(field: &[u8], kind: Kind, is_big_endian: bool) -> f64 {
    let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
    let bits =
        if is_big_endian { field.iter().fold(0, append) } else { field.iter().rfold(0, append) };
    let unused = 64 - 8 * field.len().clamp(1, 8);
    match (kind, field.len()) {
        (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
        (Kind::Float, _) => f64::from_bits(bits),
        (Kind::Signed, _) => ((bits << unused).cast_signed() >> unused) as f64,
        _ => bits as f64,
    }
}

fn size(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    let mut format = Format::new(lua.string_arg(1)?);
    let mut offset = 0;
    while let Some((kind, size, start)) = format.next(offset)? {
        if size == 0 && matches!(kind, Kind::String | Kind::Chars) {
            let option = if kind == Kind::String { "s" } else { "c0" };
            return Err(Raise::argument(1, format!("option '{option}' has no fixed size")));
        }
        offset = start + size;
    }
    lua.push_number(offset as f64);
    Ok(Return::Values(1))
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_errors};

    #[test]
    fn values_survive_packing() {
        check(&[
            ("return {struct.pack('>h', -2):byte(1, -1)}", "[255, 254]"),
            (
                "return {struct.unpack('i3dsBc0', struct.pack('i3dsBc0', -5, 2, 'a', 2, 'bc'))}",
                "[-5, 2, a, bc, 17]",
            ),
            ("return {struct.size('bd'), struct.size('!bd')}", "[9, 16]"),
        ]);
        check_errors(&[
            ("struct.unpack('i4', 'a')", "data string too short"),
            ("struct.unpack('dc0', struct.pack('d', 1e300))", "data string too short"),
            ("struct.pack('i99999999999', 1)", "integral size overflow"),
        ]);
    }
}
