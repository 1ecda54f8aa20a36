//! Regent's Sentinels and servers, mixed with the peers'.

use regent_tests::Program::{self, Redict, Redis, Regent, Valkey};
use regent_tests::{Group, Reply, SteadyWriter, wait_until};

/// A short `failover-timeout`, since a peer waits twice that after a split vote. A peer may take a
/// second to dial a new primary, and with a shorter `down-after` it would depose that one too.
pub const SETTINGS: &str =
    "sentinel down-after-milliseconds mymaster 2000\nsentinel failover-timeout mymaster 4000";

fn fail_over_twice(sentinels: [Program; 3], servers: Program) {
    kill_two_primaries(&mut Group::start(sentinels, SETTINGS, |_, launch| launch.program(servers)));
}

pub fn kill_two_primaries(group: &mut Group) {
    let mut primary = 0;
    for round in 1..=2 {
        // The Sentinels may still be closing clients, as they do when they change a role.
        wait_until("both replicas have a write", || {
            let mut client = group.servers[primary].client();
            client
                .try_call(format!("SET round {round}"))
                .and_then(|_| client.try_call("WAIT 2 1000"))
                .is_ok_and(|copies| copies.as_integer() == Some(2))
        });
        group.servers[primary].kill();
        let old = primary;
        primary = group.wait_for_primary_other_than(old);
        group.servers[old].restart();
        group.wait_until_acquainted();
        wait_until("the write is there", || {
            group.servers[primary]
                .client()
                .try_call("GET round")
                .is_ok_and(|value| value.as_str() == Some(&round.to_string()))
        });
    }
}

#[test]
fn regent_watches_the_peers_servers() {
    fail_over_twice([Regent; 3], Redict);
}

#[test]
fn the_peers_watch_regents_servers() {
    fail_over_twice([Redict, Valkey, Redis], Regent);
}

#[test]
fn both_kinds_make_one_quorum() {
    fail_over_twice([Regent, Redict, Valkey], Regent);
    fail_over_twice([Regent, Regent, Redis], Valkey);
}

#[test]
fn regent_votes_for_a_peer() {
    let mut group = Group::start([Redict, Regent, Regent], SETTINGS, |_, launch| launch);
    group.sentinels[1..]
        .iter()
        .for_each(|sentinel| sentinel.check("SENTINEL SET mymaster can-failover no"));
    group.servers[0].kill();
    group.wait_for_primary_other_than(0);
    group.sentinels[0].wait_for_log("+elected-leader");
}

#[test]
fn each_starts_from_the_state_that_the_other_saved() {
    let mut group = Group::start(Program::PEERS, SETTINGS, |_, launch| launch);
    for (sentinel, peer) in group.sentinels.iter_mut().zip(Program::PEERS) {
        let id = sentinel.call("SENTINEL MYID");
        for next in [Regent, peer] {
            sentinel.check("SENTINEL FLUSHCONFIG => OK");
            sentinel.set_program(next);
            sentinel.restart();
            assert_eq!(sentinel.call("SENTINEL MYID"), id);
            sentinel.check(r#"SENTINEL MASTER mymaster => [..."down-after-milliseconds", "2000", ..."num-slaves", "2", "num-other-sentinels", "2", ...]"#);
        }
    }
}

#[test]
fn a_planned_failover_of_the_peers_servers_loses_nothing() {
    for peer in Program::PEERS {
        let group = Group::start([Regent; 3], SETTINGS, |_, launch| launch.program(peer));
        let writer = SteadyWriter::start(&group);
        let primary = group.fail_over();
        group.wait_in_sync_with(primary);
        assert_eq!(writer.stop().missing_from(&group.servers[primary]), 0, "{peer:?}");
        assert!(!group.sentinels[0].log().contains("is forced"), "{peer:?}");
    }
}

#[test]
fn a_peer_that_restarts_with_less_is_replaced_and_one_with_an_aof_is_not() {
    for files in ["none", "snapshot", "aof"] {
        let patient = "sentinel down-after-milliseconds mymaster 600000";
        let mut group = Group::start([Regent; 3], patient, |index, launch| match index {
            0 if files == "aof" => {
                launch.program(Redict).set("appendonly", "yes").set("appendfsync", "always")
            }
            0 => launch.program(Redict),
            _ => launch,
        });
        group.sentinels.iter().for_each(|it| it.check("SENTINEL DEBUG publish-period 200"));
        group.servers[0].check("SET early 1");
        if files == "snapshot" {
            group.servers[0].check("SAVE");
        }
        // So long that hellos do not take the restarted peer's offset past it.
        group.servers[0].check(&format!("SET late {}\nWAIT 2 0", "x".repeat(100_000)));
        group.servers[0].restart();
        if files == "aof" {
            group.servers[0].check("SET later 1");
            group.wait_in_sync_with(0);
            group.servers[1].check("EXISTS late later => 2");
        } else {
            group.wait_in_sync_with(group.wait_for_primary_other_than(0));
            group.servers[0].check("EXISTS late => 1");
        }
    }
}

#[test]
fn a_planned_failover_of_a_peer_closes_its_clients_without_an_error() {
    for peer in Program::PEERS {
        let group = Group::start([Regent; 3], SETTINGS, |_, launch| launch.program(peer));
        let mut blocked = group.servers[0].client();
        blocked.send("BRPOP jobs 0");
        group.servers[0].wait_for_info("blocked_clients", 1);
        let mut client = group.servers[0].client();
        let writer = std::thread::spawn(move || {
            let replies = std::iter::from_fn(|| client.try_call("INCR counter").ok());
            replies.map(|reply| reply.int()).last().unwrap_or(0)
        });
        let primary = group.fail_over();
        assert_eq!(blocked.wait_for_close(), b"", "{peer:?}");
        let acknowledged = writer.join().unwrap();
        assert!(group.servers[primary].insist("INCRBY counter 0").int() >= acknowledged);
    }
}

#[test]
fn a_peer_that_may_not_be_paused_hands_over_by_itself() {
    let group = Group::start([Regent; 3], SETTINGS, |_, launch| {
        launch.program(Redict).with_config_lines("user default on nopass ~* &* +@all -client|pause")
    });
    group.fail_over();
    assert!(group.servers[0].log().contains("FAILOVER requested"));
    assert!(!group.sentinels[0].log().contains("is forced"));
}
