//! A small file system. The test must be in a mount namespace of its own.

use std::fs;
use std::path::Path;
use std::process::Command;

use regent_tests::Launch;
use tempfile::TempDir;

pub struct Disk {
    dir: TempDir,
    megabytes: usize,
}

impl Disk {
    pub fn new(megabytes: usize) -> Disk {
        let dir = tempfile::tempdir().unwrap();
        mount(&["-t", "tmpfs", "-o", &format!("size={megabytes}m"), "tmpfs"], dir.path());
        Disk { dir, megabytes }
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    pub fn free_bytes(&self) -> i64 {
        let space = rustix::fs::statvfs(self.path()).unwrap();
        (space.f_bavail * space.f_frsize) as i64
    }

    pub fn remount(&self, options: &str) {
        mount(&["-o", &format!("remount,{options}")], self.path());
    }

    pub fn holds(&self, launch: Launch) -> Launch {
        launch.set("dir", self.path().display())
    }

    pub fn take_up(&self, megabytes: usize) {
        fs::write(self.path().join("other"), vec![1; megabytes << 20]).unwrap();
    }

    pub fn fill(&self) {
        let too_much = vec![0; (self.megabytes + 1) << 20];
        assert!(fs::write(self.path().join("ballast"), too_much).is_err());
    }

    /// Undoes [`Disk::fill`].
    pub fn free(&self) {
        fs::remove_file(self.path().join("ballast")).unwrap();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _or_with_the_namespace = Command::new("umount").arg("-l").arg(self.path()).status();
    }
}

pub fn mount(arguments: &[&str], target: &Path) {
    assert!(Command::new("mount").args(arguments).arg(target).status().unwrap().success());
}
