//! Freeing a large file that has been replaced, a little at a time.
//!
//! Where the file system discards what is freed, letting a gigabyte go at once can hold up the disk,
//! or a whole virtual machine, for tens of milliseconds. Cutting the file short would ruin a backup
//! that is reading it, so that is done only once the kernel confirms that nobody else can reach it.
//! In any doubt the file is simply closed.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;
use std::{io, thread};

use log::debug;
use nix::libc;
use rustix::fs::{Mode, OFlags, fstatfs};

/// Smaller files go without a trace.
const MIN_BYTES: u64 = 64 << 20;
/// Lets any `open` that had found the file by its name finish, so that it is counted.
const GRACE: Duration = Duration::from_secs(1);
const MIN_STEP_BYTES: u64 = 8 << 20;
/// With the pause, this bounds the time for which the space stays in use.
const MAX_STEPS: u64 = 500;
const PAUSE: Duration = Duration::from_millis(20);

/// Runs `unlink`, which replaces or removes the file at `path`.
pub(super) fn retire(path: &Path, unlink: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let held = hold(path).filter(|file| is_worthwhile(file).unwrap_or(false));
    unlink()?;
    if let Some(held) = held {
        let work = move || {
            thread::sleep(GRACE);
            empty(&held).unwrap_or_else(|error| debug!("Freeing an old file at once: {error}"));
        };
        let _closed_if_it_fails = thread::Builder::new().name("retire".into()).spawn(work);
    }
    Ok(())
}

/// Keeps the file's blocks, without counting as one who has it open.
fn hold(path: &Path) -> Option<File> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    rustix::fs::open(path, flags, Mode::empty()).ok().map(File::from)
}

/// Only on a local file system does the kernel know every reader. And the next save must have room.
fn is_worthwhile(file: &File) -> io::Result<bool> {
    let (len, system) = (file.metadata()?.len(), fstatfs(file)?);
    let is_local = matches!(system.f_type, libc::EXT4_SUPER_MAGIC | libc::XFS_SUPER_MAGIC);
    let free_bytes = system.f_bavail.saturating_mul(system.f_bsize.unsigned_abs());
    Ok(len >= MIN_BYTES && is_local && free_bytes / 2 > len)
}

fn empty(held: &File) -> io::Result<()> {
    if held.metadata()?.nlink() != 0 {
        return Err(io::Error::other("it has another name"));
    }
    let file = File::options().write(true).open(format!("/proc/self/fd/{}", held.as_raw_fd()))?;
    lease(&file)?;
    let mut len = file.metadata()?.len();
    let step = MIN_STEP_BYTES.max(len / MAX_STEPS);
    while len > 0 {
        len = len.saturating_sub(step);
        file.set_len(len)?;
        thread::sleep(PAUSE);
    }
    Ok(())
}

/// A write lease is granted only to the sole holder of a file, mappings included: see fcntl(2).
#[allow(unsafe_code)]
fn lease(file: &File) -> io::Result<()> {
    const F_SETSIG: libc::c_int = 10;
    // A broken lease sends a signal. The usual one would end the process, and this one is ignored.
    for (command, value) in [(F_SETSIG, libc::SIGURG), (libc::F_SETLEASE, libc::F_WRLCK)] {
        // SAFETY: the descriptor is open, and both commands take an integer.
        if unsafe { libc::fcntl(file.as_raw_fd(), command, value) } == -1 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// How much is left of a removed file, which `share` was given while it had its name.
    fn len_left<T>(share: impl FnOnce(&Path) -> T) -> u64 {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("dump.rdb");
        fs::write(&path, "data").unwrap();
        let (_shared, held) = (share(&path), hold(&path).unwrap());
        fs::remove_file(&path).unwrap();
        let outcome = empty(&held);
        let len = held.metadata().unwrap().len();
        assert_eq!(outcome.is_ok(), len == 0, "{outcome:?}");
        len
    }

    #[test]
    fn only_a_file_that_nobody_else_can_reach_is_emptied() {
        assert_eq!(len_left(|_| ()), 0);
        assert_eq!(len_left(|path| File::open(path).unwrap()), 4);
        assert_eq!(len_left(|path| fs::hard_link(path, path.with_extension("bak")).unwrap()), 4);
    }
}
