//! Files that hold, for a while, what would otherwise wait in memory.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use persistence::file::context;
use platform::fs::{self, File};

use super::Budget;
use crate::random::random_id;

/// It has no name, so its room is free again once it is dropped, or after a crash. Every method
/// blocks, and so does dropping it.
pub(crate) struct ScratchFile {
    file: File,
    budget: Budget,
    len: u64,
    /// It may grow to this before the disk is looked at again.
    granted_len: u64,
}

/// A look at the disk costs a dozen system calls, which is little beside writing this much.
const GRANT_BYTES: u64 = 1 << 20;

impl Budget {
    /// `purpose` is a word for the name that the file has for an instant.
    pub fn create_scratch(&self, purpose: &str) -> io::Result<ScratchFile> {
        let path = self.needs().dir.join(format!("temp-{purpose}-{}", random_id()));
        let file = File::options().read(true).write(true).create_new(true).open(&path);
        let file = file.map_err(|error| context("create", &path, error))?;
        fs::remove_file(&path).map_err(|error| context("remove", &path, error))?;
        Ok(ScratchFile { file, budget: self.clone(), len: 0, granted_len: 0 })
    }
}

impl ScratchFile {
    /// Fails with `StorageFull` rather than come near the room that the AOF or the snapshot needs.
    pub fn write_all_at(&mut self, bytes: &[u8], position: u64) -> io::Result<()> {
        let end = position + bytes.len() as u64;
        if end > self.granted_len {
            let granted_len = end.max(self.len + GRANT_BYTES);
            let room = self.budget.room()?;
            if !room.fits_scratch(granted_len - self.len) {
                return Err(io::Error::new(io::ErrorKind::StorageFull, room.to_string()));
            }
            self.granted_len = granted_len;
        }
        if end > self.len {
            self.budget.0.scratch_bytes.fetch_add(end - self.len, Relaxed);
            self.len = end;
        }
        self.file.write_all_at(bytes, position)
    }

    pub fn read_exact_at(&self, buffer: &mut [u8], position: u64) -> io::Result<()> {
        self.file.read_exact_at(buffer, position)
    }
}

impl Drop for ScratchFile {
    fn drop(&mut self) {
        // The room comes back before the count falls, or a survey would prune for lack of it.
        let _closing_frees_it_too = self.file.set_len(0);
        self.budget.0.scratch_bytes.fetch_sub(self.len, Relaxed);
    }
}
