//! A group's messages, its files and the tools' files are refused past the limits in `docs/limits.md`.

use std::fs::{self, File};

use regent_tests::{Frame, Launch, Members, Node, Reply, Tool, show};

use crate::limits::capped;

/// Sends `RESTORE` a value of RDB 14, or of Valkey's RDB 80.
fn restore(value: &[&[u8]], version: u16) -> Frame {
    let mut payload = [&value.concat()[..], &version.to_le_bytes()].concat();
    let shift = |crc: u64, _| (crc >> 1) ^ ((crc & 1) * 0x95AC_9329_AC4B_C9B5);
    let crc = payload.iter().fold(0, |crc, &byte| (0..8).fold(crc ^ u64::from(byte), shift));
    payload.extend(crc.to_le_bytes());
    capped().call([b"RESTORE".as_slice(), b"k", b"0", &payload])
}

fn length(value: u64) -> Vec<u8> {
    [[0x81].as_slice(), &value.to_be_bytes()].concat()
}

/// An empty stream with one producer, whose messages have these numbers.
fn restore_producer(max_records: u64, name: &[u8], messages: &[u32]) -> Frame {
    let record = |number| format!("\x06{number:06}\x01\x01").into_bytes();
    let records: Vec<_> = messages.iter().flat_map(record).collect();
    let window = [length(100), length(max_records)].concat();
    let producer = [&length(name.len() as u64), name, &length(messages.len() as u64)].concat();
    restore(&[&[27], &[0; 10], &window, &[1], &producer, &records, &[0, 0]], 14)
}

#[test]
fn a_streams_producers_load_in_a_time_that_follows_their_size() {
    let messages: Vec<_> = (0..200_000).collect();
    assert_eq!(show(&restore_producer(10_000, &vec![b'p'; 8 << 20], &messages)), "OK");
    assert!(restore_producer(10_001, b"p", &[1]).is_error_with("ERR Bad data format"));
    assert!(restore_producer(10_000, b"p", &[1, 2, 1]).is_error_with("ERR Bad data format"));
}

#[test]
fn a_count_that_a_newer_type_only_claims_takes_no_memory() {
    let vast = length(1 << 31);
    for reply in [
        restore(&[&[24], &[0; 8], &vast], 14),
        restore(&[&[22], &vast], 80),
        restore(&[&[27], &[0; 10], &[1, 1], &vast], 14),
        restore(&[&[27], &[0; 10], &[1, 1, 1, 1, b'p'], &vast], 14),
    ] {
        assert!(reply.is_error_with("ERR Bad data format"), "{reply:?}");
    }
}

#[test]
fn a_groups_messages_are_bounded() {
    let member = Members::launches(3).remove(0).spawn();
    member.wait_for_log("Ready to accept");
    member.check(
        "GROUP PROVE name - dialled route nonce one two three => -ERR syntax error
         GROUP SESSIONS 1 session x => -NOPERM Only a member ...",
    );
    let node = Node::primary().set("durability", "quorum").start();
    let known = |count| format!("QUORUM KNOWN {} 1.0 {}", "a".repeat(40), "h:1 ".repeat(count));
    node.check(&format!(
        "{} => OK
         {} => -ERR A QUORUM request has at most 1024 arguments...
         QUORUM REMOVE {} => -ERR ...and 1 MB",
        known(1020),
        known(1021),
        "h".repeat(1 << 20)
    ));
}

#[test]
fn a_session_that_is_too_large_to_hand_over_is_closed_and_the_others_move() {
    let members = Members::start(Launch::primary_port);
    let primary = &members.servers[members.primary()];
    primary.check("CONFIG SET client-query-buffer-limit 1mb");
    let [mut large, mut small] = [600 << 10, 100 << 10].map(|len| {
        let mut client = primary.relayed_client();
        client.check(&format!("MULTI\nSET k{len} {} => QUEUED", "v".repeat(len)));
        client
    });
    members.fail_over();
    small.check("EXEC => [OK]\nDBSIZE => 1");
    assert_eq!(large.wait_for_close(), b"");
}

#[test]
fn a_members_small_files_have_at_most_64_kb() {
    let launch = || Members::launches(3).remove(0);
    let with_secret = |len| {
        let launch = launch().set("group-secret", "").set("group-secret-file", "secret");
        launch.file("secret", "s".repeat(len))
    };
    with_secret(64 << 10).spawn().wait_for_log("Ready to accept");
    let too_long = (64 << 10) + 1;
    for launch in [with_secret(too_long), launch().file("dump.rdb.group", vec![b'x'; too_long])] {
        let refusal = launch.refusal();
        assert!(refusal.contains("at most 64 kB"), "{refusal}");
    }
}

#[test]
fn a_note_in_an_aof_has_at_most_1_mb() {
    let with_note = |len| {
        let text = format!("#{}\n*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n", "x".repeat(len));
        Node::primary().set("appendonly", "yes").file("appendonly.aof", text)
    };
    with_note((1 << 20) - 1).start().check("DBSIZE => 1");
    assert!(with_note(1 << 20).refusal().contains("a note of over 1 MB"));
}

#[test]
fn a_restore_refuses_files_and_options_that_pass_their_limits() {
    let node = Node::primary().start();
    node.check("SET k v");
    let tool = Tool::default();
    let backup = tool.back_up(&node, "backup.rdb");
    node.check("DEL k");
    tool.restore(&backup, &node, "").unwrap();
    node.check("DEL k");
    let journal = tool.files().into_iter().find(|name| name.ends_with(".journal")).unwrap();
    File::create(tool.path(&journal)).unwrap().set_len((16 << 30) + 1).unwrap();
    fs::write(tool.path("long.manifest"), "#".repeat((1 << 20) + 1)).unwrap();
    fs::write(tool.path("note.aof"), "#".repeat(40 << 20)).unwrap();
    fs::write(tool.path("db.aof"), "*2\r\n$6\r\nSELECT\r\n$5\r\n16384\r\n").unwrap();
    for (source, options, phrase) in [
        ("backup.rdb", String::new(), "at most 16 GB"),
        ("long.manifest", String::new(), "at most 1 MB"),
        ("note.aof", String::new(), "a note of over 1 MB"),
        ("db.aof", String::new(), "only 16384 can be"),
        ("db.aof", format!("--until {}s", "1".repeat(64)), "at most 64 characters"),
        ("db.aof", format!("--match *{}*", "a".repeat(1025)), "over 1024 bytes"),
    ] {
        let refusal = tool.restore(&tool.path(source), &node, &options).unwrap_err();
        assert!(refusal.contains(phrase), "{source}: {refusal}");
    }
    node.check("DBSIZE => 0");
}
