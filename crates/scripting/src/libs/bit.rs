//! `bit`: operations on numbers as 32-bit integers.

use crate::run::Run;
use crate::sandbox::push_natives;
use crate::vm::{Native, Raise, Return, Slot, Stack};

pub(crate) fn push_library(lua: &mut Stack<'_>) {
    push_natives(lua, NATIVES);
}

const NATIVES: &[(&str, Native)] = &[
    ("arshift", |lua, _| shift(lua, |bits, by| (bits.cast_signed() >> by).cast_unsigned())),
    ("band", |lua, _| fold(lua, |left, right| left & right)),
    ("bnot", |lua, _| finish(!bits(lua, 1)?, lua)),
    ("bor", |lua, _| fold(lua, |left, right| left | right)),
    ("bswap", |lua, _| finish(bits(lua, 1)?.swap_bytes(), lua)),
    ("bxor", |lua, _| fold(lua, |left, right| left ^ right)),
    ("lshift", |lua, _| shift(lua, u32::wrapping_shl)),
    ("rol", |lua, _| shift(lua, u32::rotate_left)),
    ("ror", |lua, _| shift(lua, u32::rotate_right)),
    ("rshift", |lua, _| shift(lua, u32::wrapping_shr)),
    ("tobit", |lua, _| finish(bits(lua, 1)?, lua)),
    ("tohex", tohex),
];

fn bits(lua: &Stack<'_>, position: Slot) -> Result<u32, Raise> {
    Ok(lua.number_arg(position)?.round_ties_even() as i64 as u32)
}

fn finish(bits: u32, lua: &mut Stack<'_>) -> Result<Return, Raise> {
    lua.push_number(bits.cast_signed().into());
    Ok(Return::Values(1))
}

fn fold(lua: &mut Stack<'_>, combine: fn(u32, u32) -> u32) -> Result<Return, Raise> {
    let step = |result, position| bits(lua, position).map(|next| combine(result, next));
    finish((2..=lua.arg_count()).try_fold(bits(lua, 1)?, step)?, lua)
}

fn shift(lua: &mut Stack<'_>, apply: fn(u32, u32) -> u32) -> Result<Return, Raise> {
    finish(apply(bits(lua, 1)?, bits(lua, 2)? % 32), lua)
}

/// A negative width asks for capitals.
fn tohex(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    let value = bits(lua, 1)?;
    let width = if lua.arg_count() < 2 { 8 } else { bits(lua, 2)?.cast_signed() };
    let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    lua.push_bytes(&digits[8 - width.unsigned_abs().min(8) as usize..]);
    Ok(Return::Values(1))
}

#[cfg(test)]
mod tests {
    #[test]
    fn numbers_wrap_at_32_bits() {
        crate::testing::check(&[
            (
                "return {bit.tobit(2^32 + 1), bit.bnot(0), bit.bor(1, 2, 4), bit.lshift(1, 33)}",
                "[1, -1, 7, 2]",
            ),
            (
                "return {bit.arshift(-8, 1), bit.rshift(-1, 28), bit.ror(1, 1)}",
                "[-4, 15, -2147483648]",
            ),
            (
                "return {bit.tohex(255), bit.tohex(255, -2), bit.tohex(1, -2^31)}",
                "[000000ff, FF, 00000001]",
            ),
        ]);
    }
}
