//! What `--restore` writes, what it leaves alone, and what it refuses.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use regent_tests::{Client, Node, Program, Reply, Tool, show, wait_until, write_all_types};

use crate::history::{contents, library};

/// A snapshot of a server that has run these lines.
pub fn snapshot_of(tool: &Tool, script: &str) -> PathBuf {
    let node = Node::primary().start();
    node.check(script);
    tool.back_up(&node, "backup.rdb")
}

fn undo_file(tool: &Tool, text: &str) -> PathBuf {
    let (_, rest) = text.split_once("is saved in ").expect(text);
    tool.path(rest.lines().next().unwrap())
}

#[test]
fn it_prints_its_plan_and_changes_nothing_without_a_yes() {
    let tool = Tool::default();
    let backup = snapshot_of(&tool, "MSET missing 1 same 2 other 3 \"odd\\x1b\\nkey\" 4");
    let node = Node::primary().start();
    node.check("MSET same 2 other new newer 5");
    let digest = node.digest();
    let plan = "It will add 2 keys:\n  db 0  \"odd\\x1b\\nkey\" (string)\n  db 0  missing (string)\n\
        It will overwrite 1 key:\n  db 0  other (string)\n\
        It leaves 1 key that the target has unchanged.\nIt deletes nothing.\n";

    let dry_run = tool.restore(&backup, &node, "--dry-run").unwrap();
    let unanswered = tool.run(&format!("--restore backup.rdb {}", node.address())).unwrap_err();
    let mut question = tool.plan(&backup, node.address(), "");
    question.answer("no");
    for text in [dry_run, unanswered, question.finish().unwrap_err()] {
        assert!(text.contains(plan) && text.contains("Nothing was changed."), "{text}");
    }
    assert_eq!((node.digest(), tool.files()), (digest, vec!["backup.rdb".into()]));
}

#[test]
fn its_overwrites_can_be_undone_and_keys_that_changed_since_the_plan_stay() {
    let tool = Tool::default();
    let old = Node::primary().start();
    old.check("MSET a old b old c old d old e old\nSET f old EX 1000\nSET g old EX 1000");
    old.call(library("answer", 1));
    let backup = tool.back_up(&old, "backup.rdb");
    let node = Node::primary().start();
    node.check("RPUSH a planned\nEXPIRE a 1000\nMSET b planned c planned");
    node.call(library("answer", 2));

    let mut question = tool.plan(&backup, node.address(), "");
    node.check("MSET b later d later f later\nDEL c");
    question.answer("yes");
    let text = question.finish().unwrap();
    assert!(text.contains("Restored 3 keys and 1 function library.\nSkipped 4 keys:"), "{text}");
    assert!(text.contains("db 0  b (string): it has changed since the plan"), "{text}");
    node.check(
        r#"MGET a b c d e f g => ["old", "later", nil, "later", "old", "later", "old"]
           DBSIZE => 6
           FCALL answer 0 => 1"#,
    );
    assert_eq!(node.call("PEXPIRETIME g"), old.call("PEXPIRETIME g"));

    tool.restore(&undo_file(&tool, &text), &node, "").unwrap();
    node.check(
        r#"LRANGE a 0 -1 => ["planned"]
           MGET b c e => ["later", nil, "old"]
           FCALL answer 0 => 2"#,
    );
    assert!(node.call("TTL a").int() > 0);
}

#[test]
fn options_choose_the_keys_and_their_database() {
    let tool = Tool::default();
    let old = Node::primary().set("rdbchecksum", "no").start();
    old.check("MSET a:1 x a:2 x b:1 x\nSELECT 3\nSET a:3 x");
    old.check("DEBUG SET-ACTIVE-EXPIRE 0\nSET a:gone x PX 1");
    old.call(library("answer", 1));
    let backup = tool.back_up(&old, "backup.rdb");
    let node = Node::primary().start();
    node.check("SET a:gone newer");

    let text = tool.restore(&backup, &node, "--into-db 9").unwrap_err();
    assert!(text.contains("these are in 0, 3. Choose with --db"), "{text}");
    let text = tool.restore(&backup, &node, "--db 3 --into-db 99").unwrap_err();
    assert!(text.contains("Can't select database 99"), "{text}");
    tool.restore(&backup, &node, "--db 3 --into-db 9").unwrap();
    let text = tool.restore(&backup, &node, "--match a:* --exclude *2").unwrap();
    assert!(text.contains("It skips 1 key whose expiry has passed:\n  db 0  a:gone"), "{text}");
    node.check(
        r#"MGET a:1 a:2 b:1 a:gone => ["x", nil, nil, "newer"]
           FUNCTION LIST => []
           SELECT 3
           KEYS * => ["a:3"]
           SELECT 9
           KEYS * => ["a:3"]"#,
    );
}

