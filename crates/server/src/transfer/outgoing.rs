//! A snapshot, on its way from the thread that writes or reads it to the loop.

use std::io::{self, Write};

use bytes::Bytes;
use event_loop::{Parcel, Waker};
use platform::channel::{Receiver, Sender};

use super::cancelled;

/// A sink that hands its bytes to the loop, and waits while the loop does not take them.
pub(crate) struct ChunkSink {
    chunks: Sender<Bytes>,
    waker: Waker,
}

/// About two megabytes, which keep the writer busy through a turn of several milliseconds.
const MAX_QUEUED_CHUNKS: usize = 16;

impl ChunkSink {
    pub fn new(waker: Waker) -> (Self, Receiver<Bytes>) {
        let (chunks, receiver) = platform::channel::bounded(MAX_QUEUED_CHUNKS);
        (Self { chunks, waker }, receiver)
    }
}

impl Write for ChunkSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = Bytes::from_owner(Parcel::make(|| bytes.to_vec()));
        self.chunks.send(chunk).map_err(|_| cancelled())?;
        self.waker.wake();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
