//! What earlier runs of the same restore have dealt with.
//!
//! A key that was restored, and then used up by the application, looks just like one that is still
//! to be restored. So each run writes down its plan before it starts, and its marker on the target
//! says how far it has come.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use keyspace::UnixMs;
use persistence::file::sync_folder_of;
use xxhash_rust::xxh3::xxh3_64;

use super::record::{Ids, Record, read_all};
use super::request::{OWN_PREFIX, Request};
use super::step::KeyId;
use super::target::{Fault, Target, as_count};
use crate::past::{Source, check_room};
use crate::text::{self, cannot};
use crate::time::{self, Moment};

pub struct Journal {
    path: PathBuf,
    /// Locked, so that two runs never share it. `None` until there is something to write.
    file: Option<File>,
    sound_len: u64,
    moment: Option<UnixMs>,
    settled: HashSet<KeyId>,
    /// A run that did not end, and how far it came.
    unfinished: Option<(Marker, usize)>,
}

/// A key on the target that holds how many steps of a run are done. A transaction stays within one
/// database, so each has its own, and the highest counts.
pub struct Marker {
    pub key: Vec<u8>,
    databases: Vec<u32>,
}

/// What a run writes down before it starts.
pub struct Entries<'a, I> {
    pub moment: Option<UnixMs>,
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
    pub fn find(request: &Request, source: &Source, target: &mut Target) -> Result<Self, Fault> {
        let stem = stem_for(request, source).map_err(Fault::Fatal)?;
        let is_drifting = match request.until {
            Some(moment) => matches!(moment, Moment::Ago { .. }),
            None => !source.is_snapshot(),
        };
        let listing_error = |error| Fault::Fatal(cannot("list", &request.work_dir, error));
        for entry in fs::read_dir(&request.work_dir).map_err(listing_error)? {
            let path = entry.map_err(listing_error)?.path();
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            if name.starts_with(&stem)
                && name.ends_with(".journal")
                && let Some(journal) = Self::read(path, request, is_drifting, target)?
            {
                return Ok(journal);
            }
        }
        let name = format!("{stem}{:08x}.journal", fastrand::u32(..));
        Ok(Self::new(request.work_dir.join(name)))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn moment(&self) -> Option<UnixMs> {
        self.moment
    }

    pub fn has_settled(&self, id: KeyId) -> bool {
        !self.settled.is_empty() && self.settled.contains(&id)
    }

    pub fn close_earlier_run(&mut self, target: &mut Target) -> Result<(), Fault> {
        let Some((marker, reached)) = self.unfinished.take() else { return Ok(()) };
        self.end_run(reached)?;
        marker.remove(target)
    }

    pub fn begin_run(
        &mut self,
        entries: Entries<'_, impl Iterator<Item = KeyId>>,
        target: &Target,
    ) -> Result<Marker, Fault> {
        let Entries { moment, same, kept, databases, planned } = entries;
        let key = format!("{OWN_PREFIX}{:016x}", fastrand::u64(..)).into_bytes();
        let [same, kept] = [same, kept].map(|ids| ids.iter().map(|id| id.0).collect::<Vec<_>>());
        let planned: Vec<_> = planned.map(|id| id.0).collect();
        let mut records: Vec<_> = target.names().map(|it| Record::Target(it.as_bytes())).collect();
        records.extend(moment.map(Record::Moment));
        records.extend([Record::Same(&same), Record::Kept(&kept)]);
        records.push(Record::Run { marker: &key, databases: databases.clone(), planned: &planned });
        self.append(&records)?;
        Ok(Marker { key, databases })
    }

    /// The next run will try these again.
    pub fn note_failures(&mut self, ids: impl Iterator<Item = KeyId>) -> Result<(), Fault> {
        self.append(&[Record::Failed(&ids.map(|id| id.0).collect::<Vec<_>>())])
    }

    /// The marker may be removed after this.
    pub fn end_run(&mut self, reached: usize) -> Result<(), Fault> {
        self.append(&[Record::Reached(reached)])
    }

    fn new(path: PathBuf) -> Self {
        let settled = HashSet::new();
        Self { path, file: None, sound_len: 0, moment: None, settled, unfinished: None }
    }

    /// `None` if it is of another target, or too old to count.
    fn read(
        path: PathBuf,
        request: &Request,
        is_drifting: bool,
        target: &mut Target,
    ) -> Result<Option<Self>, Fault> {
        let unreadable = |error| Fault::Fatal(cannot("read", &path, error));
        let file = File::options().read(true).append(true).open(&path).map_err(unreadable)?;
        let is_locked = file.try_lock().is_ok();
        let (bytes, written_at) = read_whole(&file).map_err(unreadable)?;
        let (records, sound_len) = read_all(&bytes).map_err(|offset| {
            let advice = "Without it, keys that were restored and used up would come back";
            Fault::Fatal(format!("{} is damaged at offset {offset}. {advice}", text::path(&path)))
        })?;
        let is_named = |name: &String| records.contains(&Record::Target(name.as_bytes()));
        let is_finished = matches!(records.last(), Some(Record::Reached(_)));
        let is_stale = is_drifting && is_finished && time::now().0 - written_at.0 > REPEAT_MS;
        if is_stale || !target.names().any(is_named) {
            return Ok(None);
        }
        if !is_locked {
            let path = text::path(&path);
            return Err(Fault::Fatal(format!("The same restore is running already, with {path}")));
        }
        let mut journal = Self { file: Some(file), sound_len: sound_len as u64, ..Self::new(path) };
        journal.recall(records, request.only_missing, target)?;
        Ok(Some(journal))
    }

    fn recall(
        &mut self,
        records: Vec<Record<'_>>,
        only_missing: bool,
        target: &mut Target,
    ) -> Result<(), Fault> {
        let mut run = None;
        let mut failed = HashSet::new();
        for record in records {
            match record {
                Record::Moment(time) => self.moment = Some(time),
                Record::Same(ids) => self.settle(ids, usize::MAX, &HashSet::new()),
                Record::Kept(ids) if only_missing => self.settle(ids, usize::MAX, &HashSet::new()),
                Record::Target(_) | Record::Kept(_) => {}
                Record::Run { marker, databases, planned } => {
                    run = Some((Marker { key: marker.to_vec(), databases }, planned));
                    failed.clear();
                }
                Record::Failed(ids) => failed.extend(ids.iter().copied().map(KeyId)),
                Record::Reached(count) => {
                    let planned = run.take().map(|(_, planned)| planned);
                    self.settle(planned.unwrap_or_default(), count, &failed);
                }
            }
        }
        if let Some((marker, planned)) =
            run.filter(|(it, _)| it.key.starts_with(OWN_PREFIX.as_ref()))
        {
            let count = marker.read(target)?;
            self.settle(planned, count, &failed);
            self.unfinished = Some((marker, count));
        }
        Ok(())
    }

    fn settle(&mut self, ids: Ids<'_>, count: usize, failed: &HashSet<KeyId>) {
        let ids = ids.iter().take(count).copied().map(KeyId);
        self.settled.extend(ids.filter(|id| !failed.contains(id)));
    }

    fn append(&mut self, records: &[Record<'_>]) -> Result<(), Fault> {
        let mut bytes = Vec::new();
        records.iter().for_each(|record| record.write(&mut bytes));
        self.write(&bytes).map_err(|error| {
            let cause = cannot("write", &self.path, error);
            Fault::Fatal(format!("{cause}. --work-dir chooses another folder"))
        })
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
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
        file.set_len(self.sound_len)?;
        file.write_all(bytes)?;
        file.sync_data()?;
        self.sound_len += bytes.len() as u64;
        Ok(())
    }
}

impl Marker {
    /// How many steps the target has.
    pub fn read(&self, target: &mut Target) -> Result<usize, Fault> {
        let mut reached = 0;
        for &db in &self.databases {
            target.select(db)?;
            let count = target.call(&[&b"GET"[..], &self.key])?;
            reached = reached.max(as_count(&count).unwrap_or(0) as usize);
        }
        Ok(reached)
    }

    /// Where a huge key is built.
    pub fn staging_key(&self) -> Vec<u8> {
        [&self.key[..], b":building"].concat()
    }

    pub fn remove(&self, target: &mut Target) -> Result<(), Fault> {
        for &db in &self.databases {
            target.select(db)?;
            target.call(&[&b"UNLINK"[..], &self.key, &self.staging_key()])?;
        }
        Ok(())
    }
}

/// The patterns are no part of it, so a wider second run leaves alone what the first has restored.
fn stem_for(request: &Request, source: &Source) -> Result<String, String> {
    let describe = || {
        let path = fs::canonicalize(source.path())?;
        let file = fs::metadata(&path)?;
        let version = source.is_snapshot().then(|| (file.len(), file.mtime(), file.mtime_nsec()));
        let until = request.until.map(|moment| match moment {
            Moment::At(time) => time.0,
            Moment::Ago { ms } => -ms,
        });
        io::Result::Ok(format!("{} {version:?} {until:?} {:?}", path.display(), request.into_db))
    };
    let description = describe().map_err(|error| cannot("read", source.path(), error))?;
    Ok(format!("restore-{:012x}-", xxh3_64(description.as_bytes()) >> 16))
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
