//! The program's own options. Building these tests also builds it for the black-box tests.

use std::os::unix::process::CommandExt;
use std::process::{Command, Output};

fn run(arguments: &[&str]) -> (bool, String) {
    let Output { status, stdout, stderr } =
        Command::new(env!("CARGO_BIN_EXE_regent-server")).args(arguments).output().unwrap();
    (status.success(), String::from_utf8([stdout, stderr].concat()).unwrap())
}

#[test]
fn it_tells_its_version_and_usage() {
    assert_eq!(
        run(&["--version"]),
        (true, format!("regent-server {}\n", env!("CARGO_PKG_VERSION")))
    );
    assert!(matches!(run(&["--help"]), (true, help) if help.contains("--sentinel")));
}

#[test]
fn under_a_peers_name_the_version_has_that_peers_form() {
    let version = |name, option| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_regent-server"));
        let output = command.arg0(name).arg(option).output().unwrap();
        assert!(output.status.success());
        String::from_utf8(output.stdout).unwrap()
    };
    for (name, program) in [
        ("/usr/bin/redis-server", "Redis server"),
        ("redis-sentinel", "Redis server"),
        ("valkey-server", "Valkey server"),
        ("redict-sentinel", "Redict server"),
        ("redis-check-aof", "redis-check-aof"),
        ("valkey-check-rdb", "valkey-check-rdb"),
    ] {
        let line = version(name, "--version");
        assert!(line.starts_with(&format!("{program} v={} sha=", server::REDIS_VERSION)), "{line}");
        assert!(line.ends_with(&format!(" build=regent-{}\n", server::VERSION)), "{line}");
        assert_eq!(version(name, "-v"), line);
    }
    for name in ["regent-sentinel", "/opt/redis/regent-server"] {
        assert_eq!(version(name, "-v"), format!("regent-server {}\n", server::VERSION));
    }
}

#[test]
fn the_example_configs_are_valid() {
    let example = |name| format!("{}/../conf/{name}.conf", env!("CARGO_MANIFEST_DIR"));
    let valid = (true, "The configuration is valid.\n".to_owned());
    assert_eq!(run(&[&example("regent"), "--check-config"]), valid);
    assert_eq!(run(&[&example("sentinel"), "--sentinel", "--check-config"]), valid);
}

#[test]
fn a_socket_mark_is_a_valid_setting() {
    let valid = (true, "The configuration is valid.\n".to_owned());
    assert_eq!(run(&["--socket-mark-id", "1", "--check-config"]), valid);
}

/// `UPDATE_MANUAL=1 cargo test -p regent-server` rewrites the pages.
#[test]
fn the_manual_has_the_current_tables() {
    for (name, tables) in [("commands", server::manual()), ("configuration", config::manual())] {
        let path = format!("{}/../docs/{name}.md", env!("CARGO_MANIFEST_DIR"));
        let page = std::fs::read_to_string(&path).unwrap();
        let first_heading = format!("\n{}\n", tables.trim_start().lines().next().unwrap());
        let (introduction, _) = page.split_once(&first_heading).unwrap();
        let expected = format!("{introduction}{tables}");
        if std::env::var_os("UPDATE_MANUAL").is_some() {
            std::fs::write(&path, &expected).unwrap();
        }
        assert!(std::fs::read_to_string(&path).unwrap() == expected, "{path} is out of date");
    }
}
