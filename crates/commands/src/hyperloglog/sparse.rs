//! The run-length encoding of a HyperLogLog whose registers are mostly zero.
//!
//! | Bits                | Run                                        |
//! |---------------------|--------------------------------------------|
//! | `00llllll`          | 1 to 64 zeros                              |
//! | `01llllll llllllll` | 1 to 16,384 zeros                          |
//! | `1rrrrrll`          | 1 to 4 registers, each with a rank 1 to 32 |
//!
//! The same registers can be cut into runs in many ways, and clients see the bytes through GET.
//! So runs are split and joined at just the points where the peers split and join them.

use std::fmt;

use super::estimate::{Observation, REGISTER_COUNT, Registers};
use super::sketch::Corrupt;

/// One run of zeros over every register.
pub const EMPTY: [u8; 2] = [0x7f, 0xff];

const LONG_ZEROS_TAG: u8 = 0x40;
const RANKED_TAG: u8 = 0x80;
const MAX_SHORT_ZEROS: usize = 64;
const MAX_RANKED_LEN: usize = 4;
const MAX_RANK: u8 = 32;

/// How many places around a change are tried for joining.
const JOIN_ATTEMPTS: usize = 5;

pub enum Outcome {
    Unchanged,
    Raised,
    /// Nothing was changed: the rank or the new size is too much for this encoding.
    NeedsDense,
}

/// Adjacent registers of one rank.
#[derive(Clone, Copy)]
pub struct Run {
    rank: u8,
    len: usize,
    encoded_len: usize,
}

/// The runs in `body`, up to one that is cut short.
pub fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    std::iter::from_fn(move || {
        let run = Run::decode(body)?;
        body = &body[run.encoded_len..];
        Some(run)
    })
}

pub fn merge_into(body: &[u8], registers: &mut Registers) -> Result<(), Corrupt> {
    let mut covered = 0;
    let mut decoded_len = 0;
    for run in runs(body) {
        let ranks = registers.get_mut(covered..covered + run.len).ok_or(Corrupt)?;
        if run.rank > 0 {
            ranks.iter_mut().for_each(|rank| *rank = run.rank.max(*rank));
        }
        covered += run.len;
        decoded_len += run.encoded_len;
    }
    if covered == REGISTER_COUNT && decoded_len == body.len() { Ok(()) } else { Err(Corrupt) }
}

/// Adds to the runs that start at `bytes[body_at]`, if `bytes` need not grow past `max_len`.
pub fn add(
    bytes: &mut Vec<u8>,
    body_at: usize,
    Observation { register, rank }: Observation,
    max_len: usize,
) -> Result<Outcome, Corrupt> {
    if rank > MAX_RANK {
        return Ok(Outcome::NeedsDense);
    }
    let mut previous_at = body_at;
    let mut at = body_at;
    let mut offset = register;
    let old = loop {
        let run = Run::decode(&bytes[at..]).ok_or(Corrupt)?;
        if offset < run.len {
            break run;
        }
        offset -= run.len;
        (previous_at, at) = (at, at + run.encoded_len);
    };
    if old.rank >= rank {
        return Ok(Outcome::Unchanged);
    }

    let pieces =
        [Run::new(old.rank, offset), Run::new(rank, 1), Run::new(old.rank, old.len - offset - 1)];
    let pieces = pieces.into_iter().filter(|run| run.len > 0);
    let new_len: usize = pieces.clone().map(|run| run.encoded_len).sum();
    if new_len > old.encoded_len && bytes.len() - old.encoded_len + new_len > max_len {
        return Ok(Outcome::NeedsDense);
    }
    bytes.splice(at..at + old.encoded_len, pieces.flat_map(Run::encode));
    join_ranked_runs(bytes, previous_at);
    Ok(Outcome::Raised)
}

fn join_ranked_runs(bytes: &mut Vec<u8>, mut at: usize) {
    for _ in 0..JOIN_ATTEMPTS {
        let Some(run) = Run::decode(&bytes[at..]) else { return };
        let next_at = at + run.encoded_len;
        match Run::decode(&bytes[next_at..]).and_then(|next| run.joined_with(next)) {
            Some(joined) => drop(bytes.splice(at..=next_at, joined.encode())),
            None => at = next_at,
        }
    }
}

impl Run {
    fn new(rank: u8, len: usize) -> Self {
        Self { rank, len, encoded_len: if rank == 0 && len > MAX_SHORT_ZEROS { 2 } else { 1 } }
    }

    fn joined_with(self, next: Self) -> Option<Self> {
        let len = self.len + next.len;
        let can_join = self.rank > 0 && self.rank == next.rank && len <= MAX_RANKED_LEN;
        can_join.then(|| Self::new(self.rank, len))
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let first = *bytes.first()?;
        let (rank, extra, encoded_len) = match first {
            RANKED_TAG.. => ((first - RANKED_TAG) / 4 + 1, u16::from(first % 4), 1),
            LONG_ZEROS_TAG.. => {
                (0, u16::from_be_bytes([first - LONG_ZEROS_TAG, *bytes.get(1)?]), 2)
            }
            _ => (0, u16::from(first), 1),
        };
        Some(Self { rank, len: usize::from(extra) + 1, encoded_len })
    }

    fn encode(self) -> impl Iterator<Item = u8> {
        let [high, low] = (self.len as u16 - 1).to_be_bytes();
        let bytes = match (self.rank, self.encoded_len) {
            (0, 1) => [low, 0],
            (0, _) => [LONG_ZEROS_TAG + high, low],
            (rank, _) => [RANKED_TAG + (rank - 1) * 4 + low, 0],
        };
        bytes.into_iter().take(self.encoded_len)
    }
}

/// The notation of PFDEBUG DECODE.
impl fmt::Display for Run {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.rank, self.encoded_len) {
            (0, 1) => write!(out, "z:{}", self.len),
            (0, _) => write!(out, "Z:{}", self.len),
            (rank, _) => write!(out, "v:{rank},{}", self.len),
        }
    }
}
