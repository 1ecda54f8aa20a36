//! Picking elements at random, for `HRANDFIELD`, `SRANDMEMBER`, `ZRANDMEMBER` and `SPOP`.

use std::iter;

use fastrand::Rng;
use keyspace::Item;
use platform::hash::HashSet;
use resp_codec::{MAX_UNMEASURED_BYTES, ReplyBuf, bulk_len};

use crate::collection::parse_signed_count;
use crate::reply::{WriteValue, begin_pairs, reply_pair, reply_pairs};
use crate::{Arg, Args, Error, Result};

/// What a request asks for.
pub(crate) struct Draw {
    /// If negative, an element may come more than once.
    pub count: i64,
    pub with_values: bool,
}

/// A collection to pick from.
pub(crate) struct Pool<All, Random> {
    len: usize,
    /// Gives every element.
    all: All,
    /// Picks one uniformly.
    random: Random,
}

/// A field or a member, with its value.
type Pick<'a, V> = (Item<'a>, V);

/// Only the client bounds a draw with repeats, so its reply is refused beyond this size.
const MAX_REPLY_BYTES: usize = 512 << 20;
const OUT_OF_RANGE: Error = Error::new("ERR value is out of range");

impl Draw {
    /// Reads `count [keyword]`.
    pub fn parse(args: Args<'_>, keyword: &str) -> Result<Self> {
        let count = parse_signed_count(args[0])?;
        match args[1..] {
            [] => Ok(Self { count, with_values: false }),
            [word] if word.is(keyword) && count.abs() > i64::MAX / 2 => Err(OUT_OF_RANGE),
            [word] if word.is(keyword) => Ok(Self { count, with_values: true }),
            _ => Err(Error::SYNTAX),
        }
    }

    pub fn reply<'a, V: Copy, All, Random>(
        &self,
        reply: &mut ReplyBuf,
        rng: &mut Rng,
        pool: Pool<All, Random>,
        write_value: WriteValue<V>,
    ) -> Result
    where
        All: Iterator<Item = Pick<'a, V>>,
        Random: FnMut(&mut Rng) -> Option<Pick<'a, V>>,
    {
        let count = self.count.unsigned_abs() as usize;
        let write_value = self.with_values.then_some(write_value);
        if self.count < 0 {
            return pool.reply_with_repeats(reply, rng, count, write_value);
        }
        let picks = pool.sample(rng, count);
        reply_pairs(reply, picks.len(), picks.into_iter(), write_value);
        Ok(())
    }
}

impl<'a, V: Copy, All, Random> Pool<All, Random>
where
    All: Iterator<Item = Pick<'a, V>>,
    Random: FnMut(&mut Rng) -> Option<Pick<'a, V>>,
{
    pub fn new(len: usize, all: All, random: Random) -> Self {
        Self { len, all, random }
    }

    /// `count` distinct elements, or all of them.
    pub fn sample(self, rng: &mut Rng, count: usize) -> Vec<Pick<'a, V>> {
        let Self { len, all, mut random } = self;
        if count >= len {
            return all.collect();
        }
        // Drawing until enough are distinct is quick only while most draws are new.
        if count * 3 > len {
            let mut elements: Vec<_> = all.collect();
            (0..count).for_each(|index| elements.swap(index, rng.usize(index..len)));
            elements.truncate(count);
            return elements;
        }
        let mut seen = HashSet::default();
        iter::from_fn(|| random(rng)).filter(|(name, _)| seen.insert(*name)).take(count).collect()
    }

    /// Writes picks for as long as the reply is of a usual size. The rest are measured first.
    fn reply_with_repeats(
        self,
        reply: &mut ReplyBuf,
        rng: &mut Rng,
        count: usize,
        write_value: Option<WriteValue<V>>,
    ) -> Result {
        if count > MAX_REPLY_BYTES / bulk_len(0) {
            return Err(OUT_OF_RANGE);
        }
        let Self { len, all, mut random } = self;
        // A compact collection is walked for each draw, so many draws come from a list of it.
        let listed: Option<Vec<_>> = (count > len).then(|| all.collect());
        let mut pick = |rng: &mut Rng| match &listed {
            Some(elements) => rng.choice(elements).copied(),
            None => random(rng),
        };

        let start = reply.len();
        begin_pairs(reply, count, write_value.is_some());
        let mut left = count;
        while left > 0 && reply.len() - start <= MAX_UNMEASURED_BYTES {
            let Some(element) = pick(rng) else { return Ok(()) };
            reply_pair(reply, element, write_value);
            left -= 1;
        }
        if left == 0 {
            return Ok(());
        }

        let room = MAX_REPLY_BYTES.checked_sub(reply.len() - start).ok_or(OUT_OF_RANGE)?;
        let mut scratch = ReplyBuf::new(reply.protocol());
        let mut measure = |element| pair_len(&mut scratch, element, write_value);
        let listed_lens: Option<Vec<_>> =
            listed.as_ref().map(|elements| elements.iter().copied().map(&mut measure).collect());
        // A copy of the generator makes the same draws.
        let mut rehearsal = rng.clone();
        let lens = iter::from_fn(|| match &listed_lens {
            Some(lens) => rehearsal.choice(lens).copied(),
            None => pick(&mut rehearsal).map(&mut measure),
        });
        let spare = lens.take(left).try_fold(room, usize::checked_sub).ok_or(OUT_OF_RANGE)?;
        if reply.admits(room - spare) {
            for element in iter::from_fn(|| pick(rng)).take(left) {
                reply_pair(reply, element, write_value);
            }
        }
        Ok(())
    }
}

/// What [`reply_pair`] would write, found without copying the name.
fn pair_len<V>(
    scratch: &mut ReplyBuf,
    (name, value): Pick<'_, V>,
    write_value: Option<WriteValue<V>>,
) -> usize {
    scratch.truncate(0);
    reply_pair(scratch, (Item::Bytes(b""), value), write_value);
    scratch.len() - bulk_len(0) + bulk_len(name.text().len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_draw_that_is_too_large_is_refused_before_it_is_written() {
        let member = vec![b'x'; 1 << 20];
        let pick = (Item::Bytes(&member), 1.5);
        let pair_len = bulk_len(member.len()) + bulk_len(3);
        // The first draws from a list of the elements, and the second from the collection.
        for len in [1, 1000] {
            for (count, fits) in [(20, true), (512, false)] {
                let mut reply = ReplyBuf::default();
                let pool = Pool::new(len, std::iter::repeat_n(pick, len), |_| Some(pick));
                let draw = Draw { count: -count, with_values: true };
                let outcome =
                    draw.reply(&mut reply, &mut Rng::with_seed(1), pool, ReplyBuf::double);
                assert_eq!(outcome.is_ok(), fits);
                assert_eq!(reply.len() == "*40\r\n".len() + 20 * pair_len, fits);
                assert!(fits || reply.len() < 2 * MAX_UNMEASURED_BYTES);
            }
        }
    }
}
