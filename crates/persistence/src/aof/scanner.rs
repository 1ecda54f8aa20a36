//! Reading the commands of an AOF file, and finding where the sound part of it ends.

use std::io::{self, Read};

use resp_codec::{Decoded, Decoder, RequestLimits};

use super::zeros::WithoutFinalZeros;

/// Cuts a file into batches that hold only whole commands and whole transactions.
pub struct Scanner<R> {
    source: WithoutFinalZeros<R>,
    /// Read but not yet handed out. It starts at `offset`, outside any transaction.
    pending: Vec<u8>,
    offset: u64,
    /// How much of `pending` is known to be whole commands and notes.
    checked: usize,
    decoder: Decoder,
    in_transaction: bool,
    /// Notes within the checked part of `pending`.
    notes: Vec<Note>,
}

/// A stretch of a file that can be replayed as it stands.
#[derive(Debug)]
pub struct Batch {
    pub offset: u64,
    pub bytes: Vec<u8>,
    pub notes: Vec<Note>,
}

/// A line that starts with `#`.
#[derive(Debug, PartialEq, Eq)]
pub struct Note {
    /// Without the `#` and the line's end.
    pub text: Vec<u8>,
    /// The last place before the note at which the file could be cut.
    pub cut_offset: u64,
    pub end_offset: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum ScanError {
    #[error("{0}")]
    Io(#[from] io::Error),
    /// What a crash in the middle of a write leaves.
    #[error("the file ends {}", describe_end(*.in_transaction, 0))]
    Torn { in_transaction: bool },
    /// What a power cut may leave.
    #[error("the file ends {}", describe_end(*.in_transaction, *.zeros))]
    EndsInZeros { in_transaction: bool, zeros: u64 },
    #[error("at offset {offset}: {problem}")]
    Malformed { offset: u64, problem: String },
}

impl<R: Read> Scanner<R> {
    /// `offset` is where `source` stands in its file.
    pub fn new(source: R, offset: u64) -> Self {
        Self {
            source: WithoutFinalZeros::new(source, READ_LEN as usize),
            pending: Vec::new(),
            offset,
            checked: 0,
            decoder: Decoder::default(),
            in_transaction: false,
            notes: Vec::new(),
        }
    }

    /// The end of the last batch. After an error, the file is sound up to here.
    pub fn sound_len(&self) -> u64 {
        self.offset
    }

    /// The next batch, or `None` at a clean end. All that precedes a fault comes before its error.
    pub fn next_batch(&mut self) -> Result<Option<Batch>, ScanError> {
        loop {
            let (whole_len, outcome) = self.check_pending();
            if whole_len > 0 {
                // A fault stays in `pending`, to be met again by the next call.
                return Ok(Some(self.take_batch(whole_len)));
            }
            outcome?;
            if self.source.by_ref().take(READ_LEN).read_to_end(&mut self.pending)? > 0 {
                continue;
            }
            let zeros = self.source.zeros();
            if self.pending.is_empty() && zeros == 0 {
                return Ok(None);
            }
            let in_transaction = self.in_transaction;
            return Err(match zeros {
                0 => ScanError::Torn { in_transaction },
                _ => ScanError::EndsInZeros { in_transaction, zeros },
            });
        }
    }

    /// Checks as far as possible, and returns how much of `pending` could be handed out.
    fn check_pending(&mut self) -> (usize, Result<(), ScanError>) {
        let mut whole_len = 0;
        let mut args = Vec::new();
        loop {
            let offset = self.offset + self.checked as u64;
            let rest = &self.pending[self.checked..];
            let step = next_item(&mut self.decoder, rest, &mut args).and_then(|item| {
                self.in_transaction = transaction_after(self.in_transaction, &args)?;
                Ok(item)
            });
            let len = match step {
                Ok(None) => return (whole_len, Ok(())),
                Ok(Some(len)) => len,
                Err(problem) => {
                    self.decoder = Decoder::default();
                    return (whole_len, Err(ScanError::Malformed { offset, problem }));
                }
            };
            if args.is_empty() {
                self.notes.push(Note {
                    text: rest[1..len].trim_ascii_end().to_vec(),
                    cut_offset: self.offset + whole_len as u64,
                    end_offset: offset + len as u64,
                });
            }
            self.checked += len;
            if !self.in_transaction {
                whole_len = self.checked;
            }
        }
    }

    fn take_batch(&mut self, len: usize) -> Batch {
        let rest = self.pending.split_off(len);
        let bytes = std::mem::replace(&mut self.pending, rest);
        let offset = self.offset;
        self.offset += len as u64;
        self.checked -= len;
        let note_count = self.notes.partition_point(|note| note.end_offset <= self.offset);
        Batch { offset, bytes, notes: self.notes.drain(..note_count).collect() }
    }
}

impl Batch {
    /// Puts the first command at or after `*position` in `args`, moves `position` past it, and
    /// returns the command's offset in the file.
    pub fn next_command<'a>(
        &'a self,
        position: &mut usize,
        args: &mut Vec<&'a [u8]>,
    ) -> Option<u64> {
        loop {
            let start = *position;
            *position += next_item(&mut Decoder::default(), &self.bytes[start..], args).ok()??;
            if !args.is_empty() {
                return Some(self.offset + start as u64);
            }
        }
    }
}

/// Large enough to make system calls rare, small enough to replay without a noticeable pause.
const READ_LEN: u64 = 64 * 1024;

/// The longest that a server writes names every voter, and has a few kilobytes.
const MAX_NOTE_LEN: usize = 1 << 20;

/// A block that never reached the disk, although a later one did.
const HOLE: &str = "zeros are in the place of a line's end, and more follows them";

fn describe_end(in_transaction: bool, zeros: u64) -> String {
    match (in_transaction, zeros) {
        (false, 0) => "inside a command".to_owned(),
        (true, 0) => "inside a MULTI transaction".to_owned(),
        (false, _) => format!("in {zeros} zero bytes"),
        (true, _) => format!("in {zeros} zero bytes, inside a MULTI transaction"),
    }
}

/// The length of the command or note that starts `input`. A note leaves `args` empty.
fn next_item<'a>(
    decoder: &mut Decoder,
    input: &'a [u8],
    args: &mut Vec<&'a [u8]>,
) -> Result<Option<usize>, String> {
    args.clear();
    match input.first() {
        None => Ok(None),
        Some(b'#') => match input.iter().position(|&byte| byte == b'\n' || byte == 0) {
            Some(end) if input[end] == 0 => Err(HOLE.to_owned()),
            end if end.unwrap_or(input.len()) > MAX_NOTE_LEN => Err("a note of over 1 MB".into()),
            end => Ok(end.map(|end| end + 1)),
        },
        Some(b'*') => match decoder.decode(input, RequestLimits::TRUSTED, args) {
            Ok(Decoded::Incomplete) => Ok(None),
            Ok(Decoded::Array { len }) if input[len - 1] == 0 => Err(HOLE.to_owned()),
            Ok(Decoded::Array { len }) if !args.is_empty() => Ok(Some(len)),
            Ok(_) => Err("a command without a name".to_owned()),
            Err(error) => Err(error.to_string().escape_debug().to_string()),
        },
        Some(other) => Err(format!("expected '*', got '{}'", other.escape_ascii())),
    }
}

