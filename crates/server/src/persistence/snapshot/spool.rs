//! A snapshot's bytes, between the encoder and the writer: in memory up to a limit, then on disk.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{io, mem};

use event_loop::{Parcel, spawn_transient};
use log::{info, warn};
use platform::sync::{Condvar, Mutex};

use crate::disk::{Budget, ScratchFile};
use crate::transfer::cancelled;

pub(super) struct Spool {
    /// The loop takes this lock, so nobody holds it while they use the disk.
    state: Mutex<State>,
    changed: Condvar,
    limit_bytes: usize,
    budget: Budget,
    /// A full spool makes the encoder wait. That costs nothing while little is being changed.
    waits_for_writer: AtomicBool,
    memory_bytes: AtomicUsize,
    /// What is on disk and has yet to be read.
    spilled_bytes: AtomicUsize,
    /// A thread is moving that back to memory.
    is_recalling: AtomicBool,
}

pub(super) struct Piece {
    /// How many keys end in it.
    pub keys: u64,
    pub bytes: Parcel<Vec<u8>>,
}

/// The encoder's place in the file that it is spilling to.
#[derive(Default)]
pub(super) struct Spill {
    /// Only its unread pieces keep it.
    file: Weak<Mutex<ScratchFile>>,
    len: u64,
    has_begun: bool,
    failed_at: Option<Instant>,
}

struct State {
    pieces: VecDeque<(u64, Content)>,
    /// How many pieces have left the front of that queue.
    taken_len: usize,
    /// How the encoder ended.
    ending: Option<io::Result<()>>,
    is_closed: bool,
    taken_at: Instant,
}

enum Content {
    Memory(Parcel<Vec<u8>>),
    Disk { file: SharedFile, position: u64, len: usize },
}

/// It gives its room back once its last piece has been read.
type SharedFile = Arc<Mutex<ScratchFile>>;

/// A new file is begun at this length, so that room comes back as the writer catches up.
const MAX_FILE_BYTES: u64 = 256 << 20;
const SPILL_RETRY_DELAY: Duration = Duration::from_secs(1);
/// Without room on disk, the encoder waits for a writer that takes a piece this often: 12 MB/s.
const BRISK_INTERVAL: Duration = Duration::from_millis(10);
/// A replica that takes nothing for this long has stalled.
const STALL: Duration = Duration::from_secs(5);

impl Spool {
    pub fn new(limit_bytes: usize, budget: Budget) -> Self {
        let state = State {
            pieces: VecDeque::new(),
            taken_len: 0,
            ending: None,
            is_closed: false,
            taken_at: platform::time::now(),
        };
        Self {
            state: Mutex::new(state),
            changed: Condvar::default(),
            limit_bytes,
            budget,
            waits_for_writer: true.into(),
            memory_bytes: 0.into(),
            spilled_bytes: 0.into(),
            is_recalling: false.into(),
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes.load(Relaxed)
    }

    pub fn spilled_bytes(&self) -> usize {
        self.spilled_bytes.load(Relaxed)
    }

    pub fn waiting_bytes(&self) -> usize {
        self.memory_bytes() + self.spilled_bytes()
    }

    pub fn waits_for_writer(&self) -> bool {
        self.waits_for_writer.load(Relaxed)
    }

    pub fn stop_waiting_for_writer(&self) {
        if self.waits_for_writer() {
            self.change(|_| self.waits_for_writer.store(false, Relaxed));
        }
    }

    /// Has another thread move what is on disk back to memory, if its room is needed. Both the
    /// encoder and the writer may be waiting for something else.
    pub fn leave_a_short_disk(self: &Arc<Self>) {
        let is_due = self.spilled_bytes() > 0 && self.budget.is_short();
        if !is_due || self.is_recalling.swap(true, Relaxed) {
            return;
        }
        let spool = self.clone();
        let work = move || match spool.recall() {
            Ok(()) => {
                info!("The disk is short, so what the snapshot kept there now waits in memory");
                spool.is_recalling.store(false, Relaxed);
            }
            // The writer will fail on the same piece, so there is no point in another try.
            Err(error) => warn!("Can't read back what the snapshot keeps on disk: {error}"),
        };
        if spawn_transient("recall", work).is_err() {
            self.is_recalling.store(false, Relaxed);
        }
    }

    pub fn reason_to_give_up(&self, now: Instant) -> Option<&'static str> {
        let is_overfull = self.memory_bytes() > 2 * self.limit_bytes;
        (is_overfull && now >= self.state.lock().taken_at + STALL)
            .then_some("one has stopped reading, and the disk can't hold the rest")
    }

    /// Makes both threads fail. It does not block: they free what is left.
    pub fn close(&self) {
        self.change(|state| state.is_closed = true);
    }

    pub fn discard_if_closed(&self) {
        let pieces = self.change(|state| state.is_closed.then(|| mem::take(&mut state.pieces)));
        drop(pieces);
    }