#[test]
fn a_live_writer_loses_nothing() {
    const KEYS: usize = 600;
    let tool = Tool::default();
    let old = Node::primary().start();
    old.client().pipeline((0..KEYS).map(|key| match key % 2 {
        0 => format!("SET key:{key} old"),
        _ => format!("SET key:{key} old EX 100000"),
    }));
    let backup = tool.back_up(&old, "backup.rdb");
    let node = Node::primary().start();
    let mut client = node.client();
    client.pipeline((0..KEYS).step_by(3).map(|key| format!("SET key:{key} wrong")));

    let mut question = tool.plan(&backup, node.address(), "");
    let is_done = AtomicBool::new(false);
    let (text, written) = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut rng = fastrand::Rng::with_seed(3);
            let mut written = vec![String::new(); KEYS];
            for number in (0..).take_while(|_| !is_done.load(Relaxed)) {
                let key = rng.usize(..KEYS / 2);
                client.int(format!("APPEND key:{key} ,{number}"));
                written[key] += &format!(",{number}");
            }
            written
        });
        wait_until("the writer has begun", || node.call("DBSIZE").int() > KEYS as i64 / 3);
        question.answer("yes");
        let text = question.finish();
        is_done.store(true, Relaxed);
        (text.unwrap(), writer.join().unwrap())
    });
    assert!(text.contains("it has changed since the plan"), "{text}");
    let values = client.pipeline((0..KEYS).map(|key| format!("GET key:{key}")));
    for (key, (value, written)) in values.iter().zip(written).enumerate() {
        assert!(value.text().ends_with(&written), "key:{key} is {}, not ...{written}", show(value));
        assert!(!written.is_empty() || value.text() == "old", "key:{key} is {}", show(value));
    }
}

/// One key of each type, of over a megabyte. `tag` is in every element.
fn write_huge_keys(client: &mut Client, tag: &str) {
    let requests = (0..1500).flat_map(|number| {
        let element = format!("{tag}{number:01000}");
        [
            format!("APPEND string {element}"),
            format!("RPUSH list {element}"),
            format!("SADD set {element}"),
            format!("ZADD zset {number}.1 {element}"),
            format!("HSET hash {number} {element}"),
            format!("XADD stream:0 {}-1 field {element}", number + 1),
        ]
    });
    client.pipeline(requests);
    client.check(
        "HPEXPIREAT hash 9000000000000 FIELDS 2 1 2
         PEXPIREAT list 9000000000000
         XGROUP CREATE stream:0 readers 0
         XGROUP CREATECONSUMER stream:0 readers idle
         XREADGROUP GROUP readers reader COUNT 20 STREAMS stream:0 >
         XCLAIM stream:0 readers other 0 9-1
         XTRIM stream:0 MINID 4
         XDEL stream:0 7-1 1500-1",
    );
}

#[test]
fn a_huge_key_is_read_and_written_in_pieces_and_appears_whole() {
    let tool = Tool::default();
    let [old, node] = ["old", "new"].map(|tag| {
        let node = Node::primary().start();
        write_huge_keys(&mut node.client(), tag);
        node
    });
    node.check("DEL set\nCONFIG SET notify-keyspace-events KA proto-max-bulk-len 2mb");
    let backup = tool.back_up(&old, "backup.rdb");
    let state = |node: &Node| {
        let stream = node.call("XINFO STREAM stream:0").fields();
        let counters = ["entries-added", "max-deleted-entry-id", "last-generated-id"];
        let expiries = node.call("HPEXPIRETIME hash FIELDS 3 1 2 3");
        (contents(node), counters.map(|name| show(&stream[name])), show(&expiries))
    };
    let before = state(&node);
    let mut listener = node.client();
    listener.check("SUBSCRIBE __keyspace@0__:set");

    let text = tool.restore(&backup, &node, "").unwrap();
    assert!(state(&node) == state(&old), "{text}");
    assert_eq!(listener.read().items()[2].text(), "rename_to");
    let calls = node.client().info("commandstats");
    assert_eq!(calls.get("cmdstat_dump"), None);
    assert!(calls.part("cmdstat_restore", "calls").is_none_or(|count| count == "0"));
    let again = Tool::default().restore(&backup, &node, "").unwrap();
    assert!(again.contains("It leaves 6 keys that the target has unchanged"), "{again}");

    node.check("DEL set");
    tool.restore(&undo_file(&tool, &text), &node, "").unwrap();
    assert!(state(&node) == before);
}

#[test]
fn a_huge_key_that_begins_with_small_elements_is_read_in_pieces_too() {
    let tool = Tool::default();
    let backup = snapshot_of(&tool, "RPUSH list old\nSET plain old");
    let node = Node::primary().set("list-max-listpack-size", 4).start();
    let mut client = node.client();
    client.pipeline((0..800).map(|_| "RPUSH list small"));
    for _ in 0..12 {
        client.call(["RPUSH", "list", &"x".repeat(300_000)]);
    }
    client.call(["SET", "plain", &"x".repeat(300_000)]);
    assert!(node.call("MEMORY USAGE list SAMPLES 128").int() < 100_000);
    let before = node.digest();

    let text = tool.restore(&backup, &node, "").unwrap();
    // The string is read whole, for the plan and again under `WATCH`.
    let calls = client.info("commandstats");
    assert_eq!(calls.part("cmdstat_dump", "calls"), Some("2"));
    let pieces: usize = calls.part("cmdstat_lrange", "calls").unwrap().parse().unwrap();
    assert!(pieces >= 2 * 812 / 8, "one of {pieces} pieces had all the large elements");
    tool.restore(&undo_file(&tool, &text), &node, "").unwrap();
    assert_eq!(node.digest(), before);
}

