//! Room for the file that a running job is writing, whatever the settings ask for.

use super::Budget;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Writing {
    Snapshot,
    AofBase,
    /// Data that is being set aside.
    Copy,
}

/// The expected sizes of the files that are being written.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Claims {
    pub snapshot_bytes: u64,
    pub aof_base_bytes: u64,
    pub copy_bytes: u64,
}

/// The room is reserved until this is dropped.
pub(crate) struct Claim {
    budget: Budget,
    writing: Writing,
    bytes: u64,
}

impl Budget {
    /// This does not block.
    pub fn claim(&self, writing: Writing, bytes: u64) -> Claim {
        *self.0.claims.lock().bytes_mut(writing) += bytes;
        Claim { budget: self.clone(), writing, bytes }
    }
}

impl Claims {
    fn bytes_mut(&mut self, writing: Writing) -> &mut u64 {
        match writing {
            Writing::Snapshot => &mut self.snapshot_bytes,
            Writing::AofBase => &mut self.aof_base_bytes,
            Writing::Copy => &mut self.copy_bytes,
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        *self.budget.0.claims.lock().bytes_mut(self.writing) -= self.bytes;
    }
}
