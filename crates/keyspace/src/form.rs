//! What the collection types have in common: a compact form for few small elements, and a large
//! one that is made of shared chunks.

use platform::hash::HashSet;

use crate::Item;

/// Why a well-formed listpack cannot be the collection that it is said to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ContentError {
    #[error("the listpack should hold pairs but has an odd number of entries")]
    Unpaired,
    #[error("a field or member appears twice")]
    Duplicate,
    #[error("a score is not a number")]
    Score,
    #[error("the members are not in order of score")]
    Order,
}

/// One of the two forms of a collection.
#[derive(Debug)]
pub(crate) enum Form<C, L> {
    Compact(C),
    Large(L),
}

/// Checks that `len` canonical items are all different.
pub(crate) fn check_distinct<'a>(
    items: impl Iterator<Item = Item<'a>>,
    len: usize,
) -> Result<(), ContentError> {
    // Up to here, comparing every pair is cheaper than hashing and allocates nothing.
    const MAX_PAIRWISE: usize = 16;
    let is_distinct = if len <= MAX_PAIRWISE {
        let mut seen = [Item::Int(0); MAX_PAIRWISE];
        items.enumerate().all(|(index, item)| {
            seen[index] = item;
            !seen[..index].contains(&item)
        })
    } else {
        items.collect::<HashSet<_>>().len() == len
    };
    if is_distinct { Ok(()) } else { Err(ContentError::Duplicate) }
}

/// The sum of `len` sizes, judged from the first `samples` of them, or from all if that is 0.
pub(crate) fn estimate_total(
    sizes: impl Iterator<Item = usize>,
    len: usize,
    samples: usize,
) -> usize {
    let samples = if samples == 0 { len } else { samples.min(len) };
    let sampled: usize = sizes.take(samples).sum();
    (sampled as u128 * len as u128).checked_div(samples as u128).unwrap_or(0) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeat_is_found_among_few_items_and_among_many() {
        for len in [2, 16, 17, 100] {
            assert_eq!(check_distinct((0..len).map(Item::Int), len as usize), Ok(()));
            let repeating = (0..len).map(|number| Item::Int(number % (len - 1)));
            assert_eq!(check_distinct(repeating, len as usize), Err(ContentError::Duplicate));
        }
    }

    #[test]
    fn an_estimate_scales_its_samples() {
        let estimate = |samples| estimate_total([10, 20, 60].into_iter(), 3, samples);
        assert_eq!([estimate(2), estimate(0), estimate(9)], [45, 90, 90]);
    }
}
