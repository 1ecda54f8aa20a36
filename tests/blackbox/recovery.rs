//! A quorum in which servers have forgotten what they acknowledged.

use std::fs;

use std::path::PathBuf;

use regent_tests::{Node, Reply, SteadyWriter, wait_for, wait_until};

use crate::common::repair_aof;
use crate::quorum::{SYNCED, group, trio_with, wait_for_leader};
use crate::status::status;

fn increment(server: &Node) -> PathBuf {
    let files =
        fs::read_dir(server.dir().join("appendonlydir")).unwrap().map(|it| it.unwrap().path());
    files.filter(|path| path.to_string_lossy().ends_with(".incr.aof")).max().unwrap()
}

fn vouches_after_restart(server: &mut Node) -> bool {
    server.restart();
    server.info().int("quorum_vouches") == 1
}

/// A replica that has crashed with a synced AOF, and has no primary to learn from.
fn crashed_replica() -> Node {
    let [primary, mut one, other] = trio_with(|launch| launch.flags(SYNCED));
    drop(other);
    primary.check("SET first 1\nSET second 2\nSET third 3");
    one.kill();
    one
}

#[test]
fn an_aof_that_was_repaired_has_forgotten_and_one_with_a_torn_end_has_not() {
    let torn = |text: String| text + "*3\r\n$3\r\nSET\r\n$4\r\nto";
    let damaged = |text: String| text.replace("$6\r\nsecond", "?6\r\nsecond");
    let swallowed = |text: String| text.replace("$6\r\nsecond", "$60000\r\nsecond");
    type Edit<'a> = &'a dyn Fn(String) -> String;
    let cases: [(Edit, bool, bool); 5] = [
        (&torn, false, true),
        (&torn, true, true),
        (&damaged, true, false),
        (&swallowed, true, false),
        (&swallowed, false, false),
    ];
    for (index, (edit, uses_tool, vouches)) in cases.into_iter().enumerate() {
        let mut server = crashed_replica();
        let path = increment(&server);
        fs::write(&path, edit(fs::read_to_string(&path).unwrap())).unwrap();
        if uses_tool {
            repair_aof(&server);
        }
        assert_eq!(vouches_after_restart(&mut server), vouches, "case {index}");
        assert_eq!(vouches_after_restart(&mut server), vouches, "case {index}, again");
        assert_eq!(server.info().get("quorum_recovers_with").is_some(), vouches, "case {index}");
    }
}

#[test]
fn an_aof_that_another_program_has_cut_is_noticed() {
    let [primary, mut one, other] = trio_with(|launch| launch.flags(SYNCED));
    drop(other);
    primary.check("SET first 1");
    let early = fs::read(increment(&one)).unwrap();
    let before = primary.info().int("master_repl_offset");
    primary.check("SET second 2");
    wait_until("the file says how far the AOF must reach", || {
        let memory = one.read("dump.rdb.quorum");
        let reach = memory.lines().find_map(|line| line.strip_prefix("recall aof 1.0 "));
        reach.is_some_and(|offset| offset.parse::<i64>().unwrap() > before)
    });
    drop(primary);
    one.kill();
    fs::write(increment(&one), early).unwrap();
    assert!(!vouches_after_restart(&mut one));
}

#[test]
fn a_voter_that_crashes_in_a_full_sync_keeps_its_vote() {
    let [primary, mut one, _other] = trio_with(|launch| launch.flags(SYNCED));
    primary.check("DEBUG POPULATE 2000\nSET k v");
    one.check("CONFIG SET key-load-delay 100000");
    primary.check("DEBUG CHANGE-REPL-ID\nCLIENT KILL TYPE replica");
    one.wait_for_info("loading", 1);
    wait_until("its data is gone", || one.info().int("quorum_vouches") == 0);
    drop(primary);
    assert!(vouches_after_restart(&mut one));
}

#[test]
fn a_server_that_cannot_vouch_reports_its_true_position() {
    for settings in [["--appendonly", "yes"], ["--appendonly", "no"]] {
        let [mut primary, one, other] = trio_with(|launch| launch.flags(settings));
        primary.check(&format!("FAILOVER TO 127.0.0.1 {}", one.port()));
        one.wait_for_info("quorum_status", "leading");
        let before = one.info().int("master_repl_offset");
        one.check("SET k v\nWAIT 1 0");
        primary.wait_until_saved();
        primary.check("SAVE\nGET k");
        drop((one, other));
        assert!(!vouches_after_restart(&mut primary));
        let info = primary.info();
        assert_eq!(info.text("quorum_epoch"), "1.1");
        assert!(info.int("master_repl_offset") > before);
    }
}

#[test]
fn after_a_crash_of_all_the_one_with_the_most_is_elected_once_all_are_back() {
    let mut group = group(|launch| launch.set("appendonly", "yes"));
    group.servers.iter().for_each(Node::wait_until_saved);
    group.servers[1].stop();
    let acknowledged = SteadyWriter::start(&group).stop();
    group.servers[0].check("SET last 1\nWAITAOF 1 1 0");
    group.servers.iter_mut().for_each(Node::kill);
    group.servers[..2].iter_mut().for_each(Node::restart);
    wait_until("a Sentinel says why it waits", || {
        group.sentinels.iter().any(|sentinel| sentinel.log().contains("see QUORUM FORCE"))
    });
    let (_, report) = status(group.sentinels[0].address(), &[]);
    let absent = format!("Start {} again if you can", group.servers[2].address());
    assert!(report.contains(&absent), "{report}");

    group.servers[2].restart();
    let leader = &group.servers[wait_for_leader(&group)];
    assert_eq!(acknowledged.missing_from(leader), 0);
    leader.wait_for_log("Acknowledged writes may have been lost");
    wait_until("the status says so too", || {
        status(group.sentinels[0].address(), &[]).1.contains("writes may have been lost")
    });
}