fn transaction_after(in_transaction: bool, args: &[&[u8]]) -> Result<bool, String> {
    let is = |name: &[u8]| args.first().is_some_and(|first| first.eq_ignore_ascii_case(name));
    match (in_transaction, is(b"multi"), is(b"exec")) {
        (true, true, _) => Err("MULTI inside a transaction".to_owned()),
        (false, _, true) => Err("EXEC without MULTI".to_owned()),
        (_, opens, closes) => Ok((in_transaction || opens) && !closes),
    }
}

#[cfg(test)]
mod tests {
    use resp_codec::encode_request;

    use super::*;

    fn file(lines: &[&str]) -> Vec<u8> {
        let mut bytes = Vec::new();
        for line in lines {
            if line.starts_with(['#', '!']) {
                bytes.extend(format!("{line}\r\n").bytes());
            } else {
                encode_request(&mut bytes, &line.split(' ').collect::<Vec<_>>());
            }
        }
        bytes
    }

    /// The names of the commands, the sound length, and how the scan ended.
    fn scan(bytes: &[u8]) -> (Vec<String>, usize, Result<(), ScanError>) {
        let mut scanner = Scanner::new(bytes, 0);
        let mut names = Vec::new();
        loop {
            let batch = match scanner.next_batch() {
                Ok(Some(batch)) => batch,
                end => return (names, scanner.sound_len() as usize, end.map(drop)),
            };
            let mut position = 0;
            let mut args = Vec::new();
            while batch.next_command(&mut position, &mut args).is_some() {
                names.push(String::from_utf8_lossy(args[0]).into_owned());
            }
        }
    }

