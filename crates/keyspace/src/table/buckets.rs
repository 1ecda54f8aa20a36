//! The buckets of one segment.

use std::ops::{Index, IndexMut};

use super::bucket::Bucket;
use crate::heap::SlabBox;

/// The segments of a table outgrow each size at about the same time. Were each one allocation,
/// they would leave behind a whole table's worth of holes that the next size does not fit. Pages
/// are all alike.
#[derive(Clone)]
pub(super) enum Buckets<T> {
    Few(Box<[Bucket<T>]>),
    Paged { len: u8, pages: [Option<SlabBox<Page<T>>>; MAX_PAGES] },
}

type Page<T> = [Bucket<T>; PAGE_LEN];

/// A kilobyte, which is also the step by which a large segment grows.
const PAGE_LEN: usize = 16;
const MAX_PAGES: usize = 8;
pub(super) const MAX_BUCKETS: usize = PAGE_LEN * MAX_PAGES;

impl<T> Buckets<T> {
    /// From one page up, `len` must be a whole number of them.
    pub(super) fn new(len: usize) -> Self {
        if len < PAGE_LEN {
            return Self::Few((0..len).map(|_| Bucket::new()).collect());
        }
        assert!(len.is_multiple_of(PAGE_LEN) && len <= MAX_BUCKETS);
        let page = || SlabBox::new(std::array::from_fn(|_| Bucket::new()));
        let pages = std::array::from_fn(|index| (index < len / PAGE_LEN).then(page));
        Self::Paged { len: len as u8, pages }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Few(buckets) => buckets.len(),
            Self::Paged { len, .. } => usize::from(*len),
        }
    }

    #[inline(always)]
    pub(super) fn get(&self, index: usize) -> Option<&Bucket<T>> {
        match self {
            Self::Few(buckets) => buckets.get(index),
            Self::Paged { pages, .. } => {
                Some(&pages.get(index / PAGE_LEN)?.as_ref()?[index % PAGE_LEN])
            }
        }
    }

    /// Moves the pages whose slabs are to be emptied.
    pub(super) fn defrag(&mut self) {
        if let Self::Paged { pages, .. } = self {
            pages.iter_mut().flatten().for_each(|page| _ = page.defrag());
        }
    }
}

impl<T> Index<usize> for Buckets<T> {
    type Output = Bucket<T>;

    #[inline(always)]
    fn index(&self, index: usize) -> &Bucket<T> {
        self.get(index).expect("the index is within bounds")
    }
}

impl<T> IndexMut<usize> for Buckets<T> {
    #[inline(always)]
    fn index_mut(&mut self, index: usize) -> &mut Bucket<T> {
        match self {
            Self::Few(buckets) => &mut buckets[index],
            Self::Paged { pages, .. } => {
                let page = pages[index / PAGE_LEN].as_mut().expect("the index is within bounds");
                &mut page[index % PAGE_LEN]
            }
        }
    }
}
