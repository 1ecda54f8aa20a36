//! History: the files that rewrites have replaced, kept for a while.
//!
//! A *generation* is a base with its logs. Each that is kept has a folder of its own, with a
//! manifest, so it is a whole AOF that any server could load:
//!
//! ```text
//! appendonlydir/history/appendonly.aof.7.1767225600000-1767229200000/
//! ```
//!
//! The name has the number of its base, and its first and last time in Unix milliseconds.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use keyspace::UnixMs;
use platform::fs;

use super::{Location, Manifest};
use crate::file::{TempFile, context, sync_folder_of};

/// A generation that is kept.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Kept {
    pub path: PathBuf,
    /// That of its base.
    pub sequence: u64,
    pub period: Period,
}

/// The first and the last time that some logs state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period {
    pub from: UnixMs,
    pub until: UnixMs,
}

impl Location {
    /// Oldest first. What has another name, or is a link, is the operator's and is left out.
    pub fn list_kept(&self) -> io::Result<Vec<Kept>> {
        let parent = self.history_path();
        let entries = match fs::read_dir(&parent) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            listed => listed.map_err(|error| context("list", &parent, error))?,
        };
        let examine = |entry: fs::Entry| {
            let (sequence, period) = parse_name(&entry.name, &self.stem)?;
            let is_folder = fs::symlink_metadata(&entry.path).ok()?.is_dir();
            is_folder.then_some(Kept { path: entry.path, sequence, period })
        };
        let mut all: Vec<_> = entries.into_iter().filter_map(examine).collect();
        all.sort_by_key(|kept| (kept.period.until, kept.sequence));
        Ok(all)
    }

    /// Links the files of `generation` into the history, where they appear all at once.
    ///
    /// This comes before the rewrite replaces them, so that no crash loses them in between. The
    /// price is that a generation may be both kept and live, until the next rewrite keeps it anew.
    pub fn keep(&self, generation: &Manifest, period: Period) -> io::Result<()> {
        let Some(first) = generation.live_parts().next() else { return Ok(()) };
        let parent = self.history_path();
        let temp = self.unfinished_path();
        remove_folder(&temp)?;
        fs::create_dir_all(&temp).map_err(|error| context("create", &temp, error))?;
        if let Err(error) = self.fill(&temp, generation) {
            let _or_at_the_next_rewrite = remove_folder(&temp);
            return Err(error);
        }
        // Its files are all live as well, so this frees nothing, and is quick.
        let is_same = |kept: &Kept| kept.sequence == first.sequence;
        if let Some(earlier) = self.list_kept()?.pop().filter(is_same) {
            remove_folder(&earlier.path)?;
        }
        let mut name = self.stem.clone();
        name.push(format!(".{}.{}-{}", first.sequence, period.from.0, period.until.0));
        let path = parent.join(name);
        fs::rename(&temp, &path).map_err(|error| context("create", &path, error))?;
        sync_folder_of(&path)?;
        sync_folder_of(&parent)
    }

    /// Deletes what a crash in [`Self::keep`] has left.
    pub(super) fn remove_unfinished_history(&self) -> io::Result<()> {
        remove_folder(&self.unfinished_path())
    }

    fn fill(&self, folder: &Path, generation: &Manifest) -> io::Result<()> {
        for part in generation.live_parts() {
            let file = self.path_of(&part.name);
            fs::hard_link(&file, folder.join(&part.name))
                .map_err(|error| context("link", &file, error))?;
        }
        let path = folder.join(Manifest::file_name(&self.stem));
        let mut manifest = TempFile::create(path.with_added_extension("temp"))?;
        manifest.write_all(&generation.to_bytes())?;
        manifest.install(&path)
    }

    fn history_path(&self) -> PathBuf {
        self.path_of("history".as_ref())
    }

    fn unfinished_path(&self) -> PathBuf {
        self.history_path().join(&self.stem).with_added_extension("temp")
    }
}

impl Kept {
    pub fn bytes(&self) -> u64 {
        let len = |entry: fs::Entry| fs::symlink_metadata(entry.path).map_or(0, |found| found.len);
        fs::read_dir(&self.path).into_iter().flatten().map(len).sum()
    }

    pub fn delete(&self) -> io::Result<()> {
        remove_folder(&self.path)
    }
}

fn parse_name(name: &OsStr, stem: &OsStr) -> Option<(u64, Period)> {
    let suffix = name.as_encoded_bytes().strip_prefix(stem.as_encoded_bytes())?;
    let (sequence, period) = str::from_utf8(suffix).ok()?.strip_prefix('.')?.split_once('.')?;
    let (from, until) = period.split_once('-')?;
    let time = |text: &str| text.parse().ok().map(UnixMs);
    Some((sequence.parse().ok()?, Period { from: time(from)?, until: time(until)? }))
}

fn remove_folder(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome.map_err(|error| context("remove", path, error)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::aof::Folder;

    fn period(from: i64, until: i64) -> Period {
        Period { from: UnixMs(from), until: UnixMs(until) }
    }

    #[test]
    fn a_generation_that_is_kept_twice_is_there_once_and_others_folders_are_left_out() {
        let dir = tempfile::tempdir().unwrap();
        let location =
            Location { dir: dir.path().into(), folder_name: "aof".into(), stem: "a".into() };
        let mut folder = Folder::open(location.clone()).unwrap();
        folder.open_new_increment().unwrap().write_all(b"writes").unwrap();
        location.keep(folder.manifest(), period(1, 2)).unwrap();
        folder.open_new_increment().unwrap();
        location.keep(folder.manifest(), period(1, 5)).unwrap();
        for other in ["a.b.1.1-9", "a.1.1-9.saved", "mine"] {
            fs::create_dir(dir.path().join("aof/history").join(other)).unwrap();
        }

        let [kept] = &location.list_kept().unwrap()[..] else { panic!("expected one") };
        assert_eq!(kept.period, period(1, 5));
        assert_eq!(fs::read(kept.path.join("a.1.incr.aof")).unwrap(), b"writes");
        assert_eq!(fs::read(kept.path.join("a.manifest")).unwrap(), folder.manifest().to_bytes());
    }
}
