//! A group that runs on the `group` line: its failovers, and members that come and go.

use std::fs;
use std::process::Command;
use std::time::Duration;

use regent_tests::{
    Authority, Launch, Members, Node, Program, Reply, Signal, SteadyWriter, wait_for, wait_until,
};

use crate::common::CACHE;
use crate::status::status;

fn writer(members: &Members) -> SteadyWriter {
    SteadyWriter::following(members.sentinel_addresses())
}

fn voters(server: &Node) -> Vec<u16> {
    let info = server.info();
    let port = |voter: &str| voter.rsplit(':').next().unwrap().parse().unwrap();
    let mut ports: Vec<_> = info.text("quorum_voters").split(',').map(port).collect();
    ports.sort();
    ports
}

#[test]
fn two_lines_make_a_group_that_loses_nothing_and_leaves_its_files_alone() {
    // No wait for silence could end within the test, so only the refusal can have caused a failover.
    let mut members = Members::start(|launch| launch.set("group-down-after", 3_600_000));
    let file = fs::read(members.servers[0].config_path()).unwrap();
    members.servers[0].check(
        r#"CONFIG GET durability => ["durability", "quorum"]
           CONFIG GET appendonly => ["appendonly", "yes"]
           CONFIG GET appendfsync => ["appendfsync", "always"]"#,
    );
    let writer = writer(&members);
    for _ in 0..3 {
        let old = members.primary();
        members.servers[old].kill();
        assert_ne!(members.primary(), old);
        writer.wait_for_progress();
        members.servers[old].restart();
        members.wait_until_settled();
    }
    assert_eq!(writer.stop().missing_from(&members.servers[members.primary()]), 0);
    for server in &members.servers {
        assert_eq!(fs::read(server.config_path()).unwrap(), file);
        server.check("CONFIG REWRITE => OK");
        assert!(!server.config_text().contains("replicaof"));
    }
}

#[test]
fn a_refusal_skips_the_wait_but_not_the_agreement() {
    let mut members = Members::start(|launch| launch.flags(CACHE));
    let primary = members.primary();
    let [second, survivor] = [(primary + 1) % 3, (primary + 2) % 3];
    members.servers[second].kill();
    members.servers[primary].kill();
    let survivor = &members.servers[survivor];
    survivor.wait_for_log("+sdown master");
    assert!(survivor.client().is_silent_for(Duration::from_millis(1500)));
    assert!(!survivor.log().contains("+odown"));
    assert_eq!(survivor.info().text("role"), "slave");
}

