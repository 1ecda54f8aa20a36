//! The functions of `std::fs`, and those methods of `Path` that look at the disk.

use std::ffi::OsString;
use std::io::{self, ErrorKind, Read, Write};
use std::path::{self, Path, PathBuf};

use super::{File, FileSystem, Kind, Metadata, OpenFolder, Space};

/// A name in a folder.
#[derive(Debug)]
pub struct Entry {
    pub name: OsString,
    pub path: PathBuf,
}

fn files() -> &'static dyn FileSystem {
    crate::current().files()
}

pub fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub fn read_to_string(path: impl AsRef<Path>) -> io::Result<String> {
    io::read_to_string(File::open(path)?)
}

pub fn write(path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> io::Result<()> {
    let mut file = File::options().write(true).create(true).truncate(true).open(path)?;
    file.write_all(contents.as_ref())
}

pub fn open_folder(path: impl AsRef<Path>) -> io::Result<Box<dyn OpenFolder>> {
    files().open_folder(path.as_ref())
}

pub fn metadata(path: impl AsRef<Path>) -> io::Result<Metadata> {
    files().metadata(path.as_ref())
}

pub fn symlink_metadata(path: impl AsRef<Path>) -> io::Result<Metadata> {
    files().symlink_metadata(path.as_ref())
}

pub fn exists(path: impl AsRef<Path>) -> bool {
    metadata(path).is_ok()
}

pub fn is_file(path: impl AsRef<Path>) -> bool {
    metadata(path).is_ok_and(|found| found.is_file())
}

pub fn is_dir(path: impl AsRef<Path>) -> bool {
    metadata(path).is_ok_and(|found| found.is_dir())
}

pub fn is_symlink(path: impl AsRef<Path>) -> bool {
    symlink_metadata(path).is_ok_and(|found| found.kind == Kind::Symlink)
}

pub fn read_dir(folder: impl AsRef<Path>) -> io::Result<Vec<Entry>> {
    let folder = folder.as_ref();
    let names = files().list(folder)?.into_iter();
    Ok(names.map(|name| Entry { path: folder.join(&name), name }).collect())
}

pub fn create_dir(path: impl AsRef<Path>) -> io::Result<()> {
    files().create_dir(path.as_ref())
}

pub fn create_dir_all(path: impl AsRef<Path>) -> io::Result<()> {
    let path = path.as_ref();
    if path.as_os_str().is_empty() || is_dir(path) {
        return Ok(());
    }
    path.parent().map_or(Ok(()), create_dir_all)?;
    match create_dir(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && is_dir(path) => Ok(()),
        outcome => outcome,
    }
}

pub fn remove_dir(path: impl AsRef<Path>) -> io::Result<()> {
    files().remove_dir(path.as_ref())
}

pub fn remove_dir_all(path: impl AsRef<Path>) -> io::Result<()> {
    files().remove_dir_all(path.as_ref())
}

pub fn remove_file(path: impl AsRef<Path>) -> io::Result<()> {
    files().remove_file(path.as_ref())
}

pub fn rename(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    files().rename(from.as_ref(), to.as_ref())
}

pub fn hard_link(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    files().hard_link(from.as_ref(), to.as_ref())
}

pub fn canonicalize(path: impl AsRef<Path>) -> io::Result<PathBuf> {
    files().canonicalize(path.as_ref())
}

/// Puts the working folder in front of a relative path. The file need not exist.
pub fn absolute(path: impl AsRef<Path>) -> io::Result<PathBuf> {
    let path = path.as_ref();
    if path.is_absolute() || path.as_os_str().is_empty() {
        return path::absolute(path);
    }
    path::absolute(current_dir()?.join(path))
}

pub fn space(path: impl AsRef<Path>) -> io::Result<Space> {
    files().space(path.as_ref())
}

pub fn current_dir() -> io::Result<PathBuf> {
    files().current_dir()
}

pub fn set_current_dir(path: impl AsRef<Path>) -> io::Result<()> {
    files().set_current_dir(path.as_ref())
}
