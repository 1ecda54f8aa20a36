//! Files and folders. A relative path starts in the node's own working folder.

mod calls;
mod file;
mod temporary;

use std::ffi::{OsStr, OsString};
use std::fmt::Debug;
pub use std::fs::TryLockError;
use std::io::{self, SeekFrom};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

pub use self::calls::*;
pub use self::file::{File, OpenOptions};
pub use self::temporary::{TempPath, create_private};

/// What a platform provides. Each method is the system call of that name.
pub trait FileSystem {
    fn open(&self, path: &Path, options: OpenOptions) -> io::Result<Box<dyn OpenFile>>;
    fn open_folder(&self, path: &Path) -> io::Result<Box<dyn OpenFolder>>;
    fn metadata(&self, path: &Path) -> io::Result<Metadata>;
    fn symlink_metadata(&self, path: &Path) -> io::Result<Metadata>;
    /// The names in a folder, in no particular order.
    fn list(&self, path: &Path) -> io::Result<Vec<OsString>>;
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    fn remove_dir(&self, path: &Path) -> io::Result<()>;
    fn remove_dir_all(&self, path: &Path) -> io::Result<()>;
    fn remove_file(&self, path: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn canonicalize(&self, path: &Path) -> io::Result<PathBuf>;
    fn space(&self, path: &Path) -> io::Result<Space>;
    fn current_dir(&self) -> io::Result<PathBuf>;
    fn set_current_dir(&self, path: &Path) -> io::Result<()>;
}

/// A file, or a folder that is opened to be synced or locked. Dropping it closes it.
pub trait OpenFile: Debug + Send + Sync {
    fn read(&self, buffer: &mut [u8]) -> io::Result<usize>;
    fn write(&self, bytes: &[u8]) -> io::Result<usize>;
    fn seek(&self, position: SeekFrom) -> io::Result<u64>;
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<usize>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    fn sync_data(&self) -> io::Result<()>;
    fn sync_all(&self) -> io::Result<()>;
    fn metadata(&self) -> io::Result<Metadata>;
    /// The copy shares this one's position and lock.
    fn try_clone(&self) -> io::Result<Box<dyn OpenFile>>;
    /// Blocks.
    fn lock(&self) -> io::Result<()>;
    fn try_lock_shared(&self) -> Result<(), TryLockError>;
    fn unlock(&self) -> io::Result<()>;
    /// Tells other servers that this one uses a file that it has open for writing, until it is
    /// closed. Returns false only if another has, so a file system without locks stops nobody.
    fn try_claim(&self) -> bool;
    fn set_owner(&self, user: u32, group: u32) -> io::Result<()>;
    fn set_mode(&self, mode: u32) -> io::Result<()>;
    /// Advises that what has been synced will not be read soon.
    fn drop_cache(&self);
    /// Fails unless it is a file of the operating system's.
    fn into_std(self: Box<Self>) -> io::Result<std::fs::File>;
}

/// A folder, wherever it and the working folder go later. It needs no right to list it.
pub trait OpenFolder: Debug + Send + Sync {
    /// Opens a new file for reading and writing.
    fn create_new(&self, name: &OsStr) -> io::Result<Box<dyn OpenFile>>;
    fn rename(&self, from: &OsStr, to: &OsStr) -> io::Result<()>;
    fn remove_file(&self, name: &OsStr) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

#[derive(Debug, Clone, Copy)]
pub struct Metadata {
    pub kind: Kind,
    pub len: u64,
    pub modified: SystemTime,
    pub device: u64,
    pub inode: u64,
    pub user: u32,
    pub group: u32,
    pub mode: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    File,
    Folder,
    Symlink,
    Other,
}

/// Of a file system. Both are 0 if it does not tell.
#[derive(Debug, Clone, Copy)]
pub struct Space {
    pub size_bytes: u64,
    /// What an ordinary user may still write.
    pub free_bytes: u64,
}

impl Metadata {
    pub fn is_file(&self) -> bool {
        self.kind == Kind::File
    }

    pub fn is_dir(&self) -> bool {
        self.kind == Kind::Folder
    }
}