#[test]
fn with_the_wait_kept_force_works_only_where_the_most_is() {
    let mut group =
        group(|launch| launch.set("appendonly", "yes").set("quorum-auto-recovery", "no"));
    group.servers.iter().for_each(Node::wait_until_saved);
    group.servers[1].kill();
    group.servers[0].check("SET k v\nWAITAOF 1 1 0");
    group.servers[2].kill();
    group.servers[0].client().send("SET unconfirmed v");
    wait_until("it is logged", || {
        fs::read_to_string(increment(&group.servers[0])).unwrap().contains("unconfirmed")
    });
    group.servers[0].kill();
    group.servers.iter_mut().for_each(Node::restart);

    let best = group.servers[0].address();
    let advice = wait_for("the status names the server", || {
        let (_, report) = status(group.sentinels[0].address(), &[]);
        report.lines().last().filter(|line| !line.contains("again if you can")).map(String::from)
    });
    assert!(advice.contains(&format!("Run QUORUM FORCE on {best}")), "{advice}");
    group.servers[1].check(&format!("QUORUM FORCE => -ERR {best} has more..."));
    group.servers[0].check("QUORUM FORCE => OK");
    assert_eq!(wait_for_leader(&group), 0);
    group.servers[1].wait_for_voters(3);
    assert_eq!(group.servers[0].insist("GET k").text(), "v");
}

#[test]
fn force_asks_with_a_replicas_rights_and_what_it_overrides_is_set_aside_for_good() {
    let [mut primary, mut stale, other] = trio_with(|launch| {
        let user = "user repl on >secret +psync +replconf +ping";
        launch.flags(SYNCED).config(user).set("masteruser", "repl").set("masterauth", "secret")
    });
    stale.stop();
    primary.check("SET only-here 1");
    drop(other);
    primary.restart();
    stale.restart();
    stale.check("QUORUM FORCE => -ERR ... has more...\nQUORUM FORCE NOW => -ERR syntax error");
    stale.check("QUORUM FORCE ANYWAY => OK\nGET only-here => nil");

    primary.follow(&stale);
    primary.wait_in_sync_with(&stale);
    let kept = fs::read_dir(primary.dir().join("set-aside")).unwrap();
    let names: Vec<_> = kept.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    assert!(matches!(&names[..], [name] if name.ends_with("-primary")), "{names:?}");
}

#[test]
fn leaving_the_quorum_leaves_no_file_and_no_mark_behind() {
    let [mut primary, one, other] = trio_with(|launch| launch.flags(SYNCED));
    drop((one, other));
    for durability in ["async", "quorum"] {
        primary.stop();
        primary.add_flags(["--durability", durability]);
        primary.restart();
        if durability == "async" {
            primary.check("SET k v");
            assert!(!primary.dir().join("dump.rdb.quorum").exists());
        }
    }
    let info = primary.info();
    assert_eq!((info.text("quorum_status"), info.text("quorum_epoch")), ("unjoined", "0.0"));
}

#[test]
fn force_is_refused_in_a_group_that_serves_and_is_followed_if_it_overrides() {
    let group = group(|launch| launch);
    group.servers[0]
        .check("QUORUM FORCE => -ERR The group has a primary that serves, and it is this...");
    group.servers[1].check("QUORUM FORCE => -ERR ...\nQUORUM FORCE ANYWAY => OK\nSET k v => OK");
    assert_eq!(group.wait_for_primary_other_than(0), 1);
    group.wait_in_sync_with(1);
    assert_eq!(group.servers[0].insist("GET k").text(), "v");
}

#[test]
fn a_server_that_returns_to_a_group_that_was_forced_blank_keeps_its_data_for_good() {
    let [mut primary, mut one, other] = trio_with(|launch| launch.flags(SYNCED));
    let group_id = primary.info().text("quorum_group").to_owned();
    one.wait_in_sync_with(&primary);
    drop(other);
    one.kill();
    primary.kill();
    fs::remove_dir_all(primary.dir().join("appendonlydir")).unwrap();
    fs::remove_file(primary.dir().join("dump.rdb.quorum")).unwrap();
    primary.restart();
    primary.check(&format!("QUORUM KNOWN {group_id} 1.0\nQUORUM FORCE => OK"));
    one.restart();
    one.wait_for_log("Set aside");
    assert!(one.log().contains("-primary"));
}

#[test]
fn force_is_refused_in_a_group_that_the_sentinels_do_not_know() {
    let [mut primary, one, other] = trio_with(|launch| launch);
    let own_group = one.info().text("quorum_group").to_owned();
    let watched = "a".repeat(40);
    drop(other);
    primary.kill();
    fs::remove_file(primary.dir().join("dump.rdb.quorum")).unwrap();
    primary.restart();
    primary.wait_for_info("quorum_known_group", &own_group);

    primary.check(&format!("QUORUM KNOWN {watched} 1.0"));
    one.wait_for_log(&format!("group {watched} exists already"));
    one.check(&format!("QUORUM FORCE => -ERR ...knows of another group, {watched}..."));
    one.check("QUORUM FORCE ANYWAY => OK");
}
