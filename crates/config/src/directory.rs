//! The process's working directory, which `CONFIG SET dir` changes under the other threads.

use std::io;
use std::path::Path;

use platform::fs;
use platform::sync::{Mutex, MutexGuard};

#[derive(Default)]
struct Pin(Mutex<()>);

/// Changes the working directory, once no thread has it pinned.
pub fn enter_directory(dir: &Path) -> io::Result<()> {
    let _alone = pin_directory();
    fs::set_current_dir(dir)
}

/// Keeps relative paths meaning the same, for a few steps that must all happen in one folder.
pub fn pin_directory() -> MutexGuard<'static, ()> {
    platform::local::<Pin>().0.lock()
}
