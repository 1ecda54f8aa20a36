//! Fuzz targets. Each takes any bytes, and panics if the code under test breaks a promise.
//!
//! `seeds/NAME` holds the inputs that a target starts from, and those that once failed.

mod backups;
mod data;
mod files;
mod lua;
mod protocol;
mod relay;
mod replica;
mod settings;
mod slabs;
mod watcher;

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 19] = [
    ("acl", settings::acl_rules),
    ("aof", files::aof),
    ("backup", backups::transfer),
    ("commands", data::commands),
    ("config", settings::config_file),
    ("glob", protocol::glob_pattern),
    ("history", backups::history),
    ("journal", backups::journal),
    ("lua", lua::libraries),
    ("moment", backups::moment),
    ("rdb", files::rdb),
    ("relay", relay::frames),
    ("replication", replica::session),
    ("reply", protocol::replies),
    ("request", protocol::requests),
    ("restore", data::restore),
    ("sentinel", watcher::session),
    ("session", relay::session),
    ("slabs", slabs::changes),
];

fn split(input: &[u8], separator: u8) -> Vec<&[u8]> {
    input.split(|&byte| byte == separator).collect()
}

/// Text that is to be one reply must parse as exactly one.
fn assert_one_reply(encoded: &[u8]) {
    match resp_codec::Frame::parse(encoded) {
        Ok(Some((_, len))) => assert_eq!(len, encoded.len(), "{}", encoded.escape_ascii()),
        Err(resp_codec::FrameError::TooDeep) => {}
        other => panic!("{other:?} from {}", encoded.escape_ascii()),
    }
}

#[test]
fn every_target_takes_its_seeds() {
    for (name, target) in TARGETS {
        let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(name);
        for seed in std::fs::read_dir(folder).unwrap() {
            let path = seed.unwrap().path();
            println!("{}", path.display());
            target(&std::fs::read(path).unwrap());
        }
    }
}
