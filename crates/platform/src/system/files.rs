//! Files.

use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc::{F_UNLCK, F_WRLCK, SEEK_SET, c_short, flock, off_t};
use rustix::fs::{Advice, AtFlags, Mode, OFlags, fadvise, openat, renameat, statvfs, unlinkat};

use super::System;
use crate::fs::{FileSystem, Kind, Metadata, OpenFile, OpenFolder, OpenOptions, Space};

#[derive(Debug)]
struct File(fs::File);

#[derive(Debug)]
struct Folder(OwnedFd);

impl FileSystem for System {
    fn open(&self, path: &Path, options: OpenOptions) -> io::Result<Box<dyn OpenFile>> {
        let file = fs::File::options()
            .read(options.reads)
            .write(options.writes)
            .append(options.appends)
            .truncate(options.truncates)
            .create(options.creates)
            .create_new(options.must_be_new)
            .mode(if options.is_private { 0o600 } else { 0o666 })
            .open(path)?;
        Ok(Box::new(File(file)))
    }

    fn open_folder(&self, path: &Path) -> io::Result<Box<dyn OpenFolder>> {
        let only_named = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Box::new(Folder(rustix::fs::open(path, only_named, Mode::empty())?)))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        fs::metadata(path).map(describe)
    }

    fn symlink_metadata(&self, path: &Path) -> io::Result<Metadata> {
        fs::symlink_metadata(path).map(describe)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        fs::read_dir(path)?.map(|entry| Ok(entry?.file_name())).collect()
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn remove_dir_all(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir_all(path)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn canonicalize(&self, path: &Path) -> io::Result<PathBuf> {
        fs::canonicalize(path)
    }

    fn space(&self, path: &Path) -> io::Result<Space> {
        let disk = statvfs(path)?;
        Ok(Space {
            size_bytes: disk.f_blocks.saturating_mul(disk.f_frsize),
            free_bytes: disk.f_bavail.saturating_mul(disk.f_frsize),
        })
    }

    fn current_dir(&self) -> io::Result<PathBuf> {
        std::env::current_dir()
    }

    fn set_current_dir(&self, path: &Path) -> io::Result<()> {
        std::env::set_current_dir(path)
    }
}

impl OpenFile for File {
    fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        (&self.0).read(buffer)
    }

    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        (&self.0).write(bytes)
    }

    fn seek(&self, position: SeekFrom) -> io::Result<u64> {
        (&self.0).seek(position)
    }

    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize> {
        self.0.read_at(buffer, position)
    }

    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<usize> {
        self.0.write_at(bytes, position)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len)
    }

    fn sync_data(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    fn sync_all(&self) -> io::Result<()> {
        self.0.sync_all()
    }

    fn metadata(&self) -> io::Result<Metadata> {
        self.0.metadata().map(describe)
    }

    fn try_clone(&self) -> io::Result<Box<dyn OpenFile>> {
        Ok(Box::new(Self(self.0.try_clone()?)))
    }

    fn lock(&self) -> io::Result<()> {
        self.0.lock()
    }

    fn try_lock_shared(&self) -> Result<(), TryLockError> {
        self.0.try_lock_shared()
    }

    fn unlock(&self) -> io::Result<()> {
        self.0.unlock()
    }

    /// The lock covers one byte, far past any data. Over SMB a lock also bars reads, so one on the
    /// whole file would keep out a backup, and this server's own loader.
    fn try_claim(&self) -> bool {
        let mut last_byte = flock {
            l_type: F_WRLCK as c_short,
            l_whence: SEEK_SET as c_short,
            l_start: off_t::MAX - 1,
            l_len: 1,
            l_pid: 0,
        };
        match fcntl(&self.0, FcntlArg::F_OFD_SETLK(&last_byte)) {
            Err(Errno::EAGAIN) => false,
            // SMB says this of another's lock, and a security policy says it of every lock.
            Err(Errno::EACCES) => {
                let asked = fcntl(&self.0, FcntlArg::F_OFD_GETLK(&mut last_byte));
                asked.is_err() || last_byte.l_type == F_UNLCK as c_short
            }
            _ => true,
        }
    }

    fn set_owner(&self, user: u32, group: u32) -> io::Result<()> {
        fchown(&self.0, Some(user), Some(group))
    }

    fn set_mode(&self, mode: u32) -> io::Result<()> {
        self.0.set_permissions(Permissions::from_mode(mode))
    }

    fn drop_cache(&self) {
        let _only_advice = fadvise(&self.0, 0, None, Advice::DontNeed);
    }

    fn into_std(self: Box<Self>) -> io::Result<fs::File> {
        Ok(self.0)
    }
}

impl OpenFolder for Folder {
    fn create_new(&self, name: &OsStr) -> io::Result<Box<dyn OpenFile>> {
        let new = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(Box::new(File(openat(&self.0, name, new, Mode::from(0o666))?.into())))
    }

    fn rename(&self, from: &OsStr, to: &OsStr) -> io::Result<()> {
        Ok(renameat(&self.0, from, &self.0, to)?)
    }

    fn remove_file(&self, name: &OsStr) -> io::Result<()> {
        Ok(unlinkat(&self.0, name, AtFlags::empty())?)
    }

    fn sync(&self) -> io::Result<()> {
        let readable = OFlags::RDONLY | OFlags::CLOEXEC;
        fs::File::from(openat(&self.0, ".", readable, Mode::empty())?).sync_all()
    }
}

fn describe(found: fs::Metadata) -> Metadata {
    let kind = match found.file_type() {
        kind if kind.is_file() => Kind::File,
        kind if kind.is_dir() => Kind::Folder,
        kind if kind.is_symlink() => Kind::Symlink,
        _ => Kind::Other,
    };
    Metadata {
        kind,
        len: found.len(),
        modified: found.modified().unwrap_or(SystemTime::UNIX_EPOCH),
        device: found.dev(),
        inode: found.ino(),
        user: found.uid(),
        group: found.gid(),
        mode: found.mode(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_lasts_until_its_file_is_closed_and_a_backups_flock_is_none() {
        let named = tempfile::NamedTempFile::new().unwrap();
        named.as_file().lock().unwrap();
        let [first, second] = [(); 2].map(|()| File(named.reopen().unwrap()));
        assert!(first.try_claim() && first.try_claim());
        assert!(!second.try_claim());
        drop(first);
        assert!(second.try_claim());
    }
}
