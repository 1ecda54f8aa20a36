//! Files that get a name only once they are whole, so that no signal leaves a part of one behind.

use std::fs::{File, Permissions};
use std::io::{self, Seek};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, linkat};
use tempfile::TempPath;

/// Only its owner will be able to read it.
pub fn create_in(folder: &Path) -> io::Result<File> {
    let file = tempfile::tempfile_in(folder)?;
    let _unless_the_file_system_has_no_modes = file.set_permissions(Permissions::from_mode(0o600));
    Ok(file)
}

/// Puts the file on disk, under a name that the caller must change at once.
pub fn name_in(folder: &Path, prefix: &str, mut file: &File) -> io::Result<TempPath> {
    let mut names = tempfile::Builder::new();
    names.prefix(prefix);
    file.sync_all()?;
    let handle = format!("/proc/self/fd/{}", file.as_raw_fd());
    let link = |path: &Path| Ok(linkat(CWD, &handle, CWD, path, AtFlags::SYMLINK_FOLLOW)?);
    if let Ok(linked) = names.make_in(folder, link) {
        return Ok(linked.into_temp_path());
    }
    // Some file systems, such as NFS, cannot link a file that has no name.
    let mut copy = names.tempfile_in(folder)?;
    file.rewind()?;
    io::copy(&mut file, copy.as_file_mut())?;
    copy.as_file().sync_all()?;
    Ok(copy.into_temp_path())
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| *folder != "").unwrap_or(".".as_ref())
}
