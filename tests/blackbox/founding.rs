//! How servers with the `group` line become a group, and what they say when they cannot.

use std::fs;

use regent_tests::{Group, Launch, Members, Node, Port, Reply, SteadyWriter, run_tool, wait_until};
use rustix::process::Resource;

fn address(server: &Node) -> String {
    server.address().to_string()
}

/// Leaves a snapshot with this key in the folder of a server that has yet to start.
fn with_key(launch: Launch, key: &str) -> Launch {
    let source = Node::primary().start();
    source.check(&format!("SET {key} 1\nSAVE"));
    launch.file("dump.rdb", fs::read(source.dir().join("dump.rdb")).unwrap())
}

/// Three members, of which the last is changed. None may take a write, and the first must say this.
#[track_caller]
fn check_obstacle(change: impl FnOnce(Launch) -> Launch, expected: &str) {
    let mut launches = Members::launches(3);
    let last = change(launches.pop().unwrap());
    let members = Members::spawn(launches.into_iter().chain([last]));
    let expected = format!("{} {expected}", address(&members.servers[2]));
    members.servers[0].wait_for_log(&expected);
    members.servers[0].check("SET k v => -LOADING...\nPING => -LOADING...");
    assert!(members.servers[0].info().text("group_obstacle").contains(&expected));
    assert!(members.servers[0].info().get("group_id").is_none());
    let status = run_tool("--status", address(&members.servers[0]), &[]);
    assert!(status.code != 0 && status.stdout.contains(&expected), "{status:?}");
}

#[test]
fn nothing_is_served_until_the_last_member_has_started() {
    let mut launches = Members::launches(3);
    let first = launches.remove(0);
    let mut members = Members::spawn(launches);
    members.servers[0].wait_for_log(&format!("127.0.0.1:{} does not answer", first.port()));
    members.servers[0].check("SET k v => -LOADING...");
    assert_eq!(members.servers[0].info().text("group_status"), "founding");
    members.servers.push(first.start());
    members.wait_until_settled();
    let id = members.servers[0].info().text("group_id").to_owned();
    for server in &members.servers {
        assert!(server.read("dump.rdb.group").contains(&id));
    }
}

#[test]
fn the_member_with_data_leads_although_it_had_only_a_snapshot() {
    let mut launches = Members::launches(3);
    let holder = with_key(launches.pop().unwrap(), "kept");
    let mut members = Members::spawn(launches.into_iter().chain([holder]));
    assert_eq!(members.wait_until_settled(), 2);
    members.servers.iter_mut().for_each(Node::respawn);
    members.servers[members.wait_until_settled()].check("EXISTS kept => 1");
}

#[test]
fn two_members_with_data_are_named_and_the_cure_works() {
    let mut launches = Members::launches(3).into_iter();
    let holders = ["one", "other"].map(|key| with_key(launches.next().unwrap(), key));
    let members = Members::spawn(holders.into_iter().chain(launches));
    let [one, other, blank] = &members.servers[..] else { unreachable!() };
    blank.wait_for_log(&format!("{} and {} each hold data", address(one), address(other)));
    one.check("SET k v => -LOADING...");

    other.check(&format!("REPLICAOF 127.0.0.1 {} => OK", one.port()));
    assert_eq!(members.wait_until_settled(), 0);
    other.check("EXISTS one => 1");
    assert!(other.dir().join("set-aside").exists());
}

#[test]
fn a_server_with_data_that_joins_later_sets_it_aside() {
    let mut members = Members::start(|launch| launch);
    let index = (members.primary() + 1) % 3;
    members.wipe(index);
    let folder = with_key(Node::server(), "foreign");
    fs::copy(folder.dir().join("dump.rdb"), members.servers[index].dir().join("dump.rdb")).unwrap();
    members.servers[index].restart();
    members.servers[members.wait_until_settled()].check("EXISTS foreign => 0");
    assert!(members.servers[index].dir().join("set-aside").exists());
}

#[test]
fn each_mistake_names_the_host_and_the_cure() {
    check_obstacle(
        |it| it.set("group-secret", "another"),
        "does not have this server's secret. Give",
    );
    check_obstacle(|it| it.config(""), "has no 'group' line. Give it");
    check_obstacle(|it| it.set("durability", "async"), "has another 'durability'");
    let absent = [Port::reserve_with_sentinel(), Port::reserve_with_sentinel()];
    let other_list = |it: Launch| {
        let lines = Members::lines([it.port(), absent[0].number(), absent[1].number()]);
        it.config(&lines)
    };
    check_obstacle(other_list, "has another list");
}

