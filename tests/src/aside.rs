//! Files that a server has set aside.

use std::fs;
use std::path::{Path, PathBuf};

/// Makes a folder in `dir` as an earlier run would have left it, and returns its path.
pub fn plant_set_aside(dir: &Path, name: &str, len: usize) -> PathBuf {
    let folder = dir.join("set-aside").join(name);
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join("dump.rdb"), vec![1; len]).unwrap();
    folder
}
