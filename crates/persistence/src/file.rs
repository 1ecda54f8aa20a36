//! Replacing a file so that a crash leaves either the old one or the whole new one.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, AtFlags, Mode, OFlags, fadvise, renameat, unlinkat};

/// A file under a temporary name. It is deleted when dropped, unless it was installed.
#[derive(Debug)]
pub struct TempFile {
    file: File,
    /// Its path may be relative, and the process may change its directory.
    folder: OwnedFd,
    /// Absent once installed.
    path: Option<PathBuf>,
    sync_as_written: bool,
    drops_cache: bool,
    unsynced_len: usize,
}

impl TempFile {
    pub fn create(path: PathBuf) -> io::Result<Self> {
        // A crash may have left this name behind, and it may be a link to something else.
        remove_if_present(&path)?;
        let refusal = |error: rustix::io::Errno| context("create", &path, error.into());
        let only_named = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder =
            rustix::fs::open(folder_of(&path), only_named, Mode::empty()).map_err(refusal)?;
        let new = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = rustix::fs::openat(&folder, name_of(&path), new, Mode::from(0o666));
        Ok(Self {
            file: file.map_err(refusal)?.into(),
            folder,
            path: Some(path),
            sync_as_written: false,
            drops_cache: false,
            unsynced_len: 0,
        })
    }

    /// Syncs every few megabytes, so that other writers never wait behind one huge flush.
    pub fn sync_as_written(mut self, enabled: bool) -> Self {
        self.sync_as_written = enabled;
        self
    }

    /// For a file that will not be read soon. Each sync then frees the kernel's copy of it, which
    /// would otherwise take memory until it is all freed at once, when the file is replaced.
    pub fn dropping_cache(mut self, enabled: bool) -> Self {
        self.drops_cache = enabled;
        self
    }

    /// The open file, which stays valid once installed.
    pub fn handle(&self) -> io::Result<File> {
        self.file.try_clone()
    }

    pub fn sync(&mut self) -> io::Result<()> {
        self.unsynced_len = 0;
        self.file.sync_data().map_err(|error| self.describe("sync", error))?;
        if self.drops_cache {
            let _only_advice = fadvise(&self.file, 0, None, Advice::DontNeed);
        }
        Ok(())
    }

    /// Syncs the content, renames the file, and syncs the new name.
    pub fn install(mut self, target: &Path) -> io::Result<()> {
        self.sync()?;
        if let Some(path) = &self.path {
            fs::rename(path, target).map_err(|error| context("replace", target, error))?;
        }
        self.path = None;
        sync_folder_of(target)
    }

    /// Like [`Self::install`], in the folder where it was made, even after `CONFIG SET dir`.
    pub fn install_in_place(mut self, target: &Path) -> io::Result<()> {
        self.sync()?;
        if let Some(path) = &self.path {
            renameat(&self.folder, name_of(path), &self.folder, name_of(target))
                .map_err(|error| context("replace", target, error.into()))?;
        }
        self.path = None;
        let readable = OFlags::RDONLY | OFlags::CLOEXEC;
        let folder = rustix::fs::openat(&self.folder, ".", readable, Mode::empty());
        sync_folder(folder.map(File::from).map_err(Into::into), folder_of(target))
    }

    fn describe(&self, action: &str, error: io::Error) -> io::Error {
        match &self.path {
            Some(path) => context(action, path, error),
            None => error,
        }
    }
}

impl Write for TempFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.sync_as_written && self.unsynced_len >= SYNC_INTERVAL_BYTES {
            self.sync()?;
        }
        let len = self.file.write(bytes).map_err(|error| self.describe("write", error))?;
        self.unsynced_len += len;
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            // Nothing refers to the file, so failing to remove it costs only space.
            let _ = unlinkat(&self.folder, name_of(path), AtFlags::empty());
        }
    }
}

/// Makes the creation, renaming or removal of `path` durable.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    sync_folder(File::open(folder_of(path)), folder_of(path))
}

/// Cuts a file back to `len` bytes, durably.
pub fn truncate(path: &Path, len: u64) -> io::Result<()> {
    let file = File::options().write(true).open(path);
    let cut = file.and_then(|file| file.set_len(len).and_then(|()| file.sync_all()));
    cut.map_err(|error| context("truncate", path, error))
}

pub fn remove_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result.map_err(|error| context("remove", path, error)),
    }
}

/// Says which file an error is about, and what was being done to it.
pub fn context(action: &str, path: &Path, error: io::Error) -> io::Error {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    io::Error::new(error.kind(), format!("cannot {action} {path:?}: {error}"))
}

fn sync_folder(opened: io::Result<File>, path: &Path) -> io::Result<()> {
    match opened.and_then(|folder| folder.sync_all()) {
        // Some file systems cannot sync a folder, and say so this way.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
        result => result.map_err(|error| context("sync", path, error)),
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| parent != &Path::new("")).unwrap_or(Path::new("."))
}

fn name_of(path: &Path) -> &OsStr {
    path.file_name().unwrap_or_default()
}

/// A few tens of milliseconds of a slow disk's time.
const SYNC_INTERVAL_BYTES: usize = 8 << 20;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_target_changes_only_on_install_and_no_temporary_file_stays() {
        let folder = tempfile::tempdir().unwrap();
        let (temp, target) = (folder.path().join("temp"), folder.path().join("target"));
        fs::write(&target, "old").unwrap();

        TempFile::create(temp.clone()).unwrap().write_all(b"abandoned").unwrap();
        assert_eq!(fs::read(&target).unwrap(), b"old");
        assert!(!temp.exists());

        let mut file = TempFile::create(temp.clone()).unwrap();
        file.write_all(b"new").unwrap();
        file.install(&target).unwrap();
        assert_eq!(fs::read(&target).unwrap(), b"new");
        assert!(!temp.exists());
    }
}
