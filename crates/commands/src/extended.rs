//! The x87 80-bit numbers that INCRBYFLOAT and HINCRBYFLOAT add in.
//!
//! The peers use C's `long double`, whose extra bits are why `0.1` plus `0.2` prints as `0.3`.
//! Here it is software, so every processor gives the answers that a peer gives on x86-64.

use std::fmt;

use resp_codec::float::parse_f64_lenient;
use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

/// The peers' limit, which leaves room for the 4,933 digits of the largest number.
const MAX_TEXT_LEN: usize = 5 * 1024 - 1;

const FRACTION_DIGITS: usize = 17;
const FRACTION_SCALE: u128 = 10u128.pow(FRACTION_DIGITS as u32);

/// A number with a 64-bit mantissa. It is never NaN.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Extended(X87DoubleExtended);

impl Extended {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Takes the same syntax as a score, over this type's wider range.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let is_printable = text.iter().all(u8::is_ascii_graphic);
        if !(1..=MAX_TEXT_LEN).contains(&text.len()) || !is_printable {
            return None;
        }
        // Only the syntax check and the sign are wanted of the double.
        let is_negative = parse_f64_lenient(text)?.is_sign_negative();
        let magnitude = parse_magnitude(str::from_utf8(text).ok()?.trim_start_matches(['+', '-']))?;
        Some(Self(if is_negative { -magnitude } else { magnitude }))
    }

    /// The sum, unless it is infinite or undefined.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        let sum = (self.0 + other.0).value;
        sum.is_finite().then_some(Self(sum))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    pub fn largest() -> Self {
        Self(X87DoubleExtended::largest())
    }
}

impl std::ops::Neg for Extended {
    type Output = Self;

    fn neg(self) -> Self {
        Self(-self.0)
    }
}

/// Plain notation, rounded to 17 decimal places, without trailing zeros.
impl fmt::Display for Extended {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.0.is_negative() { "-" } else { "" };
        if !self.is_finite() {
            return write!(out, "{sign}inf");
        }
        let bits = self.0.to_bits();
        let mantissa = bits as u64;
        let exponent = ((bits >> 64) & 0x7fff) as i32 - 16383 - 63;
        if exponent >= 0 {
            out.write_str(sign)?;
            return write_integer(out, mantissa, exponent.unsigned_abs());
        }

        let scaled = shift_rounding(u128::from(mantissa) * FRACTION_SCALE, exponent.unsigned_abs());
        if scaled == 0 {
            return out.write_str("0");
        }
        write!(out, "{sign}{}", scaled / FRACTION_SCALE)?;
        let mut fraction = scaled % FRACTION_SCALE;
        let mut width = FRACTION_DIGITS;
        if fraction == 0 {
            return Ok(());
        }
        while fraction.is_multiple_of(10) {
            fraction /= 10;
            width -= 1;
        }
        write!(out, ".{fraction:0width$}")
    }
}

/// `text` is unsigned and well formed. Refuses a number that would become infinity or zero.
fn parse_magnitude(text: &str) -> Option<X87DoubleExtended> {
    if text.starts_with(['i', 'I']) {
        return Some(X87DoubleExtended::INFINITY);
    }
    let read = |text| X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok();
    // The library insists on the binary exponent that C lets a hexadecimal number leave out.
    let lacks_exponent = text.contains(['x', 'X']) && !text.contains(['p', 'P']);
    let number = if lacks_exponent { read(&format!("{text}p0"))? } else { read(text)? };
    let is_extreme = number.value.is_zero() || number.value.is_infinite();
    (!is_extreme || number.status == Status::OK).then_some(number.value)
}

/// Divides by `2^shift`, with ties to even. `shift` is above zero and `value` below `2^127`.
fn shift_rounding(value: u128, shift: u32) -> u128 {
    let Some(kept) = value.checked_shr(shift) else { return 0 };
    let dropped = value - (kept << shift);
    let half = 1 << (shift - 1);
    kept + u128::from(dropped > half || (dropped == half && kept & 1 == 1))
}

/// Writes `mantissa × 2^shift` in full.
fn write_integer(out: &mut fmt::Formatter<'_>, mantissa: u64, mut shift: u32) -> fmt::Result {
    const LIMB_DIGITS: usize = 19;
    const LIMB: u128 = 10u128.pow(LIMB_DIGITS as u32);

    // Least significant first.
    let mut limbs = vec![u128::from(mantissa) % LIMB, u128::from(mantissa) / LIMB];
    while shift > 0 {
        let step = shift.min(60);
        shift -= step;
        let mut carry = 0;
        for limb in &mut limbs {
            let product = (*limb << step) + carry;
            (*limb, carry) = (product % LIMB, product / LIMB);
        }
        if carry > 0 {
            limbs.push(carry);
        }
    }
    let mut limbs = limbs.iter().rev().skip_while(|&&limb| limb == 0);
    write!(out, "{}", limbs.next().unwrap_or(&0))?;
    limbs.try_for_each(|limb| write!(out, "{limb:0LIMB_DIGITS$}"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn sum(left: &str, right: &str) -> Option<String> {
        let [left, right] = [left, right].map(|text| Extended::parse(text.as_bytes()).unwrap());
        left.checked_add(right).map(|sum| sum.to_string())
    }

    #[test]
    fn sums_print_as_redict_prints_them() {
        for (left, right, text) in [
            ("0.1", "0.2", "0.3"),
            ("10.50", "-10.5", "0"),
            ("5.0e3", "2.0e2", "5200"),
            ("1000", "1.8", "1001.79999999999999999"),
            ("0", "-1e-18", "0"),
            ("0", "-1e-17", "-0.00000000000000001"),
            ("0x10", "0x.8p-1", "16.25"),
            ("18446744073709551614", "1", "18446744073709551615"),
            ("0", "-1e30", "-1000000000000000000024696061952"),
        ] {
            assert_eq!(sum(left, right).as_deref(), Some(text), "{left} + {right}");
        }
    }

    #[test]
    fn the_largest_number_prints_in_full_and_reads_back() {
        let largest = Extended(X87DoubleExtended::largest());
        let text = largest.to_string();
        assert_eq!(text.len(), 4933);
        assert_eq!(Extended::parse(text.as_bytes()), Some(largest));
    }

    #[test]
    fn a_sum_must_be_finite() {
        assert_eq!(sum("1e4932", "1e4932"), None);
        assert_eq!(sum("Inf", "1"), None);
        assert_eq!(sum("infinity", "-inf"), None);
    }

    #[test]
    fn malformed_and_out_of_range_text_is_refused() {
        let too_long = "0".repeat(MAX_TEXT_LEN + 1);
        let malformed = ["", " 1", "1 ", "1\0", "nan", "1e", "+-1", "0x", &too_long];
        let out_of_range = ["1e4933", "1e-5000", "1e99999999999999999999", "0x1p-99999999999"];
        for text in malformed.iter().chain(&out_of_range) {
            assert_eq!(Extended::parse(text.as_bytes()), None, "{text:?}");
        }
    }

    proptest! {
        #[test]
        fn what_is_a_score_is_also_an_increment(
            text in "[-+]?(0x)?[0-9]{0,30}\\.?[0-9a]{0,30}([ep][-+]?[0-9]{1,12})?"
        ) {
            let extended = Extended::parse(text.as_bytes());
            prop_assert!(extended.is_some() || resp_codec::float::parse_f64(text.as_bytes()).is_none());
        }
    }
}
