//! `keep-history`, `--history`, and restoring a moment of the past.

use std::fs;

use fastrand::Rng;
use regent_tests::{
    Launch, Members, Node, Proxy, Reply, Signal, Tool, mark_time, show, wait_until,
    wait_until_restorable, write_all_types,
};

use crate::quorum::{SYNCED, trio_with};

pub fn keeping(launch: Launch) -> Launch {
    launch.set("appendonly", "yes").set("keep-history", 3600)
}

/// All the data, with what the digest leaves out: exact expiries, streams' groups, and functions.
pub fn contents(node: &Node) -> Vec<String> {
    let mut client = node.client();
    let mut keys = client.call("KEYS *").texts();
    keys.sort();
    let mut requests: Vec<_> = keys.iter().map(|key| format!("PEXPIRETIME {key}")).collect();
    for key in keys.iter().filter(|key| key.starts_with("stream:")) {
        requests.extend([format!("XINFO GROUPS {key}"), format!("XPENDING {key} readers")]);
    }
    requests.extend(["DEBUG DIGEST".into(), "FUNCTION LIST WITHCODE".into()]);
    client.pipeline(requests).iter().map(show).collect()
}

pub fn library(name: &str, answer: impl std::fmt::Display) -> [String; 4] {
    let code = format!("redis.register_function('{name}', function() return {answer} end)");
    ["FUNCTION".into(), "LOAD".into(), "REPLACE".into(), format!("#!lua name={name}\n{code}")]
}

fn rewrite(node: &Node) {
    node.wait_until_saved();
    node.check("BGREWRITEAOF");
    node.wait_until_saved();
}

fn history(node: &Node, options: &str) -> Result<String, String> {
    Tool::default().run(&format!("--history {} {options}", node.dir().display()))
}

/// Waits until the node dates its writes.
fn wait_for_history(node: &Node) {
    wait_until("history has begun", || history(node, "").is_ok());
}

pub fn hand_over(servers: &[Node], from: usize, to: usize) {
    let request = format!("FAILOVER TO 127.0.0.1 {}", servers[to].port());
    wait_until("it hands over", || servers[from].insist(&request).as_error().is_none());
    servers[to].wait_for_info("role", "master");
    servers[from].wait_for_info("master_failover_state", "no-failover");
    wait_until("it takes writes", || servers[to].insist("DEL probe").as_error().is_none());
    for (_, replica) in servers.iter().enumerate().filter(|(index, _)| *index != to) {
        replica.insist(&format!("REPLICAOF 127.0.0.1 {}", servers[to].port()));
        replica.wait_in_sync_with(&servers[to]);
    }
}

#[test]
fn one_pattern_comes_back_from_a_replicas_folder_after_a_flush_and_two_rewrites() {
    let servers = trio_with(|launch| keeping(launch).flags(SYNCED));
    let [primary, replica, _] = &servers;
    wait_for_history(replica);
    primary.check("MSET user:1 ann user:2 bob cart:1 old\nHSET user:3 name eve");
    mark_time(primary);
    primary.check("FLUSHALL");
    for round in 0..2 {
        primary.check(&format!("SET newer:{round} yes"));
        replica.wait_in_sync_with(primary);
        servers.iter().for_each(rewrite);
    }
    primary.check("MSET user:2 newer user:4 dan");

    let overview = wait_until_restorable(replica, &mark_time(primary));
    let (_, rest) = overview.split_once("FLUSHALL. To undo it: ").expect(&overview);
    let options = format!("{} --match user:* --only-missing", rest.lines().next().unwrap());
    let text = Tool::default().restore(replica.dir(), primary, &options).unwrap();
    assert!(text.contains("It will add 2 keys") && text.contains("Restored 2 keys."), "{text}");
    for server in &servers {
        wait_until("it has the keys", || server.call("DBSIZE").int() == 6);
        server.check(
            r#"MGET user:1 user:2 user:4 newer:0 newer:1 cart:1 => ["ann", "newer", "dan", "yes", "yes", nil]
               HGET user:3 name => "eve""#,
        );
    }
    let writes = history(replica, "--match user:[24]").unwrap();
    let writes: Vec<_> =
        writes.lines().map(|line| line.split_once("Z  db 0  ").unwrap().1).collect();
    assert_eq!(
        writes,
        ["MSET user:1 ann user:2 bob cart:1 old", "FLUSHALL", "MSET user:2 newer user:4 dan"]
    );
}

