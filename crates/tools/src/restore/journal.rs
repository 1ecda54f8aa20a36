//! What earlier runs of the same restore have dealt with.
//!
//! A key that was restored, and then used up by the application, looks just like one that is still
//! to be restored. So each run writes down its plan before it starts, and the target's position
//! after each batch. A later run believes only what the target it then finds is known to have.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use keyspace::UnixMs;
use persistence::file::sync_folder_of;
use xxhash_rust::xxh3::xxh3_64;

use super::earlier::Earlier;
use super::marker::Marker;
use super::record::{Record, read_all};
use super::request::{Request, new_own_key};
use super::step::KeyId;
use super::target::{Batch, Fault, Target};
use super::undo::{Saved, Untouched};
use crate::past::{Source, check_room};
use crate::text::{self, cannot};
use crate::time::{self, Moment};

pub struct Journal {
    path: PathBuf,
    /// Locked, so that two runs never share it. `None` until there is something to write.
    file: Option<File>,
    /// Where to cut the file before the next write, if it may end in a part of a record.
    torn_at: Option<u64>,
    until: Until,
    /// For a time ago, see [`Record::Ago`].
    choice: Option<String>,
    earlier: Earlier,
}

/// What `--until` means in this run.
#[derive(Clone, Copy)]
pub enum Until {
    Latest,
    At(UnixMs),
    /// The same command has been run before, and its time ago meant this then.
    Resumed(UnixMs),
    /// The same time ago has lately meant `other`, for other keys.
    Anew {
        moment: UnixMs,
        other: UnixMs,
    },
}

/// What a run writes down before it starts.
pub struct Entries<'a, I> {
    pub same: &'a [KeyId],
    pub kept: &'a [KeyId],
    pub databases: Vec<u32>,
    pub planned: I,
}

/// After this long, `10m` or a live folder without a time means a new restore, not the last again.
const REPEAT_MS: i64 = 3_600_000;
/// A billion keys.
const MAX_BYTES: u64 = 16 << 30;

