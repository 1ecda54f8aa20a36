//! How much of the disk must stay free for the files that are not optional.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use config::{Config, DisklessLoad};
use platform::fs;

use super::TempSnapshot;
use super::claim::Claims;
use super::history::Allowance;

/// What the settings and the size of the data ask of the disk.
#[derive(Debug, Clone)]
pub(super) struct Needs {
    pub dir: PathBuf,
    pub set_aside_limit_bytes: u64,
    pub data_bytes: u64,
    pub history: Allowance,
    /// The file that has the time of the last backup.
    pub backup_note: PathBuf,
    rdb: PathBuf,
    /// The names under which a snapshot is written before it replaces the RDB file.
    temp_rdbs: [PathBuf; 3],
    /// Snapshots are written without an operator asking for one.
    writes_snapshots: bool,
    aof: Option<AofNeeds>,
}

#[derive(Debug, Clone)]
struct AofNeeds {
    folder: PathBuf,
    rewrite_min_bytes: u64,
    rewrite_percentage: u32,
}

/// The disk as it is now.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Room {
    pub free_bytes: u64,
    /// How much of that is not for optional files.
    pub reserved_bytes: u64,
    /// The part of the reserve that covers what is written before anyone looks again.
    pub margin_bytes: u64,
    /// What a copy that is being set aside may need. Scratch files leave that free too.
    pub copy_bytes: u64,
}

/// What a fast disk takes between two surveys. A small disk keeps a tenth of its size.
const MAX_MARGIN_BYTES: u64 = 256 << 20;

impl Needs {
    pub fn new(config: &Config, data_bytes: u64) -> Self {
        let receives_files =
            config.replicaof.is_some() && config.repl_diskless_load != DisklessLoad::SwapDb;
        Self {
            dir: config.dir.clone(),
            set_aside_limit_bytes: config.set_aside_limit,
            data_bytes,
            history: Allowance::new(config),
            backup_note: config.dir.join(format!("{}.last-backup", config.dbfilename)),
            rdb: config.dir.join(&config.dbfilename),
            temp_rdbs: TempSnapshot::ALL.map(|temp| temp.path(config)),
            writes_snapshots: !config.save.is_empty()
                || config.appendonly
                || !config.repl_diskless_sync
                || receives_files,
            aof: config.appendonly.then(|| AofNeeds {
                folder: config.dir.join(&config.appenddirname),
                rewrite_min_bytes: config.auto_aof_rewrite_min_size,
                rewrite_percentage: config.auto_aof_rewrite_percentage,
            }),
        }
    }

    pub fn update(&mut self, config: &Config, data_bytes: u64) {
        let earlier = std::mem::replace(self, Self::new(config, data_bytes));
        self.history.follow(&earlier.history);
    }

    pub fn measure(&self, claims: Claims) -> io::Result<Room> {
        let fs::Space { size_bytes, free_bytes } = fs::space(&self.dir)?;
        if size_bytes == 0 {
            // This file system does not tell its size, so only the limits in the settings apply.
            return Ok(Room { free_bytes: u64::MAX, ..Room::default() });
        }
        let margin_bytes = (size_bytes / 10).min(MAX_MARGIN_BYTES);
        let aof = self.aof.as_ref().map(|aof| AofSizes::of(&aof.folder)).unwrap_or_default();
        let due_bytes = self.aof.as_ref().map_or(0, |needs| needs.growth_bytes(&aof));
        // It grows on through a rewrite, in which the data may well be written once over. And the
        // settings may allow an AOF that would never fit, and that is in fact small.
        let growth_bytes = due_bytes.max(claims.aof_base_bytes).min(size_bytes / 4);
        Ok(Room {
            free_bytes,
            reserved_bytes: margin_bytes + growth_bytes + self.snapshot_bytes(&aof, claims),
            margin_bytes,
            copy_bytes: claims.copy_bytes,
        })
    }

    /// What the next snapshot, or the running one, has yet to write. It is made beside the file
    /// that it replaces, and only one is made at a time.
    fn snapshot_bytes(&self, aof: &AofSizes, claims: Claims) -> u64 {
        let running_bytes = claims.snapshot_bytes.max(claims.aof_base_bytes);
        let last_bytes = len_of(&self.rdb).max(aof.base_bytes);
        let expected_bytes = if self.writes_snapshots { self.data_bytes } else { 0 };
        let written_bytes =
            self.temp_rdbs.iter().map(|path| written_len_of(path)).sum::<u64>() + aof.temp_bytes;
        last_bytes.max(expected_bytes).max(running_bytes).saturating_sub(written_bytes)
    }
}

impl Room {
    /// Whether so many optional bytes more would leave the reserve whole.
    pub fn fits(&self, bytes: u64) -> bool {
        self.free_bytes >= self.reserved_bytes.saturating_add(bytes)
    }

    /// A scratch file stops a second margin before the reserve, so that it does not itself make
    /// the disk short.
    pub fn fits_scratch(&self, bytes: u64) -> bool {
        self.fits(bytes + self.margin_bytes + self.copy_bytes)
    }
}

/// As the reason for a refusal or a deletion.
impl fmt::Display for Room {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { free_bytes, reserved_bytes, .. } = self;
        write!(
            f,
            "the disk has {free_bytes} bytes free, and the AOF and the next snapshot may need \
             {reserved_bytes}"
        )
    }
}

impl AofNeeds {
    /// How much the AOF grows before it is next rewritten.
    fn growth_bytes(&self, sizes: &AofSizes) -> u64 {
        if self.rewrite_percentage == 0 {
            return self.rewrite_min_bytes;
        }
        let grown_bytes =
            sizes.base_bytes.saturating_mul(100 + u64::from(self.rewrite_percentage)) / 100;
        let live_bytes = sizes.base_bytes + sizes.increment_bytes;
        grown_bytes.max(self.rewrite_min_bytes).saturating_sub(live_bytes)
    }
}

#[derive(Default)]
struct AofSizes {
    base_bytes: u64,
    increment_bytes: u64,
    /// The base that a rewrite is making.
    temp_bytes: u64,
}

impl AofSizes {
    fn of(folder: &Path) -> Self {
        let mut sizes = Self::default();
        for entry in fs::read_dir(folder).into_iter().flatten() {
            let fs::Entry { name, path } = entry;
            let name = name.to_string_lossy();
            if name.ends_with(".base") {
                sizes.temp_bytes += written_len_of(&path);
            } else if name.contains(".incr") {
                sizes.increment_bytes += len_of(&path);
            } else {
                sizes.base_bytes = sizes.base_bytes.max(len_of(&path));
            }
        }
        sizes
    }
}

fn len_of(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |found| found.len)
}

/// Zero for a file that a crash left behind, which no snapshot is about to finish.
fn written_len_of(path: &Path) -> u64 {
    const STALE_AFTER_SECS: u64 = 60;

    let Ok(found) = fs::metadata(path) else { return 0 };
    let age = platform::time::wall_clock().duration_since(found.modified).unwrap_or_default();
    if age.as_secs() < STALE_AFTER_SECS { found.len } else { 0 }
}
