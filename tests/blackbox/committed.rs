//! In a quorum, replicas hold writes before they apply them, and replies wait without failing.

use std::time::Duration;

use regent_tests::{Node, Signal, Writer, wait_until};

use crate::quorum::{SYNCED, member, trio_with};

/// A primary of five voters that has only one replica left, and has sent it writes that nobody can
/// commit. The other three are paused.
fn with_uncommitted_writes() -> (Node, Node, Vec<Node>) {
    let [primary, replica, other] = trio_with(|launch| launch.flags(SYNCED));
    let mut others = vec![other];
    others.extend([(); 2].map(|()| member(Node::replica(&primary)).start()));
    replica.wait_for_voters(5);
    primary.check("RPUSH list a\nWAIT 4 0 => 4");
    others.iter_mut().for_each(|server| server.signal(Signal::STOP));
    let mut writer = primary.client();
    for request in ["MULTI", "RPUSH list b", "SELECT 3", "RPUSH far c", "EXEC"] {
        writer.send(request);
    }
    wait_until("they have run", || primary.info().get("db3").is_some());
    let end = primary.info().int("master_repl_offset");
    wait_until("they are held", || replica.info().int("quorum_offset") >= end);
    (primary, replica, others)
}

const BEFORE: &str = r#"LRANGE list 0 -1 => ["a"]
    SELECT 3
    DBSIZE => 0"#;
const AFTER: &str = r#"LRANGE list 0 -1 => ["a", "b"]
    SELECT 3
    LRANGE far 0 -1 => ["c"]"#;

#[test]
fn a_replica_serves_what_is_committed_while_its_primary_is_dead() {
    let (primary, replica, _others) = with_uncommitted_writes();
    replica.check(BEFORE);
    drop(primary);
    replica.wait_for_info("master_link_status", "down");
    replica.check("SAVE");
    replica.check(BEFORE);
}

#[test]
fn what_a_replica_holds_is_applied_once_through_whatever_comes_between() {
    let interruptions: [fn(&mut Node); 6] = [
        |_| {},
        |replica| replica.check("CLIENT KILL TYPE master"),
        |replica| replica.check("BGREWRITEAOF"),
        |replica| replica.check("CONFIG SET appendonly no\nCONFIG SET appendonly yes"),
        Node::restart,
        |replica| {
            replica.stop();
            replica.restart();
        },
    ];
    for interrupt in interruptions {
        let (primary, mut replica, mut others) = with_uncommitted_writes();
        interrupt(&mut replica);
        replica.wait_until_saved();
        others.iter_mut().for_each(|server| server.signal(Signal::CONT));
        primary.check("SET last 1\nWAITAOF 0 1 0");
        replica.wait_in_sync_with(&primary);
        replica.check(AFTER);
        replica.restart();
        replica.wait_in_sync_with(&primary);
        replica.check(AFTER);
        assert_eq!(primary.info().int("sync_full"), 4);
    }
}

#[test]
fn a_replica_that_comes_to_lead_has_all_that_it_held() {
    let (primary, replica, others) = with_uncommitted_writes();
    drop((primary, others));
    replica.check("QUORUM FORCE => OK");
    replica.check(AFTER);
}

#[test]
fn the_files_of_replicas_match_the_primary_after_rewrites_under_writes_of_every_type() {
    let [primary, mut one, _other] = trio_with(|launch| launch.flags(SYNCED));
    let chained = member(Node::replica(&one)).start();
    let writer = Writer::start(&primary);
    for _ in 0..3 {
        one.check("BGREWRITEAOF\nCLIENT KILL TYPE master");
        one.wait_until_saved();
        one.wait_for_info("master_link_status", "up");
    }
    writer.stop();
    primary.check("PFADD counted a\nPFCOUNT counted\nWAIT 2 0");
    one.restart();
    for replica in [&one, &chained] {
        replica.assert_copies(&primary);
    }
    assert_eq!(primary.info().int("sync_full"), 2);
}

#[test]
fn a_replica_does_not_acknowledge_a_write_to_a_database_that_it_lacks_and_keeps_its_vote() {
    let [primary, mut small, other] = trio_with(|launch| launch.set("save", "3600 1"));
    small.stop();
    small.add_flags(["--databases", "2"]);
    small.restart();
    small.wait_in_sync_with(&primary);
    drop(other);
    let mut writer = primary.client();
    writer.check("SET near 1\nSELECT 5");
    writer.send("SET far 1");
    small.wait_for_log("could not apply a write");
    assert!(writer.is_silent_for(Duration::from_millis(200)));
    let info = small.info();
    assert_eq!((info.int("quorum_vouches"), info.text("quorum_epoch")), (1, "1.0"));
}

#[test]
fn the_primarys_own_slow_command_fails_no_other_request() {
    let [primary, mut one, mut other] = trio_with(|launch| launch);
    [&mut one, &mut other].into_iter().for_each(|replica| replica.signal(Signal::STOP));
    let mut writer = primary.client();
    writer.send("INCR late");
    wait_until("it has run", || primary.info().part("db0", "keys") == Some("2"));
    let mut sleeper = primary.client();
    sleeper.send("CONFIG SET quorum-timeout 3000");
    sleeper.send("DEBUG SLEEP 3.5");
    sleeper.check("=> OK\n=> OK");
    one.signal(Signal::CONT);
    writer.check("=> 1\nINCR late => 2");
}

#[test]
fn a_subscriber_outlasts_the_timeout_and_gets_every_message() {
    let [primary, mut one, mut other] = trio_with(|launch| launch);
    let mut subscriber = primary.client();
    subscriber.check("SUBSCRIBE chat");
    [&mut one, &mut other].into_iter().for_each(|replica| replica.signal(Signal::STOP));
    let mut publisher = primary.client();
    publisher.send("PUBLISH chat first");
    wait_until("it has run", || primary.info().get("cmdstat_publish").is_some());
    primary.check("CONFIG SET quorum-timeout 100");
    assert_eq!(publisher.wait_for_close(), b"");
    assert!(subscriber.is_silent_for(Duration::from_millis(100)));

    primary.check("CONFIG SET quorum-timeout 600000");
    one.signal(Signal::CONT);
    primary.check("PUBLISH chat second => 1");
    subscriber.check(
        r#"=> ["message", "chat", "first"]
        => ["message", "chat", "second"]"#,
    );
}

#[test]
fn writes_go_on_while_every_voter_writes_the_first_base_of_its_aof() {
    let servers = trio_with(|launch| launch.set("appendfsync", "always"));
    for server in &servers {
        server.check("CONFIG SET rdb-key-save-delay 600000000 appendonly yes");
        server.wait_for_info("aof_rewrite_in_progress", 1);
    }
    servers[0].check("SET k v => OK");
}
