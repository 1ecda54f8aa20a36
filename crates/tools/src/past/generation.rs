//! Reading a base and its logs, as they were when they were opened.

use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use keyspace::{Limits, UnixMs};
use persistence::aof::{Annotation, Manifest, Note, ScanError, Scanner};
use persistence::rdb::{self, Record};
use wire::{Lineage, Provenance};

use crate::progress::Progress;
use crate::text::{self, cannot};
use crate::time;

#[derive(Clone)]
pub(super) struct Generation {
    path: PathBuf,
    /// There is at least one.
    parts: Vec<Part>,
    sequence: Option<u64>,
    /// A server may be in the middle of appending to it, or may have died there.
    is_live: bool,
}

#[derive(Clone)]
pub(super) struct Part {
    pub path: PathBuf,
    pub len: u64,
    pub is_rdb: bool,
    modified_at: UnixMs,
    /// A base has no times, even if it is made of commands.
    is_base: bool,
    file: Rc<File>,
}

pub(crate) enum Item<'a> {
    Note(Annotation),
    Command(&'a [&'a [u8]]),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub part: usize,
    pub offset: u64,
}

/// How a walk has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Whole,
    Stopped,
    /// In the middle of a command or a transaction.
    Torn,
}

pub(super) type Verdict = Result<ControlFlow<()>, String>;

/// Ten thousand files would fit. Each failed rewrite adds one.
const MAX_MANIFEST_BYTES: u64 = 1 << 20;