/// Returns a moment in the middle of some random writes, with the data as it was then.
fn write_and_record(primary: &Node, rng: &mut Rng) -> (String, Vec<String>) {
    let mut client = primary.client();
    write_all_types(&mut client, rng.usize(50..300));
    client.call(library("answer", rng.u8(..)));
    client.call(format!("HSET fields:{0} a 1 b 2", rng.u8(..3)));
    client.call(format!("HEXPIRE fields:{} 100000 FIELDS 1 a", rng.u8(..3)));
    client.call(["EVAL", "redis.call('INCR', 'n') redis.call('RENAME', 'n', 'moved')", "0"]);
    let recorded = (mark_time(primary), contents(primary));
    write_all_types(&mut client, rng.usize(1..50));
    recorded
}

/// Every kind of event comes twice, in an order that the seed picks.
fn restore_random_moments(seed: u64, mut servers: Vec<Node>) {
    let mut rng = Rng::with_seed(seed);
    let mut events = ["rewrite", "rewrite", "stop", "kill", "failover", "flush"].repeat(2);
    rng.shuffle(&mut events);
    servers.iter().for_each(wait_for_history);
    let mut primary = 0;
    let mut moments = Vec::new();
    for event in events {
        let other = (primary + rng.usize(1..servers.len())) % servers.len();
        moments.push(write_and_record(&servers[primary], &mut rng));
        let mut client = servers[primary].client();
        match event {
            "rewrite" => servers.iter().filter(|_| rng.u8(..4) > 0).for_each(rewrite),
            "flush" => {
                drop(client.call(rng.choice(["FLUSHALL", "FLUSHDB", "FUNCTION FLUSH"]).unwrap()))
            }
            "failover" => {
                hand_over(&servers, primary, other);
                primary = other;
            }
            _ => {
                if event == "stop" {
                    servers[other].stop()
                } else {
                    servers[other].kill()
                }
                write_all_types(&mut client, 20);
                let port = servers[primary].port().to_string();
                servers[other].add_flags(["--replicaof", "127.0.0.1", &port]);
                servers[other].restart();
                servers[other].wait_in_sync_with(&servers[primary]);
            }
        }
    }
    assert_restorable(&servers, primary, moments);
}

/// Each moment comes from every folder, but for one that a full sync has left without it.
fn assert_restorable(servers: &[Node], primary: usize, moments: Vec<(String, Vec<String>)>) {
    let end = mark_time(&servers[primary]);
    let overviews: Vec<_> = servers.iter().map(|it| wait_until_restorable(it, &end)).collect();
    for phrase in ["This server restarted", "A new primary took over"] {
        assert!(overviews.iter().any(|overview| overview.contains(phrase)), "{overviews:?}");
    }
    let empty = Node::primary().start();
    for (moment, recorded) in moments {
        let mut restored = 0;
        for (server, overview) in servers.iter().zip(&overviews) {
            empty.check("FLUSHALL\nFUNCTION FLUSH");
            match Tool::default().restore(server.dir(), &empty, &format!("--until {moment}")) {
                Ok(_) => restored += 1,
                Err(text) => {
                    // The first full sync is that of its joining.
                    assert!(text.contains("is in a gap"), "{text}");
                    assert!(overview.matches("A full sync").count() > 1, "{text}{overview}");
                    continue;
                }
            }
            assert!(contents(&empty) == recorded, "{moment}: {overview}");
        }
        assert!(restored > 0, "no folder has {moment}: {overviews:?}");
    }
}

#[test]
fn random_moments_of_a_quorum_come_back_as_they_were() {
    restore_random_moments(1, trio_with(|launch| keeping(launch).flags(SYNCED)).into());
}

#[test]
fn random_moments_come_back_across_the_deaths_of_a_groups_primaries() {
    let mut rng = Rng::with_seed(4);
    let mut members = Members::start(|it| keeping(it).flags(SYNCED));
    members.servers.iter().for_each(wait_for_history);
    let mut primary = members.primary();
    let mut moments = Vec::new();
    for _ in 0..2 {
        moments.push(write_and_record(&members.servers[primary], &mut rng));
        members.servers[primary].kill();
        members.wait_for_primary_other_than(primary);
        members.servers[primary].restart();
        primary = members.wait_until_settled();
        moments.push(write_and_record(&members.servers[primary], &mut rng));
    }
    assert_restorable(&members.servers, primary, moments);

    let primary = &members.servers[primary];
    let digest = primary.digest();
    primary.check("CONFIG SET repl-diskless-sync-delay 0");
    let tool = Tool::default();
    let backup = tool.back_up(primary, "backup.rdb");
    primary.check("FLUSHALL");
    tool.restore(&backup, primary, "").unwrap();
    assert_eq!(primary.digest(), digest);
}

