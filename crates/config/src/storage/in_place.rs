//! Writing over a file, in steps from which a later start can recover.
//!
//! Each step is on disk before the next begins:
//!
//! 1. A copy of the new contents goes into the data folder, if that can be written.
//! 2. The file grows by blank lines until either contents fit, and then by a [`Note`]. A full disk
//!    shows here, while the old contents are whole.
//! 3. The new contents overwrite the old.
//! 4. The file is cut to their length, which removes the note. The copy is deleted.
//!
//! So a file without a note is whole. With one, its digests tell whether step 3 had not begun, had
//! ended or was torn, and only then is the copy needed. The note is a comment, so a peer starts on
//! the file too.

use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use platform::fs::{self, File};
use resp_codec::{parse_u64, quote, split_words};
use sha2::{Digest, Sha256};

use super::sync_directory;

/// What a file holds, once any write that was cut short is accounted for.
#[derive(Debug, Default)]
pub struct Contents {
    pub bytes: Vec<u8>,
    /// What was odd about the file, for the operator.
    pub warning: Option<String>,
    /// Whether `bytes` differ from what is on disk.
    pub(super) is_recovered: bool,
}

/// The last line of a file that is being written.
struct Note {
    old: Fingerprint,
    new: Fingerprint,
    copy: Option<PathBuf>,
}

#[derive(PartialEq)]
struct Fingerprint {
    len: usize,
    digest: String,
}

const NOTE_PREFIX: &str = "\n# Regent was writing this file in place: ";

pub(super) fn write_if(
    path: &Path,
    contents: &[u8],
    dir: &Path,
    is_wanted: impl FnOnce() -> bool,
) -> io::Result<bool> {
    let mut file = File::options().read(true).write(true).open(path)?;
    let copy = write_copy(path, contents, dir).ok();
    if !is_wanted() {
        return Ok(false);
    }
    let mut old = Vec::new();
    file.read_to_end(&mut old)?;
    let note = Note {
        old: Fingerprint::of(&old),
        new: Fingerprint::of(contents),
        copy: copy.as_deref().map(Path::to_owned),
    };
    if let Err(error) = file.write_all(&note.trailer()).and_then(|()| file.sync_all()) {
        let _harmless_if_it_stays = file.set_len(old.len() as u64);
        return Err(error);
    }
    // From here on the copy must outlive a failure.
    copy.into_iter().for_each(fs::TempPath::keep);
    file.write_all_at(contents, 0)?;
    file.sync_all()?;
    file.set_len(contents.len() as u64)?;
    file.sync_all()?;
    note.remove_copy();
    if let Some((earlier, ..)) = Note::find(&old) {
        earlier.remove_copy();
    }
    Ok(true)
}

pub(super) fn recover(bytes: Vec<u8>) -> io::Result<Contents> {
    let Some((note, offset, after_note)) = Note::find(&bytes) else {
        return Ok(Contents { bytes, ..Contents::default() });
    };
    let advice = "Check every line, then delete the comment that starts '# Regent was writing'";
    if offset != note.offset() {
        let warning = format!("a write was cut short, and the file was edited since. {advice}");
        return Ok(Contents { bytes, warning: Some(warning), is_recovered: false });
    }
    let (mut whole, outcome) = if let Some(new) = note.new.start_of(&bytes) {
        (new.to_vec(), "the new contents are whole")
    } else if let Some(old) = note.old.start_of(&bytes) {
        (recover(old.to_vec())?.bytes, "the old contents are whole")
    } else if let Some(copy) = note.read_copy() {
        (copy, "its contents are recovered from the copy that was made first")
    } else {
        return Err(io::Error::other(format!(
            "a write was cut short and left old and new text mixed, and there is no copy. {advice}"
        )));
    };
    // A start script may have added lines since.
    if !after_note.is_empty() && !whole.ends_with(b"\n") {
        whole.push(b'\n');
    }
    whole.extend(after_note);
    let warning = format!("a write was cut short, but {outcome}");
    Ok(Contents { bytes: whole, warning: Some(warning), is_recovered: true })
}

/// It may hold passwords, so it is private, and its name cannot be foreseen in a shared folder.
fn write_copy(path: &Path, contents: &[u8], dir: &Path) -> io::Result<fs::TempPath> {
    let prefix = format!(".regent-{}-", path.file_name().unwrap_or_default().display());
    let (mut file, copy) = fs::create_private(dir, &prefix)?;
    file.write_all(contents)?;
    file.sync_all()?;
    sync_directory(dir)?;
    Ok(copy)
}