impl Generation {
    /// `path` is a manifest, a snapshot or an AOF in one file.
    pub fn open(path: &Path, is_live: bool) -> Result<Self, String> {
        let first = Part::open(path.into(), false)?;
        if path.extension().is_none_or(|extension| extension != "manifest") {
            return Ok(Self { path: path.into(), parts: vec![first], sequence: None, is_live });
        }
        if first.len > MAX_MANIFEST_BYTES {
            return Err(cannot("read", path, "a manifest has at most 1 MB"));
        }
        let mut bytes = Vec::new();
        first.read_from(0).read_to_end(&mut bytes).map_err(|error| cannot("read", path, error))?;
        let manifest = Manifest::parse(&bytes).map_err(|error| damaged(path, error))?;
        let Some(sequence) = manifest.live_parts().next().map(|part| part.sequence) else {
            return Err(damaged(path, "it names no file"));
        };
        let open = |part: &persistence::aof::Part| {
            Part::open(path.with_file_name(&part.name), manifest.base.as_ref() == Some(part))
        };
        let parts = manifest.live_parts().map(open).collect::<Result<_, _>>()?;
        Ok(Self { path: path.into(), parts, sequence: Some(sequence), is_live })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn parts(&self) -> &[Part] {
        &self.parts
    }

    pub fn sequence(&self) -> Option<u64> {
        self.sequence
    }

    pub fn is_snapshot(&self) -> bool {
        let is_aof = self.path.extension().is_some_and(|extension| extension == "aof");
        self.sequence.is_none() && self.parts[0].is_rdb && !is_aof
    }

    /// A copy has a later time than its original, but a snapshot states the second of its making.
    pub fn written_at(&self) -> UnixMs {
        let modified_at = self.parts[self.parts.len() - 1].modified_at;
        let stated_secs = self.aux("ctime").filter(|_| self.is_snapshot());
        match stated_secs.and_then(|secs| secs.parse::<i64>().ok()) {
            Some(secs) => modified_at.min(UnixMs(secs.saturating_mul(1000).saturating_add(999))),
            None => modified_at,
        }
    }

    /// Which writes its base holds, if the server has ever replicated.
    pub fn lineage(&self) -> Option<Lineage> {
        let text = self.aux(rdb::LINEAGE_FIELD).or_else(|| self.lineage_in_log())?;
        Some(Provenance::parse(&text)?.lineage)
    }

    /// Visits all that can have a time.
    pub fn walk_logs(&self, mut visit: impl FnMut(Place, Item<'_>)) -> Result<(), String> {
        for (part, _) in self.parts.iter().enumerate().filter(|(_, part)| part.is_log()) {
            self.walk(Place { part, offset: 0 }, |place, item| {
                visit(place, item);
                Ok(ControlFlow::Continue(()))
            })?;
        }
        Ok(())
    }

    /// Visits the items from `start` to the end of that part.
    pub fn walk(
        &self,
        start: Place,
        mut visit: impl FnMut(Place, Item<'_>) -> Verdict,
    ) -> Result<End, String> {
        let part = &self.parts[start.part];
        let mut progress = Progress::start();
        let step = format!("Reading {}", text::path(&part.path));
        let mut shown_offset = 0;
        let outcome = walk_log(part.read_from(start.offset), start, |place, item| {
            if place.offset.abs_diff(shown_offset) >= 1 << 20 {
                shown_offset = place.offset;
                progress.show_share(&step, place.offset, part.len);
            }
            visit(place, item)
        });
        let may_be_torn = self.is_live && start.part + 1 == self.parts.len() && !part.is_base;
        match outcome {
            Ok(end) => Ok(end),
            Err(Fault::Scan(ScanError::Torn { .. } | ScanError::EndsInZeros { .. }))
                if may_be_torn =>
            {
                Ok(End::Torn)
            }
            Err(Fault::Scan(ScanError::Io(error))) => Err(cannot("read", &part.path, error)),
            Err(Fault::Scan(error)) => Err(damaged(&part.path, error)),
            Err(Fault::Visit(cause)) => Err(cannot("replay", &part.path, cause)),
        }
    }

    fn aux(&self, field: &str) -> Option<String> {
        let mut reader = rdb::Reader::new(self.parts[0].read_from(0), Limits::default()).ok()?;
        while let Ok(Record::Aux { name, value }) = reader.next_record() {
            if name == field.as_bytes() {
                return String::from_utf8(value).ok();
            }
        }
        None
    }

    /// A log that follows a base of commands states the lineage before its first write.
    fn lineage_in_log(&self) -> Option<String> {
        let part = self.parts.iter().position(Part::is_log)?;
        let mut found = None;
        let visit = |_, item: Item<'_>| {
            match item {
                Item::Note(Annotation::Lineage(text)) => found = Some(text),
                Item::Note(_) => return Ok(ControlFlow::Continue(())),
                Item::Command(_) => {}
            }
            Ok(ControlFlow::Break(()))
        };
        self.walk(Place { part, offset: 0 }, visit).ok()?;
        found
    }
}

impl Part {
    pub fn read_from(&self, offset: u64) -> impl Read {
        FileReader { file: &self.file, offset }.take(self.len.saturating_sub(offset))
    }

    fn open(path: PathBuf, is_base: bool) -> Result<Self, String> {
        let open = || {
            // To open a pipe would be to wait for its writer.
            if !fs::metadata(&path)?.is_file() {
                return Err(io::Error::other("it is not a plain file"));
            }
            let mut file = File::open(&path)?;
            let metadata = file.metadata()?;
            let modified_at = time::of_system(metadata.modified()?);
            Ok((metadata.len(), modified_at, rdb::has_signature(&mut file)?, Rc::new(file)))
        };
        let (len, modified_at, is_rdb, file) =
            open().map_err(|error| cannot("read", &path, error))?;
        if !is_rdb && path.extension().is_some_and(|extension| extension == "rdb") {
            return Err(damaged(&path, "it does not begin as a snapshot does"));
        }
        Ok(Self { path, len, is_rdb, modified_at, is_base, file })
    }

    fn is_log(&self) -> bool {
        !self.is_base && !self.is_rdb
    }
}

pub(super) enum Fault {
    Scan(ScanError),
    Visit(String),
}

/// Visits commands and notes in their order. A transaction is visited whole or not at all.
pub(super) fn walk_log(
    log: impl Read,
    start: Place,
    mut visit: impl FnMut(Place, Item<'_>) -> Verdict,
) -> Result<End, Fault> {
    let mut scanner = Scanner::new(log, start.offset);
    let mut stops_at = |offset, item: Item<'_>| {
        visit(Place { offset, ..start }, item).map(|flow| flow.is_break()).map_err(Fault::Visit)
    };
    while let Some(batch) = scanner.next_batch().map_err(Fault::Scan)? {
        let mut notes = batch.notes.iter().peekable();
        let mut position = 0;
        let mut args = Vec::new();
        loop {
            let command = batch.next_command(&mut position, &mut args);
            let precedes = |note: &&Note| command.is_none_or(|offset| note.end_offset <= offset);
            while let Some(note) = notes.next_if(precedes) {
                if let Some(annotation) = Annotation::parse(&note.text)
                    && stops_at(note.cut_offset, Item::Note(annotation))?
                {
                    return Ok(End::Stopped);
                }
            }
            let Some(offset) = command else { break };
            if stops_at(offset, Item::Command(&args))? {
                return Ok(End::Stopped);
            }
        }
    }
    Ok(End::Whole)
}

pub(super) fn damaged(path: &Path, cause: impl std::fmt::Display) -> String {
    format!("{} is damaged: {cause}", text::path(path))
}

/// Has a position of its own, so that one file can be read several times.
struct FileReader<'a> {
    file: &'a File,
    offset: u64,
}

impl Read for FileReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read_at(buffer, self.offset)?;
        self.offset += len as u64;
        Ok(len)
    }
}
