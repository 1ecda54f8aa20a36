//! How servers come to vote in a quorum, and cease to.

use std::fs;
use std::time::Duration;

use regent_tests::Program::Regent;
use regent_tests::{Group, Node, Proxy, Reply, Signal, SteadyWriter, wait_until};

use crate::quorum::{group, member, trio_with, wait_for_leader};

fn id(server: &Node) -> String {
    server.info().text("quorum_id").to_owned()
}

fn votes(server: &Node, primary: &Node) -> bool {
    primary.info().text("quorum_voters").contains(&id(server))
}

fn join(primary: &Node) -> Node {
    member(Node::replica(primary)).start()
}

#[test]
fn a_fourth_server_is_a_learner_until_there_is_a_fifth() {
    let [primary, _one, _other] = trio_with(|launch| launch);
    let fourth = join(&primary);
    fourth.check(r#"GET founded => "1""#);
    assert_eq!(fourth.info().text("quorum_role"), "learner");
    let _fifth = join(&primary);
    primary.wait_for_voters(5);
}

#[test]
fn the_number_of_voters_is_recorded_and_outlasts_the_primary_that_set_it() {
    let [primary, one, other] = trio_with(|launch| launch);
    primary.check("CONFIG SET quorum-voters 3");
    one.wait_for_info("quorum_size", 3);
    primary.check(&format!("FAILOVER TO 127.0.0.1 {}", one.port()));
    one.wait_for_info("quorum_status", "leading");
    other.check(&format!("REPLICAOF 127.0.0.1 {}", one.port()));
    one.wait_for_info("connected_slaves", 2);
    let learners = [join(&one), join(&one)];
    assert!(learners.iter().all(|learner| !votes(learner, &one)));

    one.check("CONFIG SET quorum-voters 5");
    one.wait_for_voters(5);
    one.check("CONFIG SET quorum-voters 3");
    one.wait_for_voters(3);
}

#[test]
fn a_dead_voter_keeps_its_place_until_a_learner_has_caught_up_and_returns_as_one() {
    let [primary, mut one, _other] = trio_with(|launch| launch);
    let old_id = id(&one);
    one.kill();
    primary.check("CONFIG SET repl-diskless-sync-delay 600");
    let mut newcomer = member(Node::replica(&primary)).spawn();
    primary.wait_for_log("asks for synchronization");
    newcomer.wait_for_info("quorum_status", "unjoined");
    newcomer
        .check("PING => -LOADING ...\nGET founded => -LOADING ...\nSET k v => -LOADING ...\nROLE");
    assert!(primary.info().text("quorum_voters").contains(&old_id));

    primary.check("CONFIG SET repl-diskless-sync-delay 0");
    newcomer.wait_until_ready();
    assert!(votes(&newcomer, &primary));
    primary.wait_for_voters(3);

    primary.check("CONFIG SET repl-diskless-sync-delay 600");
    fs::remove_file(one.dir().join("dump.rdb")).unwrap();
    one.restart();
    assert_eq!((id(&one), one.info().text("quorum_status")), (old_id, "catching-up"));
    primary.check("CONFIG SET repl-diskless-sync-delay 0");
    one.wait_for_info("quorum_role", "learner");
}

#[test]
fn a_newcomer_is_not_ready_before_a_silent_voter_has_given_it_its_place() {
    let [primary, mut one, _other] = trio_with(|launch| launch);
    one.signal(Signal::STOP);
    let newcomer = join(&primary);
    assert!(votes(&newcomer, &primary));
    primary.wait_for_voters(3);
}

#[test]
fn a_newcomer_under_a_replica_serves_reads_and_says_how_to_get_a_vote() {
    const WARNING: &str = "follows a replica, so it gets no vote";
    let [primary, one, mut other] = trio_with(|launch| launch);
    other.kill();
    let chained = join(&one);
    chained.check(r#"GET founded => "1""#);
    chained.wait_for_log(WARNING);
    assert!(!votes(&chained, &primary) && !one.log().contains(WARNING));

    chained.check(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    wait_until("it has the vacant vote", || votes(&chained, &primary));
}

#[test]
fn a_rolling_update_ends_with_three_voters_whichever_step_comes_first() {
    for starts_first in [true, false] {
        let [mut primary, one, other] = trio_with(|launch| launch);
        let mut replicas = vec![one, other];
        for step in 0..3 {
            if step == 2 {
                primary.check(&format!("FAILOVER TO 127.0.0.1 {}", replicas[1].port()));
                replicas[1].wait_for_info("role", "master");
                std::mem::swap(&mut primary, &mut replicas[1]);
                replicas[0].check(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
                replicas.swap(0, 1);
            }
            let early = starts_first.then(|| join(&primary));
            drop(replicas.remove(0));
            replicas.push(early.unwrap_or_else(|| join(&primary)));
            primary.check("INCR steps");
        }
        wait_until("the last has its vote", || replicas.iter().all(|it| votes(it, &primary)));
        primary.wait_for_voters(3);
        primary.check(r#"MGET founded steps => ["1", "3"]"#);
    }
}

#[test]
fn a_failover_to_a_learner_gives_it_a_vote() {
    let [primary, _one, _other] = trio_with(|launch| launch);
    let learner = join(&primary);
    primary.check(&format!("FAILOVER TO 127.0.0.1 {}", learner.port()));
    learner.wait_for_info("quorum_status", "leading");
    learner.check("SET k v => OK");
    learner.wait_for_voters(3);
}

#[test]
fn a_copy_of_a_running_members_folder_joins_under_a_new_id() {
    let [primary, one, _other] = trio_with(|launch| launch);
    for original in [&one, &primary] {
        let before = id(original);
        let memory = fs::read(original.dir().join("dump.rdb.quorum")).unwrap();
        let copy = member(Node::replica(&primary)).file("dump.rdb.quorum", memory).start();
        copy.wait_for_info("quorum_status", "following");
        assert_ne!(id(&copy), before);
        assert_eq!(id(original), before);
        assert!(votes(original, &primary) && !votes(&copy, &primary));
    }
}

#[test]
fn a_voter_that_restarts_behind_its_old_connection_keeps_its_id() {
    let primary = member(Node::primary()).start();
    let proxy = Proxy::to(primary.address());
    let mut replica = member(Node::primary()).replica_of(proxy.port()).start();
    let before = id(&replica);
    proxy.stall();
    replica.kill();
    replica.add_flags(["--replicaof".into(), "127.0.0.1".into(), primary.port().to_string()]);
    replica.restart();
    replica.wait_for_info("quorum_status", "following");
    assert_eq!(id(&replica), before);
    primary.check("SET k v => OK");
}

#[test]
fn forget_makes_a_learner_of_a_voter_and_not_of_the_primary() {
    let [primary, one, _other] = trio_with(|launch| launch);
    let before = id(&one);
    primary.check("QUORUM FORGET => -ERR This server leads its group...");
    one.check("QUORUM FORGET => OK");
    wait_until("it votes again", || votes(&one, &primary));
    assert!(!primary.info().text("quorum_voters").contains(&before));
}

#[test]
fn blank_servers_found_no_group_against_a_sentinels_word_or_as_a_minority() {
    let told = member(Node::primary()).start();
    told.check(&format!("QUORUM KNOWN {} 7.0", "a".repeat(40)));
    let minority = member(Node::primary()).set("quorum-voters", 5).start();
    let replicas = [&told, &minority].map(|primary| member(Node::replica(primary)).spawn());
    replicas[0].wait_for_log("exists already");
    wait_until("the wait for a word is over", || {
        minority.info().int("uptime_in_seconds") >= 3
            && replicas[1].log().contains("takes a majority")
    });
    for primary in [&told, &minority] {
        assert_eq!(primary.info().text("quorum_status"), "unjoined");
    }

    let _third = join(&minority);
    minority.check("SET k v => OK");
    told.check("QUORUM FORCE => OK");
    let info = told.info();
    assert_eq!((info.text("quorum_group"), info.text("quorum_epoch")), (&*"a".repeat(40), "8.0"));
}

#[test]
fn sentinels_keep_two_wiped_servers_from_founding_a_rival() {
    let mut group = group(|launch| launch);
    let group_id = group.servers[0].info().text("quorum_group").to_owned();
    group.servers.iter_mut().for_each(Node::kill);
    for server in &mut group.servers[..2] {
        fs::remove_file(server.dir().join("dump.rdb.quorum")).unwrap();
        server.respawn();
    }
    group.servers[1].wait_for_log(&format!("group {group_id} exists already"));
    assert_eq!(group.servers[0].info().text("quorum_status"), "unjoined");
}

#[test]
fn a_member_of_the_first_level_is_refused_once_the_level_has_risen() {
    let [primary, _one, _other] = trio_with(|launch| launch);
    let application = format!("regent-quorum:{},{},0.0,h:1", "a".repeat(40), "0".repeat(40));
    primary.check(&format!(
        "REPLCONF capa {application}
         PSYNC ? -1 => -ERR This group has protocol level 2..."
    ));
}

#[test]
fn no_server_grants_an_epoch_against_a_primary_that_serves_unless_an_operator_asks() {
    let [mut primary, one, other] = trio_with(|launch| launch);
    let grant = format!("QUORUM GRANT 5 {}", id(&one));
    for server in [&primary, &one] {
        server.wait_for_info("quorum_hears_primary", 1);
        server.check(&format!("{grant} => -ERR This server still hears a primary that serves"));
    }
    primary.check("SET k v => OK");

    primary.signal(Signal::STOP);
    one.wait_for_info("quorum_hears_primary", 0);
    one.check(&format!("{grant} => OK"));
    drop((primary, one, other));

    let [primary, _one, _other] = trio_with(|launch| launch);
    primary.check(&format!("QUORUM GRANT 5 {} ASKED => OK", id(&primary)));
    primary.wait_for_info("quorum_status", "fenced");
}

#[test]
fn a_primary_whose_disk_stalls_is_replaced_although_its_replicas_hear_it() {
    let group = group(|launch| launch.flags(crate::quorum::SYNCED));
    group.servers.iter().for_each(Node::wait_until_saved);
    group.servers[0].check("DEBUG AOF-FLUSH-SLEEP 30000000");
    group.servers[0].client().send("SET k v");
    group.wait_for_primary_other_than(0);
}

#[test]
fn whoever_can_win_is_elected_and_hands_over_to_whoever_is_preferred() {
    for priority in [0, 200] {
        let settings = "sentinel down-after-milliseconds mymaster 1000";
        let mut group = Group::start([Regent; 3], settings, |index, launch| {
            launch.set("durability", "quorum").set("replica-priority", [100, priority, 100][index])
        });
        group.servers.iter().for_each(|server| server.wait_for_voters(3));
        let mut watcher = group.sentinels[0].client();
        watcher.check("SUBSCRIBE +switch-master");
        let writer = SteadyWriter::start(&group);
        group.servers[2].signal(Signal::STOP);
        group.servers[0].check("CLIENT KILL TYPE replica");
        writer.wait_for_progress();
        group.servers[0].kill();
        group.servers[2].signal(Signal::CONT);

        group.servers[2].wait_for_info("quorum_status", "leading");
        let named = watcher.read().items()[2].text();
        let expected = &group.servers[if priority == 0 { 2 } else { 1 }];
        assert!(named.ends_with(&format!(" {}", expected.port())), "{named}");
        assert_eq!(writer.stop().missing_from(&group.servers[2]), 0);
        group.servers[0].restart();
        assert_eq!(wait_for_leader(&group), 2);
    }
}

#[test]
fn a_winner_with_priority_zero_serves_no_client_until_it_has_another() {
    let [mut primary, one, mut other] = trio_with(|launch| launch);
    one.check("CONFIG SET replica-priority 0");
    one.wait_in_sync_with(&primary);
    other.wait_in_sync_with(&primary);
    other.check("CONFIG SET replica-priority 0");
    primary.kill();
    for voter in [&one, &other] {
        voter.check(&format!("QUORUM GRANT 2 {} ASKED", id(&one)));
        voter.wait_for_info("quorum_grantee", id(&one));
    }
    one.check(&format!("QUORUM LEAD 2 {} 1.0 0 => OK", id(&other)));
    other.check(&format!("REPLICAOF 127.0.0.1 {}", one.port()));
    other.wait_in_sync_with(&one);

    let mut client = one.client();
    client.send("SET k v");
    assert!(client.is_silent_for(Duration::from_millis(300)));
    assert_eq!(one.info().text("quorum_status"), "interim");
    one.check("CONFIG SET replica-priority 1");
    client.check("=> OK");
    other.kill();
}

#[test]
fn a_made_up_epoch_deposes_nobody() {
    let [primary, _one, _other] = trio_with(|launch| launch);
    let own_group = primary.info().text("quorum_group").to_owned();
    for (group, epoch) in [("0".repeat(40), 2), (own_group, i64::MAX)] {
        primary.check(&format!(
            "REPLCONF capa regent-quorum:{},{group},{epoch}.0,h:1 capa regent-level:2
             PSYNC ? -1 => -ERR No election of this group can have led to that epoch",
            "a".repeat(40)
        ));
    }
    primary.check(&format!(
        "QUORUM GRANT {} {} ASKED => -ERR No election...",
        i64::MAX,
        id(&primary)
    ));
    primary.check("SET k v => OK");
}

#[test]
fn no_voter_is_removed_while_that_could_not_be_committed() {
    let [primary, one, other] = trio_with(|launch| launch);
    let remove = format!("QUORUM REMOVE {}", one.address());
    drop((one, other));
    primary.wait_for_info("connected_slaves", 0);
    primary.check(&format!("{remove} => -ERR Too few of the other voters..."));
}
