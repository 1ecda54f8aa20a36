//! LZF, the compression of RDB strings.
//!
//! A compressed string is a run of items, each led by a control byte `LLLooooo`:
//!
//! | `LLL` | Item |
//! |---|---|
//! | 0 | `ooooo + 1` literal bytes follow |
//! | 1 to 6 | Repeat `LLL + 2` bytes; one more byte holds the low bits of the distance |
//! | 7 | The same, with a byte to add to the length before that one |

/// Compresses strings one after another, reusing one table of recent positions.
#[derive(Default)]
pub struct Compressor {
    /// Where each three-byte sequence was last seen, as `base + index`. Allocated on first use.
    seen: Vec<u32>,
    /// Rises by each string's length, which retires old positions without clearing the table.
    base: u32,
}

/// The data is not LZF, or does not expand to the stated length.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

impl Compressor {
    /// Appends the compressed form of `input` to `out` if it takes at most `limit` bytes.
    /// Otherwise returns false and leaves `out` as it was.
    pub fn compress(&mut self, input: &[u8], limit: usize, out: &mut Vec<u8>) -> bool {
        let Some(base) = self.claim_positions(input.len()) else { return false };
        let start = out.len();
        let mut literals_from = 0;
        let mut at = 0;
        let mut misses = 0;
        while at + MIN_MATCH <= input.len() {
            let Some(earlier) = self.find_match(input, at, base) else {
                // Data that does not compress is crossed in ever longer strides.
                misses += 1;
                at += 1 + misses / MISSES_PER_STRIDE;
                continue;
            };
            let len = common_prefix(&input[earlier..], &input[at..]);
            push_literals(out, &input[literals_from..at]);
            push_repeat(out, at - earlier, len);
            at += len;
            literals_from = at;
            misses = 0;
        }
        let tail = &input[literals_from..];
        if out.len() - start + tail.len() + tail.len().div_ceil(MAX_LITERALS) > limit {
            out.truncate(start);
            return false;
        }
        push_literals(out, tail);
        true
    }

    /// Reserves `len` positions above every earlier one, and returns the first.
    fn claim_positions(&mut self, len: usize) -> Option<u32> {
        let len = u32::try_from(len).ok().filter(|&len| len < u32::MAX)?;
        if self.seen.is_empty() || self.base.checked_add(len).is_none() {
            self.seen = vec![0; 1 << TABLE_BITS];
            self.base = 1;
        }
        let base = self.base;
        self.base += len;
        Some(base)
    }

    /// Records the bytes at `at`, and returns an index within reach where they also occur.
    fn find_match(&mut self, input: &[u8], at: usize, base: u32) -> Option<usize> {
        let sequence = &input[at..at + MIN_MATCH];
        let word = u32::from_le_bytes([sequence[0], sequence[1], sequence[2], 0]);
        let slot = (word.wrapping_mul(0x9E37_79B1) >> (32 - TABLE_BITS)) as usize;
        let position = std::mem::replace(&mut self.seen[slot], base + at as u32);
        let earlier = position.checked_sub(base)? as usize;
        let usable =
            at - earlier <= MAX_DISTANCE && input[earlier..earlier + MIN_MATCH] == *sequence;
        usable.then_some(earlier)
    }
}

/// Replaces the content of `out` with the `len` bytes that `input` expands to.
pub fn decompress(mut input: &[u8], len: usize, out: &mut Vec<u8>) -> Result<(), Corrupt> {
    if len > input.len().saturating_mul(MAX_EXPANSION) {
        return Err(Corrupt);
    }
    out.clear();
    out.reserve_exact(len);
    while let Some(&control) = input.split_off_first() {
        let low_bits = usize::from(control & 0x1F);
        let mut count = usize::from(control >> 5);
        if count == 0 {
            out.extend_from_slice(input.split_off(..=low_bits).ok_or(Corrupt)?);
        } else {
            let mut next = || input.split_off_first().map(|&byte| usize::from(byte)).ok_or(Corrupt);
            if count == 7 {
                count += next()?;
            }
            let distance = (low_bits << 8 | next()?) + 1;
            repeat(out, distance, count + 2)?;
        }
        if out.len() > len {
            return Err(Corrupt);
        }
    }
    if out.len() == len { Ok(()) } else { Err(Corrupt) }
}