impl Journal {
    /// Goes on in the journal of an earlier run of the same restore, or else names a new one.
    pub fn find(request: &Request, source: &Source, target: &mut Target) -> Result<Self, Fault> {
        let source_prefix = name_prefix_of(request, source).map_err(Fault::Fatal)?;
        let moment = request.until.map(|until| until.resolve(time::now()));
        let moment_prefix = format!("{source_prefix}{}-", short_hash(&format!("{moment:?}")));
        let name = format!("{moment_prefix}{:08x}.journal", fastrand::u32(..));
        let mut journal = Self {
            path: request.work_dir.join(name),
            file: None,
            torn_at: None,
            until: moment.map_or(Until::Latest, Until::At),
            choice: choice_of(request),
            earlier: Earlier::default(),
        };
        // A time ago meant another moment in an earlier run, so any journal of the source may be its.
        let is_time_ago = journal.choice.is_some();
        let prefix = if is_time_ago { &source_prefix } else { &moment_prefix };
        let can_go_stale = is_time_ago || (moment.is_none() && !source.is_snapshot());
        let paths = list_journals(&request.work_dir, prefix)
            .map_err(|error| Fault::Fatal(cannot("list", &request.work_dir, error)))?;
        for path in paths {
            if journal.adopt(path, request, can_go_stale, target)? {
                break;
            }
        }
        Ok(journal)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn until(&self) -> Until {
        self.until
    }

    pub fn earlier(&self) -> &Earlier {
        &self.earlier
    }

    /// Does for the earlier runs what a signal or a failover has kept them from doing.
    pub fn close_earlier_runs(&mut self, target: &mut Target) -> Result<(), Fault> {
        if let Some(run) = self.earlier.unfinished.take() {
            if let Some(saved) = &run.saved {
                let untouched = Untouched { keys: run.untouched, libraries: Vec::new() };
                saved.leave_out(&untouched).map_err(Fault::Fatal)?;
            }
            // The marker is about to go, so the journal takes over what it proves.
            if let Some(done) = run.marked {
                let (_, position) = target.send_and_locate(Batch::default())?;
                self.note(&[Record::Sending(done), Record::Confirmed(done, position)])?;
            }
            self.commit(&[Record::End])?;
        }
        self.earlier.markers.iter().try_for_each(|marker| marker.remove(target))
    }

    pub fn begin_run(
        &mut self,
        entries: Entries<'_, impl Iterator<Item = KeyId>>,
        saved: Option<&Saved>,
        target: &Target,
    ) -> Result<Marker, Fault> {
        let Entries { same, kept, databases, planned } = entries;
        let key = new_own_key();
        let [same, kept] = [same, kept].map(|ids| ids.iter().map(|id| id.0).collect::<Vec<_>>());
        let planned: Vec<_> = planned.map(|id| id.0).collect();
        let choice = self.choice.clone();
        let mut records: Vec<_> = target.names().map(|it| Record::Target(it.as_bytes())).collect();
        records.extend(self.until.moment().map(Record::Moment));
        records.extend(choice.as_ref().map(|choice| Record::Ago(choice.as_bytes())));
        records.push(Record::Run { marker: &key, databases: databases.clone(), planned: &planned });
        records.extend([Record::Same(&same), Record::Kept(&kept)]);
        records.extend(saved.and_then(|it| it.path().file_name()?.to_str()).map(Record::Undo));
        self.commit(&records)?;
        Ok(Marker { key, databases })
    }

    /// These outlive the process, but not a power cut. The marker covers for that.
    pub fn note(&mut self, records: &[Record<'_>]) -> Result<(), Fault> {
        self.append(records, false)
    }

    /// These, and all before them, are on disk when it returns.
    pub fn commit(&mut self, records: &[Record<'_>]) -> Result<(), Fault> {
        self.append(records, true)
    }

    /// Goes on in that file, unless it is of another target or command, or too old to count.
    fn adopt(
        &mut self,
        path: PathBuf,
        request: &Request,
        can_go_stale: bool,
        target: &mut Target,
    ) -> Result<bool, Fault> {
        let unreadable = |error| Fault::Fatal(cannot("read", &path, error));
        let file = File::options().read(true).append(true).open(&path).map_err(unreadable)?;
        let (bytes, written_at) = read_whole(&file).map_err(unreadable)?;
        let (records, sound_len) = read_all(&bytes).map_err(|offset| {
            let advice = "Without it, keys that were restored and used up would come back";
            Fault::Fatal(format!("{} is damaged at offset {offset}. {advice}", text::path(&path)))
        })?;
        let is_named = |name: &String| records.contains(&Record::Target(name.as_bytes()));
        let is_finished = records.last() == Some(&Record::End);
        let is_stale = can_go_stale && is_finished && time::now().0 - written_at.0 > REPEAT_MS;
        if is_stale || !target.names().any(is_named) || !self.agree_on_moment(&records) {
            return Ok(false);
        }
        // Another run may also have ended since the file was read.
        let is_grown = |file: &File| file.metadata().is_ok_and(|it| it.len() > bytes.len() as u64);
        if file.try_lock().is_err() || is_grown(&file) {
            let path = text::path(&path);
            return Err(Fault::Fatal(format!("The same restore is running already, with {path}")));
        }
        self.earlier = Earlier::recall(records, request, target)?;
        self.file = Some(file);
        self.torn_at = Some(sound_len as u64);
        self.path = path;
        Ok(true)
    }

    /// A time ago keeps its moment only for the same keys. Others may be another mistake's.
    fn agree_on_moment(&mut self, records: &[Record<'_>]) -> bool {
        let Some((choice, moment)) = self.choice.as_ref().zip(self.until.moment()) else {
            return true;
        };
        let ago = choice.split_inclusive(' ').next().unwrap_or_default().as_bytes();
        let mut noted = None;
        for record in records {
            match (record, noted) {
                (&Record::Moment(time), _) => noted = Some(time),
                (&Record::Ago(found), Some(time)) if found == choice.as_bytes() => {
                    self.until = Until::Resumed(time);
                    return true;
                }
                (&Record::Ago(found), Some(other)) if found.starts_with(ago) => {
                    self.until = Until::Anew { moment, other };
                }
                _ => {}
            }
        }
        false
    }

    fn append(&mut self, records: &[Record<'_>], syncs: bool) -> Result<(), Fault> {
        let mut bytes = Vec::new();
        records.iter().for_each(|record| record.write(&mut bytes));
        self.write(&bytes, syncs).map_err(|error| {
            let cause = cannot("write", &self.path, error);
            Fault::Fatal(format!("{cause}. --work-dir chooses another folder"))
        })
    }

    /// Nothing may be written after a failure.
    fn write(&mut self, bytes: &[u8], syncs: bool) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            None => {
                let file =
                    File::options().append(true).create_new(true).mode(0o600).open(&self.path)?;
                let _unless_the_file_system_has_no_locks = file.try_lock();
                sync_folder_of(&self.path)?;
                self.file.insert(file)
            }
        };
        if let Some(len) = self.torn_at.take() {
            file.set_len(len)?;
        }
        file.write_all(bytes)?;
        if syncs { file.sync_data() } else { Ok(()) }
    }
}

impl Until {
    pub fn moment(self) -> Option<UnixMs> {
        match self {
            Self::Latest => None,
            Self::At(moment) | Self::Resumed(moment) | Self::Anew { moment, .. } => Some(moment),
        }
    }
}

/// How the journals of one source begin their names. The patterns are no part of a name, so a wider
/// second run leaves alone what the first has restored.
fn name_prefix_of(request: &Request, source: &Source) -> Result<String, String> {
    let describe = || {
        let path = fs::canonicalize(source.path())?;
        let file = fs::metadata(&path)?;
        let version = source.is_snapshot().then(|| (file.len(), file.mtime(), file.mtime_nsec()));
        io::Result::Ok(format!("{} {version:?} {:?}", path.display(), request.into_db))
    };
    let description = describe().map_err(|error| cannot("read", source.path(), error))?;
    Ok(format!("restore-{}", short_hash(&description)))
}

fn short_hash(text: &str) -> String {
    format!("{:08x}", xxh3_64(text.as_bytes()) >> 32)
}

/// For a time ago: its milliseconds, a space, and a hash of the options that choose keys.
fn choice_of(request: &Request) -> Option<String> {
    let Moment::Ago { ms } = request.until? else { return None };
    let keys = xxh3_64(request.describe_choice().as_bytes());
    Some(format!("{ms} {keys:x}"))
}

fn list_journals(folder: &Path, prefix: &str) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with(prefix) && name.ends_with(".journal") {
            paths.push(entry.path());
        }
    }
    Ok(paths)
}

/// With the time of its last change.
fn read_whole(file: &File) -> io::Result<(Vec<u8>, UnixMs)> {
    let metadata = file.metadata()?;
    if metadata.len() > MAX_BYTES {
        return Err(io::Error::other("a journal has at most 16 GB"));
    }
    // The set of its keys takes about twice as much as the file.
    check_room(3 * metadata.len()).map_err(io::Error::other)?;
    let mut bytes = Vec::new();
    file.take(metadata.len()).read_to_end(&mut bytes)?;
    Ok((bytes, time::of_system(metadata.modified()?)))
}