    #[test]
    fn a_file_cut_anywhere_yields_only_whole_commands_and_transactions() {
        let lines = ["set a 1", "#TS:5", "MULTI", "incr a", "#TS:6", "EXEC", "del a"];
        let whole = file(&lines);
        let boundaries = [0, 1, 2, 6, 7].map(|count| file(&lines[..count]).len());
        for len in 0..=whole.len() {
            let (names, sound_len, end) = scan(&whole[..len]);
            let index = boundaries.iter().rposition(|&boundary| boundary <= len).unwrap();
            assert_eq!((sound_len, names.len()), (boundaries[index], [0, 1, 1, 4, 5][index]));
            assert_eq!(matches!(end, Err(ScanError::Torn { .. })), sound_len < len);
        }
    }

    #[test]
    fn zeros_at_the_end_complete_nothing_wherever_they_begin() {
        let whole =
            file(&["set a 1", "#TS:5", "MULTI", "set b 12\0\0", "EXEC", "set c 0123456789"]);
        for len in 0..=whole.len() {
            let (names, sound_len, _) = scan(&whole[..len]);
            for zeros in (1..16).chain([2 * READ_LEN as usize]) {
                let found = scan(&[&whole[..len], &vec![0; zeros]].concat());
                assert_eq!((&found.0, found.1), (&names, sound_len));
                assert!(matches!(found.2, Err(ScanError::EndsInZeros { .. })), "{len} {zeros}");
            }
        }
    }

    #[test]
    fn zeros_that_commands_follow_are_damage_wherever_they_begin() {
        let whole = file(&["set a 1", "#TS:5", "MULTI", "incr a", "EXEC", "set c 0123456789"]);
        for len in 0..=whole.len() {
            let (names, sound_len, _) = scan(&whole[..len]);
            for zeros in [512, 2 * READ_LEN as usize] {
                let found = scan(&[&whole[..len], &vec![0; zeros], &file(&["set d 4"])].concat());
                assert_eq!((&found.0, found.1), (&names, sound_len));
                assert!(matches!(found.2, Err(ScanError::Malformed { .. })), "{len} {zeros}");
            }
        }
    }

    #[test]
    fn a_value_of_zeros_is_read_whole() {
        let bytes = file(&[&format!("set a {}", "\0".repeat(3 * READ_LEN as usize + 1))]);
        let batch = Scanner::new(&bytes[..], 0).next_batch().unwrap().unwrap();
        assert!(batch.bytes == bytes);
    }

    #[test]
    fn a_transaction_may_span_many_reads() {
        let large = format!("set a {}", "x".repeat(3 * READ_LEN as usize));
        let (names, _, end) = scan(&file(&["ping", "multi", &large, &large, "exec", "ping"]));
        assert_eq!(names, ["ping", "multi", "set", "set", "exec", "ping"]);
        assert!(end.is_ok());
    }

    #[test]
    fn damage_is_reported_at_its_offset_after_the_sound_part() {
        for damage in [&["!!!"][..], &["exec"], &["multi", "multi"]] {
            let lines = [&["set a 1"], damage, &["set b 2"]].concat();
            let (names, sound_len, end) = scan(&file(&lines));
            assert_eq!((names.len(), sound_len), (1, file(&lines[..1]).len()));
            let expected = file(&lines[..damage.len()]).len() as u64;
            assert!(matches!(end, Err(ScanError::Malformed { offset, .. }) if offset == expected));
        }
    }

    #[test]
    fn a_note_inside_a_transaction_is_cut_at_its_start() {
        let bytes = file(&["ping", "multi", "#TS:6", "exec"]);
        let batch = Scanner::new(&bytes[..], 100).next_batch().unwrap().unwrap();
        assert_eq!(
            batch.notes,
            [Note { text: b"TS:6".to_vec(), cut_offset: 114, end_offset: 136 }]
        );
    }
}
