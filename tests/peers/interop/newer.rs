//! The peers that Debian lacks: their files, streams and configs, and `--check-migration`.

use std::fs;

use regent_tests::Program::{self, Redis8, Redis62, Redis74, Regent, Valkey9};
use regent_tests::{Launch, Node, Reply, run_tool, wait_until};

use crate::migration::replace;

pub const FAR: &str = "8000000000000";

/// Redis 6.2 has no setting that guards `DEBUG`.
fn server(program: Program) -> Launch {
    Node::server().program(program).set("repl-diskless-sync-delay", 0)
}

fn write(node: &Node, peer: Program, key: &str) {
    node.check(&format!(
        "HSET {key} a 1 b 2
         XADD stream:{key} 1-1 f v
         XGROUP CREATE stream:{key} g 0
         XREADGROUP GROUP g c STREAMS stream:{key} >"
    ));
    if peer != Redis62 {
        node.check(&format!("HPEXPIREAT {key} {FAR} FIELDS 1 a"));
    }
    node.check(&format!("HINCRBYFLOAT {key} a 0.5"));
}

#[track_caller]
fn check(node: &Node, peer: Program, key: &str) {
    node.check(&format!(
        "HMGET {key} a b => [\"1.5\", \"2\"]
         XPENDING stream:{key} g => [1, \"1-1\", \"1-1\", [[\"c\", \"1\"]]]"
    ));
    if peer != Redis62 {
        node.check(&format!("HPEXPIRETIME {key} FIELDS 2 a b => [{FAR}, -1]"));
    }
}

#[test]
fn a_data_folder_goes_there_and_back() {
    // Redis 6.2 cannot read an AOF that is a folder.
    let with_aof = [Valkey9, Redis8, Redis74].map(|peer| (peer, "yes"));
    for (peer, aof) in Program::FROM_CONDA.map(|peer| (peer, "no")).into_iter().chain(with_aof) {
        let mut node = server(peer).set("appendonly", aof).start();
        write(&node, peer, "theirs");
        replace(&mut node, Regent);
        check(&node, peer, "theirs");
        if aof == "yes" {
            node.check("BGREWRITEAOF");
            node.wait_until_saved();
        }
        write(&node, peer, "ours");
        replace(&mut node, peer);
        ["theirs", "ours"].into_iter().for_each(|key| check(&node, peer, key));
    }
}

#[test]
fn regent_follows_each_and_each_follows_it_back() {
    for peer in Program::FROM_CONDA {
        let theirs = server(peer).start();
        write(&theirs, peer, "synced");
        let ours = server(Regent).replica_of(theirs.port()).start();
        ours.wait_in_sync_with(&theirs);
        write(&theirs, peer, "streamed");
        ours.wait_in_sync_with(&theirs);
        ours.check("REPLICAOF NO ONE");

        let back = server(peer).replica_of(ours.port()).start();
        back.wait_in_sync_with(&ours);
        write(&ours, peer, "returned");
        back.wait_in_sync_with(&ours);
        ["synced", "streamed", "returned"].into_iter().for_each(|key| check(&back, peer, key));
    }
}

#[test]
fn a_replica_that_would_drop_an_expiry_is_refused_or_holds_the_feature_back() {
    let primary = Node::primary().start();
    let mut old = server(Program::Valkey).replica_of(primary.port()).start();
    primary.check("HSET h f v");
    old.wait_in_sync_with(&primary);
    primary.check("HEXPIRE h 9000 FIELDS 1 f => -ERR ...");
    old.stop();
    primary.wait_for_info("connected_slaves", 0);
    primary.check("HEXPIRE h 9000 FIELDS 1 f => [1]");
    old.restart();
    primary.wait_for_log("too old for field expiry (key \"h\")");
    old.check("HGET h f => \"v\"");
}

#[test]
fn a_replica_that_waits_for_its_snapshot_is_checked_again() {
    let primary = Node::primary().set("repl-diskless-sync-delay", 9000).start();
    primary.check("HSETEX h EX 9000 FIELDS 1 f v");
    let [redis, valkey] = [Redis8, Valkey9].map(|peer| server(peer).start());
    for (count, replica) in [(1, &redis), (2, &valkey)] {
        replica.check(&format!("SET own 1\nREPLICAOF 127.0.0.1 {}", primary.port()));
        wait_until("it is attached", || primary.log().matches("asks for sync").count() >= count);
    }
    primary.check("CONFIG SET repl-diskless-sync-delay 0");
    valkey.wait_in_sync_with(&primary);
    primary.wait_for_log("The replica cannot read RDB version 80");
    redis.check("GET own => \"1\"");
}

#[test]
fn an_old_replica_is_dropped_in_mid_sync_when_its_primary_is_sent_an_expiry() {
    let primary = Node::primary().start();
    primary.check("DEBUG POPULATE 5000\nHSET h f v");
    let middle = Node::replica(&primary).set("rdb-key-save-delay", 20_000).start();
    middle.wait_in_sync_with(&primary);
    let _old = server(Program::Valkey).replica_of(middle.port()).start();
    middle.wait_for_log("Background RDB transfer started");
    primary.check("HEXPIRE h 9000 FIELDS 1 f => [1]");
    middle.wait_for_log("which is too old for field expiry");
    middle.wait_until_saved();
    middle.wait_for_log("Refusing to sync");
}

#[test]
fn an_expiry_that_is_too_late_for_redis_becomes_its_latest() {
    let valkey = server(Valkey9).start();
    let far = "HSET h f v\nHEXPIREAT h 999999999999 FIELDS 1 f => [1]";
    valkey.check(far);
    let payload = valkey.call("DUMP h");
    let mut node = server(Regent).start();
    node.check(&format!("{far}\nHPEXPIRETIME h FIELDS 1 f => [70368744177663]"));
    node.client().ok([b"RESTORE", &b"copy"[..], b"0", payload.bytes()]);
    replace(&mut node, Redis8);
    node.check("HPEXPIRETIME copy FIELDS 1 f => [70368744177663]");
}

#[test]
fn a_file_with_an_array_is_refused_by_key_and_left_as_it_is() {
    let mut node = server(Redis8).start();
    node.check("ARSET cells 0 v");
    node.stop();
    let file = fs::read(node.dir().join("dump.rdb")).unwrap();
    let launch = server(Regent).file("dump.rdb", &file).set("dir", node.dir().display());
    let log = launch.refusal();
    assert!(log.contains("\"cells\"") && log.contains("array"), "{log}");
    assert_eq!(fs::read(node.dir().join("dump.rdb")).unwrap(), file);
}

#[test]
fn stock_and_rewritten_configs_go_there_and_back() {
    for peer in Program::FROM_CONDA {
        // Valkey's package has no stock file.
        let name = format!("{peer:?}").to_lowercase();
        let stock = match peer {
            Valkey9 => String::new(),
            _ => fs::read_to_string(
                peer.server().with_file_name(format!("../{name}/etc/redis.conf")),
            )
            .unwrap(),
        };
        let options = ["--port", "{port}", "--dir", "{dir}", "--pidfile", "pid"];
        Node::server().config(&stock).flags(options).start().check("PING => PONG");
        // The peer would enter the stock folder, which does not exist.
        let stock = stock.replace("\ndir ", "\n# dir ");
        let mut node = Node::server().program(peer).config(&stock).flags(options).start();
        for program in [Regent, peer] {
            node.check("ACL SETUSER app on >pw ~* +@read\nCONFIG REWRITE => OK");
            replace(&mut node, program);
        }
    }
}

fn check_migration(node: &Node) -> (i32, String) {
    let printed = run_tool("--check-migration", node.address().to_string(), &[]);
    (printed.code, printed.stdout + &printed.stderr)
}

#[test]
fn the_migration_check_passes_each_peer_and_its_sentinel_and_changes_nothing() {
    for peer in Program::PEERS.into_iter().chain(Program::FROM_CONDA) {
        let node = server(peer).start();
        node.check("SELECT 3\nSET k v\nACL SETUSER app on >pw ~app:* +@all -@dangerous");
        let changes = node.info().int("rdb_changes_since_last_save");
        // The second sees the commands of the first.
        for node in [&node, &node, &Node::sentinel("").program(peer).start()] {
            let (code, report) = check_migration(node);
            assert!(code == 0 && report.contains("Way back  open"), "{peer:?}: {report}");
        }
        assert_eq!(node.info().int("rdb_changes_since_last_save"), changes);
        assert_eq!(node.call("ACL LOG").items().len(), 0);
    }
}

#[test]
fn the_migration_check_names_each_obstacle() {
    let node = server(Redis8).start();
    node.check("SELECT 2\nARSET cells 0 v\nVADD vectors VALUES 2 1 1 first");
    let (code, report) = check_migration(&node);
    assert_eq!(code, 1, "{report}");
    for phrase in ["array (1, such as \"cells\" in db2)", "\"vectors\"", "lacks ARSET, VADD"] {
        assert!(report.contains(phrase), "{report}");
    }

    let launch = server(Valkey9).set("cluster-enabled", "yes");
    let bus = regent_tests::Port::reserve();
    let (code, report) = check_migration(&launch.set("cluster-port", bus.number()).start());
    assert!(code == 1 && report.contains("Regent lacks cluster mode"), "{report}");
}
