//! Reading doubles: the syntax of C's `strtod`, under the peers' rules.

use crate::c_text;

/// Reads a score or a timeout: decimal or hexadecimal, or an infinity.
///
/// Refuses NaN, spaces, and numbers so large or small that they would become infinity or zero.
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    let number = read(text)?;
    number.in_range.then_some(number.value)
}

/// Reads a bound of a score range, where the peers check less: leading spaces are skipped, the
/// text ends at a NUL, empty text is zero, and a number out of range becomes infinity or zero.
pub fn parse_f64_lenient(text: &[u8]) -> Option<f64> {
    let text = c_text::until_nul(text);
    if text.is_empty() {
        return Some(0.0);
    }
    read(c_text::trim_start(text)).map(|number| number.value)
}

struct Number {
    value: f64,
    in_range: bool,
}

fn read(text: &[u8]) -> Option<Number> {
    let (negative, unsigned) = split_sign(text);
    if let [b'0', b'x' | b'X', digits @ ..] = unsigned {
        let number = read_hexadecimal(digits)?;
        return Some(Number {
            value: if negative { -number.value } else { number.value },
            ..number
        });
    }
    let value: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    if value.is_nan() {
        return None;
    }
    let mut mantissa = unsigned.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let is_extreme = value == 0.0 || value.is_infinite();
    let in_range = !is_extreme || !mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    Some(Number { value, in_range })
}

fn split_sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        _ => (false, text),
    }
}

/// Reads what follows `0x`: digits with an optional point, then an optional power of two.
fn read_hexadecimal(text: &[u8]) -> Option<Number> {
    let (digits, mut exponent) = match memchr::memchr2(b'p', b'P', text) {
        Some(at) => (&text[..at], read_exponent(&text[at + 1..])?),
        None => (text, 0),
    };
    let (whole, fraction) = match memchr::memchr(b'.', digits) {
        Some(at) => (&digits[..at], &digits[at + 1..]),
        None => (digits, &[][..]),
    };
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    exponent -= 4 * fraction.len() as i64;

    let mut mantissa = 0u64;
    for &byte in whole.iter().chain(fraction) {
        let digit = char::from(byte).to_digit(16)?;
        if mantissa >> 60 == 0 {
            mantissa = mantissa << 4 | u64::from(digit);
        } else {
            // Digits beyond the precision matter only to break a tie in rounding.
            mantissa |= u64::from(digit != 0);
            exponent += 4;
        }
    }
    if mantissa == 0 {
        return Some(Number { value: 0.0, in_range: true });
    }
    let value = nearest_double(mantissa, exponent);
    Some(Number { value, in_range: value != 0.0 && value.is_finite() })
}

fn read_exponent(text: &[u8]) -> Option<i64> {
    // Beyond what the digits of the longest argument could offset.
    const LIMIT: i64 = 1 << 48;
    let (negative, digits) = split_sign(text);
    if digits.is_empty() {
        return None;
    }
    let mut exponent = 0;
    for &byte in digits {
        exponent = LIMIT.min(exponent * 10 + i64::from(char::from(byte).to_digit(10)?));
    }
    Some(if negative { -exponent } else { exponent })
}

/// Rounds `mantissa × 2^exponent`, which is not zero, with ties to even.
fn nearest_double(mantissa: u64, exponent: i64) -> f64 {
    let top_power = exponent + i64::from(mantissa.ilog2());
    if top_power > 1023 {
        return f64::INFINITY;
    }
    if top_power < -1075 {
        return 0.0;
    }
    let last_power = (top_power - 52).max(-1074);
    let fixed_point = u128::from(mantissa) << (exponent - last_power + 64);
    let kept = (fixed_point >> 64) as u64;
    let dropped = fixed_point as u64;
    let round_up = dropped > 1 << 63 || (dropped == 1 << 63 && kept & 1 == 1);
    // The hidden bit, and a carry out of the mantissa, each add one to the exponent field.
    f64::from_bits((((last_power + 1074) as u64) << 52) + kept + u64::from(round_up))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_take_every_form_of_strtod() {
        for (text, value) in [
            ("+1.5e3", 1500.0),
            (".5", 0.5),
            ("5.", 5.0),
            ("0e999", 0.0),
            ("-Infinity", f64::NEG_INFINITY),
            ("4e-324", 5e-324),
            ("-0X1.8p1", -3.0),
            ("0xff", 255.0),
            ("0x1p-1074", 5e-324),
            ("0x1.fffffffffffffp1023", f64::MAX),
            ("0x1.00000000000008", 1.0),
            ("0x1.00000000000008000000001", 1.0 + f64::EPSILON),
        ] {
            assert_eq!(parse_f64(text.as_bytes()), Some(value), "{text}");
        }
    }

    #[test]
    fn scores_refuse_nan_spaces_and_numbers_out_of_range() {
        let malformed = ["", " 1", "1 ", "1\0", "nan", "1e", ".", "--1", "0x", "0x1p", "0x-1"];
        let out_of_range = ["1e309", "1e-400", "0x1p-1075", "0x1.fffffffffffff8p1023"];
        for text in malformed.iter().chain(&out_of_range) {
            assert_eq!(parse_f64(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn range_bounds_are_checked_less() {
        assert_eq!(parse_f64_lenient(b""), Some(0.0));
        assert_eq!(parse_f64_lenient(b" 2\0x"), Some(2.0));
        assert_eq!(parse_f64_lenient(b"1e999"), Some(f64::INFINITY));
        assert_eq!(parse_f64_lenient(b" "), None);
        assert_eq!(parse_f64_lenient(b"nan"), None);
    }
}