impl Note {
    /// The last whole note, with its offset and whatever follows it.
    fn find(bytes: &[u8]) -> Option<(Self, usize, &[u8])> {
        let starts = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(NOTE_PREFIX.as_bytes()));
        starts.rev().find_map(|offset| {
            let rest = &bytes[offset + NOTE_PREFIX.len()..];
            let end = rest.iter().position(|&byte| byte == b'\n')?;
            Some((Self::parse(&rest[..end])?, offset, &rest[end + 1..]))
        })
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let [old_len, old_digest, new_len, new_digest, copy] = &split_words(line).ok()?[..] else {
            return None;
        };
        Some(Self {
            old: Fingerprint::parse(old_len, old_digest)?,
            new: Fingerprint::parse(new_len, new_digest)?,
            copy: (!copy.is_empty()).then(|| OsStr::from_bytes(copy).into()),
        })
    }

    fn offset(&self) -> usize {
        self.old.len.max(self.new.len)
    }

    /// What follows the old contents.
    fn trailer(&self) -> Vec<u8> {
        let Self { old, new, copy } = self;
        let padding = "\n".repeat(self.offset() - old.len);
        let copy = quote(copy.as_ref().map_or(b"", |copy| copy.as_os_str().as_bytes()));
        let fingerprints = format!("{} {} {} {}", old.len, old.digest, new.len, new.digest);
        format!("{padding}{NOTE_PREFIX}{fingerprints} {copy}\n").into_bytes()
    }

    fn read_copy(&self) -> Option<Vec<u8>> {
        let copy = fs::read(self.copy.as_ref().filter(|copy| fs::is_file(copy))?).ok()?;
        (Fingerprint::of(&copy) == self.new).then_some(copy)
    }

    /// The path may come from the file, so only a true copy is deleted.
    fn remove_copy(&self) {
        if let Some(copy) = self.copy.as_ref().filter(|_| self.read_copy().is_some()) {
            let _harmless_if_it_stays = fs::remove_file(copy);
        }
    }
}

impl Fingerprint {
    fn of(bytes: &[u8]) -> Self {
        Self { len: bytes.len(), digest: format!("{:x}", Sha256::digest(bytes)) }
    }

    fn parse(len: &[u8], digest: &[u8]) -> Option<Self> {
        let digest = str::from_utf8(digest).ok()?.to_owned();
        Some(Self { len: parse_u64(len)?.try_into().ok()?, digest })
    }

    /// The start of a file, if it has this fingerprint.
    fn start_of<'a>(&self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        bytes.get(..self.len).filter(|start| Self::of(start) == *self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::TextFile;

    const SHORT: &[u8] = b"port 1\nsentinel current-epoch 9";
    const LONG: &[u8] = b"dir /x\nport 1\nsentinel current-epoch 10\n";

    /// The file after step 2, with so many bytes of step 3.
    fn torn(old: &[u8], new: &[u8], copy: Option<&Path>, written_len: usize) -> Vec<u8> {
        let copy = copy.map(Path::to_owned);
        let note = Note { old: Fingerprint::of(old), new: Fingerprint::of(new), copy };
        let mut bytes = [old, &note.trailer()].concat();
        bytes[..written_len].copy_from_slice(&new[..written_len]);
        bytes
    }

    fn statements(bytes: &[u8]) -> Vec<Vec<u8>> {
        TextFile::decode(bytes).unwrap().statements().map(|(_, line)| line.to_vec()).collect()
    }

    #[test]
    fn a_write_that_is_torn_anywhere_is_recovered_from_the_copy_or_else_refused() {
        let dir = tempfile::tempdir().unwrap();
        for (old, new) in [(SHORT, LONG), (LONG, SHORT)] {
            let copy = write_copy("file".as_ref(), new, dir.path()).unwrap();
            for written_len in 0..=new.len() {
                let recovered = recover(torn(old, new, Some(&copy), written_len)).unwrap();
                assert_eq!(recovered.bytes, if written_len == 0 { old } else { new });
                assert!(recovered.warning.is_some());
                match recover(torn(old, new, None, written_len)) {
                    Ok(recovered) => assert!([old, new].contains(&&recovered.bytes[..])),
                    Err(error) => assert!(error.to_string().contains("there is no copy")),
                }
            }
            fs::write(&*copy, "something else").unwrap();
            assert!(recover(torn(old, new, Some(&copy), 9)).is_err());
        }
    }

    #[test]
    fn a_note_that_is_cut_short_or_left_as_zeros_changes_nothing() {
        let noted = torn(SHORT, LONG, None, 0);
        for len in SHORT.len()..noted.len() {
            let mut bytes = noted[..len].to_vec();
            assert_eq!(statements(&recover(bytes.clone()).unwrap().bytes), statements(SHORT));
            bytes.resize(noted.len(), 0);
            assert_eq!(statements(&recover(bytes).unwrap().bytes), statements(SHORT));
        }
    }

    #[test]
    fn later_additions_and_edits_are_kept() {
        let noted = torn(LONG, SHORT, None, SHORT.len());
        let added = recover([&noted[..], b"hz 5\n"].concat()).unwrap();
        assert_eq!(added.bytes, [SHORT, b"\nhz 5\n"].concat());

        let edited = [b"hz 5\n", &noted[..]].concat();
        let found = recover(edited.clone()).unwrap();
        assert_eq!(found.bytes, edited);
        assert!(found.warning.unwrap().contains("was edited since"));
    }

    #[test]
    fn a_finished_write_leaves_no_note_and_no_copy_of_its_own_or_of_a_torn_one() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("file");
        let copy = write_copy(&path, LONG, dir.path()).unwrap();
        let before = torn(SHORT, LONG, Some(&copy), 9);
        fs::write(&path, &before).unwrap();
        assert!(!write_if(&path, SHORT, dir.path(), || false).unwrap());
        assert_eq!(fs::read(&path).unwrap(), before);
        for contents in [SHORT, LONG] {
            assert!(write_if(&path, contents, dir.path(), || true).unwrap());
            assert_eq!(fs::read(&path).unwrap(), contents);
            assert_eq!(fs::read_dir(&dir).unwrap().len(), 1);
        }
        assert!(write_if(&path, SHORT, "/no/such/folder".as_ref(), || true).unwrap());
        assert_eq!(fs::read(&path).unwrap(), SHORT);
    }
}