    /// For the encoder.
    pub fn push(&self, spill: &mut Spill, keys: u64, bytes: &[u8]) -> io::Result<()> {
        let is_full = self.wait_while_full(|_| self.waits_for_writer().then_some(STALL))?;
        let spilled = if is_full { spill.write(&self.budget, bytes) } else { None };
        let content = match spilled {
            Some(content) => {
                self.spilled_bytes.fetch_add(bytes.len(), Relaxed);
                content
            }
            None => {
                self.wait_while_full(|state| {
                    BRISK_INTERVAL.checked_sub(platform::time::since(state.taken_at))
                })?;
                let bytes = Parcel::make(|| bytes.to_vec());
                self.memory_bytes.fetch_add(keyspace::allocated_bytes(bytes.len()), Relaxed);
                Content::Memory(bytes)
            }
        };
        self.change(|state| state.pieces.push_back((keys, content)));
        Ok(())
    }

    /// For the encoder, after its last piece or its failure.
    pub fn finish(&self, ending: io::Result<()>) {
        self.change(|state| state.ending = Some(ending));
        self.discard_if_closed();
    }

    /// For the writer. It waits for the next piece, and returns `None` after the last.
    pub fn pop(&self) -> io::Result<Option<Piece>> {
        let mut state = self.state.lock();
        let is_idle = |state: &mut State| {
            state.pieces.is_empty() && state.ending.is_none() && !state.is_closed
        };
        self.changed.wait_while(&mut state, is_idle);
        if state.is_closed {
            return Err(cancelled());
        }
        let Some((keys, content)) = state.pieces.pop_front() else {
            return state.ending.take().expect("it waited for an ending").map(|()| None);
        };
        state.taken_len += 1;
        state.taken_at = platform::time::now();
        match &content {
            Content::Memory(bytes) => {
                self.memory_bytes.fetch_sub(keyspace::allocated_bytes(bytes.len()), Relaxed)
            }
            Content::Disk { len, .. } => self.spilled_bytes.fetch_sub(*len, Relaxed),
        };
        drop(state);
        self.changed.notify_all();
        Ok(Some(Piece { keys, bytes: content.into_bytes()? }))
    }

    /// Moves every piece that is on disk to memory, and so drops the files.
    fn recall(&self) -> io::Result<()> {
        let mut number = 0;
        loop {
            let mut state = self.state.lock();
            number = state.taken_len.max(number);
            let (file, position, len) = match state.content_mut(number) {
                None => return Ok(()),
                Some(Content::Memory(_)) => {
                    number += 1;
                    continue;
                }
                Some(Content::Disk { file, position, len }) => (file.clone(), *position, *len),
            };
            drop(state);
            let bytes = read(&file, position, len)?;
            // The writer may have taken the piece meanwhile. `file` outlives the lock, since
            // dropping it may block.
            if let Some(content) = self.state.lock().content_mut(number) {
                self.memory_bytes.fetch_add(keyspace::allocated_bytes(len), Relaxed);
                self.spilled_bytes.fetch_sub(len, Relaxed);
                *content = Content::Memory(bytes);
            }
        }
    }

    /// Waits for room in memory for as long as `patience` gives it more time. Returns whether the
    /// memory is still full.
    fn wait_while_full(&self, patience: impl Fn(&State) -> Option<Duration>) -> io::Result<bool> {
        let mut state = self.state.lock();
        while !state.is_closed {
            let is_full = self.memory_bytes() >= self.limit_bytes;
            let Some(time) = is_full.then(|| patience(&state)).flatten() else {
                return Ok(is_full);
            };
            self.changed.wait_for(&mut state, time);
        }
        Err(cancelled())
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let outcome = change(&mut self.state.lock());
        self.changed.notify_all();
        outcome
    }
}

impl State {
    /// `number` counts from the snapshot's first piece.
    fn content_mut(&mut self, number: usize) -> Option<&mut Content> {
        let index = number.checked_sub(self.taken_len)?;
        self.pieces.get_mut(index).map(|(_, content)| content)
    }
}

impl Spill {
    /// Returns `None` if the disk does not take the bytes.
    fn write(&mut self, budget: &Budget, bytes: &[u8]) -> Option<Content> {
        if self.failed_at.is_some_and(|at| platform::time::since(at) < SPILL_RETRY_DELAY) {
            return None;
        }
        let written = self.try_write(budget, bytes);
        match &written {
            Ok(_) if !mem::replace(&mut self.has_begun, true) => {
                info!("The snapshot's reader is behind, so what it has yet to read waits on disk");
            }
            Err(error) if self.failed_at.replace(platform::time::now()).is_none() => warn!(
                "The snapshot's reader is behind, and what it has yet to read must wait in memory: \
                 {error}. Make room in 'dir' to bound that memory."
            ),
            _ => {}
        }
        written.ok()
    }

    fn try_write(&mut self, budget: &Budget, bytes: &[u8]) -> io::Result<Content> {
        let file = match mem::take(&mut self.file).upgrade().filter(|_| self.len < MAX_FILE_BYTES) {
            Some(file) => file,
            None => {
                self.len = 0;
                Arc::new(Mutex::new(budget.create_scratch("spill")?))
            }
        };
        let position = self.len;
        file.lock().write_all_at(bytes, position)?;
        self.len += bytes.len() as u64;
        self.file = Arc::downgrade(&file);
        Ok(Content::Disk { file, position, len: bytes.len() })
    }
}

