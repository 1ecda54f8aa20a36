//! The files that releases have written, and the data that `tests/release/fixtures.py` has put in them.

use std::fs;
use std::path::{Path, PathBuf};

use crate::{Launch, Node};

pub const RELEASES: [&str; 2] = ["0.1", "0.2"];

pub const DATA: &str = r#"
    GET text => "h\xc3\xa9llo"
    GET number => "41"
    STRLEN long => 200
    GETRANGE long 198 199 => "\x00x"
    LRANGE list 0 -1 => ["a", "2", "c"]
    HGETALL hash => ["field", "value", "count", "3"]
    SMEMBERS integers => ["1", "2", "3"]
    SMEMBERS set => ["member"]
    ZRANGE zset 0 -1 WITHSCORES => ["b", "-inf", "a", "1.5"]
    PFCOUNT hll => 3
    XRANGE stream - + => [["1-1", ["field", "one"]], ["2-1", ["field", "two"]]]
    XPENDING stream readers => [1, "1-1", "1-1", [["reader", "1"]]]
    ZCARD large-zset => 130
    ZSCORE large-zset 130 => "130"
    HSTRLEN large-hash field => 70
    SCARD large-set => 1
"#;
/// What the payload of a key lacks.
pub const SURROUNDINGS: &str = "PEXPIRETIME number => 4102444800000\nSELECT 5\nGET other => \"5\"";
pub const LIBRARY: &str = r#"FUNCTION LIST => [["library_name", "lib", ..."seven"...]]"#;

pub fn fixture(release: &str, name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "fixtures", release, name].iter().collect()
}

pub fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.path().is_dir() {
            true => copy_folder(&entry.path(), &to.join(entry.file_name())),
            false => _ = fs::copy(entry.path(), to.join(entry.file_name())).unwrap(),
        }
    }
}

/// Gives a node a copy of a folder, with its config file. Flags override the folder and the port there.
pub fn install(launch: Launch, release: &str, name: &str) -> Launch {
    copy_folder(&fixture(release, name), launch.dir());
    let config = fs::read_to_string(launch.dir().join("regent.conf")).unwrap();
    launch.config(&config).set("dir", "{dir}").set("port", "{port}")
}

#[track_caller]
pub fn check_whole(node: &Node) {
    node.check(&[DATA, LIBRARY, "DBSIZE => 13", SURROUNDINGS].join("\n"));
}

/// The rest of the first line of a file that starts so.
pub fn value_in(path: &Path, start: &str) -> String {
    let text = fs::read_to_string(path).unwrap();
    text.lines().find_map(|line| line.strip_prefix(start)).unwrap().to_owned()
}
