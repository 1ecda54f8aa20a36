//! Grisu2, from Florian Loitsch, "Printing Floating-Point Numbers Quickly and Accurately with
//! Integers" (PLDI 2010).
//!
//! Its digits always read back as the same double, but about one time in a thousand they are not
//! the shortest that do. The peers print with it, and those digits reach replies and digests, so
//! the standard library's shortest form will not do.

/// The paper's α and γ: scaling brings the binary exponent between them, so that the whole part
/// of a scaled number fits 32 bits and its fraction can be multiplied by ten without overflow.
const MIN_SCALED_EXPONENT: i32 = -60;
const MAX_SCALED_EXPONENT: i32 = -32;

/// One cached power of ten in eight is enough to reach that window from any double.
const POWER_STEP: i32 = 8;
const FIRST_POWER: i32 = -348;
const POWER_COUNT: usize = 87;
static POWERS_OF_TEN: [Binary; POWER_COUNT] = powers_of_ten();

/// A positive number as `digits × 10^exponent`.
pub struct Decimal {
    digits: [u8; 20],
    len: usize,
    exponent: i32,
}

impl Decimal {
    /// `value` must be finite and above zero.
    pub fn new(value: f64) -> Self {
        let (lower, exact, upper) = with_boundaries(value);
        let (power, scale) = scale_for(upper.exponent);
        let lower = lower.times(scale);
        let exact = exact.times(scale);
        let upper = upper.times(scale);

        // Scaling may be off by one unit, so the interval is narrowed by one at each end.
        let top = Binary { mantissa: upper.mantissa - 1, ..upper };
        let interval = Interval {
            width: top.mantissa - (lower.mantissa + 1),
            value_depth: top.mantissa - exact.mantissa,
        };
        let mut decimal = Self { digits: [0; 20], len: 0, exponent: -power };
        decimal.generate(top, interval);
        decimal
    }

    pub fn digits(&self) -> &[u8] {
        &self.digits[..self.len]
    }

    pub fn exponent(&self) -> i32 {
        self.exponent
    }

    /// Emits the digits of `top` until what is left of it fits in the interval.
    fn generate(&mut self, top: Binary, mut interval: Interval) {
        let point = -top.exponent;
        let one = 1u64 << point;
        let mut whole = top.mantissa >> point;
        let mut fraction = top.mantissa & (one - 1);

        for place in (0..=whole.ilog10()).rev() {
            let unit = 10u64.pow(place);
            self.push(whole / unit);
            whole %= unit;
            let depth = (whole << point) + fraction;
            if depth <= interval.width {
                self.exponent += place as i32;
                return self.approach(interval, depth, unit << point);
            }
        }
        loop {
            fraction *= 10;
            interval.width *= 10;
            interval.value_depth *= 10;
            self.push(fraction >> point);
            self.exponent -= 1;
            fraction &= one - 1;
            if fraction < interval.width {
                return self.approach(interval, fraction, one);
            }
        }
    }

    /// Lowers the last digit, worth `unit`, while that stays in the interval and nears the value.
    fn approach(&mut self, interval: Interval, mut depth: u64, unit: u64) {
        while interval.width - depth >= unit
            && (depth + unit).abs_diff(interval.value_depth) < depth.abs_diff(interval.value_depth)
        {
            self.digits[self.len - 1] -= 1;
            depth += unit;
        }
    }

    fn push(&mut self, digit: u64) {
        self.digits[self.len] = b'0' + digit as u8;
        self.len += 1;
    }
}

/// The numbers that read back as the value. Depths are measured down from its top.
#[derive(Clone, Copy)]
struct Interval {
    width: u64,
    value_depth: u64,
}

/// `mantissa × 2^exponent`.
#[derive(Clone, Copy)]
struct Binary {
    mantissa: u64,
    exponent: i32,
}

impl Binary {
    fn times(self, other: Self) -> Self {
        let product = u128::from(self.mantissa) * u128::from(other.mantissa);
        Self::rounded(product, self.exponent + other.exponent)
    }

    const fn rounded(mantissa: u128, exponent: i32) -> Self {
        Self { mantissa: ((mantissa + (1 << 63)) >> 64) as u64, exponent: exponent + 64 }
    }
}

/// The value between the points halfway to its neighbours, all with one normalised exponent.
fn with_boundaries(value: f64) -> (Binary, Binary, Binary) {
    const HIDDEN_BIT: u64 = 1 << 52;
    let fraction = value.to_bits() & (HIDDEN_BIT - 1);
    let (mantissa, exponent) = match (value.to_bits() >> 52) as i32 {
        0 => (fraction, -1074),
        biased => (fraction | HIDDEN_BIT, biased - 1075),
    };
    let shift = mantissa.leading_zeros();
    let half_gap = 1 << (shift - 1);
    // Doubles are twice as dense just below a power of two.
    let half_gap_below = if fraction == 0 { half_gap / 2 } else { half_gap };
    let at = |mantissa| Binary { mantissa, exponent: exponent - shift as i32 };
    let exact = mantissa << shift;
    (at(exact - half_gap_below), at(exact), at(exact + half_gap))
}

/// The cached power of ten, and its value, that scales a number with this exponent.
fn scale_for(exponent: i32) -> (i32, Binary) {
    let scaled = |power: &Binary| exponent + power.exponent + 64;
    let index = POWERS_OF_TEN.partition_point(|power| scaled(power) < MIN_SCALED_EXPONENT);
    debug_assert!(scaled(&POWERS_OF_TEN[index]) <= MAX_SCALED_EXPONENT);
    (FIRST_POWER + index as i32 * POWER_STEP, POWERS_OF_TEN[index])
}

const fn powers_of_ten() -> [Binary; POWER_COUNT] {
    let mut table = [Binary { mantissa: 0, exponent: 0 }; POWER_COUNT];
    let mut index = 0;
    while index < POWER_COUNT {
        table[index] = power_of_ten(FIRST_POWER + index as i32 * POWER_STEP);
        index += 1;
    }
    table
}

/// Works in 124 bits, so that the error of 348 steps stays far below the 64 bits that are kept.
const fn power_of_ten(mut power: i32) -> Binary {
    let mut mantissa = 1u128 << 127;
    let mut exponent = -127;
    while power != 0 {
        if power > 0 {
            mantissa = (mantissa >> 4) * 10;
            exponent += 4;
        } else {
            mantissa /= 10;
        }
        power -= power.signum();
        exponent -= mantissa.leading_zeros() as i32;
        mantissa <<= mantissa.leading_zeros();
    }
    Binary::rounded(mantissa, exponent)
}
