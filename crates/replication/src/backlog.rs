//! The recent part of the stream: one copy, which every replica reads by offset.

use std::collections::VecDeque;

use crate::Offset;

/// Large enough that a socket write gathers few chunks, small enough that the allocator serves it
/// from its thread cache.
const CHUNK_BYTES: usize = 16 * 1024;

/// The stream from `start` to `end`. Every chunk but the last is full, so finding an offset is a
/// division, and neither growing nor trimming moves any bytes.
#[derive(Debug)]
pub(crate) struct Backlog {
    chunks: VecDeque<Vec<u8>>,
    /// Where the first chunk begins, which is less than a chunk before `start`.
    base: Offset,
    start: Offset,
    end: Offset,
}

/// A run of the stream, in pieces.
#[derive(Clone)]
pub struct Slices<'a> {
    backlog: &'a Backlog,
    next: Offset,
    end: Offset,
}

impl Backlog {
    pub(crate) fn starting_at(offset: Offset) -> Backlog {
        Backlog { chunks: VecDeque::new(), base: offset, start: offset, end: offset }
    }

    pub(crate) fn start(&self) -> Offset {
        self.start
    }

    pub(crate) fn len(&self) -> u64 {
        self.end.since(self.start)
    }

    pub(crate) fn memory_bytes(&self) -> u64 {
        (self.chunks.len() * CHUNK_BYTES) as u64
    }

    /// Whether everything after `offset` is here.
    pub(crate) fn covers(&self, offset: Offset) -> bool {
        (self.start..=self.end).contains(&offset)
    }

    #[inline]
    pub(crate) fn append(&mut self, mut bytes: &[u8]) {
        self.end += bytes.len() as u64;
        loop {
            if let Some(chunk) = self.chunks.back_mut() {
                let (fitting, rest) = bytes.split_at(bytes.len().min(CHUNK_BYTES - chunk.len()));
                chunk.extend_from_slice(fitting);
                bytes = rest;
            }
            if bytes.is_empty() {
                return;
            }
            self.chunks.push_back(Vec::with_capacity(CHUNK_BYTES));
        }
    }

    /// Everything after `offset`, which must be covered.
    pub(crate) fn read_from(&self, offset: Offset) -> Slices<'_> {
        assert!(self.covers(offset), "offset {offset} has left the backlog");
        Slices { backlog: self, next: offset, end: self.end }
    }

    /// A copy of `len` bytes after `offset`, or of as many as there are.
    pub(crate) fn copy(&self, offset: Offset, len: usize) -> Vec<u8> {
        let mut copy = Vec::with_capacity(len);
        for slice in self.read_from(offset) {
            copy.extend_from_slice(&slice[..slice.len().min(len - copy.len())]);
            if copy.len() == len {
                break;
            }
        }
        copy
    }

    /// Forgets what lies before `offset`.
    pub(crate) fn trim_to(&mut self, offset: Offset) {
        self.start = offset.clamp(self.start, self.end);
        let (spent_chunks, _) = self.locate(self.start);
        self.chunks.drain(..spent_chunks);
        self.base += (spent_chunks * CHUNK_BYTES) as u64;
    }

    /// Forgets what lies after `offset`.
    pub(crate) fn truncate(&mut self, offset: Offset) {
        if !self.covers(offset) {
            *self = Backlog::starting_at(offset);
            return;
        }
        let (index, within) = self.locate(offset);
        self.chunks.truncate(index + 1);
        if let Some(chunk) = self.chunks.get_mut(index) {
            chunk.truncate(within);
        }
        self.end = offset;
    }

    /// The chunk that holds the byte after `offset`, and the place in it.
    fn locate(&self, offset: Offset) -> (usize, usize) {
        let distance = offset.since(self.base) as usize;
        (distance / CHUNK_BYTES, distance % CHUNK_BYTES)
    }
}

impl Slices<'_> {
    /// The part before `end`, if there is any.
    pub(crate) fn until(self, end: Offset) -> Option<Self> {
        (self.next < end).then_some(Self { end: end.min(self.end), ..self })
    }
}

impl<'a> Iterator for Slices<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        if self.next == self.end {
            return None;
        }
        let (index, within) = self.backlog.locate(self.next);
        let slice = &self.backlog.chunks[index][within..];
        let slice = &slice[..slice.len().min(self.end.since(self.next) as usize)];
        self.next += slice.len() as u64;
        Some(slice)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[derive(Debug, Clone)]
    enum Step {
        Append(usize),
        Trim(usize),
        Truncate(usize),
    }

    fn step() -> impl Strategy<Value = Step> {
        let size = || prop_oneof![0..100usize, Just(CHUNK_BYTES), 0..3 * CHUNK_BYTES];
        prop_oneof![
            3 => size().prop_map(Step::Append),
            2 => size().prop_map(Step::Trim),
            1 => size().prop_map(Step::Truncate),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn holds_what_a_plain_vector_would(steps in prop::collection::vec(step(), 1..30)) {
            let mut rng = fastrand::Rng::with_seed(1);
            let mut start = Offset(1000);
            let mut backlog = Backlog::starting_at(start);
            let mut model = Vec::new();
            for step in steps {
                match step {
                    Step::Append(len) => {
                        let mut bytes = vec![0; len];
                        rng.fill(&mut bytes);
                        backlog.append(&bytes);
                        model.extend(bytes);
                    }
                    Step::Trim(len) => {
                        backlog.trim_to(start + len as u64);
                        start += model.drain(..len.min(model.len())).len() as u64;
                    }
                    Step::Truncate(len) => {
                        model.truncate(model.len().saturating_sub(len));
                        backlog.truncate(start + model.len() as u64);
                    }
                }
                prop_assert_eq!((backlog.start(), backlog.len()), (start, model.len() as u64));
                prop_assert!(backlog.read_from(start).collect::<Vec<_>>().concat() == model);
                let third = model.len() / 3;
                prop_assert!(backlog.copy(start + third as u64, third) == model[third..2 * third]);
                prop_assert!(backlog.memory_bytes() <= (model.len() + 2 * CHUNK_BYTES) as u64);
            }
        }
    }
}
