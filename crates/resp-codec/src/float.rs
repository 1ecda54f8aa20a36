//! Doubles as the peers read and print them.

mod grisu;
mod parse;

pub use parse::{parse_f64, parse_f64_lenient};

use grisu::Decimal;

/// The longest text is a sign, 18 digits, a point and `e-308`, or 18 digits and 7 zeros.
const MAX_TEXT_LEN: usize = 32;

/// Whole numbers up to this size print with all of their digits, exactly.
const MAX_EXACT_INTEGER: f64 = (1u64 << 62) as f64;

/// The text of a double, held without allocating.
#[derive(Clone, Copy)]
pub struct Float {
    text: [u8; MAX_TEXT_LEN],
    len: usize,
}

impl Float {
    /// Prints `value` as a peer prints a score.
    pub fn new(value: f64) -> Self {
        let mut float = Self { text: [0; MAX_TEXT_LEN], len: 0 };
        if value.is_nan() {
            float.push(b"nan");
            return float;
        }
        if value.is_sign_negative() {
            float.push(b"-");
        }
        let magnitude = value.abs();
        if magnitude.is_infinite() {
            float.push(b"inf");
        } else if magnitude <= MAX_EXACT_INTEGER && magnitude as u64 as f64 == magnitude {
            float.push(itoa::Buffer::new().format(magnitude as u64).as_bytes());
        } else {
            float.push_decimal(&Decimal::new(magnitude));
        }
        float
    }

    /// Like [`Float::new`], but a large whole number may get an exponent too. The peers' digest of
    /// a sorted set is taken over this spelling.
    pub fn shortest(value: f64) -> Self {
        if !value.is_normal() {
            return Self::new(value);
        }
        let mut float = Self { text: [0; MAX_TEXT_LEN], len: 0 };
        float.push(if value < 0.0 { b"-" } else { b"" });
        float.push_decimal(&Decimal::new(value.abs()));
        float
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.text[..self.len]
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(self.as_bytes()).expect("only ASCII is written")
    }

    /// Picks plain or scientific notation at the same limits as the peers.
    fn push_decimal(&mut self, decimal: &Decimal) {
        let digits = decimal.digits();
        let last_power = decimal.exponent();
        let first_power = last_power + digits.len() as i32 - 1;

        if (0..8).contains(&last_power) {
            self.push(digits);
            self.push_zeros(last_power);
        } else if last_power >= 0 || (last_power < -6 && first_power.abs() > 3) {
            self.push_scientific(digits, first_power);
        } else if first_power < 0 {
            self.push(b"0.");
            self.push_zeros(-first_power - 1);
            self.push(digits);
        } else {
            let (whole, fraction) = digits.split_at(first_power as usize + 1);
            self.push(whole);
            self.push(b".");
            self.push(fraction);
        }
    }

    fn push_scientific(&mut self, digits: &[u8], power: i32) {
        let (first, rest) = digits.split_at(1);
        self.push(first);
        if !rest.is_empty() {
            self.push(b".");
            self.push(rest);
        }
        self.push(if power < 0 { b"e-" } else { b"e+" });
        self.push(itoa::Buffer::new().format(power.abs()).as_bytes());
    }

    fn push_zeros(&mut self, count: i32) {
        for _ in 0..count {
            self.push(b"0");
        }
    }

    fn push(&mut self, bytes: &[u8]) {
        self.text[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }
}

impl std::fmt::Display for Float {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn doubles_print_as_redict_prints_them() {
        for (value, text) in [
            (0.0, "0"),
            (-0.0, "-0"),
            (f64::INFINITY, "inf"),
            (f64::NEG_INFINITY, "-inf"),
            (-17.0, "-17"),
            (1e18, "1000000000000000000"),
            (1e19, "1e+19"),
            (0.1 + 0.2, "0.30000000000000004"),
            (0.000001, "0.000001"),
            (0.0000001, "1e-7"),
            (0.00012345, "1.2345e-4"),
            (12345.6789012, "1.23456789012e+4"),
            (f64::MAX, "1.7976931348623157e+308"),
            (5e-324, "5e-324"),
        ] {
            assert_eq!(Float::new(value).as_str(), text);
        }
    }

    proptest! {
        #[test]
        fn every_double_reads_back_as_itself(bits: u64) {
            let value = f64::from_bits(bits);
            prop_assume!(!value.is_nan());
            let read = parse_f64(Float::new(value).as_bytes());
            prop_assert_eq!(read.map(f64::to_bits), Some(bits));
        }
    }
}
