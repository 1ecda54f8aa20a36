//! The snapshot of what a restore overwrites.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use keyspace::{Entry, Limits, Record};
use persistence::file::sync_folder_of;
use persistence::rdb::{self, Header, Version, WriteOptions, Writer};

use super::request::Request;
use super::step::KeyId;
use crate::text::cannot;
use crate::{time, unnamed};

/// Filled as the plan is made. A key is overwritten only if it is still as it was then.
pub struct Undo {
    /// `None` in a dry run.
    folder: Option<PathBuf>,
    libraries: Vec<Vec<u8>>,
    /// Its file has no name, so a refusal or a Ctrl-C at the question leaves nothing behind.
    writer: Option<Writer<File>>,
}

/// A file of overwritten keys that is in its place.
#[derive(Clone)]
pub struct Saved(PathBuf);

/// What was to be overwritten, and is sure not to have been.
pub struct Untouched<'a> {
    pub keys: HashSet<KeyId>,
    /// Their sources.
    pub libraries: Vec<&'a [u8]>,
}

const TEMP_PREFIX: &str = "temp-undo-";

impl Undo {
    pub fn new(request: &Request) -> Self {
        let folder = (!request.is_dry_run).then(|| request.work_dir.clone());
        Self { folder, libraries: Vec::new(), writer: None }
    }

    /// They come before any key.
    pub fn save_libraries(&mut self, sources: Vec<Vec<u8>>) {
        self.libraries = sources;
    }

    pub fn save_key(&mut self, db: u32, entry: &Entry) -> Result<(), String> {
        let Some(folder) = self.folder.clone() else { return Ok(()) };
        let saved = self.writer_in(&folder).and_then(|writer| write_key(writer, db, entry));
        saved.map_err(|error| refusal(&folder, error))
    }

    /// Puts it on disk under its name, unless it is empty.
    pub fn install(mut self) -> Result<Option<Saved>, String> {
        let is_needed = self.writer.is_some() || !self.libraries.is_empty();
        let Some(folder) = self.folder.take().filter(|_| is_needed) else { return Ok(None) };
        let time = time::show(time::now()).replace(['-', ':'], "");
        let path = folder.join(format!("undo-{time}.rdb"));
        self.put_at(&folder, &path).map_err(|error| refusal(&folder, error))?;
        Ok(Some(Saved(path)))
    }

    fn put_at(mut self, folder: &Path, path: &Path) -> io::Result<()> {
        self.writer_in(folder)?;
        let file = self.writer.take().expect("it has just been made").finish()?;
        unnamed::name_in(folder, TEMP_PREFIX, &file)?.persist_noclobber(path)?;
        sync_folder_of(path)
    }

    fn writer_in(&mut self, folder: &Path) -> io::Result<&mut Writer<File>> {
        let writer = match self.writer.take() {
            Some(writer) => writer,
            None => begin(unnamed::create_in(folder)?, self.libraries.clone()),
        };
        Ok(self.writer.insert(writer))
    }
}

impl Saved {
    pub fn at(path: PathBuf) -> Self {
        Self(path)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Takes out what was never written, since an undo would overwrite newer values with it.
    pub fn leave_out(&self, untouched: &Untouched<'_>) -> Result<(), String> {
        if untouched.keys.is_empty() && untouched.libraries.is_empty() {
            return Ok(());
        }
        self.rewrite(untouched).map_err(|error| cannot("rewrite", &self.0, error))
    }

    fn rewrite(&self, Untouched { keys, libraries }: &Untouched<'_>) -> io::Result<()> {
        let mut reader =
            rdb::Reader::new(File::open(&self.0)?, Limits::default()).map_err(io::Error::other)?;
        let folder = unnamed::folder_of(&self.0);
        let temp = unnamed::create_in(folder)?;
        let mut sources = Vec::new();
        let mut writer = None;
        loop {
            match reader.next_record().map_err(io::Error::other)? {
                rdb::Record::Function(it) if !libraries.contains(&&it[..]) => sources.push(it),
                rdb::Record::Key(it) if !keys.contains(&KeyId::of(it.db as u32, it.key)) => {
                    let writer = writer.get_or_insert_with(|| begin(&temp, sources.clone()));
                    if let Some(entry) = it.value.into_entry(it.key, it.expiry) {
                        write_key(writer, it.db as u32, &entry)?;
                    }
                }
                rdb::Record::End { .. } => break,
                _ => {}
            }
        }
        writer.unwrap_or_else(|| begin(&temp, sources)).finish()?;
        unnamed::name_in(folder, TEMP_PREFIX, &temp)?.persist(&self.0)?;
        sync_folder_of(&self.0)
    }
}

/// What the keys will need is not known yet, so it has the version that can hold anything.
fn begin<W: io::Write>(sink: W, functions: Vec<Vec<u8>>) -> Writer<W> {
    let options =
        WriteOptions { version: Version::V14, compress: true, checksum: true, usage: None };
    Writer::new(sink, options, &Header { time: time::now(), functions, ..Header::default() })
}

fn write_key(writer: &mut Writer<impl io::Write>, db: u32, entry: &Entry) -> io::Result<()> {
    writer.record(Record {
        db: db as usize,
        key: entry.key(),
        value: entry.value(),
        expiry: entry.expiry(),
        usage: entry.usage(),
    })
}

fn refusal(folder: &Path, error: io::Error) -> String {
    let cause = cannot("save the overwritten keys in", folder, error);
    format!("{cause}. --work-dir chooses another folder")
}
