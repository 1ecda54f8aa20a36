//! Telling whether a path still leads where it did, since `CONFIG SET dir` moves relative ones.

use std::io;
use std::path::Path;

use persistence::aof::Location;
use persistence::file::context;
use platform::fs;
use platform::fs::{File, Metadata};

/// A file or a folder, whatever it is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileId {
    device: u64,
    inode: u64,
}

impl FileId {
    /// The folder in which the AOF's files would be found now.
    pub fn of_folder(location: &Location) -> io::Result<Self> {
        Self::of_path(&location.path_of(".".as_ref()))
    }

    pub fn of_path(path: &Path) -> io::Result<Self> {
        fs::metadata(path).map(Self::new).map_err(|error| context("find", path, error))
    }

    pub fn of_file(file: &File) -> io::Result<Self> {
        file.metadata().map(Self::new)
    }

    fn new(metadata: Metadata) -> Self {
        Self { device: metadata.device, inode: metadata.inode }
    }
}
