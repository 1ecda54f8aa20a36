//! Telling whether another running server uses a file.

use std::fs::File;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc::{F_WRLCK, SEEK_SET, c_short, flock, off_t};

/// Locks a file that is open for writing, until it is closed. Returns false only if someone else
/// has, so a file system without locks stops nobody.
///
/// The lock covers one byte, far past any data. Over SMB a lock also bars reads, so one on the whole
/// file would keep out a backup, and this server's own loader.
pub fn try_claim(file: &File) -> bool {
    let last_byte = flock {
        l_type: F_WRLCK as c_short,
        l_whence: SEEK_SET as c_short,
        l_start: off_t::MAX - 1,
        l_len: 1,
        l_pid: 0,
    };
    fcntl(file, FcntlArg::F_OFD_SETLK(&last_byte)) != Err(Errno::EAGAIN)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_lasts_until_its_file_is_closed_and_a_backups_flock_is_none() {
        let named = tempfile::NamedTempFile::new().unwrap();
        named.as_file().lock().unwrap();
        let [first, second] = [(); 2].map(|()| named.reopen().unwrap());
        assert!(try_claim(&first) && try_claim(&first));
        assert!(!try_claim(&second));
        drop(first);
        assert!(try_claim(&second));
    }
}
