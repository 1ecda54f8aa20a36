//! Which files a path stands for.

use std::fs;
use std::path::{Path, PathBuf};

use keyspace::UnixMs;
use persistence::aof::{Kept, Location, Manifest};

use super::Generation;
use crate::text::{self, cannot};

/// Generations, oldest first. The last is the live one.
pub(crate) struct Source {
    kept: Vec<(Kept, PathBuf)>,
    /// It is open from the start, so that neither a write nor a rewrite changes what is read.
    live: Generation,
    /// A folder is read as a history. A file is taken as it is.
    is_folder: bool,
    /// The newest snapshot in a folder that has an AOF too.
    rival: Option<Generation>,
}

/// A rewrite can delete the files between the reading of the manifest and their opening.
const OPENING_TRIES: usize = 3;

impl Source {
    pub fn find(path: &Path) -> Result<Self, String> {
        let manifest = path.with_added_extension("manifest");
        let metadata = match fs::metadata(path) {
            Err(_) if manifest.is_file() => return Self::with_history(&manifest),
            outcome => outcome.map_err(|error| cannot("read", path, error))?,
        };
        if !metadata.is_dir() {
            let live = open_live(path)?;
            return Ok(Self { kept: Vec::new(), live, is_folder: false, rival: None });
        }
        // It is opened first, so that an AOF that is in use has all that it has.
        let rival = newest_snapshot(path)?;
        let source = match &find_manifests(path)?[..] {
            [] => Self::find(&find_single_file(path)?)?,
            [manifest] => Self::with_history(manifest)?,
            several => return Err(ambiguity(path, several.iter().map(|it| it.with_extension("")))),
        };
        Ok(Self { is_folder: true, rival: rival.filter(|_| !source.is_snapshot()), ..source })
    }

    /// The manifest, or the one file.
    pub fn path(&self) -> &Path {
        self.live.path()
    }

    /// Whether it is a snapshot, to which nothing is ever added.
    pub fn is_snapshot(&self) -> bool {
        self.live.is_snapshot()
    }

    pub fn is_folder(&self) -> bool {
        self.is_folder
    }

    pub(super) fn len(&self) -> usize {
        self.kept.len() + 1
    }

    pub(super) fn live(&self) -> &Generation {
        &self.live
    }

    pub(super) fn rival(&self) -> Option<&Generation> {
        self.rival.as_ref()
    }

    pub(super) fn open(&self, index: usize) -> Result<Generation, String> {
        match self.kept.get(index) {
            Some((_, manifest)) => Generation::open(manifest, false),
            None => Ok(self.live.clone()),
        }
    }

    /// No earlier generation has that time.
    pub(super) fn first_to_reach(&self, time: UnixMs) -> usize {
        self.kept.partition_point(|(kept, _)| kept.period.until <= time)
    }

    fn with_history(manifest: &Path) -> Result<Self, String> {
        let live = open_live(manifest)?;
        let location = Location {
            dir: manifest.parent().unwrap_or(manifest).into(),
            folder_name: "".into(),
            stem: manifest.file_stem().unwrap_or_default().into(),
        };
        let mut kept = location.list_kept().map_err(|error| error.to_string())?;
        // A rewrite keeps the live files before it replaces them.
        kept.pop_if(|last| Some(last.sequence) == live.sequence());
        let name = Manifest::file_name(&location.stem);
        let kept = kept.into_iter().map(|it| (it.clone(), it.path.join(&name))).collect();
        Ok(Self { kept, live, is_folder: true, rival: None })
    }
}

fn open_live(path: &Path) -> Result<Generation, String> {
    for _ in 1..OPENING_TRIES {
        if let Ok(generation) = Generation::open(path, true) {
            return Ok(generation);
        }
    }
    Generation::open(path, true)
}