const MIN_MATCH: usize = 3;
const MAX_MATCH: usize = 7 + 255 + 2;
const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
/// The longest repeat takes three bytes.
const MAX_EXPANSION: usize = MAX_MATCH / 3;
/// 16 kB of positions, which stay in the first-level cache beside the data.
const TABLE_BITS: u32 = 12;
/// Text finds a match well within this many bytes, so only noise is skipped.
const MISSES_PER_STRIDE: usize = 32;

fn common_prefix(earlier: &[u8], here: &[u8]) -> usize {
    earlier.iter().zip(here).take(MAX_MATCH).take_while(|(a, b)| a == b).count()
}

fn push_literals(out: &mut Vec<u8>, literals: &[u8]) {
    for run in literals.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

fn push_repeat(out: &mut Vec<u8>, distance: usize, len: usize) {
    let [low, high] = ((distance - 1) as u16).to_le_bytes();
    match len - 2 {
        count @ ..7 => out.extend_from_slice(&[(count as u8) << 5 | high, low]),
        count => out.extend_from_slice(&[7 << 5 | high, (count - 7) as u8, low]),
    }
}

/// A repeat may overlap its own output, and then doubles what it has to copy from at each step.
fn repeat(out: &mut Vec<u8>, distance: usize, mut len: usize) -> Result<(), Corrupt> {
    let from = out.len().checked_sub(distance).ok_or(Corrupt)?;
    while len > 0 {
        let step = len.min(out.len() - from);
        out.extend_from_within(from..from + step);
        len -= step;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn expand(input: &[u8], len: usize) -> Result<Vec<u8>, Corrupt> {
        let mut out = Vec::new();
        decompress(input, len, &mut out).map(|()| out)
    }

    #[test]
    fn a_repeat_may_overlap_its_own_output() {
        assert_eq!(expand(b"\x01ab\xE0\x01\x01", 12).unwrap(), b"abababababab");
    }

    #[test]
    fn damaged_input_is_refused() {
        assert_eq!(expand(b"\x00a\x20\x01", 4), Err(Corrupt), "reaches before the start");
        assert_eq!(expand(b"\x05ab", 6), Err(Corrupt), "literals cut short");
        assert_eq!(expand(b"\x01ab", 1), Err(Corrupt), "longer than stated");
        assert_eq!(expand(b"\x01ab", usize::MAX), Err(Corrupt), "absurd length");
    }

    #[test]
    fn a_result_over_the_limit_leaves_the_output_alone() {
        let mut out = b"kept".to_vec();
        assert!(!Compressor::default().compress(b"abcabc-defghijklmnop", 16, &mut out));
        assert_eq!(out, b"kept");
    }

    #[test]
    fn positions_start_over_before_they_overflow() {
        let mut compressor = Compressor { seen: vec![9; 1 << TABLE_BITS], base: u32::MAX - 5 };
        let mut out = Vec::new();
        assert!(compressor.compress(&[7; 1000], 20, &mut out));
        assert_eq!(expand(&out, 1000).unwrap(), [7; 1000]);
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]

        #[test]
        fn strings_survive_a_shared_compressor(strings in vec(vec(0..4u8, 0..10_000), 1..4)) {
            let mut compressor = Compressor::default();
            for string in strings {
                let mut out = Vec::new();
                prop_assert!(compressor.compress(&string, usize::MAX, &mut out));
                prop_assert_eq!(expand(&out, string.len()).unwrap(), string);
            }
        }

        #[test]
        fn noise_never_expands_to_another_length(noise in vec(any::<u8>(), 0..40), len in 0..300usize) {
            if let Ok(out) = expand(&noise, len) {
                prop_assert_eq!(out.len(), len);
            }
        }
    }
}
