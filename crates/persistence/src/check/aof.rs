//! Checking an AOF, and cutting it back to its sound part or to a point in time.

use std::io::{self, BufRead, Read, Seek, Write};
use std::path::Path;

use platform::fs::{self, File};

use crate::aof::{Annotation, Manifest, Note, ScanError, Scanner, cut_back};
use crate::file::context;
use crate::rdb;

/// What to do besides checking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repair {
    Nothing,
    /// Cut off everything from the first fault on, after asking.
    Fix,
    /// Cut off the commands that came after this Unix time, in seconds.
    TruncateTo(u64),
}

/// Checks a manifest with its files, or one file, and reports on `out`. `answers` is where the
/// operator confirms a fix. Returns whether the AOF is valid in the end.
pub fn check_aof(
    path: &Path,
    repair: Repair,
    answers: &mut dyn BufRead,
    out: &mut dyn Write,
) -> io::Result<bool> {
    let mut checker = Checker { repair, answers, out };
    if is_manifest(path)? {
        return checker.check_manifest(path);
    }
    writeln!(checker.out, "Start checking Old-Style AOF")?;
    checker.check_file(path, "AOF", true)
}

struct Checker<'a> {
    repair: Repair,
    answers: &'a mut dyn BufRead,
    out: &'a mut dyn Write,
}

/// How far a file should be kept.
enum Finding {
    Sound,
    /// With `lost_note`, the damage may have hit a quorum's last note.
    Damaged {
        sound_len: u64,
        lost_note: bool,
    },
    Later {
        cut_offset: u64,
        timestamp: u64,
    },
}

