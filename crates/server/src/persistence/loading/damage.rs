//! How much harm to the end of an AOF a start puts up with.

use std::io::{self, Seek, SeekFrom};
use std::path::Path;

use config::{Config, Durability};
use log::warn;
use persistence::aof::cut_back;
use platform::fs::File;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Tolerance {
    /// The last command may be cut short.
    pub accepts_torn: bool,
    max_damaged_bytes: u64,
    has_quorum: bool,
}

impl Tolerance {
    pub fn of(config: &Config) -> Self {
        Self {
            accepts_torn: config.aof_load_truncated,
            max_damaged_bytes: config.aof_load_corrupt_tail_max_size,
            has_quorum: config.durability == Durability::Quorum,
        }
    }

    /// Moves what follows `sound_len` to a file in the working directory, if it is short enough.
    /// Returns what [`cut_back`] does.
    pub fn cut_damage(self, path: &Path, sound_len: u64) -> io::Result<Option<bool>> {
        let mut file = File::open(path)?;
        let damaged_len = file.seek(SeekFrom::End(0))? - sound_len;
        if damaged_len > self.max_damaged_bytes {
            return Ok(None);
        }
        let name = path.file_name().unwrap_or_default().display();
        let kept_name = format!("{name}.damaged-at-{sound_len}");
        let mut kept = File::options().write(true).create(true).truncate(true).open(&kept_name)?;
        file.seek(SeekFrom::Start(sound_len))?;
        io::copy(&mut file, &mut kept)?;
        kept.sync_all()?;
        warn!(
            "The last {damaged_len} bytes of {name} are damaged. They are moved to {kept_name}, as \
             aof-load-corrupt-tail-max-size allows"
        );
        cut_back(path, sound_len, self.has_quorum).map(Some)
    }
}
