//! An open file, with the traits and helpers of `std::fs::File`.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Deref;
use std::path::Path;

use super::OpenFile;

/// It also has every method of [`OpenFile`].
#[derive(Debug)]
pub struct File(Box<dyn OpenFile>);

#[derive(Debug, Clone, Copy, Default)]
pub struct OpenOptions {
    pub reads: bool,
    pub writes: bool,
    pub appends: bool,
    pub truncates: bool,
    pub creates: bool,
    pub must_be_new: bool,
    /// A new file is for its owner alone.
    pub is_private: bool,
}

impl File {
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().read(true).open(path)
    }

    pub fn options() -> OpenOptions {
        OpenOptions::default()
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        self.0.try_clone().map(Self)
    }

    pub fn into_std(self) -> io::Result<std::fs::File> {
        self.0.into_std()
    }

    pub fn read_exact_at(&self, mut buffer: &mut [u8], mut position: u64) -> io::Result<()> {
        while !buffer.is_empty() {
            let len = progress(self.0.read_at(buffer, position), ErrorKind::UnexpectedEof)?;
            buffer = &mut buffer[len..];
            position += len as u64;
        }
        Ok(())
    }

    pub fn write_all_at(&self, mut bytes: &[u8], mut position: u64) -> io::Result<()> {
        while !bytes.is_empty() {
            let len = progress(self.0.write_at(bytes, position), ErrorKind::WriteZero)?;
            bytes = &bytes[len..];
            position += len as u64;
        }
        Ok(())
    }
}

fn progress(outcome: io::Result<usize>, if_none: ErrorKind) -> io::Result<usize> {
    match outcome {
        Ok(0) => Err(if_none.into()),
        Err(error) if error.kind() == ErrorKind::Interrupted => Ok(0),
        outcome => outcome,
    }
}

impl OpenOptions {
    pub fn read(self, reads: bool) -> Self {
        Self { reads, ..self }
    }

    pub fn write(self, writes: bool) -> Self {
        Self { writes, ..self }
    }

    pub fn append(self, appends: bool) -> Self {
        Self { appends, ..self }
    }

    pub fn truncate(self, truncates: bool) -> Self {
        Self { truncates, ..self }
    }

    pub fn create(self, creates: bool) -> Self {
        Self { creates, ..self }
    }

    pub fn create_new(self, must_be_new: bool) -> Self {
        Self { must_be_new, ..self }
    }

    pub fn open(self, path: impl AsRef<Path>) -> io::Result<File> {
        crate::current().files().open(path.as_ref(), self).map(File)
    }
}

impl From<Box<dyn OpenFile>> for File {
    fn from(file: Box<dyn OpenFile>) -> Self {
        Self(file)
    }
}

impl Deref for File {
    type Target = dyn OpenFile;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Read for &File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for File {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.0.seek(position)
    }
}
