//! The elements that are sorted, and the bounds on what their patterns may cost.

use std::cmp::Ordering;
use std::ops::Range;

use keyspace::{Item, ValueRef};
use resp_codec::float::{parse_f64, parse_f64_lenient};
use resp_codec::{MAX_UNMEASURED_BYTES, c_text};

use super::Options;
use super::pattern::Pattern;
use crate::{Caller, Db, Error, Result};

/// The elements, end to end. Looking up their weights may change the keyspace, so they are copies.
#[derive(Default)]
pub(super) struct Elements {
    bytes: Vec<u8>,
    list: Vec<Element>,
}

/// How much more patterns may copy before the whole is measured. That happens at most once.
pub(super) struct Allowance(Option<usize>);

/// The ranges are of [`Elements::bytes`].
struct Element {
    text: Range<usize>,
    /// What it is sorted by. It may be missing.
    weight: Option<Range<usize>>,
    /// The weight as a number.
    score: f64,
}

/// Many elements may name the same long value, so what patterns copy is not bounded by the data.
const MAX_COPIED_BYTES: usize = 512 << 20;
/// Patterns that name nothing copy nothing, and still take time.
const MAX_LOOKUPS: usize = 100_000_000;
/// Each lookup copies and hashes its pattern and its element. This takes as long as `MAX_LOOKUPS`.
const MAX_NAME_BYTES: usize = 8 << 30;

pub(super) fn check_copied(bytes: usize) -> Result {
    if bytes > MAX_COPIED_BYTES {
        return Err(Error::new("ERR The BY or GET patterns of SORT name over 512 MB of values"));
    }
    Ok(())
}

