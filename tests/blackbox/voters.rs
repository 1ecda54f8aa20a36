//! What Sentinels know of a group with `durability quorum`, and do for its voters.

use std::fs;

use regent_tests::Program::Regent;
use regent_tests::{Group, Node, Reply, wait_until};

fn group(settings: &str) -> Group {
    let group = Group::start([Regent; 3], settings, |_, launch| {
        launch.with_config_lines("durability quorum")
    });
    group.servers.iter().for_each(|server| server.wait_for_voters(3));
    group
}

fn saved_id(sentinel: &Node) -> Option<String> {
    let file = fs::read_to_string(sentinel.config_path()).unwrap();
    let prefix = "#sentinel remembers mymaster quorum-group ";
    file.lines().find_map(|line| line.strip_prefix(prefix)).map(str::to_owned)
}

fn restart_without_quorum(server: &mut Node) {
    let config = fs::read_to_string(server.config_path()).unwrap();
    fs::write(server.config_path(), config.replace("durability quorum", "")).unwrap();
    server.restart();
}

#[test]
fn the_groups_id_outlasts_a_reset_a_restart_and_a_blank_primary() {
    let mut group = group("");
    let id = Some(group.servers[0].info().text("quorum_group").to_owned());
    wait_until("the ID is saved", || saved_id(&group.sentinels[0]) == id);
    group.servers.iter_mut().for_each(Node::kill);
    let blank = Node::primary().set("durability", "quorum").start();
    let sentinel = &mut group.sentinels[0];
    let monitor = format!("SENTINEL MONITOR mymaster 127.0.0.1 {} 2", blank.port());
    for command in ["SENTINEL RESET mymaster", "SENTINEL REMOVE mymaster", &monitor] {
        sentinel.check(command);
        sentinel.kill();
        sentinel.restart();
        assert_eq!(saved_id(sentinel), id, "{command}");
    }
    sentinel.check("SENTINEL CHECK mymaster\nSENTINEL FLUSHCONFIG => OK");
    assert_eq!(saved_id(sentinel), id);
}

#[test]
fn a_retired_member_leaves_nothing_behind_once_the_quorum_is_turned_off() {
    let mut group = group("sentinel down-after-milliseconds mymaster 3000");
    wait_until("the ID is saved", || group.sentinels.iter().all(|it| saved_id(it).is_some()));
    for index in [1, 2] {
        group.servers[index].stop();
        let remove = format!("QUORUM REMOVE 127.0.0.1:{}", group.servers[index].port());
        wait_until("it is removed", || group.servers[0].call(&remove).as_error().is_none());
    }
    restart_without_quorum(&mut group.servers[2]);
    group.servers[0].stop();
    restart_without_quorum(&mut group.servers[0]);
    for sentinel in &group.sentinels {
        wait_until("the ID is dropped", || saved_id(sentinel).is_none());
        wait_until("the primary is healthy", || {
            sentinel.call("SENTINEL MASTER mymaster").fields()["flags"].text() == "master"
        });
    }
    group.servers[2].wait_in_sync_with(&group.servers[0]);
    group.sentinels[0].check("SENTINEL CHECK mymaster");
    group.servers[0].kill();
    assert_eq!(group.wait_for_primary_other_than(0), 2);
}

#[test]
fn voters_are_repointed_together_whatever_parallel_syncs_says() {
    let mut group =
        group("sentinel down-after-milliseconds mymaster 1000\nsentinel parallel-syncs mymaster 1");
    let more =
        [(); 2].map(|()| Node::replica(&group.servers[0]).set("durability", "quorum").start());
    group.servers.extend(more);
    group.servers.iter().for_each(|server| server.wait_for_voters(5));
    for sentinel in &group.sentinels {
        wait_until("all are known", || {
            sentinel.call("SENTINEL REPLICAS mymaster").items().len() == 4
        });
    }
    // None can log in again, so no sync ends and makes room for the next.
    for server in &group.servers[1..] {
        server.check("CONFIG SET masteruser nobody masterauth wrong");
    }
    group.servers[0].kill();
    wait_until("a leader has told all three, and none has finished", || {
        group.sentinels.iter().map(Node::log).any(|log| {
            let first_failover = log.split("+switch-master").nth(1).unwrap_or_default();
            first_failover.matches("+slave-reconf-sent").count() == 3
                && !first_failover.contains("+slave-reconf-done")
        })
    });
}
