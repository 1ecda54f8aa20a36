//! Bytes on their way to a connection.

use std::io;
use std::ops::Deref;

use bytes::{Buf, BytesMut};
use event_loop::Connection;

/// Usually empty: what the connection takes at once is never copied here.
#[derive(Debug, Default)]
pub(super) struct Unsent(BytesMut);

impl Unsent {
    pub fn of(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// Writes what waits and then `fresh`, and keeps what is not taken. Returns how much was.
    pub fn send(&mut self, connection: &mut Connection, fresh: &[u8]) -> io::Result<usize> {
        if self.is_empty() {
            let written = connection.write(fresh)?;
            self.push(&fresh[written..]);
            return Ok(written);
        }
        self.push(fresh);
        let written = connection.write(self)?;
        self.0.advance(written);
        if self.is_empty() {
            *self = Self::default();
        }
        Ok(written)
    }
}

impl Deref for Unsent {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}