impl Elements {
    /// If they are not to be sorted, only those that are asked for, in order.
    pub fn copy(value: Option<ValueRef<'_>>, options: &Options<'_>) -> Result<Self> {
        let mut elements = Self::default();
        let is_reversed = options.keeps_order && options.is_descending;
        let window = |len| if options.keeps_order { options.window(len) } else { 0..len };
        let mirrored = |len: usize| len - window(len).end..len - window(len).start;
        let add = |item: Item<'_>| {
            let text = append(&mut elements.bytes, item);
            elements.list.push(Element { weight: Some(text.clone()), text, score: 0.0 });
        };
        match value {
            None => {}
            Some(ValueRef::List(list)) if is_reversed => {
                list.range(mirrored(list.len())).rev().for_each(add)
            }
            Some(ValueRef::List(list)) => list.range(window(list.len())).for_each(add),
            Some(ValueRef::SortedSet(set)) if is_reversed => {
                set.members(mirrored(set.len())).rev().for_each(add)
            }
            Some(ValueRef::SortedSet(set)) => set.members(window(set.len())).for_each(add),
            Some(ValueRef::Set(set)) => {
                set.iter().take(window(set.len()).end).skip(window(set.len()).start).for_each(add)
            }
            Some(_) => return Err(Error::WRONG_TYPE),
        }
        Ok(elements)
    }

    pub fn len(&self) -> usize {
        self.list.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.list.iter().map(|element| &self.bytes[element.text.clone()])
    }

    pub fn check_lookups(&self, patterns: &[Pattern<'_>], caller: Caller) -> Result {
        if caller.is_replayed {
            return Ok(());
        }
        if patterns.len() > 1 && self.list.len().saturating_mul(patterns.len()) > MAX_LOOKUPS {
            return Err(Error::new("ERR The GET patterns of SORT name over 100 million values"));
        }
        let element_bytes: usize = self.list.iter().map(|element| element.text.len()).sum();
        let pattern_bytes: usize = patterns.iter().map(Pattern::len).sum();
        let copies = pattern_bytes.saturating_mul(self.list.len());
        if copies.saturating_add(element_bytes.saturating_mul(patterns.len())) > MAX_NAME_BYTES {
            return Err(Error::new("ERR The BY or GET patterns of SORT make over 8 GB of names"));
        }
        Ok(())
    }

    /// The sum of `cost` over the lengths of all the values that `patterns` name.
    pub fn measure(
        &self,
        db: &Db<'_>,
        patterns: &[Pattern<'_>],
        cost: fn(usize) -> usize,
    ) -> usize {
        let mut scratch = Vec::new();
        let mut total = 0;
        for element in self.iter() {
            for pattern in patterns {
                let found = pattern.peek(db, element, &mut scratch);
                total += cost(found.map_or(0, |item| item.text().len()));
            }
        }
        total
    }

    /// Finds what each element is sorted by. A weight that is no number fails only at the end, so
    /// that every key has been read.
    pub fn weigh(&mut self, db: &mut Db<'_>, options: &Options<'_>, caller: Caller) -> Result {
        let mut allowance = Allowance::new(options.by.as_slice(), caller);
        let mut scratch = Vec::new();
        let mut text = Vec::new();
        let mut are_numbers = true;
        for index in 0..self.list.len() {
            if let Some(pattern) = options.by {
                self.bytes[self.list[index].text.clone()].clone_into(&mut text);
                let weight = pattern.read(db, &text, &mut scratch);
                self.list[index].weight = weight.map(|weight| append(&mut self.bytes, weight));
                if allowance.is_used_up_by(weight) {
                    check_copied(self.measure(db, &[pattern], |len| len))?;
                }
            }
            let element = &mut self.list[index];
            if let Some(weight) = element.weight.clone().filter(|_| !options.is_alphabetic) {
                let score = parse_weight(&self.bytes[weight]);
                are_numbers &= score.is_some();
                element.score = score.unwrap_or(0.0);
            }
        }
        if are_numbers {
            Ok(())
        } else {
            Err(Error::new("ERR One or more scores can't be converted into double"))
        }
    }

    /// Sorts no more than it must to find the elements that are asked for, and keeps only those.
    pub fn sort(&mut self, options: &Options<'_>) {
        let text = |range: &Range<usize>| &self.bytes[range.clone()];
        let compare = |one: &Element, other: &Element| {
            let by_weight = match options.is_alphabetic {
                true => one.weight.as_ref().map(text).cmp(&other.weight.as_ref().map(text)),
                false => one.score.partial_cmp(&other.score).unwrap_or(Ordering::Equal),
            };
            let order = by_weight.then_with(|| text(&one.text).cmp(text(&other.text)));
            if options.is_descending { order.reverse() } else { order }
        };
        let window = options.window(self.list.len());
        if window.end < self.list.len() {
            self.list.select_nth_unstable_by(window.end, compare);
            self.list.truncate(window.end);
        }
        self.list.sort_unstable_by(compare);
        self.list.drain(..window.start);
    }
}

impl Allowance {
    /// There is no end to it without patterns, or for a request that has run once already.
    pub fn new(patterns: &[Pattern<'_>], caller: Caller) -> Self {
        Self((!patterns.is_empty() && !caller.is_replayed).then_some(MAX_UNMEASURED_BYTES))
    }

    /// Counts a copy, and returns whether it is time to measure.
    pub fn is_used_up_by(&mut self, copied: Option<Item<'_>>) -> bool {
        let Some(left) = self.0 else { return false };
        self.0 = left.checked_sub(1 + copied.map_or(0, |item| item.text().len()));
        self.0.is_none()
    }
}

fn append(bytes: &mut Vec<u8>, item: Item<'_>) -> Range<usize> {
    let start = bytes.len();
    bytes.extend_from_slice(&item.text());
    start..bytes.len()
}

/// Spelled as loosely as a range's bound, but it must be within the range of a double.
fn parse_weight(text: &[u8]) -> Option<f64> {
    let weight = parse_f64_lenient(text).filter(|weight| !weight.is_subnormal())?;
    let number = c_text::trim_start(c_text::until_nul(text));
    if weight.is_normal() || number.is_empty() { Some(weight) } else { parse_f64(number) }
}
