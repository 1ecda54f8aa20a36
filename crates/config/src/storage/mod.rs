//! Saving the files that an operator provides, so that a crash spoils none. Everything here
//! blocks, so a running server calls it on a worker.

mod in_place;

use std::io::{self, ErrorKind, Write};
use std::path::Path;

use platform::fs::{self, File};

pub use self::in_place::Contents;

/// Reads a file that [`write_file`] may have been writing when the process or its host stopped.
pub fn read_file(path: &Path) -> io::Result<Contents> {
    // Docker makes a folder when the file that it is told to mount is missing, and the peers start.
    if fs::is_dir(path) {
        let warning = Some("this is a folder, so it sets nothing".into());
        return Ok(Contents { warning, ..Contents::default() });
    }
    in_place::recover(fs::read(path)?)
}

/// Replaces a file, and returns once the new contents are on disk. One that cannot be renamed over
/// is written in place, after a copy in `dir`.
pub fn write_file(path: &Path, contents: &[u8], dir: &Path) -> io::Result<()> {
    write_file_if(path, contents, dir, || true).map(drop)
}

/// Makes a file say what [`read_file`] finds in it, if a write was cut short.
pub fn mend_file(path: &Path, dir: &Path) -> io::Result<()> {
    match fs::is_file(path).then(|| read_file(path)).transpose()? {
        Some(contents) if contents.is_recovered => write_file(path, &contents.bytes, dir),
        _ => Ok(()),
    }
}

/// Asks `is_wanted` at the last moment, after the slow steps, and returns its answer.
pub(crate) fn write_file_if(
    path: &Path,
    contents: &[u8],
    dir: &Path,
    is_wanted: impl Fn() -> bool,
) -> io::Result<bool> {
    check_regular(path)?;
    match write_atomically_if(path, contents, &is_wanted) {
        Err(error) if forbids_renaming(&error) && fs::exists(path) => {
            in_place::write_if(path, contents, dir, is_wanted)
        }
        outcome => outcome,
    }
}

/// A start can read from a pipe, a device or even a folder, none of which may be replaced.
pub(crate) fn check_regular(path: &Path) -> io::Result<()> {
    if fs::exists(path) && !fs::is_file(path) {
        return Err(io::Error::other("it is not a regular file"));
    }
    Ok(())
}

/// The file is mounted alone, or its folder is closed. A full or failing disk is no reason to
/// write in place.
fn forbids_renaming(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::ResourceBusy
            | ErrorKind::CrossesDevices
            | ErrorKind::PermissionDenied
            | ErrorKind::ReadOnlyFilesystem
    )
}

/// Replaces a file so that a crash leaves the old contents or the new, and returns once the new
/// are on disk. A symbolic link is followed. The file keeps its permissions, and a new one is
/// private to its owner.
pub fn write_atomically(path: &Path, contents: &[u8]) -> io::Result<()> {
    write_atomically_if(path, contents, || true).map(drop)
}

fn write_atomically_if(
    path: &Path,
    contents: &[u8],
    is_wanted: impl FnOnce() -> bool,
) -> io::Result<bool> {
    let path = fs::canonicalize(path).or_else(|_| fs::absolute(path))?;
    let directory = path.parent().ok_or(ErrorKind::IsADirectory)?;
    // The name starts with a dot, which `include` patterns do not match.
    let (mut file, temporary) = fs::create_private(directory, ".regent-")?;
    if let Ok(old) = fs::metadata(&path) {
        // Only root may give a file away. Others must not even try: Debian's units kill a process that does.
        if file.metadata()?.user == 0 && (old.user, old.group) != (0, 0) {
            let _without_the_capability = file.set_owner(old.user, old.group);
        }
        file.set_mode(old.mode)?;
    }
    file.write_all(contents)?;
    file.sync_all()?;
    if !is_wanted() {
        return Ok(false);
    }
    fs::rename(&*temporary, &path)?;
    temporary.keep();
    sync_directory(directory).map(|()| true)
}

fn sync_directory(directory: &Path) -> io::Result<()> {
    match File::open(directory)?.sync_all() {
        // This file system cannot sync a folder.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        outcome => outcome,
    }
}
