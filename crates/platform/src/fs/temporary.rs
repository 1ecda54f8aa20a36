//! Files under names that nobody can foresee.

use std::io;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use super::{File, OpenOptions, absolute, remove_file};

/// Dropping it deletes the file.
#[derive(Debug)]
pub struct TempPath {
    path: PathBuf,
    is_kept: bool,
}

/// Creates a file that only its owner can read, with a name that starts with `prefix`.
pub fn create_private(folder: &Path, prefix: &str) -> io::Result<(File, TempPath)> {
    let path = absolute(folder)?.join(format!("{prefix}{:016x}", crate::random_u64()));
    let options = OpenOptions { is_private: true, ..File::options() };
    let file = options.read(true).write(true).create_new(true).open(&path)?;
    Ok((file, TempPath { path, is_kept: false }))
}

impl TempPath {
    /// For a file that is to stay, or has been renamed.
    pub fn keep(mut self) {
        self.is_kept = true;
    }
}

impl Deref for TempPath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl Drop for TempPath {
    fn drop(&mut self) {
        if !self.is_kept {
            let _costs_only_space = remove_file(&self.path);
        }
    }
}
