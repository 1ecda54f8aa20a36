//! The compact form of a sorted set: a listpack of members in order, each followed by its score.

use std::ops::Range;

use resp_codec::float::Float;

use crate::form::{ContentError, check_distinct};
use crate::listpack::{Builder, Pairs};
use crate::{Item, Listpack};

#[derive(Debug, Clone, Default)]
pub(super) struct Compact(Listpack);

/// A member that a search has found.
pub(super) struct Found {
    pub(super) score: f64,
    /// The offsets of the member and its score together.
    span: Range<usize>,
}

impl Compact {
    /// The members must be distinct and in order.
    pub(super) fn from_sorted<'a>(members: impl Iterator<Item = (Item<'a>, f64)>) -> Self {
        let mut builder = Builder::new();
        for (member, score) in members {
            builder.push(member);
            with_score_item(score, |score| builder.push(score));
        }
        Self(builder.finish())
    }

    pub(super) fn from_listpack(pack: Listpack) -> Result<Self, ContentError> {
        if !pack.len().is_multiple_of(2) {
            return Err(ContentError::Unpaired);
        }
        let mut previous = None;
        for (member, score) in pack.iter().pairs() {
            let current = Some((parse_score(score).ok_or(ContentError::Score)?, member));
            if previous > current {
                return Err(ContentError::Order);
            }
            previous = current;
        }
        check_distinct(pack.iter().pairs().map(|(member, _)| member), pack.len() / 2)?;
        Ok(Self(pack))
    }

    pub(super) fn defrag(&mut self) -> bool {
        self.0.defrag()
    }

    pub(super) fn as_listpack(&self) -> &Listpack {
        &self.0
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.len() / 2
    }

    #[inline]
    pub(super) fn find(&self, member: Item<'_>) -> Option<Found> {
        let mut items = self.0.iter();
        let start = items.seek(member, 2)?.start;
        let score = read_score(items.next()?);
        Some(Found { score, span: start..items.offset() })
    }

    pub(super) fn rank(&self, found: &Found) -> usize {
        self.0.iter_span(0..found.span.start).count() / 2
    }

    /// Members with their scores as stored: see [`read_score`].
    pub(super) fn pairs(&self, ranks: Range<usize>) -> Pairs<'_> {
        self.0.range(ranks.start * 2..ranks.end * 2).pairs()
    }

    /// The member must not be there yet.
    pub(super) fn insert(&mut self, member: Item<'_>, score: f64) {
        let mut items = self.0.iter();
        let mut offset = 0;
        while let (Some(other), Some(other_score)) = (items.next(), items.next())
            && (read_score(other_score), other) < (score, member)
        {
            offset = items.offset();
        }
        with_score_item(score, |score| self.0.splice(offset..offset, &[member, score]));
    }

    pub(super) fn remove(&mut self, found: Found) {
        self.0.remove(found.span);
    }

    pub(super) fn remove_ranks(&mut self, ranks: Range<usize>) {
        self.0.remove(self.0.range(ranks.start * 2..ranks.end * 2).span());
    }
}

#[inline]
pub(super) fn read_score(item: Item<'_>) -> f64 {
    parse_score(item).expect("scores are checked on their way in")
}

#[inline]
fn parse_score(item: Item<'_>) -> Option<f64> {
    match item {
        Item::Int(score) => Some(score as f64),
        Item::Bytes(text) => {
            str::from_utf8(text).ok()?.parse().ok().filter(|score: &f64| !score.is_nan())
        }
    }
}

/// A whole score is stored as an integer. As with the peers, that turns -0 into 0.
#[inline]
fn with_score_item(score: f64, store: impl FnOnce(Item<'_>)) {
    const MAX_WHOLE_SCORE: f64 = (1u64 << 62) as f64;
    if score.abs() <= MAX_WHOLE_SCORE && score as i64 as f64 == score {
        store(Item::Int(score as i64));
    } else {
        store(Item::Bytes(Float::new(score).as_bytes()));
    }
}