impl Content {
    fn into_bytes(self) -> io::Result<Parcel<Vec<u8>>> {
        match self {
            Self::Memory(bytes) => Ok(bytes),
            Self::Disk { file, position, len } => read(&file, position, len),
        }
    }
}

fn read(file: &SharedFile, position: u64, len: usize) -> io::Result<Parcel<Vec<u8>>> {
    let mut bytes = Parcel::make(|| vec![0; len]);
    file.lock().read_exact_at(&mut bytes, position)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::thread;

    use config::Config;

    use super::*;
    use crate::disk::Disk;

    const PIECE_BYTES: usize = 1024;
    const LIMIT_BYTES: usize = 4 * PIECE_BYTES;

    fn spool_in(dir: &Path) -> Spool {
        let config = Config { dir: dir.to_owned(), ..Config::default() };
        Spool::new(LIMIT_BYTES, Disk::new(&config).budget())
    }

    fn push_numbered(spool: &Spool, count: u8) -> io::Result<()> {
        let mut spill = Spill::default();
        (0..count).try_for_each(|n| spool.push(&mut spill, n.into(), &[n; PIECE_BYTES]))
    }

    fn check_numbered(spool: &Spool, count: u8) {
        for number in 0..count {
            let piece = spool.pop().unwrap().unwrap();
            assert_eq!(piece.keys, number.into());
            assert!(*piece.bytes == [number; PIECE_BYTES]);
        }
    }

    #[test]
    fn what_passes_the_limit_waits_on_disk_and_keeps_its_order() {
        let dir = tempfile::tempdir().unwrap();
        let spool = spool_in(dir.path());
        spool.stop_waiting_for_writer();
        push_numbered(&spool, 20).unwrap();
        assert_eq!(spool.memory_bytes(), LIMIT_BYTES);
        assert_eq!(spool.spilled_bytes(), 16 * PIECE_BYTES);
        assert_eq!(spool.reason_to_give_up(Instant::now() + STALL), None);
        spool.finish(Ok(()));
        check_numbered(&spool, 20);
        assert!(spool.pop().unwrap().is_none());
        assert_eq!(spool.waiting_bytes(), 0);
    }

    #[test]
    fn a_file_goes_once_it_has_been_read_or_recalled() {
        for recalls in [false, true] {
            let dir = tempfile::tempdir().unwrap();
            let spool = spool_in(dir.path());
            spool.stop_waiting_for_writer();
            let mut spill = Spill::default();
            (0..20).for_each(|n| spool.push(&mut spill, n.into(), &[n; PIECE_BYTES]).unwrap());
            check_numbered(&spool, 6);
            assert!(spill.file.upgrade().is_some());
            if recalls {
                spool.recall().unwrap();
                assert!(spill.file.upgrade().is_none());
                assert_eq!((spool.memory_bytes(), spool.spilled_bytes()), (14 * PIECE_BYTES, 0));
            }
            (6..20).for_each(|n| assert!(*spool.pop().unwrap().unwrap().bytes == [n; PIECE_BYTES]));
            assert!(spill.file.upgrade().is_none());
            assert_eq!(spool.waiting_bytes(), 0);
        }
    }

    #[test]
    fn nothing_goes_to_disk_while_the_encoder_may_wait() {
        let dir = tempfile::tempdir().unwrap();
        let spool = spool_in(dir.path());
        thread::scope(|scope| {
            let encoder = scope.spawn(|| push_numbered(&spool, 20));
            while spool.memory_bytes() < LIMIT_BYTES {
                thread::yield_now();
            }
            spool.close();
            assert!(encoder.join().unwrap().is_err());
        });
        assert_eq!(spool.waiting_bytes(), LIMIT_BYTES);
        assert!(spool.pop().is_err());
    }

    #[test]
    fn without_a_disk_nothing_is_lost_and_only_a_stalled_reader_is_given_up() {
        let dir = tempfile::tempdir().unwrap();
        let spool = spool_in(&dir.path().join("missing"));
        spool.stop_waiting_for_writer();
        push_numbered(&spool, 20).unwrap();
        assert_eq!(spool.memory_bytes(), 20 * PIECE_BYTES);
        let before_reading = Instant::now();
        assert!(spool.reason_to_give_up(before_reading + STALL).is_some());
        check_numbered(&spool, 2);
        assert_eq!(spool.reason_to_give_up(before_reading + STALL - Duration::from_nanos(1)), None);
    }

    #[test]
    fn the_writer_hears_of_the_encoder_s_failure() {
        let dir = tempfile::tempdir().unwrap();
        let spool = spool_in(dir.path());
        spool.finish(Err(io::Error::other("broken")));
        assert_eq!(spool.pop().err().unwrap().to_string(), "broken");
    }
}
