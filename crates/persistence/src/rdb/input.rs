//! The smallest pieces of an RDB, read from any source: bytes, lengths and strings.

use std::io::{self, Read};

use super::Cause;
use super::format::prefix;
use crate::checksum::Checksum;
use crate::lzf;

/// A buffered source that knows its offset and the checksum of what has been consumed.
pub(crate) struct Input<R> {
    source: R,
    buffer: Vec<u8>,
    /// `buffer[next..filled]` is unread.
    next: usize,
    filled: usize,
    /// The offset and the checksum at `buffer[0]`. Summing whole buffers is what makes it cheap.
    buffer_offset: u64,
    checksum: Checksum,
    compressed: Vec<u8>,
}

impl<R: Read> Input<R> {
    pub fn new(source: R, buffer_len: usize) -> Self {
        Self {
            source,
            buffer: vec![0; buffer_len.max(1)],
            next: 0,
            filled: 0,
            buffer_offset: 0,
            checksum: Checksum::new(),
            compressed: Vec::new(),
        }
    }

    pub fn offset(&self) -> u64 {
        self.buffer_offset + self.next as u64
    }

    /// The checksum of every byte consumed so far.
    pub fn checksum(&mut self) -> u64 {
        self.retire_consumed();
        self.checksum.value()
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Cause> {
        if self.next == self.filled {
            self.refill()?;
        }
        self.next += 1;
        Ok(self.buffer[self.next - 1])
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Cause> {
        if let Some(&bytes) = self.buffer[self.next..self.filled].first_chunk() {
            self.next += N;
            return Ok(bytes);
        }
        let mut bytes = [0; N];
        for byte in &mut bytes {
            *byte = self.byte()?;
        }
        Ok(bytes)
    }

    /// Replaces the content of `out`, which grows as bytes arrive rather than by the claimed length.
    #[inline]
    pub fn bytes(&mut self, mut len: u64, out: &mut Vec<u8>) -> Result<(), Cause> {
        out.clear();
        loop {
            let step = len.min((self.filled - self.next) as u64) as usize;
            out.extend_from_slice(&self.buffer[self.next..self.next + step]);
            self.next += step;
            len -= step as u64;
            if len == 0 {
                return Ok(());
            }
            self.refill()?;
        }
    }

    pub fn length(&mut self) -> Result<u64, Cause> {
        let first = self.byte()?;
        self.length_after(first)
    }

    /// How many elements are claimed to follow.
    pub fn count(&mut self) -> Result<usize, Cause> {
        Ok(usize::try_from(self.length()?).unwrap_or(usize::MAX))
    }

    /// Replaces the content of `out` with a string that may become a key or an element.
    #[inline]
    pub fn string_into(&mut self, out: &mut Vec<u8>) -> Result<(), Cause> {
        self.value_into(out)?;
        if out.len() > keyspace::MAX_ELEMENT_LEN {
            return Err(Cause::Unsupported("a key or an element of over 2 GB"));
        }
        Ok(())
    }

    /// Replaces the content of `out` with a string of any length, whichever form it is stored in.
    pub fn value_into(&mut self, out: &mut Vec<u8>) -> Result<(), Cause> {
        let integer = match self.byte()? {
            prefix::INT_8 => i32::from(i8::from_le_bytes(self.array()?)),
            prefix::INT_16 => i32::from(i16::from_le_bytes(self.array()?)),
            prefix::INT_32 => i32::from_le_bytes(self.array()?),
            prefix::LZF => return self.compressed_string(out),
            first => {
                let len = self.length_after(first)?;
                return self.bytes(len, out);
            }
        };
        out.clear();
        out.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
        Ok(())
    }

    pub fn string(&mut self) -> Result<Vec<u8>, Cause> {
        let mut string = Vec::new();
        self.string_into(&mut string)?;
        Ok(string)
    }

    pub fn milliseconds(&mut self) -> Result<i64, Cause> {
        Ok(i64::from_le_bytes(self.array()?))
    }

    #[inline]
    fn length_after(&mut self, first: u8) -> Result<u64, Cause> {
        match first {
            ..prefix::LENGTH_14 => Ok(first.into()),
            prefix::LENGTH_14..prefix::LENGTH_32 => {
                Ok(u16::from_be_bytes([first - prefix::LENGTH_14, self.byte()?]).into())
            }
            prefix::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            prefix::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Cause::Malformed("unknown length encoding")),
        }
    }

    fn compressed_string(&mut self, out: &mut Vec<u8>) -> Result<(), Cause> {
        let compressed_len = self.length()?;
        let len = self.count()?;
        let mut compressed = std::mem::take(&mut self.compressed);
        self.bytes(compressed_len, &mut compressed)?;
        let result = lzf::decompress(&compressed, len, out);
        self.compressed = compressed;
        result.map_err(|lzf::Corrupt| Cause::Malformed("invalid LZF compressed string"))
    }

    #[cold]
    fn refill(&mut self) -> Result<(), Cause> {
        self.retire_consumed();
        loop {
            match self.source.read(&mut self.buffer[self.filled..]) {
                Ok(0) => return Err(Cause::Truncated),
                Ok(len) => {
                    self.filled += len;
                    return Ok(());
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn retire_consumed(&mut self) {
        self.checksum.update(&self.buffer[..self.next]);
        self.buffer.copy_within(self.next..self.filled, 0);
        self.buffer_offset += self.next as u64;
        self.filled -= self.next;
        self.next = 0;
    }
}
