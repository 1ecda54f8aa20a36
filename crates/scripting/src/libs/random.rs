//! `math.random`, which gives the same numbers for a seed as in the peers.

use crate::run::Run;
use crate::vm::{Raise, Return, Stack};

/// The generator of POSIX's `lrand48`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Rand48(u64);

impl Rand48 {
    pub(crate) const UNSEEDED: Self = Self(0x1234_ABCD_330E);

    fn advanced(self) -> Self {
        Self(self.0.wrapping_mul(0x5_DEEC_E66D).wrapping_add(0xB) & ((1 << 48) - 1))
    }

    fn fraction(self) -> f64 {
        const MAX: u64 = i32::MAX as u64;
        ((self.0 >> 17) % MAX) as f64 / MAX as f64
    }
}

pub(crate) fn random(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    run.seeded_random.update(|seeded| seeded.map(Rand48::advanced));
    run.lasting.random.update(Rand48::advanced);
    let fraction = run.seeded_random.get().unwrap_or(run.lasting.random.get()).fraction();
    let (low, high) = match lua.arg_count() {
        0 => {
            lua.push_number(fraction);
            return Ok(Return::Values(1));
        }
        1 => (1, lua.integer_arg(1)?),
        2 => (lua.integer_arg(1)?, lua.integer_arg(2)?),
        _ => return Err(Raise::message("wrong number of arguments")),
    };
    if low > high {
        return Err(Raise::argument(lua.arg_count(), "interval is empty"));
    }
    lua.push_number((fraction * (high as f64 - low as f64 + 1.0)).floor() + low as f64);
    Ok(Return::Values(1))
}

pub(crate) fn randomseed(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    let seed = u64::from(lua.integer_arg(1)? as u32);
    run.seeded_random.set(Some(Rand48(seed << 16 | 0x330E)));
    Ok(Return::Values(0))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_numbers_are_the_peers() {
        crate::testing::check(&[
            ("return tostring(math.random())", "0.39646477363839"),
            (
                "math.randomseed(1) return {tostring(math.random()), math.random(100)}",
                "[0.041630344484761, 46]",
            ),
        ]);
    }
}
