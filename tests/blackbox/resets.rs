//! `SENTINEL RESET`, and `REMOVE` followed by `MONITOR`: what is remembered, and when it must not act.

use std::fs;

use regent_tests::{Group, Node, Reply, wait_until};

use crate::common::names;

/// A repair waits for four hellos.
const HASTE: &str = "SENTINEL DEBUG publish-period 100";

fn hasty_group() -> Group {
    let group = Group::regent();
    group.servers[0].check("SET k v\nWAIT 2 0 => 2");
    tell_all(&group, HASTE);
    group
}

fn tell_all(group: &Group, script: &str) {
    group.sentinels.iter().for_each(|sentinel| sentinel.check(script));
}

fn monitor(sentinel: &Node, server: &Node) {
    sentinel.check(&format!(
        "SENTINEL MONITOR mymaster 127.0.0.1 {} 2 => OK
         SENTINEL SET mymaster down-after-milliseconds 1000 => OK",
        server.port()
    ));
}

fn monitor_on_all(group: &Group, server: &Node) {
    tell_all(group, "SENTINEL REMOVE mymaster => OK");
    group.sentinels.iter().for_each(|sentinel| monitor(sentinel, server));
}

fn wait_until_named(group: &Group, server: &Node) {
    wait_until("every Sentinel names it", || group.sentinels.iter().all(|it| names(it, server)));
}

fn listed(sentinel: &Node, members: &str) -> usize {
    sentinel.call(["SENTINEL", members, Group::NAME]).items().len()
}

/// Thirty hellos of each Sentinel span a search and a repair, twice over.
fn let_time_pass(watched: &Node, sentinels: i64) {
    let hellos = || {
        let info = watched.info();
        info.part("cmdstat_publish", "calls").map_or(0, |calls| calls.parse::<i64>().unwrap())
    };
    let before = hellos();
    wait_until("time has passed", || hellos() > before + 30 * sentinels);
}

/// A primary that has its data again after a restart.
fn other_groups_primary() -> Node {
    let server = Node::primary().start();
    server.check("SET theirs 1\nSAVE => OK");
    server
}

fn check_untouched(server: &Node) {
    assert_eq!(server.info().text("role"), "master");
    server.check("GET theirs => \"1\"");
}

#[test]
fn a_former_primary_is_demoted_after_a_reset_and_a_restart_of_every_sentinel() {
    let mut group = hasty_group();
    group.servers[0].check("SAVE => OK");
    group.servers[0].kill();
    let new = group.wait_for_primary_other_than(0);
    tell_all(&group, "SENTINEL RESET mymaster => 1");
    group.sentinels.iter_mut().for_each(Node::kill);
    group.sentinels.iter_mut().for_each(Node::restart);
    tell_all(&group, HASTE);
    group.servers[0].restart();
    group.wait_in_sync_with(new);
}

#[test]
fn sentinels_that_are_reset_while_the_primary_is_dead_still_replace_it() {
    let mut group = hasty_group();
    group.servers[0].kill();
    tell_all(&group, "SENTINEL RESET mymaster => 1");
    let new = group.wait_for_primary_other_than(0);
    group.servers[new].check("GET k => \"v\"");
}

