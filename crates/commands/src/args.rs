//! Reading a request's arguments.

use std::ops::RangeInclusive;

use platform::hash::HashMap;
use resp_codec::float::parse_f64;
use resp_codec::{glob, parse_i64};

use crate::{Error, Result};

/// A request, with the command's name first. Its length has been checked against the arity.
pub type Args<'a> = &'a [&'a [u8]];

/// What can be asked of one argument.
pub trait Arg {
    /// Whether it is this keyword, in any letter case.
    fn is(&self, keyword: &str) -> bool;
    fn integer(&self) -> Result<i64>;
    /// An integer, with the peers' error for one outside `range`.
    fn integer_in(&self, range: RangeInclusive<i64>) -> Result<i64>;
    /// An integer within `range`, with the same error for anything else.
    fn integer_or(&self, range: RangeInclusive<i64>, error: &'static str) -> Result<i64>;
    fn float(&self) -> Result<f64>;
    /// A glob pattern that is safe to match against text of any length.
    fn pattern(&self) -> Result<&[u8]>;
}

/// Steps through optional arguments. One that is missing is a syntax error.
#[derive(Debug, Clone)]
pub struct Cursor<'a>(Args<'a>);

/// Each distinct key, in the order of first mention, with how often it is named.
///
/// Naming a large key again costs a client a few bytes, so it should not cost the key's size again.
pub fn mentions<'a>(keys: Args<'a>) -> Vec<(&'a [u8], usize)> {
    let mut mentions = Vec::new();
    let mut places = HashMap::default();
    for &key in keys {
        let place = *places.entry(key).or_insert_with(|| {
            mentions.push((key, 0));
            mentions.len() - 1
        });
        mentions[place].1 += 1;
    }
    mentions
}

impl Arg for [u8] {
    #[inline]
    fn is(&self, keyword: &str) -> bool {
        self.eq_ignore_ascii_case(keyword.as_bytes())
    }

    #[inline]
    fn integer(&self) -> Result<i64> {
        parse_i64(self).ok_or(Error::NOT_AN_INTEGER)
    }

    fn integer_in(&self, range: RangeInclusive<i64>) -> Result<i64> {
        let value = self.integer()?;
        if !range.contains(&value) {
            let (min, max) = range.into_inner();
            let text = format!("ERR value is out of range, value must between {min} and {max}");
            return Err(text.into());
        }
        Ok(value)
    }

    fn integer_or(&self, range: RangeInclusive<i64>, error: &'static str) -> Result<i64> {
        parse_i64(self).filter(|value| range.contains(value)).ok_or(Error::new(error))
    }

    #[inline]
    fn float(&self) -> Result<f64> {
        parse_f64(self).ok_or(Error::NOT_A_FLOAT)
    }

    fn pattern(&self) -> Result<&[u8]> {
        if glob::is_affordable(self) { Ok(self) } else { Err(Error::new(glob::UNAFFORDABLE)) }
    }
}

impl<'a> Cursor<'a> {
    pub fn new(args: Args<'a>) -> Self {
        Self(args)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The arguments that have not been read.
    pub fn rest(&self) -> Args<'a> {
        self.0
    }

    /// Steps over the next argument if it is this keyword.
    pub fn take_flag(&mut self, keyword: &str) -> bool {
        let found = self.0.first().is_some_and(|arg| arg.is(keyword));
        if found {
            self.0 = &self.0[1..];
        }
        found
    }

    /// Steps over this keyword and returns the argument after it, if both are there.
    pub fn take_option(&mut self, keyword: &str) -> Option<&'a [u8]> {
        match self.0 {
            [name, value, rest @ ..] if name.is(keyword) => {
                self.0 = rest;
                Some(value)
            }
            _ => None,
        }
    }

    /// Steps over so many arguments, if there are that many.
    pub fn take_many(&mut self, count: usize) -> Option<Args<'a>> {
        self.0.split_off(..count)
    }

    pub fn value(&mut self) -> Result<&'a [u8]> {
        self.next().ok_or(Error::SYNTAX)
    }

    /// Fails if any argument is left.
    pub fn finish(self) -> Result {
        if self.is_empty() { Ok(()) } else { Err(Error::SYNTAX) }
    }
}

impl<'a> Iterator for Cursor<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        self.0.split_off_first().copied()
    }
}
