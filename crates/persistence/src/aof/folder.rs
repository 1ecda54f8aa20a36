//! The folder of an AOF, changed in steps that each leave it loadable.
//!
//! A file is complete on disk before the manifest names it, and is deleted only after a manifest
//! without it is on disk.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::path::PathBuf;

use platform::fs::{self, File};

use super::{Manifest, Part};
use crate::file::{TempFile, context, remove_if_present, sync_folder_of};

/// Where an AOF lives: the `dir`, `appenddirname` and `appendfilename` settings.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    pub dir: PathBuf,
    pub folder_name: OsString,
    pub stem: OsString,
}

/// An AOF's files, and its manifest as it is on disk.
#[derive(Debug)]
pub struct Folder {
    location: Location,
    manifest: Manifest,
}

/// Keeps other servers off an AOF while it is loaded. After that, the open increment does.
#[derive(Debug)]
pub struct Claim {
    _increment: Option<File>,
}

/// Where the writes made since a base's point in time are.
#[derive(Debug)]
pub enum Tail {
    /// The AOF is off.
    Nothing,
    LastIncrement,
    /// From [`Location::create_temp_increment`].
    Temporary(TempFile),
}

impl Location {
    pub fn path_of(&self, name: &OsStr) -> PathBuf {
        self.folder().join(name)
    }

    /// Creates the base of a rewrite. Its name is fixed, so crashes cannot pile up copies.
    pub fn create_temp_base(&self) -> io::Result<TempFile> {
        self.create_temp(".base")
    }

    /// Creates a file for the writes that arrive before the first base is complete.
    pub fn create_temp_increment(&self) -> io::Result<TempFile> {
        let temp = self.create_temp(".incr")?;
        temp.share()?.try_claim();
        Ok(temp)
    }

    fn create_temp(&self, suffix: &str) -> io::Result<TempFile> {
        self.create_folder()?;
        TempFile::create(self.temp_path(suffix))
    }

    fn temp_path(&self, suffix: &str) -> PathBuf {
        self.path_of(&OsString::from_iter([OsStr::new("temp-"), &self.stem, OsStr::new(suffix)]))
    }

    fn folder(&self) -> PathBuf {
        self.dir.join(&self.folder_name)
    }

    fn manifest_path(&self) -> PathBuf {
        self.path_of(&Manifest::file_name(&self.stem))
    }

    fn is_part_name(&self, name: &OsStr) -> bool {
        let suffix = name.as_encoded_bytes().strip_prefix(self.stem.as_encoded_bytes());
        let pieces: Option<Vec<_>> = suffix.map(|text| text.split(|&byte| byte == b'.').collect());
        matches!(pieces.as_deref(), Some([b""] | [b"", _, b"base" | b"incr", b"rdb" | b"aof"]))
    }

    fn create_folder(&self) -> io::Result<()> {
        let folder = self.folder();
        match fs::create_dir(&folder) {
            Ok(()) => sync_folder_of(&folder),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            Err(error) => Err(context("create", &folder, error)),
        }
    }
}

