//! Flags and files as templates and start scripts leave them. The values are Redict's.

use std::{fs, thread};

use regent_tests::{Node, Reply};
use rustix::fs::{CWD, Mode, mkfifoat};

#[test]
fn odd_flags_mean_what_they_do_to_the_peers() {
    let cases: [(&[&str], &str, &str); 18] = [
        (&["--save", "\"\""], "save", ""),
        (&["--save", "''"], "save", ""),
        (&["--save"], "save", ""),
        (&["--save", "--hz", "5"], "save", ""),
        (&["--save \"\""], "save", ""),
        (&["--save", " "], "save", "5 5"),
        (&["--save", "'060' \"+1\""], "save", "5 5 60 1"),
        (&["--save", r#"\"\""#], "save", "5 5"),
        (&["--save", "60", ""], "save", "5 5 60 0"),
        (&["--replicaof", "", "1"], "replicaof", " 1"),
        (&["--lua-enable-deprecated-api", "yes"], "lua-enable-deprecated-api", "yes"),
        (&["--maxmemory", "mb"], "maxmemory", "0"),
        (&["--maxmemory", ""], "maxmemory", "0"),
        (&["--unixsocketperm", ""], "unixsocketperm", "0"),
        (&["--shutdown-on-sigint", "'now' 'force'"], "shutdown-on-sigint", "now force"),
        (&["--masterauth", "\"\""], "masterauth", "\"\""),
        (&["--masterauth", "--hz"], "masterauth", "--hz"),
        (&["--hz", "5", "--"], "hz", "5"),
    ];
    for (flags, name, value) in cases {
        let node = Node::server().config("save 5 5\nmaxmemory 1gb\n").flags(flags).start();
        assert_eq!(node.call(["CONFIG", "GET", name]).texts(), [name, value], "{flags:?}");
    }
}

#[test]
fn a_save_line_without_a_word_takes_no_save_point_away() {
    let node = Node::server().config("save 5 5\nsave\nsentinel\n\0\0\0\0").start();
    node.check(r#"CONFIG GET save => ["save", "5 5"]"#);
    node.wait_for_log("holds zero bytes");
}

#[test]
fn a_folder_in_place_of_a_file_sets_nothing_and_says_so() {
    for setting in ["include", "aclfile"] {
        let node = Node::server().file("mounted/other", "").set(setting, "mounted").start();
        node.wait_for_log("mounted: this is a folder");
    }
}

#[test]
fn odd_users_start() {
    let users = "user  on >unset\nuser app on nopass %RW~* ~more %RR~x +@all\n";
    let node = Node::server().file("users", users).set("aclfile", "users").start();
    node.check(r#"ACL USERS => ["app", "default"]"#);
    node.wait_for_log("the user has no name");
}

#[test]
fn an_acl_file_that_is_a_pipe_is_read_once() {
    let launch = Node::server().config("aclfile users\n");
    let pipe = launch.dir().join("users");
    mkfifoat(CWD, &pipe, Mode::RUSR | Mode::WUSR).unwrap();
    thread::spawn(move || fs::write(pipe, "user default on >secret +@all\n"));
    launch.start().check("PING => -NOAUTH...\nAUTH secret\nCONFIG REWRITE => OK");
}
