//! A snapshot that someone else is still using.

use std::fs;
use std::io::Read;
use std::process::Command;

use regent_tests::{Node, is_in_namespace, wait_until};

use crate::disk::mount;

#[test]
fn a_replaced_snapshot_stays_whole_where_it_is_mounted_linked_or_open() {
    if !is_in_namespace("--mount") {
        return;
    }
    for way in ["mounted", "linked", "open"] {
        let mut node = Node::primary().set("rdbcompression", "no").start();
        node.client().pipeline((0..70).map(|key| format!("SETRANGE {key} 1000000 x")));
        node.check("SAVE");
        let (rdb, backup) = (node.dir().join("dump.rdb"), node.dir().join("backup"));
        let saved = fs::read(&rdb).unwrap();
        let mut open = None;
        match way {
            "mounted" => {
                fs::write(&backup, "").unwrap();
                mount(&["--bind", rdb.to_str().unwrap()], &backup);
            }
            "linked" => fs::hard_link(&rdb, &backup).unwrap(),
            _ => open = Some(fs::File::open(&rdb).unwrap()),
        }
        node.check("FLUSHALL\nBGSAVE");
        node.wait_until_saved();
        node.check("SAVE");
        wait_until("it has done with the old file", || {
            let descriptors = fs::read_dir(format!("/proc/{}/fd", node.pid())).unwrap().flatten();
            let mut paths = descriptors.filter_map(|entry| fs::read_link(entry.path()).ok());
            !paths.any(|path| path.ends_with("dump.rdb (deleted)"))
        });
        node.stop();

        let mut kept = Vec::new();
        open.unwrap_or_else(|| fs::File::open(&backup).unwrap()).read_to_end(&mut kept).unwrap();
        assert!(kept == saved && fs::read(&rdb).unwrap().len() < 1000, "{way}");
        if way == "mounted" {
            assert!(Command::new("umount").arg(&backup).status().unwrap().success());
        }
    }
}
