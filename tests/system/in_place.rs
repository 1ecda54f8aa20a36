//! Config, ACL and state files that cannot be renamed over.

use std::fs;
use std::path::Path;
use std::process::Command;

use regent_tests::{Node, Reply, is_in_namespace};

/// Mounts a file over itself, as a container does with one that it is given alone.
struct Mounted<'a>(&'a Path);

impl<'a> Mounted<'a> {
    fn new(path: &'a Path, mode: &str) -> Self {
        let mut mount = Command::new("mount");
        assert!(mount.args(["--bind", "-o", mode]).args([path, path]).status().unwrap().success());
        Self(path)
    }
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        let _unless_busy = Command::new("umount").arg(self.0).status();
    }
}

fn has_copy(node: &Node) -> bool {
    let mut entries = fs::read_dir(node.dir()).unwrap();
    entries.any(|entry| entry.unwrap().file_name().to_string_lossy().starts_with(".regent-"))
}

#[test]
fn a_config_file_and_an_acl_file_that_are_mounted_alone_are_saved() {
    if !is_in_namespace("--mount") {
        return;
    }
    let users = "user former on nopass ~a-pattern-that-makes-the-old-file-longer*\n";
    let mut node = Node::server().config("aclfile users\n").file("users", users).start();
    let paths = [node.config_path(), node.dir().join("users")];
    let _mounts = paths.each_ref().map(|path| Mounted::new(path, "rw"));
    node.check("CONFIG SET hz 20\nCONFIG REWRITE => OK\nACL DELUSER former\nACL SAVE => OK");
    assert!(!has_copy(&node));
    node.restart();
    node.check("CONFIG GET hz => [\"hz\", \"20\"]\nACL USERS => [\"default\"]");
}

#[test]
fn a_sentinel_votes_from_a_mounted_file_unless_that_is_read_only() {
    if !is_in_namespace("--mount") {
        return;
    }
    for (mode, leader, status) in [("rw", "a", "ok"), ("ro", "*", "err")] {
        let mut sentinel = Node::sentinel("sentinel monitor m 127.0.0.1 1 2\n").start();
        sentinel.stop();
        let path = sentinel.config_path();
        let _mount = Mounted::new(&path, mode);
        sentinel.restart();
        let ask = |id| format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 1 5 {id}");
        assert_eq!(sentinel.call(ask("a")).items()[1].text(), leader);
        sentinel.wait_for_info("sentinel_last_save_status", status);
        sentinel.restart();
        assert_eq!(sentinel.call(ask("b")).items()[1].text(), "*");
    }
}
