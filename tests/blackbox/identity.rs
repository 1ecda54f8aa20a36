//! Addresses that do not name the process, or the group, that they seem to.

use regent_tests::{Group, Node, Reply, Signal, wait_until};

use crate::common::{count, cut_off, fill, patient_group, quick_group};

/// A primary, a replica, and another replica that announces the first one's address.
fn with_shared_address() -> [Node; 3] {
    let primary = Node::primary().start();
    let owner = Node::replica(&primary).start();
    let copy = Node::replica(&primary).set("replica-announce-port", owner.port()).start();
    fill(&primary, "early");
    owner.wait_in_sync_with(&primary);
    copy.wait_in_sync_with(&primary);
    [primary, owner, copy]
}

#[test]
fn a_handover_waits_for_every_replica_that_announces_the_address() {
    let [primary, mut owner, copy] = with_shared_address();
    owner.signal(Signal::STOP);
    fill(&primary, "key");
    primary.check(&format!("FAILOVER TO 127.0.0.1 {} => OK", owner.port()));
    copy.wait_in_sync_with(&primary);
    assert_eq!(primary.info().text("master_failover_state"), "waiting-for-sync");
    owner.signal(Signal::CONT);
    primary.wait_in_sync_with(&owner);
    assert_eq!(count(&primary, "key"), 1000);
}

#[test]
fn a_server_that_lacks_writes_does_not_take_over_on_anothers_word() {
    for is_promoted_already in [false, true] {
        let [primary, owner, _copy] = with_shared_address();
        cut_off(&owner);
        primary.wait_for_info("connected_slaves", 1);
        if is_promoted_already {
            owner.check("REPLICAOF NO ONE");
        }
        fill(&primary, "key");
        primary.check(&format!("FAILOVER TO 127.0.0.1 {} => OK", owner.port()));
        primary.wait_for_log("FAILOVER aborted");
        primary.check("SET k v => OK");
        assert_eq!(count(&primary, "key"), 1000);
        assert_eq!(owner.info().text("role") == "master", is_promoted_already);
    }
}

#[test]
fn a_sentinel_does_not_force_a_failover_onto_such_a_server() {
    let [primary, owner, copy] = with_shared_address();
    let sentinel =
        Node::sentinel(&format!("sentinel monitor m 127.0.0.1 {} 1", primary.port())).start();
    wait_until("the replica is known", || {
        let replicas = sentinel.call("SENTINEL REPLICAS m");
        replicas.items().iter().any(|it| it.fields()["master-link-status"].text() == "ok")
    });
    cut_off(&owner);
    fill(&primary, "key");
    copy.wait_in_sync_with(&primary);
    sentinel.check("SENTINEL FAILOVER m => OK");
    sentinel.wait_for_log("announces the address");
    primary.check("SET k v => OK");
    assert_eq!(owner.info().text("role"), "slave");
}

#[test]
fn one_process_counts_as_one_replica() {
    let primary = Node::primary().start();
    let connections = [(); 2].map(|()| {
        let mut connection = primary.client();
        connection.ok(format!("REPLCONF capa regent-node:{}", "a".repeat(40)));
        connection.send("PSYNC ? -1");
        connection.read_until("+FULLRESYNC");
        connection
    });
    primary.wait_for_info("connected_slaves", 1);
    let [mut earlier, _later] = connections;
    earlier.wait_for_close();
}

#[test]
fn hellos_that_are_relayed_from_another_group_are_not_believed() {
    let source = patient_group(|_, launch| launch);
    let target = patient_group(|_, launch| launch);
    let mut feed = source.servers[source.fail_over()].client();
    source.wait_until_acquainted();
    feed.call("SUBSCRIBE __sentinel__:hello");
    wait_until("every Sentinel has refused them all", || {
        let Ok(message) = feed.try_read() else {
            feed = source.servers[0].client();
            feed.call("SUBSCRIBE __sentinel__:hello");
            return false;
        };
        target.servers[0].call(["PUBLISH", "__sentinel__:hello", &message.items()[2].text()]);
        target.sentinels.iter().all(|it| it.log().matches("Ignoring Sentinel").count() >= 3)
    });
    for sentinel in target.sentinels.iter().chain(&source.sentinels) {
        assert_eq!(sentinel.call(["SENTINEL", "SENTINELS", Group::NAME]).items().len(), 2);
    }
    target.sentinels.iter().for_each(|it| assert_eq!(target.named_by(&mut it.client()), 0));
}

#[test]
fn a_new_sentinel_that_knows_only_a_deposed_primary_still_finds_its_group() {
    let mut group = quick_group("", |at, launch| {
        // It will come back as a primary, and stay one.
        if at == 0 { launch.with_config_lines("rename-command slaveof \"\"") } else { launch }
    });
    group.servers[0].kill();
    let primary = group.wait_for_primary_other_than(0);
    group.servers[0].restart();
    let monitor = format!("sentinel monitor mymaster 127.0.0.1 {} 2", group.servers[0].port());
    let newcomer = Node::sentinel(&monitor).start();
    wait_until("it names the primary", || group.named_by(&mut newcomer.client()) == primary);
}

#[test]
fn a_replica_of_another_primary_is_not_promoted() {
    let [mut ours, theirs] = [(); 2].map(|()| Node::primary().start());
    let their_replica = Node::replica(&theirs).start();
    fill(&theirs, "key");
    their_replica.wait_in_sync_with(&theirs);
    let config = format!(
        "sentinel monitor m 127.0.0.1 {} 1\nsentinel down-after-milliseconds m 1000\n\
         sentinel known-replica m 127.0.0.1 {}",
        ours.port(),
        their_replica.port()
    );
    let sentinel = Node::sentinel(&config).start();
    // It would otherwise be repointed first.
    sentinel.check("SENTINEL DEBUG publish-period 600000");
    wait_until("the primary is known", || {
        !sentinel.call("SENTINEL MASTER m").fields()["runid"].text().is_empty()
    });
    ours.kill();
    sentinel.wait_for_log("it follows a primary of another group");
    assert_eq!(their_replica.info().text("role"), "slave");
}
