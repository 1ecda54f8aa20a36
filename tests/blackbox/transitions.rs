//! What clients see of a handover, an election or a restart: a pause or a closed connection.

use std::time::Duration;

use regent_tests::{Client, Launch, Node, Reply, Signal, wait_until};

use crate::common::patient_group;

const MOMENT: Duration = Duration::from_millis(100);

fn sent(node: &Node, request: &str) -> Client {
    let mut client = node.client();
    client.send(request);
    client
}

/// One client in each kind of wait, behind a request that has been answered.
fn block_clients(primary: &Node) -> Vec<Client> {
    primary.check("XGROUP CREATE stream workers $ MKSTREAM");
    let requests = [
        "BRPOP jobs 0",
        "BLMOVE jobs mine LEFT RIGHT 0",
        "BZPOPMIN scores 0",
        "XREAD BLOCK 0 STREAMS stream $",
        "XREADGROUP GROUP workers me BLOCK 0 STREAMS stream >",
        "WAIT 9 0",
    ];
    let clients = requests.map(|request| sent(primary, request));
    primary.wait_for_info("blocked_clients", requests.len());
    clients.into()
}

#[track_caller]
fn assert_closed_in_silence(clients: impl IntoIterator<Item = Client>) {
    for mut client in clients {
        assert_eq!(String::from_utf8_lossy(&client.wait_for_close()), "");
    }
}

/// What a Sentinel publishes while it sends clients to `primary`.
fn hello(primary: &Node) -> String {
    let id = "5e".repeat(20);
    format!("PUBLISH __sentinel__:hello 127.0.0.1,1,{id},0,main,127.0.0.1,{},0", primary.port())
}

fn pair(adjust: impl Fn(Launch) -> Launch) -> (Node, Node) {
    let primary = adjust(Node::primary()).start();
    let replica = adjust(Node::replica(&primary)).start();
    replica.wait_in_sync_with(&primary);
    primary.check("SET k v => OK");
    (primary, replica)
}

fn quorum(launch: Launch) -> Launch {
    launch.set("durability", "quorum").set("shutdown-on-sigterm", "save")
}

#[test]
fn a_planned_failover_closes_blocked_clients_and_writers_without_an_error() {
    for durability in ["async", "quorum"] {
        let group = patient_group(|_, launch| launch.set("durability", durability));
        let blocked = block_clients(&group.servers[0]);
        let writers = [(); 4].map(|()| {
            let mut client = group.servers[0].client();
            std::thread::spawn(move || {
                while let Ok(reply) = client.try_call("INCR counter") {
                    reply.int();
                }
            })
        });
        let primary = group.fail_over();
        assert_closed_in_silence(blocked);
        writers.into_iter().for_each(|writer| writer.join().unwrap());
        group.wait_in_sync_with(primary);
        assert_eq!(group.servers[0].info().get("errorstat_READONLY"), None);
    }
}

