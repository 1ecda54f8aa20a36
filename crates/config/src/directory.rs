//! The process's working directory, which `CONFIG SET dir` changes under the other threads.

use std::path::Path;
use std::sync::{PoisonError, RwLock, RwLockReadGuard};
use std::{env, io};

static CHANGE: RwLock<()> = RwLock::new(());

/// Changes the working directory, once no thread has it pinned.
pub fn enter_directory(dir: &Path) -> io::Result<()> {
    let _alone = CHANGE.write().unwrap_or_else(PoisonError::into_inner);
    env::set_current_dir(dir)
}

/// Keeps relative paths meaning the same, for a few steps that must all happen in one folder.
pub fn pin_directory() -> RwLockReadGuard<'static, ()> {
    CHANGE.read().unwrap_or_else(PoisonError::into_inner)
}