impl Folder {
    /// Reads the manifest. Without one, the AOF has no files yet.
    pub fn open(location: Location) -> io::Result<Self> {
        let path = location.manifest_path();
        let manifest = match fs::read(&path) {
            Ok(text) => Manifest::parse(&text).map_err(io::Error::other),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Manifest::default()),
            Err(error) => Err(error),
        };
        Ok(Self { manifest: manifest.map_err(|error| context("read", &path, error))?, location })
    }

    /// Like [`Self::open`], but `None` while another server appends to this AOF or loads it. Each
    /// appends at the offset that it knows, so two would overwrite each other's writes.
    pub fn open_unless_claimed(location: &Location) -> io::Result<Option<(Self, Claim)>> {
        let folder = Self::open(location.clone())?;
        let last = folder.manifest.increments.last();
        // Loading reports a file that cannot be opened.
        let open = |last: &Part| File::options().write(true).open(location.path_of(&last.name));
        let increment = last.and_then(|last| open(last).ok());
        let is_free = increment.as_ref().is_none_or(|file| file.try_claim());
        // The other server may just have moved on to a new increment.
        let is_current = Self::open(location.clone())?.manifest.increments.last() == last;
        Ok((is_free && is_current).then_some((folder, Claim { _increment: increment })))
    }

    pub fn location(&self) -> &Location {
        &self.location
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    pub fn has_data(&self) -> bool {
        self.manifest.live_parts().next().is_some()
    }

    /// Makes the single file of Redis 6 and older the base, or finishes an interrupted attempt to.
    /// Returns whether there was such a file.
    pub fn adopt_single_file(&mut self) -> io::Result<bool> {
        let stem = &self.location.stem;
        let old_path = self.location.dir.join(stem);
        let new_path = self.location.path_of(stem);
        let base = Part { name: stem.clone(), sequence: 1 };
        let has_no_other_data = self.manifest.live_parts().all(|part| *part == base);
        if !has_no_other_data || !fs::is_file(&old_path) || fs::exists(&new_path) {
            return Ok(false);
        }
        // The manifest goes first here: a moved file without one would look like no data at all.
        self.store(Manifest { base: Some(base), ..self.manifest.clone() })?;
        fs::rename(&old_path, &new_path).map_err(|error| context("move", &old_path, error))?;
        sync_folder_of(&new_path)?;
        Ok(true)
    }

    /// A file with data in it although there is no manifest, which must then have been lost.
    pub fn orphan(&self) -> io::Result<Option<PathBuf>> {
        let location = &self.location;
        let was_never_finished = fs::exists(location.temp_path(".manifest"));
        if self.has_data() || was_never_finished || !fs::is_dir(location.folder()) {
            return Ok(None);
        }
        for entry in fs::read_dir(location.folder())? {
            if location.is_part_name(&entry.name) && fs::symlink_metadata(&entry.path)?.len > 0 {
                return Ok(Some(entry.path));
            }
        }
        Ok(None)
    }

    #[deprecated = "use `open_last_increment`, which works on any platform"]
    #[allow(clippy::disallowed_types)]
    pub fn resume_increment(&mut self) -> io::Result<std::fs::File> {
        self.open_last_increment()?.into_std()
    }

    #[deprecated = "use `open_new_increment`, which works on any platform"]
    #[allow(clippy::disallowed_types)]
    pub fn add_increment(&mut self) -> io::Result<std::fs::File> {
        self.open_new_increment()?.into_std()
    }

    /// Opens the last increment for appending, or adds the first.
    pub fn open_last_increment(&mut self) -> io::Result<File> {
        let Some(last) = self.manifest.increments.last() else { return self.open_new_increment() };
        let path = self.location.path_of(&last.name);
        let file = File::options().write(true).open(&path);
        file.inspect(|file| _ = file.try_claim()).map_err(|error| context("open", &path, error))
    }

    /// Starts a new increment. The caller has synced the last one: only the last may be torn.
    pub fn open_new_increment(&mut self) -> io::Result<File> {
        let part = self.manifest.next_increment(&self.location.stem);
        let temp = self.location.create_temp_increment()?;
        let file = temp.share()?;
        temp.install(&self.location.path_of(&part.name))?;
        let mut manifest = self.manifest.clone();
        manifest.increments.push(part);
        self.store(manifest)?;
        Ok(file)
    }

    /// Makes `base` and `tail` the whole AOF.
    pub fn install_base(&mut self, base: TempFile, is_rdb: bool, tail: Tail) -> io::Result<()> {
        if matches!(tail, Tail::LastIncrement)
            && let Some(last) = self.manifest.increments.last()
        {
            // After `CONFIG SET dir` it may be in another folder.
            let path = self.location.path_of(&last.name);
            fs::metadata(&path).map_err(|error| context("find", &path, error))?;
        }
        // Made first, so that a crash below is not mistaken for the loss of a manifest.
        let manifest_file = self.location.create_temp(".manifest")?;
        let part = self.manifest.next_base(&self.location.stem, is_rdb);
        base.install(&self.location.path_of(&part.name))?;
        let mut manifest = self.manifest.clone();
        let increment = match tail {
            Tail::Nothing => None,
            Tail::LastIncrement => self.manifest.increments.last().cloned(),
            Tail::Temporary(file) => {
                let part = self.manifest.next_increment(&self.location.stem);
                file.install(&self.location.path_of(&part.name))?;
                Some(part)
            }
        };
        manifest.rebase(part, increment);
        self.store_in(manifest_file, manifest)
    }

    /// Drops the history from the manifest, and returns the files that may now be deleted.
    pub fn forget_history(&mut self) -> io::Result<Vec<PathBuf>> {
        if self.manifest.history.is_empty() {
            return Ok(Vec::new());
        }
        let mut manifest = self.manifest.clone();
        let mut history = std::mem::take(&mut manifest.history);
        history.retain(|old| manifest.live_parts().all(|live| live.name != old.name));
        self.store(manifest)?;
        Ok(history.iter().map(|part| self.location.path_of(&part.name)).collect())
    }

    /// Deletes what an interrupted rewrite left.
    pub fn remove_leftovers(&self) -> io::Result<()> {
        for suffix in [".base", ".incr"] {
            remove_if_present(&self.location.temp_path(suffix))?;
        }
        // History is optional, so nothing about it may stop a start.
        let _or_at_the_next_rewrite = self.location.remove_unfinished_history();
        Ok(())
    }

    /// The size of the base, and that of all live files.
    pub fn sizes(&self) -> io::Result<(u64, u64)> {
        let len = |part: &Part| {
            let path = self.location.path_of(&part.name);
            let missing =
                |error| format!("The AOF file {} can't be found: {error}", path.display());
            fs::metadata(&path)
                .map(|found| found.len)
                .map_err(|error| io::Error::other(missing(error)))
        };
        let base = self.manifest.base.iter().map(len).sum::<io::Result<u64>>()?;
        Ok((base, self.manifest.live_parts().map(len).sum::<io::Result<u64>>()?))
    }

    fn store(&mut self, manifest: Manifest) -> io::Result<()> {
        self.store_in(self.location.create_temp(".manifest")?, manifest)
    }

    fn store_in(&mut self, mut file: TempFile, manifest: Manifest) -> io::Result<()> {
        let text = manifest.to_bytes();
        file.write_all(&text)?;
        let path = self.location.manifest_path();
        let result = file.install(&path);
        // The new manifest may be in place although syncing its name failed.
        if result.is_ok() || fs::read(&path).is_ok_and(|found| found == text) {
            self.manifest = manifest;
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn open(dir: &Path) -> Folder {
        let location = Location { dir: dir.into(), folder_name: "aof".into(), stem: "a".into() };
        Folder::open(location).unwrap()
    }

    fn live_names(dir: &Path) -> Vec<OsString> {
        open(dir).manifest.live_parts().map(|part| part.name.clone()).collect()
    }

    #[test]
    fn an_interrupted_adoption_is_finished() {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("aof")).unwrap();
        fs::write(dir.path().join("aof/a.manifest"), "file a seq 1 type b\n").unwrap();
        fs::write(dir.path().join("a"), "data").unwrap();
        assert!(open(dir.path()).adopt_single_file().unwrap());
        assert_eq!(fs::read(dir.path().join("aof/a")).unwrap(), b"data");

        fs::write(dir.path().join("a"), "stale").unwrap();
        assert!(!open(dir.path()).adopt_single_file().unwrap());
    }

    #[test]
    fn a_rewrite_keeps_only_the_increment_that_began_with_it() {
        let dir = tempfile::tempdir().unwrap();
        let mut folder = open(dir.path());
        folder.open_new_increment().unwrap();
        folder.open_new_increment().unwrap();
        assert_eq!(live_names(dir.path()), ["a.1.incr.aof", "a.2.incr.aof"]);

        let base = folder.location.create_temp_base().unwrap();
        folder.install_base(base, true, Tail::LastIncrement).unwrap();
        assert_eq!(live_names(dir.path()), ["a.1.base.rdb", "a.2.incr.aof"]);
        assert_eq!(folder.forget_history().unwrap(), [dir.path().join("aof/a.1.incr.aof")]);
    }

    #[test]
    fn writes_without_a_manifest_are_noticed() {
        let dir = tempfile::tempdir().unwrap();
        let mut increment = open(dir.path()).open_new_increment().unwrap();
        fs::remove_file(dir.path().join("aof/a.manifest")).unwrap();
        assert_eq!(open(dir.path()).orphan().unwrap(), None);
        increment.write_all(b"*").unwrap();
        assert_eq!(open(dir.path()).orphan().unwrap(), Some(dir.path().join("aof/a.1.incr.aof")));
    }
}
