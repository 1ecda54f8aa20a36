//! Replacing a file so that a crash leaves either the old one or the whole new one.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use platform::fs::{self, File, OpenFolder};

/// A file under a temporary name. It is deleted when dropped, unless it was installed.
#[derive(Debug)]
pub struct TempFile {
    file: File,
    /// Its path may be relative, and the process may change its directory.
    folder: Box<dyn OpenFolder>,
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
        let refusal = |error| context("create", &path, error);
        let folder = fs::open_folder(folder_of(&path)).map_err(refusal)?;
        let file = folder.create_new(name_of(&path));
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
    pub fn share(&self) -> io::Result<File> {
        self.file.try_clone()
    }

    #[deprecated = "use `share`, which works on any platform"]
    #[allow(clippy::disallowed_types)]
    pub fn handle(&self) -> io::Result<std::fs::File> {
        self.share()?.into_std()
    }

    pub fn sync(&mut self) -> io::Result<()> {
        self.unsynced_len = 0;
        self.file.sync_data().map_err(|error| self.describe("sync", error))?;
        if self.drops_cache {
            self.file.drop_cache();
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
            self.folder
                .rename(name_of(path), name_of(target))
                .map_err(|error| context("replace", target, error))?;
        }
        self.path = None;
        check_folder_sync(self.folder.sync(), folder_of(target))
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
            let _ = self.folder.remove_file(name_of(path));
        }
    }
}

/// Makes the creation, renaming or removal of `path` durable.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    let folder = folder_of(path);
    check_folder_sync(File::open(folder).and_then(|opened| opened.sync_all()), folder)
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
    let path = fs::absolute(path).unwrap_or_else(|_| path.to_owned());
    io::Error::new(error.kind(), format!("cannot {action} {path:?}: {error}"))
}

fn check_folder_sync(outcome: io::Result<()>, path: &Path) -> io::Result<()> {
    match outcome {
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
        let temp = folder.path().join("temp");
        let target = folder.path().join("target");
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