#[test]
fn a_restore_that_just_fits_evicts_nothing() {
    let tool = Tool::default();
    let backup = snapshot_of(&tool, "DEBUG POPULATE 20000 key 200");
    let node = Node::primary().set("maxmemory-policy", "allkeys-lru").start();
    node.check("DEBUG POPULATE 1000 other");
    let mut limit = node.info().int("used_memory") + 4_000_000;
    wait_until("it fits", || {
        limit += 1_000_000;
        node.check(&format!("CONFIG SET maxmemory {limit}"));
        let outcome = tool.restore(&backup, &node, "");
        outcome.inspect_err(|text| assert!(text.contains("would evict"), "{text}")).is_ok()
    });
    node.check("DBSIZE => 21000");
    assert!(limit - node.info().int("used_memory") < 4_000_000);
}

#[test]
fn replicas_the_aof_and_caches_follow() {
    let tool = Tool::default();
    let old = Node::primary().start();
    write_all_types(&mut old.client(), 1000);
    old.check("SET cached old");
    let backup = tool.back_up(&old, "backup.rdb");
    let mut primary = Node::primary().set("appendonly", "yes").start();
    let replica = Node::replica(&primary).start();
    replica.wait_in_sync_with(&primary);
    let mut cache = primary.client();
    cache.check("HELLO 3\nCLIENT TRACKING ON\nGET cached => nil");

    tool.restore(&backup, &primary, "").unwrap();
    assert_eq!(show(&cache.read()), r#">["invalidate", ["cached"]]"#);
    replica.wait_in_sync_with(&primary);
    assert!(contents(&replica) == contents(&old));
    primary.kill();
    primary.restart();
    assert!(contents(&primary) == contents(&old));
}

#[test]
fn what_would_go_wrong_is_refused_before_anything_is_changed() {
    let tool = Tool::default();
    let backup = snapshot_of(&tool, "DEBUG POPULATE 3000 user 1000\nSET secret 1");
    let node = Node::primary().password("admin").start();
    let replica = Node::replica(&node).start();
    node.check(
        "ACL SETUSER ops on >pw +@read +@write +@transaction +info +select ~user:* ~regent-restore:*
         ACL SETUSER weak on >pw +@all -restore ~*
         ACL SETUSER hasty on >pw +@all -multi ~*",
    );
    let bytes = fs::read(&backup).unwrap();
    let [cut, flipped] = ["cut.rdb", "flipped.rdb"].map(|name| tool.path(name));
    fs::write(&cut, &bytes[..bytes.len() / 2]).unwrap();
    fs::write(&flipped, [&bytes[..bytes.len() - 1], &[!bytes[bytes.len() - 1]]].concat()).unwrap();

    let admin = "--password admin";
    let refuses = |source: &PathBuf, target, options, cause| {
        let text = tool.restore(source, target, options).unwrap_err();
        assert!(text.contains(cause) && text.contains("Nothing was changed."), "{text}");
        node.check("DBSIZE => 0");
    };
    refuses(&backup, &replica, "", "is a replica. Restore into its primary, 127.0.0.1:");
    refuses(&backup, &node, "", "NOAUTH");
    refuses(&backup, &node, "--user ops --password pw", "NOPERM No permissions to access a key");
    refuses(&backup, &node, "--user weak --password pw", "to run the 'restore' command");
    refuses(&backup, &node, "--user hasty --password pw", "to run the 'multi' command");
    refuses(&cut, &node, admin, "cut.rdb");
    refuses(&flipped, &node, admin, "CRC error");
    refuses(&tool.path("absent"), &node, admin, "No such file");
    refuses(&backup, &node, "--password admin --work-dir absent", "Can't list absent");
    let limit = node.info().int("used_memory") + 1_500_000;
    node.check(&format!("CONFIG SET maxmemory {limit} maxmemory-policy allkeys-lru"));
    refuses(&backup, &node, admin, "so it would evict keys");

    let starved = Command::new("sh")
        .args(["-c", "ulimit -m 30000 && exec \"$@\"", "sh"])
        .arg(Program::Regent.server())
        .args(["--restore", backup.to_str().unwrap(), &node.address().to_string(), "--dry-run"])
        .args(admin.split(' '))
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&starved.stderr);
    assert!(!starved.status.success() && text.contains("too little memory here"), "{text}");

    tool.restore(&backup, &node, "--user ops --password pw --match user:1??").unwrap();
    node.check("DBSIZE => 100");
    assert_eq!(node.info().int("evicted_keys"), 0);
}