impl Checker<'_> {
    fn check_manifest(&mut self, path: &Path) -> io::Result<bool> {
        writeln!(self.out, "Start checking Multi Part AOF")?;
        let manifest = Manifest::parse(&fs::read(path)?);
        let manifest = manifest.map_err(|error| context("read", path, io::Error::other(error)))?;
        if let Some(base) = &manifest.base {
            let path = path.with_file_name(&base.name);
            let format = if rdb::has_signature(&mut open(&path)?)? { "RDB" } else { "RESP" };
            writeln!(self.out, "Start to check BASE AOF ({format} format).")?;
            if !self.check_file(&path, "BASE AOF", manifest.increments.is_empty())? {
                return Ok(false);
            }
        }
        if !manifest.increments.is_empty() {
            writeln!(self.out, "Start to check INCR files.")?;
        }
        for part in &manifest.increments {
            let is_last = Some(part) == manifest.increments.last();
            if !self.check_file(&path.with_file_name(&part.name), "INCR AOF", is_last)? {
                return Ok(false);
            }
        }
        writeln!(self.out, "All AOF files and manifest are valid")?;
        Ok(true)
    }

    fn check_file(&mut self, path: &Path, role: &str, is_last: bool) -> io::Result<bool> {
        let name = path.file_name().unwrap_or_default().display().to_string();
        let mut file = open(path)?;
        if rdb::has_signature(&mut file)? {
            let Some(rdb_len) = super::rdb::check_stream(path, &file, self.out)? else {
                writeln!(
                    self.out,
                    "The RDB preamble of AOF {name} is not valid and cannot be fixed."
                )?;
                return Ok(false);
            };
            writeln!(self.out, "RDB preamble is OK, proceeding with AOF tail...")?;
            file.seek(io::SeekFrom::Start(rdb_len))?;
        }
        let len = file.metadata()?.len;
        let refusal = match self.scan(file, &name, len)? {
            Finding::Sound => {
                writeln!(self.out, "{role} {name} is valid")?;
                return Ok(true);
            }
            Finding::Damaged { .. } if self.repair != Repair::Fix => {
                format!("AOF {name} is not valid. Use the --fix option to try fixing it.")
            }
            Finding::Damaged { .. } if !is_last => {
                format!("Failed to truncate AOF {name} because it is not the last file")
            }
            Finding::Damaged { sound_len, lost_note } if self.confirm(&name, len, sound_len)? => {
                return self.truncate(path, &name, sound_len, lost_note);
            }
            Finding::Damaged { .. } => "Nothing was changed.".to_owned(),
            Finding::Later { timestamp, .. } if !is_last => format!(
                "Failed to truncate AOF {name} to timestamp {timestamp} because it is not the last \
                 file. Remove the later files from the manifest first."
            ),
            Finding::Later { cut_offset: 0, timestamp } => {
                format!("AOF {name} has nothing up to timestamp {timestamp}, aborting.")
            }
            Finding::Later { cut_offset, .. } => {
                return self.truncate(path, &name, cut_offset, false);
            }
        };
        writeln!(self.out, "{refusal}")?;
        Ok(false)
    }

    fn scan(&mut self, mut file: File, name: &str, len: u64) -> io::Result<Finding> {
        let start = file.stream_position()?;
        let mut scanner = Scanner::new(file, start);
        let mut line = 1;
        let mut has_quorum = false;
        let mut is_malformed = false;
        loop {
            let batch = match scanner.next_batch() {
                Ok(Some(batch)) => batch,
                Ok(None) => break,
                Err(ScanError::Io(error)) => return Err(error),
                Err(fault) => {
                    writeln!(self.out, "AOF {name}: {fault}")?;
                    is_malformed = matches!(fault, ScanError::Malformed { .. });
                    break;
                }
            };
            line += batch.bytes.iter().filter(|&&byte| byte == b'\n').count();
            has_quorum = has_quorum || batch.notes.iter().any(is_quorum_note);
            let Repair::TruncateTo(timestamp) = self.repair else { continue };
            if let Some(note) = batch.notes.iter().find(|note| is_later_than(note, timestamp)) {
                return Ok(Finding::Later { cut_offset: note.cut_offset, timestamp });
            }
        }
        let sound_len = scanner.sound_len();
        let excess = len.saturating_sub(sound_len);
        writeln!(
            self.out,
            "AOF analyzed: filename={name}, size={len}, ok_up_to={sound_len}, \
             ok_up_to_line={line}, diff={excess}"
        )?;
        let lost_note = has_quorum && is_malformed;
        Ok(if excess == 0 { Finding::Sound } else { Finding::Damaged { sound_len, lost_note } })
    }

    fn confirm(&mut self, name: &str, len: u64, sound_len: u64) -> io::Result<bool> {
        write!(self.out, "Cut {name} from {len} bytes to {sound_len}? [y/N]: ")?;
        self.out.flush()?;
        let mut answer = String::new();
        self.answers.read_line(&mut answer)?;
        Ok(answer.starts_with(['y', 'Y']))
    }

    fn truncate(&mut self, path: &Path, name: &str, len: u64, lost_note: bool) -> io::Result<bool> {
        if cut_back(path, len, lost_note)? {
            writeln!(
                self.out,
                "With durability quorum, this server now has no vote until it catches up with a primary"
            )?;
        }
        writeln!(self.out, "Successfully truncated AOF {name}")?;
        Ok(true)
    }
}

fn is_quorum_note(note: &Note) -> bool {
    matches!(Annotation::parse(&note.text), Some(Annotation::Quorum(_)))
}

fn is_later_than(note: &Note, timestamp: u64) -> bool {
    matches!(Annotation::parse(&note.text), Some(Annotation::Timestamp(at)) if at > timestamp)
}

fn open(path: &Path) -> io::Result<File> {
    File::open(path).map_err(|error| context("open", path, error))
}

fn is_manifest(path: &Path) -> io::Result<bool> {
    let mut start = Vec::new();
    open(path)?.take(5).read_to_end(&mut start)?;
    Ok(start == b"file " || path.extension().is_some_and(|extension| extension == "manifest"))
}