#[test]
fn a_silent_primary_is_replaced_and_follows_when_it_wakes() {
    let mut members = Members::start(|launch| launch);
    let old = members.primary();
    members.servers[old].check("SET k v");
    members.servers[old].signal(Signal::STOP);
    let other = &members.servers[(old + 1) % 3];
    other.wait_for_log("+switch-master");
    assert!(!other.log().contains("too busy"));
    members.servers[old].signal(Signal::CONT);
    wait_until("it follows", || members.servers[old].info().text("role") == "slave");
    members.servers[members.wait_until_settled()].check(r#"GET k => "v""#);
}

#[test]
fn a_slow_command_deposes_one_primary_and_silences_no_sentinel() {
    let members = Members::start(|launch| launch.set("group-down-after", 500));
    let first = members.primary();
    let mut client = members.servers[first].client();
    client.send("DEBUG SLEEP 4");
    let mut own_sentinel = members.servers[first].try_sentinel().unwrap();
    wait_until("its own Sentinel names another", || {
        members.named_by(&mut own_sentinel).is_some_and(|named| named != first)
    });
    let second = members.wait_until_settled();
    for _ in 0..2 {
        members.servers[second].check("DEBUG SLEEP 2 => OK");
        assert_eq!(members.primary(), second);
    }
    let mut members = members;
    members.servers[second].signal(Signal::STOP);
    wait_until("a frozen primary is replaced all the same", || {
        members.named_by(&mut own_sentinel).is_some_and(|named| named != second)
    });
}

#[test]
fn a_member_that_is_made_the_primary_while_it_stops_hands_over_again() {
    let mut members = Members::start(|launch| launch.primary_port().flags(CACHE));
    let primary = members.primary();
    let stopping = (primary + 1) % 3;
    // The relay waits for this connection, which keeps the member from exiting for two seconds.
    let mut slow = members.servers[stopping].relayed_client();
    slow.ok(["SET", "large", &"v".repeat(1 << 20)]);
    slow.send_raw("GET large\r\n".repeat(30));
    wait_until("it reads", || members.servers[primary].info().get("cmdstat_get").is_some());
    members.wait_until_settled();

    members.servers[stopping].signal(Signal::TERM);
    members.servers[stopping].wait_for_log("User requested shutdown");
    let port = members.servers[stopping].port();
    members.servers[primary].check(&format!("FAILOVER TO 127.0.0.1 {port}"));
    assert!(members.servers[stopping].wait_for_exit().success());
    let logs: String = members.servers.iter().map(Node::log).collect();
    assert_eq!(logs.matches("failover request from its primary").count(), 2);
}

#[test]
fn a_primary_that_is_stopped_hands_over_first() {
    for flags in [&[][..], &CACHE] {
        let mut members = Members::start(|launch| launch.flags(flags));
        let writer = writer(&members);
        for _ in 0..3 {
            let old = members.primary();
            members.servers[old].stop();
            assert!(!members.servers[old].log().contains("without a failover"));
            assert_ne!(members.primary(), old);
            members.servers[old].restart();
            members.wait_until_settled();
        }
        assert_eq!(writer.stop().missing_from(&members.servers[members.primary()]), 0);
        let logs: String = members.servers.iter().map(Node::log).collect();
        assert_eq!(logs.matches("failover request from its primary").count(), 3, "{flags:?}");
    }
}

#[test]
fn a_cold_start_needs_no_hand() {
    let mut members = Members::start(|launch| launch);
    let writer = writer(&members);
    members.servers.iter_mut().for_each(Node::kill);
    members.servers.iter_mut().rev().for_each(Node::respawn);
    let acknowledged = writer.stop();
    assert_eq!(acknowledged.missing_from(&members.servers[members.wait_until_settled()]), 0);
}

#[test]
fn each_member_in_turn_may_lose_its_folder() {
    for flags in [&[][..], &CACHE] {
        let mut members = Members::start(|launch| launch.flags(flags));
        members.servers[members.primary()].check("SET k v\nWAIT 2 0 => 2");
        let id = members.servers[0].info().text("group_id").to_owned();
        for index in 0..3 {
            members.wipe(index);
            members.servers[index].restart();
            members.servers[members.wait_until_settled()].check(r#"GET k => "v""#);
            assert_eq!(members.servers[index].info().text("group_id"), id);
        }
    }
}

#[test]
fn two_wiped_members_found_no_rival_while_the_third_is_down() {
    let mut members = Members::start(|launch| launch);
    members.servers[members.primary()].check("SET k v\nWAITAOF 1 2 0 => [1, 2]");
    members.servers[2].signal(Signal::STOP);
    [0, 1].into_iter().for_each(|index| members.wipe(index));
    members.servers[2].kill();
    members.servers[..2].iter_mut().for_each(Node::respawn);
    let obstacle = format!("127.0.0.1:{} does not answer", members.servers[2].port());
    for server in &members.servers[..2] {
        server.wait_for_log(&obstacle);
        server.check("SET k other => -LOADING...");
    }
    members.servers[2].restart();
    for server in &members.servers[..2] {
        server.wait_for_log("has joined group");
        server.check("SET k other => -LOADING...");
        let holder = members.servers[2].address().to_string();
        wait_until("its refusal names the member that has the data", || {
            server.insist("QUORUM FORCE").error().contains(&holder)
        });
    }
    wait_until("it leads", || members.servers[2].insist("QUORUM FORCE").as_error().is_none());
    members.servers[members.wait_until_settled()].check(r#"GET k => "v""#);
}

#[test]
fn a_cache_that_restarts_blank_does_not_empty_its_replicas() {
    let mut members = Members::start(|launch| launch.flags(CACHE));
    let old = members.primary();
    members.servers[old].check("SET k v\nWAIT 2 0 => 2");
    // They find it back, and never see it gone.
    let others = [(old + 1) % 3, (old + 2) % 3];
    others.iter().for_each(|&index| members.servers[index].signal(Signal::STOP));
    members.servers[old].respawn();
    wait_until("it listens", || members.servers[old].try_client().is_ok());
    others.iter().for_each(|&index| members.servers[index].signal(Signal::CONT));
    members.wait_until_settled();
    members.servers.iter().for_each(|server| server.check(r#"GET k => "v""#));
}

#[test]
fn a_server_that_is_not_listed_reads_and_never_votes() {
    let mut members = Members::start(|launch| launch);
    let ports: Vec<_> = members.servers.iter().map(Node::port).collect();
    let reader = Members::launch().config(&Members::lines(ports.clone())).start();
    assert_eq!(reader.info().text("group_status"), "reader");
    assert!(reader.try_sentinel().is_err());

    let old = members.primary();
    members.servers[old].kill();
    let primary = &members.servers[members.primary()];
    primary.check("SET k v");
    reader.wait_in_sync_with(primary);
    // A Sentinel that repoints it closes its clients.
    assert_eq!(reader.insist("GET k").text(), "v");
    assert_eq!(voters(primary), ports);

    let replica = &members.servers[3 - old - members.primary()];
    replica.check("CONFIG SET replica-priority 0");
    wait_until("--status does not advise another priority for it", || {
        status(primary.address(), &[]).1.contains("is 0. It is a read replica")
    });
}

#[test]
fn a_stopped_group_starts_at_other_addresses_while_a_majority_of_its_folders_do() {
    for count in [3, 2] {
        let mut old = Members::start(|launch| launch);
        let primary = old.primary();
        old.servers[primary].wait_for_voters(3);
        old.servers[primary].check("SET k v");
        old.wait_until_settled();
        old.servers.iter_mut().for_each(|server| server.signal(Signal::STOP));
        old.servers.iter_mut().for_each(Node::kill);

        let mut launches = Members::launches(3);
        let ports: Vec<_> = launches.iter().map(Launch::port).collect();
        let _absent = launches.split_off(count);
        let folders = old.servers.iter().cycle().skip(primary + 1);
        for (launch, server) in launches.iter().zip(folders) {
            for name in ["appendonlydir", "dump.rdb.group", "dump.rdb.quorum", "dump.rdb.sentinel"]
            {
                fs::rename(server.dir().join(name), launch.dir().join(name)).unwrap();
            }
        }
        let new = Members::spawn(launches);
        let primary = &new.servers[new.primary()];
        primary.check(r#"GET k => "v""#);
        wait_until("the new addresses are recorded", || {
            ports[..count].iter().all(|port| voters(primary).contains(port))
        });
    }
}

#[test]
fn a_changed_list_is_rolled_out_one_host_at_a_time() {
    let mut members = Members::start(|launch| launch);
    let writer = writer(&members);
    let newcomer = Members::launch();
    let mut ports = vec![members.servers[1].port(), members.servers[2].port(), newcomer.port()];
    ports.sort();
    let lines = Members::lines(ports.clone());
    let newcomer = newcomer.config(&lines).start();
    std::mem::replace(&mut members.servers[0], newcomer).stop();
    wait_until("the newcomer votes", || voters(&members.servers[members.primary()]) == ports);
    members.wait_until_settled();

    // The Sentinel that has gone must not be needed, although two lists still name its host.
    for index in [1, 2, 0] {
        members.servers[index].kill();
        members.primary();
        fs::write(members.servers[index].config_path(), &lines).unwrap();
        members.servers[index].restart();
        members.wait_until_settled();
    }
    assert_eq!(writer.stop().missing_from(&members.servers[members.primary()]), 0);
}

#[test]
fn it_works_over_tls_with_passwords_and_renamed_commands() {
    let authority = Authority::create();
    let mut members = Members::start(|launch| {
        let renames = "rename-command CONFIG \"\"\nrename-command SLAVEOF \"\"";
        launch.tls(&authority).password("clients").with_config_lines(renames)
    });
    let old = members.primary();
    members.servers[old].check("SET k v\nSLAVEOF NO ONE => -ERR unknown command...");
    members.wipe(old);
    members.servers[old].restart();
    members.wait_until_settled();
    let value =
        wait_for("it reads", || members.servers[old].insist("GET k").as_str().map(String::from));
    assert_eq!(value, "v");
}

#[test]
fn a_group_changes_its_durability_by_the_documented_steps() {
    let mut members = Members::start(|launch| launch.set("durability", "async"));
    let old = members.primary();
    members.servers[old].check("SET k v");
    for index in [(old + 1) % 3, (old + 2) % 3, old] {
        members.servers[index].stop();
        members.servers[index].add_flags(["--durability", "quorum"]);
        members.servers[index].restart();
        members.wait_until_settled();
    }
    let primary = &members.servers[members.primary()];
    primary.wait_for_voters(3);
    assert_eq!(primary.call("GET k").text(), "v");
}

#[test]
fn the_status_of_a_group_with_passwords_is_sound() {
    let members = Members::start(|launch| launch.password("clients"));
    members.servers.iter().for_each(|server| server.wait_for_voters(3));
    let report = wait_for("a failover would succeed", || {
        let output = Command::new(Program::Regent.server())
            .args(["--status", &members.servers[1].address().to_string()])
            .env("REDISCLI_AUTH", "clients")
            .output()
            .unwrap();
        output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
    });
    assert!(!report.contains("masterauth"), "{report}");
}

#[test]
fn a_former_primary_that_starts_first_does_not_win_a_cold_start() {
    let mut members = Members::start(|launch| launch.set("durability", "async"));
    let first = members.primary();
    members.servers[first].check("SET old 1\nWAIT 2 0 => 2");
    members.servers[first].kill();
    let second = members.primary();
    members.servers[second].check("SET new 1\nWAIT 1 0 => 1");
    let saved = |name| members.servers[second].read(name);
    wait_until("its role is saved", || {
        saved("dump.rdb.group").contains("place primary")
            && !saved("dump.rdb.sentinel").contains("config-epoch mymaster 0")
    });
    let third = 3 - first - second;
    members.servers[third].kill();
    members.servers[second].kill();
    [first, second, third].into_iter().for_each(|index| members.servers[index].restart());
    members.wait_until_settled();
    members.servers.iter().for_each(|server| server.check("EXISTS old new => 2"));
}

#[test]
fn a_replica_without_the_line_is_never_handed_the_role() {
    let mut members = Members::start(|launch| launch.flags(CACHE));
    let old = members.primary();
    let outsider = Node::replica(&members.servers[old]).set("replica-priority", 1).start();
    outsider.wait_in_sync_with(&members.servers[old]);
    members.servers[old].stop();
    assert_ne!(members.primary(), old);
    assert!(!members.servers[old].log().contains(&format!("to {}", outsider.address())));
}

#[test]
fn a_copy_of_the_primarys_folder_that_is_not_listed_becomes_a_reader() {
    for flags in [&[][..], &["--durability", "async"]] {
        let members = Members::start(|launch| launch.flags(flags));
        let primary = &members.servers[members.primary()];
        let copy = Members::launch().flags(flags);
        let status =
            Command::new("cp").arg("-a").arg(primary.dir().join(".")).arg(copy.dir()).status();
        assert!(status.unwrap().success());
        let copy = copy.with_config_lines("").spawn();
        copy.wait_for_info("role", "slave");
        copy.wait_in_sync_with(primary);
        assert_eq!(copy.info().text("group_status"), "reader");
    }
}

#[test]
fn a_member_and_its_sentinel_log_in_one_time_zone() {
    // Lines from the same few seconds cannot be twelve hours apart.
    let members = Members::start(|launch| launch.env("TZ", "FAR12"));
    let log = members.servers[0].log();
    let hour = |phrase: &str| -> i32 {
        let line = log.lines().find(|line| line.contains(phrase)).unwrap();
        line.split(' ').nth(4).unwrap()[..2].parse().unwrap()
    };
    let apart = (hour("+monitor master") - hour("Server initialized")).rem_euclid(24);
    assert!(apart <= 1, "{log}");
}

#[test]
fn a_voter_that_the_sentinels_were_told_to_forget_is_named_with_its_cure() {
    let mut members = Members::start(|launch| launch.set("group-down-after", 30_000));
    let primary = members.primary();
    members.servers[primary].wait_for_voters(3);
    let [gone, replica] = [1, 2].map(|step| (primary + step) % 3);
    let cure = format!("QUORUM REMOVE {}", members.servers[gone].address());
    let primary = members.servers[primary].address();
    assert!(!status(primary, &[]).1.contains(&cure));

    members.servers[gone].kill();
    wait_until("--status names it", || {
        for mut sentinel in members.servers.iter().filter_map(|it| it.try_sentinel().ok()) {
            sentinel.check("SENTINEL RESET mymaster");
        }
        status(primary, &[]).1.contains(&format!("{cure} on {primary}"))
    });
    members.servers[replica]
        .check(&format!("{cure} => -ERR ...Run that on its primary, {primary}"));
}
