//! Matching a pattern, by backtracking that gives the host its turns.
//!
//! The pattern is read as it is matched, since Lua reports a fault in it only on reaching that.

use std::ops::Range;

use smallvec::SmallVec;

use super::class::Class;
use crate::run::Run;
use crate::vm::Raise;

pub(super) struct Matcher<'a, 'run> {
    text: &'a [u8],
    pattern: &'a [u8],
    run: &'a Run<'run>,
    /// Where the last match ended.
    place: Place<'a>,
    /// A pattern has no alternatives, so going back never needs an earlier value of these.
    captures: SmallVec<[Capture; USUAL_COUNT]>,
    /// At most one for each repetition in the pattern.
    choices: SmallVec<[(Place<'a>, Retry<'a>); USUAL_COUNT]>,
    /// Since the host's last turn.
    work: usize,
}

#[derive(Debug, Clone)]
pub(super) enum Capture {
    Text(Range<usize>),
    Position(usize),
}

/// How far a match has come.
#[derive(Clone, Copy, Default)]
struct Place<'a> {
    at: usize,
    rest: &'a [u8],
    capture_count: u32,
    /// A bit for each capture that has yet to meet its `)`.
    open: u32,
}

/// What else a repetition can try, if the rest of the pattern fails.
#[derive(Clone, Copy)]
enum Retry<'a> {
    /// One byte less, down to this offset.
    Fewer(usize),
    /// One byte more, if it is in the class.
    More(Class<'a>),
}

/// A pattern with no more captures and repetitions than this allocates nothing.
const USUAL_COUNT: usize = 4;
/// As in Lua.
const MAX_CAPTURES: u32 = 32;
/// Bounds the memory of `choices`. Later versions of Lua stop at 200.
const MAX_REPETITIONS: usize = 2000;
/// A few microseconds.
const WORK_PER_TICK: usize = 2048;

/// Refuses a pattern that a [`Matcher`] may not be given.
#[inline]
pub(super) fn check_pattern(pattern: &[u8]) -> Result<&[u8], Raise> {
    let is_operator = |byte: &&u8| b"?*+-()".contains(byte);
    if pattern.len() > MAX_REPETITIONS
        && pattern.iter().filter(is_operator).count() > MAX_REPETITIONS
    {
        return Err(Raise::message("pattern too complex"));
    }
    Ok(pattern)
}

impl<'a, 'run> Matcher<'a, 'run> {
    #[inline]
    pub fn new(text: &'a [u8], pattern: &'a [u8], run: &'a Run<'run>) -> Self {
        let place = Place::default();
        let captures = SmallVec::new();
        let choices = SmallVec::new();
        Self { text, pattern, run, place, captures, choices, work: 0 }
    }

    /// The first match that starts at one of `starts`.
    pub fn find(&mut self, starts: Range<usize>) -> Result<Option<Range<usize>>, Raise> {
        let first = if starts.len() > 1 { first_class(self.pattern) } else { None };
        let mut start = starts.start;
        while start < starts.end {
            if let Some((class, rest)) = first {
                start += self.count_run::<false>(start, class, starts.end - start)?;
                if start == starts.end.min(self.text.len()) {
                    break;
                }
                // The commonest patterns are no more than this.
                match rest {
                    [] => return Ok(Some(start..start + 1)),
                    [b'+'] => {
                        let len = self.count_run::<true>(start, class, usize::MAX)?;
                        return Ok(Some(start..start + len));
                    }
                    _ => {}
                }
            }
            if self.match_at(start)? {
                return Ok(Some(start..self.place.at));
            }
            start += 1;
        }
        Ok(None)
    }