#[test]
fn dead_members_stay_off_the_lists() {
    let mut group = hasty_group();
    group.servers[2].kill();
    group.sentinels[2].kill();
    group.servers[0].wait_for_info("connected_slaves", 1);
    let sentinel = &group.sentinels[0];
    let check_lists = || {
        wait_until("the living are found", || {
            listed(sentinel, "REPLICAS") > 0 && listed(sentinel, "SENTINELS") > 0
        });
        let_time_pass(&group.servers[0], 2);
        sentinel.check(r#"INFO sentinel => "...slaves=1,sentinels=2...""#);
    };
    sentinel.check("SENTINEL RESET mymaster => 1");
    check_lists();
    sentinel.check("SENTINEL REMOVE mymaster => OK\nSENTINEL MASTERS => []");
    monitor(sentinel, &group.servers[0]);
    check_lists();
}

#[test]
fn monitoring_a_former_primary_finds_the_present_one() {
    for has_returned in [false, true] {
        let mut group = hasty_group();
        group.servers[0].check("SAVE => OK");
        group.servers[0].kill();
        let new = group.wait_for_primary_other_than(0);
        group.servers[new].check("SET later 1 => OK");
        tell_all(&group, "SENTINEL REMOVE mymaster => OK");
        if has_returned {
            group.servers[0].restart();
        }
        group.sentinels.iter().for_each(|sentinel| monitor(sentinel, &group.servers[0]));
        wait_until_named(&group, &group.servers[new]);
        if !has_returned {
            group.servers[0].restart();
        }
        group.wait_in_sync_with(new);
        group.servers[0].check("GET later => \"1\"");
    }
}

#[test]
fn monitoring_a_blank_server_finds_the_group_even_after_a_restart() {
    let mut group = hasty_group();
    let blank = Node::primary().start();
    tell_all(&group, "SENTINEL REMOVE mymaster => OK");
    group.sentinels.iter_mut().for_each(Node::kill);
    group.sentinels.iter_mut().for_each(Node::restart);
    group.sentinels.iter().for_each(|sentinel| monitor(sentinel, &blank));
    wait_until_named(&group, &group.servers[0]);
    blank.wait_in_sync_with(&group.servers[0]);
    blank.check("GET k => \"v\"");
}

#[test]
fn a_primary_that_restarts_blank_and_takes_a_write_is_still_the_groups() {
    let mut group = hasty_group();
    tell_all(&group, "SENTINEL REMOVE mymaster => OK");
    group.servers[0].kill();
    _ = fs::remove_file(group.servers[0].dir().join("dump.rdb"));
    group.servers[0].restart();
    group.servers[0].check("GET k => nil\nSET stray 1 => OK");
    group.servers[1..].iter().for_each(|replica| replica.wait_for_log("No full sync"));
    group.sentinels.iter().for_each(|sentinel| monitor(sentinel, &group.servers[0]));
    let new = group.wait_for_primary_other_than(0);
    group.wait_in_sync_with(new);
    group.servers[0].check("GET k => \"v\"");
}

#[test]
fn a_replica_that_an_operator_has_promoted_and_monitored_stays_the_primary() {
    let group = hasty_group();
    tell_all(&group, "SENTINEL REMOVE mymaster => OK");
    group.servers[1].check("REPLICAOF NO ONE => OK");
    group.sentinels.iter().for_each(|sentinel| monitor(sentinel, &group.servers[1]));
    group.wait_in_sync_with(1);
    wait_until_named(&group, &group.servers[1]);
}

#[test]
fn sentinels_move_to_another_groups_data_one_at_a_time() {
    let group = hasty_group();
    // The old group's later epoch would win, if its hellos were believed.
    let old = group.fail_over();
    group.wait_in_sync_with(old);
    let theirs = other_groups_primary();
    for (index, sentinel) in group.sentinels.iter().enumerate() {
        sentinel.check("SENTINEL REMOVE mymaster => OK");
        monitor(sentinel, &theirs);
        let_time_pass(&theirs, index as i64 + 1);
        assert!(names(sentinel, &theirs));
        assert_eq!(listed(sentinel, "REPLICAS"), 0);
        assert!(!sentinel.config_text().contains("remembers mymaster server"));
    }
    check_untouched(&theirs);
    assert_eq!(group.servers[old].info().int("connected_slaves"), 2);
}

#[test]
fn a_server_that_answers_late_with_another_groups_data_ends_the_memory() {
    let group = hasty_group();
    let mut theirs = other_groups_primary();
    theirs.kill();
    monitor_on_all(&group, &theirs);
    wait_until_named(&group, &group.servers[0]);
    theirs.restart();
    wait_until_named(&group, &theirs);
    let_time_pass(&theirs, 3);
    check_untouched(&theirs);
    group.sentinels.iter().for_each(|sentinel| assert_eq!(listed(sentinel, "REPLICAS"), 0));
    assert_eq!(group.servers[0].info().int("connected_slaves"), 2);
}

#[test]
fn a_remembered_address_is_left_alone_once_it_has_other_data_or_is_forgotten() {
    let mut group = hasty_group();
    let theirs = other_groups_primary();
    let forget = format!("SENTINEL FORGET mymaster 127.0.0.1:{}", group.servers[2].port());
    group.servers[2].check("SAVE => OK");
    group.servers[1..].iter_mut().for_each(Node::kill);
    group.servers[0].wait_for_info("connected_slaves", 0);
    tell_all(
        &group,
        &format!("SENTINEL RESET mymaster => 1\n{forget} => OK\n{forget} => -ERR No..."),
    );
    fs::copy(theirs.dir().join("dump.rdb"), group.servers[1].dir().join("dump.rdb")).unwrap();
    for server in &mut group.servers[1..] {
        let config = server.config_text();
        fs::write(server.config_path(), config.replace("replicaof", "#")).unwrap();
        server.restart();
    }
    let_time_pass(&group.servers[0], 3);
    check_untouched(&group.servers[1]);
    assert_eq!(group.servers[2].info().text("role"), "master");
    group.sentinels.iter().for_each(|sentinel| assert_eq!(listed(sentinel, "REPLICAS"), 0));
}

#[test]
fn a_remembered_sentinel_leads_to_a_primary_that_this_one_has_never_met() {
    let mut group = hasty_group();
    group.sentinels[0].check("SENTINEL REMOVE mymaster => OK");
    let newcomer = Node::replica(&group.servers[0]).set("replica-priority", 1).start();
    newcomer.wait_in_sync_with(&group.servers[0]);
    for sentinel in &group.sentinels[1..] {
        wait_until("the newcomer is known", || listed(sentinel, "REPLICAS") == 3);
        // Nor do they call this one any more.
        let id = group.sentinels[0].call("SENTINEL MYID").text();
        sentinel.check(&format!("SENTINEL FORGET mymaster {id} => OK"));
    }
    group.servers.iter_mut().for_each(Node::kill);
    wait_until("it is promoted", || group.sentinels[1..].iter().all(|it| names(it, &newcomer)));
    monitor(&group.sentinels[0], &group.servers[0]);
    wait_until_named(&group, &newcomer);
}

#[test]
fn a_remembered_sentinel_that_has_lost_its_file_is_told_of_the_group() {
    let mut group = hasty_group();
    group.servers[0].kill();
    let new = group.wait_for_primary_other_than(0);
    let wiped = &mut group.sentinels[2];
    wiped.kill();
    let settings = format!(
        "sentinel monitor mymaster 127.0.0.1 {} 2\nsentinel down-after-milliseconds mymaster 1000",
        group.servers[0].port()
    );
    let file = wiped.config_text();
    let kept = file.lines().filter(|line| !line.trim_start_matches('#').starts_with("sentinel "));
    let lines: Vec<_> = kept.chain([settings.as_str()]).collect();
    fs::write(wiped.config_path(), lines.join("\n")).unwrap();
    group.sentinels[..2].iter().for_each(|it| it.check("SENTINEL RESET mymaster => 1"));
    group.sentinels[2].restart();
    wait_until_named(&group, &group.servers[new]);
}
