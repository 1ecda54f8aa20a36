//! Every kind of file that a release has written opens whole. `tests/release/fixtures.py` says
//! what each one holds. Those of whole groups are in `tests/system/fixtures.rs`.

use std::fs;
use std::path::{Path, PathBuf};

use regent_tests::fixtures::{
    DATA, LIBRARY, RELEASES, SURROUNDINGS, check_whole, copy_folder, fixture, install, value_in,
};
use regent_tests::{Node, Tool, show};

const FIELD_EXPIRY: &str = "HPEXPIRETIME expiring FIELDS 2 a b => [4102444800000, -1]";
const STREAM_STATE: &str = r#"
    XADD produced IDMP producer message * field again => "4102444800000-1"
    XINFO STREAM produced => [..."idmp-duration", 500, "idmp-maxsize", 50...]
    XPENDING produced readers - + 1 => [["4102444800000-0", "", ...]]
"#;
const SETTINGS: &str = r#"
    CONFIG GET maxmemory => [..., "104857600"]
    CONFIG GET save => [..., "900 1"]
    CONFIG GET masterauth => [..., "p\xc3\xa4 \"ss"]
    CONFIG GET notify-keyspace-events => [..., "xE"]
    CONFIG GET client-output-buffer-limit => [..., "... pubsub 1000 500 5"]
"#;
const USER: &str = "
    ACL DRYRUN app PUBLISH news m => ...no permissions to run...
    AUTH app secret => OK
    MGET app:1 shared:1 => [nil, nil]
    GET other => -NOPERM ...
    HGETALL app:1 => -NOPERM ...
    SET app:1 v => -NOPERM ...
    SET other v => OK
";

fn start_alone(release: &str, name: &str) -> Node {
    install(Node::server(), release, name).start()
}

fn start_on_snapshot(path: &Path) -> Node {
    Node::primary().file("dump.rdb", fs::read(path).unwrap()).start()
}

fn only_entry(folder: &Path, name_part: &str) -> PathBuf {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let is_it = |path: &PathBuf| path.file_name().unwrap().to_str().unwrap().contains(name_part);
    let [path] = paths.filter(is_it).collect::<Vec<_>>().try_into().unwrap();
    path
}

#[test]
fn every_release_with_fixtures_is_tested() {
    let folders = fs::read_dir(fixture("", "")).unwrap();
    let mut names: Vec<_> = folders.map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    assert_eq!(names, RELEASES);
}

#[test]
fn snapshots_of_every_version_open() {
    for release in RELEASES {
        let versions: &[u8] = if release == "0.1" { &[10, 11] } else { &[9, 10, 11, 12, 14, 80] };
        for &version in versions {
            let path = fixture(release, &format!("snapshots/version-{version}.rdb"));
            let node = start_on_snapshot(&path);
            node.check(&[DATA, SURROUNDINGS].join("\n"));
            node.check(match version {
                9 => "DBSIZE => 13",
                10 | 11 => LIBRARY,
                _ => FIELD_EXPIRY,
            });
            if version == 14 {
                node.check(STREAM_STATE);
            }
            Tool::default().run(&format!("--check-rdb {}", path.display())).unwrap();
        }
    }
}

#[test]
fn dump_payloads_are_restored() {
    for release in RELEASES {
        let node = Node::primary().start();
        let mut client = node.client();
        client.send_raw(fs::read(fixture(release, "snapshots/payloads")).unwrap());
        client.send("PING");
        while show(&client.read()) != "PONG" {}
        client.check(&[DATA, LIBRARY].join("\n"));
        if release != "0.1" {
            client.check(&[FIELD_EXPIRY, STREAM_STATE].join("\n"));
        }
    }
}

#[test]
fn a_rewritten_config_and_an_aof_with_its_notes_open() {
    for release in RELEASES {
        let node = start_alone(release, "server");
        check_whole(&node);
        let log = only_entry(&fixture(release, "server/appendonlydir"), ".incr.aof");
        let position = value_in(&log, "#REPL:");
        let info = node.info();
        let histories = ["master_replid", "master_replid2"].map(|field| info.text(field));
        assert!(histories.contains(&&position[..40]), "{position} is not in {histories:?}");
        assert_eq!(info.int("rdb_version"), 10);
        node.check(&[SETTINGS, USER].join("\n"));
    }
}

#[test]
fn a_saved_acl_file_opens() {
    for release in RELEASES {
        let users = fs::read(fixture(release, "users.acl")).unwrap();
        Node::primary().file("users.acl", users).set("aclfile", "users.acl").start().check(USER);
    }
}

#[test]
fn history_brings_back_the_moment_before_a_flush() {
    for release in &RELEASES[1..] {
        let node = start_alone(release, "history");
        node.check("KEYS * => [\"text\"]");
        node.wait_for_info("history_generations", 2);
        let backup_time = value_in(&fixture(release, "history/dump.rdb.last-backup"), "");
        node.wait_for_info("last_backup_time", backup_time);

        let tool = Tool::default();
        let overview = tool.run(&format!("--history {}", node.dir().display())).unwrap();
        let (_, option) = overview.split_once("FLUSHALL. To undo it: ").unwrap();
        tool.restore(node.dir(), &node, option.lines().next().unwrap()).unwrap();
        check_whole(&node);
    }
}

#[test]
fn a_backup_opens_and_its_restore_is_remembered_and_undone() {
    for release in &RELEASES[1..] {
        let files = fixture(release, "restore");
        let backup = files.join("backup.rdb");
        let tool = Tool::default();
        let blank = Node::primary().start();
        tool.restore(&backup, &blank, "").unwrap();
        check_whole(&blank);

        // A journal's name depends on where its source lies, so this run's lends its name.
        let journal = only_entry(&tool.path(""), ".journal");
        fs::copy(only_entry(&files, ".journal"), journal).unwrap();
        let node = start_alone(release, "history");
        let text = tool.restore(&backup, &node, "--match list --match hash").unwrap();
        assert!(text.contains("It leaves 1 key that an earlier run has dealt with"), "{text}");
        node.check("EXISTS list => 0\nEXISTS hash => 1");

        tool.restore(&only_entry(&files, "undo-"), &node, "").unwrap();
        node.check("GET text => \"overwritten\"");
    }
}

#[test]
fn data_that_was_set_aside_is_counted_and_opens() {
    for release in &RELEASES[1..] {
        let launch = Node::primary();
        copy_folder(&fixture(release, "displaced"), launch.dir());
        let node = launch.start();
        node.wait_for_info("set_aside_count", 1);
        let folder = only_entry(&node.dir().join("set-aside"), "-primary");
        check_whole(&start_on_snapshot(&folder.join("dump.rdb")));
    }
}

#[test]
fn a_config_whose_rewrite_was_cut_short_opens() {
    for release in &RELEASES[1..] {
        let node = start_alone(release, "interrupted");
        node.wait_for_log("the new contents are whole");
        node.check(&[SETTINGS, USER].join("\n"));
    }
}