    pub fn text(&self) -> &'a [u8] {
        self.text
    }

    /// Of the last match.
    pub fn capture_count(&self) -> usize {
        self.place.capture_count as usize
    }

    /// In a pattern without captures, the first is the `whole` match.
    #[inline]
    pub fn capture(&self, index: usize, whole: &Range<usize>) -> Result<Capture, Raise> {
        if index >= self.capture_count() {
            let whole = (index == 0).then(|| Capture::Text(whole.clone()));
            return whole.ok_or_else(|| Raise::message("invalid capture index"));
        }
        if self.place.open & (1 << index) != 0 {
            return Err(Raise::message("unfinished capture"));
        }
        Ok(self.captures[index].clone())
    }

    fn match_at(&mut self, start: usize) -> Result<bool, Raise> {
        self.choices.clear();
        let mut place = Place { at: start, rest: self.pattern, capture_count: 0, open: 0 };
        while !place.rest.is_empty() {
            if !self.advance(&mut place)? {
                let Some(other) = self.go_back()? else { return Ok(false) };
                place = other;
            }
        }
        self.place = place;
        Ok(true)
    }

    /// Moves past one item of the pattern. Returns false if it does not match here.
    #[inline(always)]
    fn advance(&mut self, place: &mut Place<'a>) -> Result<bool, Raise> {
        let at = place.at;
        let (end, rest) = match place.rest {
            [b'(', b')', rest @ ..] => (self.begin_capture(place, Capture::Position(at))?, rest),
            [b'(', rest @ ..] => (self.begin_capture(place, Capture::Text(at..at))?, rest),
            [b')', rest @ ..] => (self.end_capture(place)?, rest),
            [b'$'] => ((at == self.text.len()).then_some(at), &[][..]),
            [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
            [b'%', b'b', ..] => return Err(Raise::message("unbalanced pattern")),
            [b'%', b'f', rest @ ..] => self.frontier(at, rest)?,
            [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeat_of(place, digit - b'0')?, rest),
            _ => self.class_item(place)?,
        };
        let Some(end) = end else { return Ok(false) };
        (place.at, place.rest) = (end, rest);
        Ok(true)
    }

    #[inline]
    fn go_back(&mut self) -> Result<Option<Place<'a>>, Raise> {
        while let Some((place, retry)) = self.choices.last_mut() {
            let (other, cost) = match *retry {
                Retry::Fewer(least) => ((place.at > least).then(|| place.at - 1), 1),
                Retry::More(class) => {
                    let fits = self.text.get(place.at).is_some_and(|&byte| class.includes(byte));
                    (fits.then_some(place.at + 1), class.cost())
                }
            };
            if let Some(at) = other {
                place.at = at;
                let place = *place;
                self.spend(cost)?;
                return Ok(Some(place));
            }
            self.choices.pop();
        }
        self.spend(1).map(|()| None)
    }

    /// A class, with the repetition that follows it.
    #[inline(always)]
    fn class_item(&mut self, place: &Place<'a>) -> Result<(Option<usize>, &'a [u8]), Raise> {
        let at = place.at;
        let (class, rest) = Class::parse(place.rest)?;
        self.spend(class.cost())?;
        let (least, most, rest) = match rest {
            [b'?', rest @ ..] => (0, 1, rest),
            [b'*', rest @ ..] => (0, usize::MAX, rest),
            [b'+', rest @ ..] => (1, usize::MAX, rest),
            [b'-', rest @ ..] => {
                self.choices.push((Place { rest, ..*place }, Retry::More(class)));
                return Ok((Some(at), rest));
            }
            _ => {
                let fits = self.text.get(at).is_some_and(|&byte| class.includes(byte));
                return Ok((fits.then_some(at + 1), rest));
            }
        };
        let count = self.count_run::<true>(at, class, most)?;
        if count > least && !rest.is_empty() && !cannot_follow(class, rest, place.open) {
            self.choices.push((Place { at: at + count, rest, ..*place }, Retry::Fewer(at + least)));
        }
        Ok(((count >= least).then_some(at + count), rest))
    }

    /// How many bytes in a row are in the class, or are not, up to `most`.
    #[inline(always)]
    fn count_run<const IS_IN: bool>(
        &mut self,
        at: usize,
        class: Class<'_>,
        most: usize,
    ) -> Result<usize, Raise> {
        /// Even for the longest set, a part takes only as long as reading the pattern this often.
        const PART_LEN: usize = 64;
        let text = &self.text[at..];
        let mut count = 0;
        for part in text[..most.min(text.len())].chunks(PART_LEN) {
            let len = class.count_leading::<IS_IN>(part);
            count += len;
            self.spend((len + 1) * class.cost())?;
            if len < part.len() {
                break;
            }
        }
        Ok(count)
    }

    #[inline]
    fn begin_capture(
        &mut self,
        place: &mut Place<'_>,
        capture: Capture,
    ) -> Result<Option<usize>, Raise> {
        if place.capture_count == MAX_CAPTURES {
            return Err(Raise::message("too many captures"));
        }
        self.captures.truncate(place.capture_count as usize);
        place.open |= u32::from(matches!(capture, Capture::Text(_))) << place.capture_count;
        place.capture_count += 1;
        self.captures.push(capture);
        Ok(Some(place.at))
    }

    #[inline]
    fn end_capture(&mut self, place: &mut Place<'_>) -> Result<Option<usize>, Raise> {
        let innermost = place.open.checked_ilog2();
        let innermost = innermost.ok_or_else(|| Raise::message("invalid pattern capture"))?;
        place.open &= !(1 << innermost);
        if let Capture::Text(range) = &mut self.captures[innermost as usize] {
            range.end = place.at;
        }
        Ok(Some(place.at))
    }

    /// `%b`: from `open` to the `close` that pairs with it.
    fn balanced(&mut self, at: usize, open: u8, close: u8) -> Result<Option<usize>, Raise> {
        let Some(inside) = self.text[at..].strip_prefix(&[open]) else { return Ok(None) };
        let mut depth = 1_usize;
        let len = inside.iter().position(|&byte| {
            depth = if byte == close { depth - 1 } else { depth + usize::from(byte == open) };
            depth == 0
        });
        self.spend(1 + len.unwrap_or(inside.len()))?;
        Ok(len.map(|len| at + len + 2))
    }

    /// `%f`: where the text enters a set. Beyond either end of the text are NULs.
    fn frontier(&mut self, at: usize, set: &'a [u8]) -> Result<(Option<usize>, &'a [u8]), Raise> {
        if !set.starts_with(b"[") {
            return Err(Raise::message("missing '[' after '%f' in pattern"));
        }
        let (set, rest) = Class::parse(set)?;
        self.spend(set.cost())?;
        let [before, after] = [self.text[..at].last(), self.text.get(at)]
            .map(|byte| set.includes(byte.copied().unwrap_or(0)));
        Ok(((after && !before).then_some(at), rest))
    }

    /// `%1` to `%9`: the text of a finished capture, again.
    fn repeat_of(&mut self, place: &Place<'_>, number: u8) -> Result<Option<usize>, Raise> {
        let is_finished =
            |&index: &u32| index < place.capture_count && place.open >> index & 1 == 0;
        let index = u32::from(number).checked_sub(1).filter(is_finished);
        let index = index.ok_or_else(|| Raise::message("invalid capture index"))?;
        let Capture::Text(range) = &self.captures[index as usize] else { return Ok(None) };
        let captured = &self.text[range.clone()];
        self.spend(1 + captured.len())?;
        Ok(self.text[place.at..].starts_with(captured).then_some(place.at + captured.len()))
    }

    #[inline]
    fn spend(&mut self, work: usize) -> Result<(), Raise> {
        self.work += work;
        if self.work < WORK_PER_TICK {
            return Ok(());
        }
        self.work = 0;
        self.run.tick()
    }
}

/// The class of the first byte of any match, where that is plain to see, and what follows it.
#[inline]
fn first_class(pattern: &[u8]) -> Option<(Class<'_>, &[u8])> {
    if let [b'(' | b')' | b'$', ..] | [b'%', b'b' | b'f' | b'0'..=b'9', ..] | [] = pattern {
        return None;
    }
    Class::parse(pattern).ok().filter(|(_, rest)| !matches!(rest, [b'?' | b'*' | b'-', ..]))
}

/// Whether the rest of a pattern is known to fail on each byte that a run of `class` could give back.
#[inline]
fn cannot_follow(class: Class<'_>, rest: &[u8], open: u32) -> bool {
    // The end of a capture takes no byte, and is no error if one is open.
    let rest = if open == 0 { rest } else { rest.strip_prefix(b")").unwrap_or(rest) };
    match rest {
        [b'$'] => true,
        [b'(' | b')' | b'%' | b'[' | b'.', ..] | [_, b'?' | b'*' | b'-', ..] | [] => false,
        [byte, ..] => !class.includes(*byte),
    }
}
