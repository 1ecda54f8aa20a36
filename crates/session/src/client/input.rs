//! What a client has sent that has not run yet.

use std::mem;
use std::sync::Arc;

use resp_codec::{Decoder, encode_request};

/// Usually empty: requests run straight from the buffer that all clients share, and only an
/// unfinished or postponed one is kept here.
#[derive(Debug, Default)]
pub struct Input {
    bytes: Vec<u8>,
    start: usize,
    /// Knows how much of the first pending request has been checked.
    pub decoder: Decoder,
    /// Its last share of a turn ended before these bytes did.
    pub has_yielded: bool,
    /// The other end has stopped sending.
    pub is_ended: bool,
}

/// Covers a typical pipeline, so a client whose reads end mid-request does not allocate each time.
const MAX_KEPT_BYTES: usize = 32 * 1024;
/// The read that ends a long argument may bring this much more, which should not double the buffer.
const MAX_TRAILING_BYTES: usize = 128 * 1024;

impl Input {
    #[inline]
    pub fn pending(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    /// The pending bytes and their decoder.
    #[inline]
    pub fn parts(&mut self) -> (&[u8], &mut Decoder) {
        (&self.bytes[self.start..], &mut self.decoder)
    }

    /// Lends the whole buffer, the pending part of it and the decoder to `run`, which returns how
    /// many bytes it has consumed. It may keep the buffer: then the rest moves to a new one.
    pub fn consume_shared<T>(
        &mut self,
        run: impl FnOnce(&Arc<Vec<u8>>, &[u8], &mut Decoder) -> (usize, T),
    ) -> T {
        let buffer = Arc::new(mem::take(&mut self.bytes));
        let (consumed, outcome) = run(&buffer, &buffer[self.start..], &mut self.decoder);
        match Arc::try_unwrap(buffer) {
            Ok(bytes) => {
                self.bytes = bytes;
                self.consume(consumed);
            }
            Err(kept) => self.bytes = kept[mem::take(&mut self.start) + consumed..].to_vec(),
        }
        outcome
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    pub fn append(&mut self, bytes: &[u8]) {
        // Moving the pending bytes costs no more than running the consumed ones did.
        if self.start > self.pending().len() {
            self.bytes.drain(..self.start);
            self.start = 0;
        }
        // Doubling keeps the copying linear, but there is little use for room beyond a long argument's end.
        let len = self.bytes.len() + bytes.len();
        let needed_len = self.start + self.decoder.needed_len();
        if len > self.bytes.capacity()
            && needed_len > MAX_KEPT_BYTES
            && (len..2 * len).contains(&needed_len)
        {
            let trailing_len = (needed_len / 64).min(MAX_TRAILING_BYTES);
            self.bytes.reserve_exact(needed_len + trailing_len - self.bytes.len());
        }
        self.bytes.extend_from_slice(bytes);
    }

    /// Puts a request in front of what is pending.
    pub(crate) fn prepend(&mut self, request: &[Vec<u8>]) {
        let mut bytes = Vec::new();
        encode_request(&mut bytes, request);
        self.bytes.splice(self.start..self.start, bytes);
        self.decoder = Decoder::default();
    }

    #[inline]
    pub fn consume(&mut self, len: usize) {
        self.start += len;
        if self.pending().is_empty() {
            self.start = 0;
            self.bytes.clear();
            if self.bytes.capacity() > MAX_KEPT_BYTES {
                self.release();
            }
        }
    }

    /// Gives back the memory that holds nothing.
    pub fn release(&mut self) {
        self.bytes.drain(..self.start);
        self.start = 0;
        self.bytes.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_not_consumed_stays_whether_or_not_the_buffer_is_kept() {
        for keeps in [false, true] {
            let mut input = Input::default();
            input.append(b"abcdef");
            input.consume(1);
            let kept = input.consume_shared(|buffer, pending, _| {
                assert_eq!(pending, b"bcdef");
                (3, keeps.then(|| buffer.clone()))
            });
            input.append(b"g");
            assert_eq!(input.pending(), b"efg");
            assert_eq!(kept, keeps.then(|| Arc::new(b"abcdef".to_vec())));
        }
    }
}
