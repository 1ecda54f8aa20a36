//! Reading a file as if it ended before the zeros at its end.
//!
//! After a power cut, a file's length may be on the disk while its last blocks are not, and those
//! read as zeros. No whole command ends in one, and they must not pass for the rest of a value.

use std::io::{self, BufRead, BufReader, Read};

pub(super) struct WithoutFinalZeros<R> {
    source: BufReader<R>,
    /// Read from the source, and not yet known to have anything after them.
    held_zeros: u64,
}

impl<R: Read> WithoutFinalZeros<R> {
    pub fn new(source: R, buffer_len: usize) -> Self {
        Self { source: BufReader::with_capacity(buffer_len, source), held_zeros: 0 }
    }

    /// How many were left out, once the end has been read.
    pub fn zeros(&self) -> u64 {
        self.held_zeros
    }
}

impl<R: Read> Read for WithoutFinalZeros<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let available = self.source.fill_buf()?;
            if available.is_empty() {
                return Ok(0);
            }
            let Some(last) = available.iter().rposition(|&byte| byte != 0) else {
                let len = available.len();
                self.held_zeros += len as u64;
                self.source.consume(len);
                continue;
            };
            if self.held_zeros > 0 {
                let len = self.held_zeros.min(buffer.len() as u64) as usize;
                buffer[..len].fill(0);
                self.held_zeros -= len as u64;
                return Ok(len);
            }
            let len = buffer.len().min(last + 1);
            return self.source.read(&mut buffer[..len]);
        }
    }
}