#[test]
fn a_line_that_cannot_work_stops_the_start() {
    let list = "group main 127.0.0.1:1 127.0.0.1:2";
    for (lines, expected) in [
        (format!("{list}\ngroup-secret s"), "needs three members"),
        (format!("{list} 127.0.0.1:2\ngroup-secret s"), "127.0.0.1:2 is listed twice"),
        (format!("{list} db3\ngroup-secret s"), "db3 is not a host and port"),
        (format!("{list} 127.0.0.1:50000\ngroup-secret s"), "Set 'group-sentinel-port'"),
        (format!("{list} 127.0.0.1:3"), "A group needs a secret"),
        (
            format!("{list} 127.0.0.1:3\ngroup-secret-file absent"),
            "Can't read the group-secret-file",
        ),
        (format!("{list} 127.0.0.1:3\ngroup-secret hunter1 hunter2 hunter3"), "3 secrets"),
    ] {
        let refusal = Members::launch().config(&lines).refusal();
        assert!(refusal.contains(expected) && !refusal.contains("hunter"), "{lines}: {refusal}");
    }
}

#[test]
fn a_founding_that_cannot_be_saved_takes_no_write_and_resumes_after_a_crash() {
    let mut launches = Members::launches(3);
    let last = launches.pop().unwrap().spawn();
    last.wait_for_info("group_status", "founding");
    wait_until("it has its file", || last.dir().join("dump.rdb.group").exists());
    last.cap(Resource::Fsize, 0);
    let mut members = Members::spawn(launches);
    wait_until("it fails to save", || {
        last.info().get("group_obstacle").is_some_and(|text| text.starts_with("Can't write"))
    });
    members.servers[0]
        .wait_for_log(&format!("{} is still loading its data, or saving", address(&last)));
    members.servers.push(last);
    members.servers[0].check("SET k v => -LOADING...");
    let saved = members.servers[0].read("dump.rdb.group");

    members.servers.iter_mut().for_each(Node::respawn);
    members.wait_until_settled();
    assert!(saved.contains(members.servers[2].info().text("group_id")));
}

#[test]
fn a_folder_is_bound_to_its_group_until_the_line_is_removed() {
    let mut members = Members::start(|launch| launch);
    let server = &mut members.servers[1];
    server.stop();
    let lines = server.config_text();
    fs::write(server.config_path(), lines.replace(Group::NAME, "other")).unwrap();
    server.respawn();
    assert!(!server.wait_for_exit().success());
    assert!(server.log().contains("belongs to group 'mymaster'"));

    fs::write(server.config_path(), "").unwrap();
    server.restart();
    for kind in ["group", "sentinel", "quorum"] {
        assert!(!server.dir().join(format!("dump.rdb.{kind}")).exists(), "{kind}");
    }
}

/// The separate Sentinels have the ports that the members' own will want.
fn convert(settings: &str) {
    let mut launches: Vec<_> = (0..3).map(|_| Members::launch().set("save", "3600 1")).collect();
    let ports: Vec<_> = launches.iter().map(Launch::port).collect();
    let settings = format!("repl-diskless-sync-delay 0\n{settings}\n");
    let following = format!("{settings}replicaof 127.0.0.1 {}\n", ports[0]);
    let mut servers = vec![launches.remove(0).config(&settings).start()];
    servers.extend(launches.into_iter().map(|launch| launch.config(&following).start()));
    let monitor = format!("sentinel monitor mymaster 127.0.0.1 {} 2\n", ports[0]);
    let sentinels = servers.iter().map(|server| Node::sentinel_beside(server, &monitor).start());
    let mut group = Group { sentinels: sentinels.collect(), servers };
    group.wait_until_acquainted();
    let writer = SteadyWriter::start(&group);

    let add_lines = |server: &mut Node| {
        server.stop();
        let text = server.config_text();
        fs::write(server.config_path(), text + &Members::lines(ports.clone())).unwrap();
        server.restart();
    };
    for index in [1, 2] {
        add_lines(&mut group.servers[index]);
        group.wait_in_sync_with(0);
    }
    group.wait_until_acquainted();
    let primary = group.fail_over();
    group.wait_in_sync_with(primary);
    writer.wait_for_progress();
    let info = group.servers[primary].info();
    assert_eq!(info.text("group_status"), "converting");
    assert_eq!(info.get("quorum_status").is_some(), settings.contains("quorum"));

    add_lines(&mut group.servers[0]);
    group.servers.iter().for_each(|server| server.wait_for_info("group_status", "member"));
    group.servers[primary].wait_for_voters(3);
    for (sentinel, server) in group.sentinels.iter_mut().zip(&group.servers) {
        server.wait_for_log("waits for its port");
        assert!(server.info().text("group_obstacle").contains("waits for its port"));
        sentinel.stop();
        server.wait_for_log("Sentinel listens on port");
        writer.wait_for_progress();
    }
    let mut members = Members { servers: group.servers };
    assert_eq!(members.wait_until_settled(), primary);
    members.servers[primary].kill();
    wait_until("another leads", || members.primary() != primary);
    assert_eq!(writer.stop().missing_from(&members.servers[members.primary()]), 0);
}