/// In the folder itself, or else in the folders within it.
fn find_manifests(folder: &Path) -> Result<Vec<PathBuf>, String> {
    let entries = list(folder)?;
    let direct = manifests_among(&entries);
    if !direct.is_empty() {
        return Ok(direct);
    }
    let mut found = Vec::new();
    for inner in entries.iter().filter(|entry| entry.is_dir()) {
        match list(inner) {
            Ok(entries) => found.extend(manifests_among(&entries)),
            // To pass over the AOF would be to restore an older snapshot in its place.
            Err(error) if !inner.ends_with("lost+found") => return Err(error),
            Err(_) => {}
        }
    }
    Ok(found)
}

/// Without one that is being written to replace another.
fn manifests_among(entries: &[PathBuf]) -> Vec<PathBuf> {
    let is_replacement = |path: &PathBuf| {
        let final_name = path.file_name().and_then(|name| name.to_str()?.strip_prefix("temp-"));
        final_name.is_some_and(|name| entries.contains(&path.with_file_name(name)))
    };
    let mut manifests = with_extension(entries, "manifest");
    manifests.retain(|path| !is_replacement(path));
    manifests
}

/// One that cannot be opened could not be restored either, and does not count.
fn newest_snapshot(folder: &Path) -> Result<Option<Generation>, String> {
    let mut paths = with_extension(&list_data(folder)?, "rdb");
    paths.retain(|path| !path.as_os_str().as_encoded_bytes().ends_with(b".base.rdb"));
    let snapshots = paths.iter().filter_map(|path| Generation::open(path, false).ok());
    Ok(snapshots.max_by_key(Generation::written_at))
}

/// Without unfinished files, and those of a restore that was run in the folder.
fn list_data(folder: &Path) -> Result<Vec<PathBuf>, String> {
    let mut entries = list(folder)?;
    entries.retain(|entry| {
        let name = entry.file_name().unwrap_or_default().as_encoded_bytes();
        !name.starts_with(b"temp-") && !name.starts_with(b"undo-")
    });
    Ok(entries)
}

fn find_single_file(folder: &Path) -> Result<PathBuf, String> {
    let entries = list_data(folder)?;
    for extension in ["aof", "rdb"] {
        match &with_extension(&entries, extension)[..] {
            [] => {}
            [file] => return Ok(file.clone()),
            several => return Err(ambiguity(folder, several.iter().cloned())),
        }
    }
    Err(format!("{} has no AOF and no snapshot", text::path(folder)))
}

fn list(folder: &Path) -> Result<Vec<PathBuf>, String> {
    let paths = |entries: fs::ReadDir| entries.map(|entry| Ok(entry?.path())).collect();
    let listed: std::io::Result<Vec<_>> = fs::read_dir(folder).and_then(paths);
    let mut entries = listed.map_err(|error| cannot("list", folder, error))?;
    entries.sort();
    Ok(entries)
}

fn with_extension(entries: &[PathBuf], extension: &str) -> Vec<PathBuf> {
    let is_wanted = |path: &&PathBuf| path.extension().is_some_and(|it| it == extension);
    entries.iter().filter(is_wanted).filter(|path| path.is_file()).cloned().collect()
}

fn ambiguity(folder: &Path, choices: impl Iterator<Item = PathBuf>) -> String {
    let choices: Vec<_> = choices.map(|choice| text::path(&choice)).collect();
    format!("{} has several sources. Give one of: {}", text::path(folder), choices.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_that_a_crash_left_unfinished_is_no_second_source() {
        let folder = tempfile::tempdir().unwrap();
        let inner = folder.path().join("appendonlydir");
        fs::create_dir(&inner).unwrap();
        for name in ["appendonly.aof.manifest", "temp-appendonly.aof.manifest"] {
            fs::write(inner.join(name), "").unwrap();
        }
        for place in [folder.path(), &inner] {
            assert_eq!(find_manifests(place).unwrap(), [inner.join("appendonly.aof.manifest")]);
        }
    }
}