#[test]
fn a_servers_own_failover_closes_those_who_waited_for_it() {
    for durability in ["async", "quorum"] {
        let (primary, mut replica) = pair(|launch| {
            let launch = launch.set("durability", durability).set("quorum-timeout", 600_000);
            launch.set("replica-serve-stale-data", "no")
        });
        let mut idle = primary.client();
        let blocked = block_clients(&primary);
        let mut transaction = primary.client();
        transaction.check("MULTI\nSET k w");
        replica.signal(Signal::STOP);
        // The message leaves the replica behind, so that the failover waits for it.
        primary.check("PUBLISH __sentinel__:hello x\nFAILOVER => OK");
        transaction.send("EXEC");
        let script = r#"EVAL "redis.call('SET', 'k', 'w')" 0"#;
        let paused = ["SET k w", script, "PUBLISH news x"].map(|it| sent(&primary, it));
        primary.wait_for_info("blocked_clients", blocked.len() + paused.len() + 1);

        replica.signal(Signal::CONT);
        assert_closed_in_silence(blocked.into_iter().chain(paused).chain([transaction]));
        idle.check("GET k => \"v\"\nSET k w => -READONLY ...");
        replica.check(r#"GET k => "v""#);
    }
}

#[test]
fn a_failover_that_is_aborted_runs_the_writes_that_waited() {
    let (primary, mut replica) = pair(|launch| launch);
    replica.signal(Signal::STOP);
    primary.check(&format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 1 FORCE", replica.port()));
    primary.wait_for_info("master_failover_state", "failover-in-progress");
    let mut writer = sent(&primary, "SET k w");
    primary.wait_for_info("blocked_clients", 1);
    primary.check("FAILOVER ABORT");
    writer.check("=> OK");
}

#[test]
fn a_former_primary_holds_writes_until_the_sentinels_name_its_successor() {
    let (old, new) = pair(|launch| launch);
    let mut sentinel = old.client();
    sentinel.check("CLIENT SETNAME sentinel-5e5e5e5e-cmd");
    new.check("REPLICAOF NO ONE");
    let mut idle = old.client();
    idle.check("PING");
    // One batch, so that no time passes between its parts.
    let follow = format!("REPLICAOF 127.0.0.1 {}", new.port());
    let replies = sentinel.pipeline([&hello(&old), &follow, "GET k", &hello(&new)]);
    assert_eq!(replies[2].text(), "v");
    assert_closed_in_silence([idle]);
    old.check("SET k w => -READONLY ...\nREPLICAOF NO ONE");

    // A Sentinel that never learns of it delays the end by three seconds at most.
    sentinel.pipeline([&hello(&old), &follow]);
    sentinel.send("SET k w");
    assert_closed_in_silence([sentinel]);
    old.check("SET k w => -READONLY ...");
}

#[test]
fn an_operators_replicaof_answers_as_the_peers_do() {
    let (old, new) = pair(|launch| launch);
    let blocked = block_clients(&old);
    new.check("REPLICAOF NO ONE");
    old.check(&format!(
        "{}\nREPLICAOF 127.0.0.1 {}\nSET k w => -READONLY ...",
        hello(&old),
        new.port()
    ));
    blocked.into_iter().for_each(|mut client| client.check("=> -UNBLOCKED ..."));
}

#[test]
fn a_new_quorum_holds_requests_until_it_is_founded() {
    let primary = quorum(Node::primary()).set("quorum-timeout", 600_000).start();
    let mut writer = sent(&primary, "SET k v");
    drop(sent(&primary, "SET abandoned v"));
    assert!(writer.is_silent_for(MOMENT));
    primary.wait_for_info("connected_clients", 2);
    let _replica = quorum(Node::replica(&primary)).start();
    writer.check("=> OK\nEXISTS abandoned => 0");
}

#[test]
fn a_restarted_primary_refuses_only_once_its_majority_has_been_gone_for_the_timeout() {
    let (mut primary, mut replica) = pair(|launch| quorum(launch).set("quorum-timeout", 600_000));
    replica.stop();
    primary.stop();
    primary.restart();
    let mut writer = sent(&primary, "SET k w");
    let mut reader = sent(&primary, "GET k");
    primary.wait_for_info("blocked_clients", 2);
    primary.check("PING => PONG\nCONFIG SET quorum-timeout 10");
    writer.check("=> -NOREPLICAS ...waits for an election.");
    reader.check("=> -MASTERDOWN ...");

    // The majority is back, and only the election is missing.
    replica.restart();
    wait_until("the replica has called", || primary.info().get("turned_away0").is_some());
    writer.check("SET k w => -LOADING ...waits for an election.");
}

#[test]
fn a_restart_under_sentinels_shows_clients_no_error() {
    let mut group = patient_group(|_, launch| quorum(launch));
    group.servers[0].check("SET k v");
    group.servers[0].wait_for_voters(3);
    group.servers[0].stop();
    group.servers[0].restart();
    for request in ["GET k", "SET k w"] {
        if let Ok(reply) = group.servers[0].client().try_call(request) {
            assert!(reply.as_error().is_none() || reply.is_error_with("READONLY"), "{reply:?}");
        }
    }
}

#[test]
fn a_primary_whose_voter_is_in_a_full_sync_has_not_lost_its_majority() {
    let primary = quorum(Node::primary()).set("quorum-timeout", 500).start();
    primary.check("CONFIG SET repl-diskless-sync-delay 600 repl-diskless-sync-max-replicas 0");
    let _replica = quorum(Node::replica(&primary)).spawn();
    primary.wait_for_info("quorum_status", "stalled");
    let mut writer = sent(&primary, "SET k v");
    assert!(writer.is_silent_for(MOMENT));
    primary.check("CONFIG SET repl-diskless-sync-delay 0");
    writer.check("=> OK");
}