#[test]
fn a_group_with_separate_sentinels_converts_in_place() {
    convert("");
}

#[test]
fn a_quorum_with_separate_sentinels_converts_in_place() {
    convert("durability quorum\nappendonly yes\nappendfsync always");
}

#[test]
fn an_old_aof_does_not_displace_a_newer_snapshot() {
    let mut launches = Members::launches(3);
    let first = launches.remove(0);
    let lines = fs::read_to_string(first.dir().join("server.conf")).unwrap();
    let mut server = first.config("appendonly yes").start();
    server.check("SET old 1\nCONFIG SET appendonly no\nSET new 1\nDEBUG SLEEP 0.05");
    server.stop();
    fs::write(server.config_path(), lines).unwrap();
    server.respawn();
    assert!(!server.wait_for_exit().success());
    assert!(server.log().contains("is newer than the AOF"));

    fs::remove_dir_all(server.dir().join("appendonlydir")).unwrap();
    for _ in 0..2 {
        server.respawn();
        server.wait_for_info("loading", 0);
        wait_until("it has started", || server.dir().join("dump.rdb.group").exists());
        server.check("DEBUG SLEEP 0.05");
        server.stop();
    }
    server.respawn();
    let mut members = Members::spawn(launches);
    members.servers.push(server);
    members.servers[members.wait_until_settled()].check("EXISTS old new => 2");
}

#[test]
fn a_separate_sentinel_does_not_make_wiped_members_take_writes() {
    let mut members = Members::start(|launch| launch);
    members.servers.iter_mut().for_each(Node::kill);
    members.wipe(0);
    members.wipe(1);
    let monitor = |index: usize| {
        format!("sentinel monitor g{index} 127.0.0.1 {} 1\n", members.servers[index].port())
    };
    let _sentinel = Node::sentinel(&(monitor(0) + &monitor(1))).start();
    for server in &mut members.servers[..2] {
        server.respawn();
        wait_until("it is watched", || server.insist("CLIENT LIST").text().contains("-cmd"));
        server.wait_for_log("can't be founded yet");
        server.check("SET k v => -LOADING...\nREPLICAOF NO ONE => OK\nSET k v => -LOADING...");
    }
}

#[test]
fn a_group_goes_back_to_separate_sentinels() {
    let mut members = Members::start(|launch| launch);
    let primary = members.primary();
    members.servers[primary].check("SET k v");
    [1, 2, 0].into_iter().for_each(|step| members.servers[(primary + step) % 3].stop());
    let port = members.servers[primary].port();
    for (index, server) in members.servers.iter_mut().enumerate() {
        let mut lines = "durability quorum\nappendonly yes\nappendfsync always\n".to_owned();
        lines.extend((index != primary).then(|| format!("replicaof 127.0.0.1 {port}\n")));
        fs::write(server.config_path(), lines).unwrap();
        server.restart();
    }
    let monitor = format!("sentinel monitor mymaster 127.0.0.1 {port} 2\n");
    let _sentinels: Vec<_> = members
        .servers
        .iter()
        .map(|server| Node::sentinel_beside(server, &monitor).start())
        .collect();
    members.servers[members.primary()].check("EXISTS k => 1");
}