#[test]
fn random_moments_of_a_plain_pair_with_bases_of_commands_come_back_as_they_were() {
    let launch = |launch| keeping(launch).set("aof-use-rdb-preamble", "no");
    let primary = launch(Node::primary()).start();
    let replica = launch(Node::replica(&primary)).start();
    replica.wait_in_sync_with(&primary);
    restore_random_moments(2, vec![primary, replica]);
}

#[test]
fn a_moment_that_the_folder_lacks_is_refused_with_the_nearest_that_it_has() {
    let mut node = keeping(Node::primary()).start();
    wait_for_history(&node);
    node.check("SET k first");
    let first = mark_time(&node);
    node.stop();
    node.add_flags(["--keep-history", "0"]);
    node.restart();
    node.check("SET k undated");
    let undated = mark_time(&node);
    node.check("SET k later\nCONFIG SET keep-history 3600");
    wait_until_restorable(&node, &mark_time(&node));

    let tool = Tool::default();
    for (moment, cause) in [
        (&undated[..], "is in a gap of the history. The nearest moments are"),
        ("1h", "is before the history begins"),
        ("2999-01-01T00:00:00+01:00", "is past the end of the history"),
        ("noon", "expected a time with its offset"),
    ] {
        let text = tool.restore(node.dir(), &node, &format!("--until {moment}")).unwrap_err();
        assert!(text.contains(cause), "{text}");
    }
    node.check(r#"GET k => "later""#);
    assert!(tool.files().is_empty());
    tool.restore(node.dir(), &node, &format!("--until {first}")).unwrap();
    node.check(r#"GET k => "first""#);
}

#[test]
fn a_write_that_no_majority_has_is_not_restored() {
    let [primary, mut one, mut other] = trio_with(|launch| keeping(launch).flags(SYNCED));
    primary.check("SET committed 1");
    wait_until_restorable(&primary, &mark_time(&primary));
    [&mut one, &mut other].into_iter().for_each(|replica| replica.signal(Signal::STOP));
    let mut writer = primary.client();
    writer.send("SET doubtful 1");
    wait_until("it is logged", || {
        history(&primary, "--match doubtful").is_ok_and(|it| !it.is_empty())
    });

    let empty = Node::primary().start();
    let until = format!("--until {}", mark_time(&primary));
    let text = Tool::default().restore(primary.dir(), &empty, &until).unwrap_err();
    assert!(text.contains("is past the last commit that the folder knows of"), "{text}");
    Tool::default().restore(primary.dir(), &empty, "").unwrap();
    empty.check(r#"MGET committed doubtful => ["1", nil]"#);
}

#[test]
fn writes_that_a_failover_discarded_stay_out_before_and_after_their_server_returns() {
    let old = keeping(Node::primary()).start();
    let link = Proxy::to(old.address());
    let new = keeping(Node::primary()).replica_of(link.port()).start();
    new.wait_in_sync_with(&old);
    old.check("SET shared 1");
    let shared = mark_time(&old);
    new.wait_in_sync_with(&old);
    link.cut();
    old.check("SET discarded 1");
    let discarded = mark_time(&old);
    wait_until_restorable(&old, &discarded);
    new.check("REPLICAOF NO ONE\nDEL shared");

    let text = Tool::default().restore(old.dir(), &new, "").unwrap();
    assert!(text.contains("writes that a failover discarded"), "{text}");
    new.check(r#"MGET shared discarded => ["1", nil]"#);

    old.follow(&new);
    old.wait_in_sync_with(&new);
    let overview = wait_until_restorable(&old, &mark_time(&new));
    assert!(overview.contains("A full sync replaced"), "{overview}");
    let empty = Node::primary().start();
    let restore = |moment| Tool::default().restore(old.dir(), &empty, &format!("--until {moment}"));
    let text = restore(&discarded).unwrap_err();
    assert!(text.contains("is in a gap"), "{text}");
    restore(&shared).unwrap();
    empty.check(r#"MGET shared discarded => ["1", nil]"#);

    let (_, advice) = text.split_once("To have them too, give ").expect(&text);
    Tool::default().restore(advice.split(' ').next().unwrap().as_ref(), &empty, "").unwrap();
    empty.check(r#"GET discarded => "1""#);
}

#[test]
fn a_replica_alone_can_keep_history_in_its_primarys_time() {
    let primary = Node::primary().start();
    let replica = keeping(Node::replica(&primary)).start();
    wait_for_history(&replica);
    let mut client = primary.client();
    client.pipeline((0..300).map(|key| format!("SET key:{key} v")));
    mark_time(&primary);
    client.pipeline((0..300).map(|key| format!("DEL key:{key}")));
    let overview = wait_until_restorable(&replica, &mark_time(&primary));
    let (_, rest) = overview.split_once("300 keys deleted in").expect(&overview);
    let (_, until) = rest.split_once("To undo it: ").expect(&overview);
    Tool::default().restore(replica.dir(), &primary, until).unwrap();
    primary.check("DBSIZE => 300");
}

#[test]
fn history_goes_by_its_age_and_its_size_but_not_for_a_start_without_the_setting() {
    let mut node = keeping(Node::primary()).start();
    wait_for_history(&node);
    let generation = |node: &Node| {
        node.call(["SET", "k", &"x".repeat(100_000)]);
        mark_time(node);
        rewrite(node);
    };
    (0..3).for_each(|_| generation(&node));
    node.wait_for_info("history_generations", 3);
    let start = node.info().int("history_start_time");
    assert!(start > 0 && node.info().int("history_bytes") > 300_000);

    node.stop();
    node.add_flags(["--keep-history", "0"]);
    node.restart();
    node.wait_for_info("history_generations", 3);
    assert_eq!(node.info().int("history_start_time"), start);
    node.check("CONFIG SET keep-history 3600 keep-history-limit 250000");
    node.wait_for_info("history_generations", 2);
    node.wait_for_log("more than keep-history-limit allows");
    node.check("CONFIG SET keep-history 1");
    node.wait_for_info("history_generations", 0);
    node.check("CONFIG SET keep-history 3600");
    generation(&node);
    node.wait_for_info("history_generations", 1);
    node.check("CONFIG SET keep-history 0");
    node.wait_for_info("history_generations", 0);
    assert_eq!(fs::read_dir(node.dir().join("appendonlydir/history")).unwrap().count(), 0);
}

#[test]
fn without_the_setting_nothing_is_dated_or_kept() {
    let primary = Node::primary().set("appendonly", "yes").start();
    let replica = Node::replica(&primary).set("appendonly", "yes").start();
    replica.wait_in_sync_with(&primary);
    rewrite(&primary);
    primary.check("SET k v");
    let log = fs::read(primary.dir().join("appendonlydir/appendonly.aof.2.incr.aof")).unwrap();
    assert!(!String::from_utf8_lossy(&log).contains("#TIME"));
    assert!(!primary.dir().join("appendonlydir/history").exists());
    assert!(history(&primary, "").unwrap_err().contains("That takes keep-history"));

    let empty = Node::primary().start();
    assert!(
        Tool::default()
            .restore(primary.dir(), &empty, "--until 1s")
            .unwrap_err()
            .contains("has no times")
    );
    Tool::default().restore(primary.dir(), &empty, "").unwrap();
    empty.check(r#"GET k => "v""#);
}

#[test]
fn damage_refuses_the_moments_after_it_and_no_others() {
    let node = keeping(Node::primary()).start();
    wait_for_history(&node);
    let moments = ["before", "damaged", "rewritten"].map(|value| {
        if value == "rewritten" {
            rewrite(&node);
        }
        node.check(&format!("SET k {value}"));
        let moment = mark_time(&node);
        wait_until_restorable(&node, &moment);
        moment
    });
    let mut kept = fs::read_dir(node.dir().join("appendonlydir/history")).unwrap();
    let path = kept.next().unwrap().unwrap().path().join("appendonly.aof.1.incr.aof");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace("$7\r\ndamaged", "!7\r\ndamaged"))
        .unwrap();

    let restore = |moment| Tool::default().restore(node.dir(), &node, &format!("--until {moment}"));
    let text = restore(&moments[1]).unwrap_err();
    assert!(text.contains("appendonly.aof.1.incr.aof is damaged: at offset"), "{text}");
    assert!(history(&node, "").unwrap_err().contains("is damaged"));
    for (moment, value) in [(&moments[0], "before"), (&moments[2], "rewritten")] {
        restore(moment).unwrap();
        assert_eq!(node.call("GET k").text(), value);
    }
}

#[test]
fn a_burst_is_undone_whole_though_an_earlier_one_has_raised_the_usual_rate() {
    let delete = |prefix: &str, keys: std::ops::Range<usize>| {
        ["DEL".to_owned()].into_iter().chain(keys.map(|key| format!("{prefix}:{key}"))).collect()
    };
    let mut log = b"#TIME:1000\r\n".to_vec();
    let deletions: [(u32, Vec<String>); 4] = [
        (2000, delete("temp", 0..6000)),
        (5000, delete("user", 0..200)),
        (5900, delete("user", 200..400)),
        (6100, delete("user", 400..2200)),
    ];
    for (time_ms, words) in deletions {
        log.extend(format!("#TIME:{time_ms}\r\n*{}\r\n", words.len()).bytes());
        words.iter().for_each(|word| log.extend(format!("${}\r\n{word}\r\n", word.len()).bytes()));
    }
    let tool = Tool::default();
    fs::write(tool.path("log.aof"), log).unwrap();
    let text = tool.run("--history log.aof").unwrap();
    let advice = "2200 keys deleted in 1.1 s. To undo it: --until 1970-01-01T00:00:04.999Z";
    assert!(text.contains("6000 keys deleted") && text.contains(advice), "{text}");
}

/// Saves once the clock of the file system has moved on from the last write to the AOF.
fn save_later(node: &Node) {
    let modified = |name: &str| fs::metadata(node.dir().join(name)).unwrap().modified().unwrap();
    wait_until("the snapshot is newer", || {
        node.check("SAVE");
        let logged_at = modified("appendonlydir/appendonly.aof.1.incr.aof");
        modified("dump.rdb").duration_since(logged_at).is_ok_and(|lead| lead.as_millis() > 1)
    });
}

#[test]
fn an_aof_that_has_been_given_up_is_refused_and_an_idle_one_is_not() {
    let node = Node::primary().set("appendonly", "yes").start();
    node.check("SET k old");
    save_later(&node);
    let empty = Node::primary().start();
    let text = Tool::default().restore(node.dir(), &empty, "").unwrap();
    assert!(text.contains("appendonly.aof.manifest, last written at 2"), "{text}");

    node.check("CONFIG SET appendonly no\nSET k new");
    save_later(&node);
    let text = Tool::default().restore(node.dir(), &node, "").unwrap_err();
    assert!(text.contains("dump.rdb, written at") && text.contains("newer than the AOF"), "{text}");
    node.check(r#"GET k => "new""#);
    Tool::default().restore(&node.dir().join("dump.rdb"), &empty, "").unwrap();
    empty.check(r#"GET k => "new""#);
}

#[test]
fn a_deposed_primarys_snapshot_is_refused_only_if_it_has_a_discarded_write() {
    let old = Node::primary().start();
    let new = Node::replica(&old).start();
    old.check("SET shared 1\nSAVE");
    new.wait_in_sync_with(&old);
    old.check("SET shared 2\nSAVE");
    new.wait_in_sync_with(&old);
    new.check("REPLICAOF NO ONE\nDEL shared");
    Tool::default().restore(old.dir(), &new, "").unwrap();

    old.check("SET discarded 1\nSAVE");
    let text = Tool::default().restore(old.dir(), &new, "").unwrap_err();
    assert!(text.contains("dump.rdb has writes that a failover discarded"), "{text}");
    new.check(r#"MGET shared discarded => ["2", nil]"#);
    Tool::default().restore(&old.dir().join("dump.rdb"), &new, "").unwrap();
    new.check(r#"GET discarded => "1""#);
}

#[test]
fn a_rewrite_keeps_what_an_earlier_run_has_dated_unless_history_was_turned_off() {
    for (flags, request, is_kept) in [
        (["--keep-history", "0"], "PING", true),
        (["--appendonly", "no"], "CONFIG SET appendonly yes", true),
        (["--keep-history", "3600"], "CONFIG SET keep-history 0", false),
    ] {
        let mut node = keeping(Node::primary()).start();
        node.check("SET k v");
        let moment = mark_time(&node);
        node.check("FLUSHALL");
        node.stop();
        node.add_flags(flags);
        node.restart();
        node.check(request);
        (0..2).for_each(|_| rewrite(&node));
        let outcome = Tool::default().restore(node.dir(), &node, &format!("--until {moment}"));
        assert_eq!(node.call("EXISTS k").int() == 1, is_kept, "{flags:?}: {outcome:?}");
    }
}
