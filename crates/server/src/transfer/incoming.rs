//! A primary's snapshot, on its way from the loop to the loader.

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use event_loop::{Parcel, Waker};
use platform::channel::{Receiver, Sender};

use super::cancelled;

/// The loop's end. Dropping it before [`LoaderInlet::finish`] fails the load.
pub(crate) struct LoaderInlet(Sender<Option<Parcel<Bytes>>>);

/// The loader's end.
pub(crate) struct LoaderOutlet {
    chunks: Receiver<Option<Parcel<Bytes>>>,
    /// `None` at the end.
    current: Option<Parcel<Bytes>>,
    waker: Waker,
}

/// A few megabytes, which keep the loader busy through a long turn of the loop.
const MAX_QUEUED_CHUNKS: usize = 32;

pub(crate) fn channel(waker: Waker) -> (LoaderInlet, LoaderOutlet) {
    let (sender, chunks) = platform::channel::unbounded();
    (
        LoaderInlet(sender),
        LoaderOutlet { chunks, current: Some(Parcel::new(Bytes::new(), 0)), waker },
    )
}

impl LoaderInlet {
    /// If not, the loader wakes the loop when there is.
    pub fn has_room(&self) -> bool {
        self.0.len() < MAX_QUEUED_CHUNKS
    }

    pub fn push(&self, chunk: Bytes) {
        let bytes = keyspace::allocated_bytes(chunk.len());
        let _unless_failed = self.0.send(Some(Parcel::new(chunk, bytes)));
    }

    pub fn finish(self) {
        let _unless_failed = self.0.send(None);
    }
}

impl Read for LoaderOutlet {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.current.as_ref().is_some_and(|chunk| chunk.is_empty()) {
            self.current = self.chunks.recv().map_err(|_| cancelled())?;
            if self.chunks.len() == MAX_QUEUED_CHUNKS / 2 {
                self.waker.wake();
            }
        }
        let Some(chunk) = &mut self.current else { return Ok(0) };
        let len = buffer.len().min(chunk.len());
        chunk.copy_to_slice(&mut buffer[..len]);
        Ok(len)
    }
}
