//! Cutting off the end of an AOF, without hiding the loss from a quorum.

use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::Path;

use platform::fs::File;

use super::Annotation;
use crate::file::{context, truncate};

/// The [`Annotation::Quorum`] that takes the place of writes which may have been acknowledged.
pub const REPAIRED: &str = "repaired";

/// Longer than a note with the most voters that a group can have, and their longest names.
const MAX_LINE_BYTES: u64 = 64 * 1024;

/// Keeps the first `len` bytes. Returns whether that has cost writes that a member of a quorum may
/// have acknowledged, which the file then says.
///
/// A member ends each batch with a note, and acknowledges nothing before that is whole. So an end
/// that was torn in a crash has none. `lost_note` says that one may be there, and be unreadable.
pub fn cut_back(path: &Path, len: u64, lost_note: bool) -> io::Result<bool> {
    let failure = |error| context("truncate", path, error);
    let mut file = File::options().read(true).write(true).open(path).map_err(failure)?;
    file.seek(SeekFrom::Start(len))?;
    if !lost_note && !has_whole_note(&mut file)? {
        truncate(path, len)?;
        return Ok(false);
    }
    // The note comes first, so that no crash leaves the file short without it.
    let mut note = Vec::new();
    Annotation::Quorum(REPAIRED.into()).write(&mut note);
    file.seek(SeekFrom::Start(len))?;
    file.write_all(&note).and_then(|()| file.sync_all()).map_err(failure)?;
    truncate(path, len + note.len() as u64)?;
    Ok(true)
}

fn has_whole_note(source: impl Read) -> io::Result<bool> {
    let mut source = BufReader::new(source);
    let mut line = Vec::new();
    while source.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
        if line.strip_prefix(b"#QUORUM:").is_some_and(is_whole_mark) {
            return Ok(true);
        }
        line.clear();
    }
    Ok(false)
}

/// An epoch, an offset and a voter's ID, so that a line of a torn value seldom passes for one.
fn is_whole_mark(line: &[u8]) -> bool {
    let [_, offset, voters] = line.splitn(3, |&byte| byte == b' ').collect::<Vec<_>>()[..] else {
        return false;
    };
    let has_id = voters.get(..40).is_some_and(|id| id.iter().all(u8::is_ascii_hexdigit));
    resp_codec::parse_u64(offset).is_some() && has_id && line.ends_with(b"\r\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_note_counts() {
        let check = |end: &str| {
            let text = "x".repeat(100_000) + "\r\n" + &end.replace("ID", &"a".repeat(40));
            has_whole_note(text.as_bytes()).unwrap()
        };
        assert!(check("#QUORUM:1.0 7 ID@h:1\r\n*2"));
        assert!(!check("#QUORUM:1.0 7 ID@h:1\r"));
        assert!(!check("#QUORUM:x\r\n#@7\r\n"));
    }
}
