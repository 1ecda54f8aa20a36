//! A server's data folder, on a small file system of its own.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

const BALLAST: &str = "ballast";
const SET_ASIDE: &str = "set-aside";

/// It needs a mount namespace.
pub struct Disk(TempDir);

impl Disk {
    pub fn mount() -> Disk {
        let dir = TempDir::with_prefix("regent-disk-").unwrap();
        let mut mount = Command::new("mount");
        mount.args(["-t", "tmpfs", "-o", "size=16m", "tmpfs"]).arg(dir.path());
        assert!(mount.status().unwrap().success());
        Disk(dir)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn fill(&self) {
        let path = self.path().join(BALLAST);
        let mut ballast = File::options().create(true).append(true).open(path).unwrap();
        while ballast.write_all(&[0; 1 << 16]).is_ok() {}
    }

    pub fn is_full(&self) -> bool {
        self.path().join(BALLAST).exists()
    }

    pub fn free(&self) {
        if self.is_full() {
            fs::remove_file(self.path().join(BALLAST)).unwrap();
        }
    }

    pub fn wipe(&self) {
        for path in children(self.path()) {
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }.unwrap();
        }
    }

    pub fn folders_set_aside(&self) -> Vec<PathBuf> {
        children(&self.path().join(SET_ASIDE))
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // If this fails, the mount goes with the namespace.
        let _ = Command::new("umount").arg("--lazy").arg(self.path()).status();
    }
}

/// A copy of a data folder, without what is set aside in it.
pub fn copy_of(folder: &Path) -> TempDir {
    let copy = TempDir::with_prefix("regent-copy-").unwrap();
    copy_into(folder, copy.path());
    copy
}

pub fn copy_into(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for path in children(from) {
        let name = path.file_name().unwrap();
        if name == BALLAST || name == SET_ASIDE {
            continue;
        }
        if path.is_dir() {
            copy_into(&path, &to.join(name));
        } else if let Err(error) = fs::copy(&path, to.join(name)) {
            // A running server may still be removing the files that it has replaced.
            assert!(!path.exists(), "copying {}: {error}", path.display());
        }
    }
}

pub fn children(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}
