//! A restore that is interrupted, or run a second time.

use std::path::Path;

use regent_tests::{
    Node, Proxy, Question, Reply, Tool, mark_time, wait_until, wait_until_restorable,
};

use crate::history::{hand_over, keeping};
use crate::quorum::trio_with;
use crate::restore::snapshot_of;

/// The lists come in a later database, so every string is written before them.
const JOBS: &str = "DEBUG POPULATE 2500 job\nSELECT 1\nRPUSH queue first second";

#[test]
fn a_second_run_resumes_and_does_not_queue_finished_jobs_again() {
    let tool = Tool::default();
    let backup = snapshot_of(&tool, JOBS);
    let node = Node::primary().start();
    let link = Proxy::to(node.address());
    let mut question = tool.plan(&backup, link.address(), "");
    link.stall_after_seeing("job:");
    question.answer("yes");
    wait_until("the first batch is back", || node.call("DBSIZE").int() > 1);
    let text = tool.run(&format!("--restore backup.rdb {} --yes", node.address())).unwrap_err();
    assert!(text.contains("The same restore is running already"), "{text}");
    question.kill();
    let jobs = node.call("KEYS job:*").texts();
    node.call(["DEL", &jobs[0], &jobs[1]]);

    let text = tool.restore(&backup, &node, "").unwrap();
    assert!(text.contains(&format!("leaves {} keys that an earlier run", jobs.len())), "{text}");
    assert!(text.contains(&format!("Restored {} keys.", 2501 - jobs.len())), "{text}");
    node.check("DBSIZE => 2498\nSELECT 1\nDBSIZE => 1\nLPOP queue 2");
    assert!(tool.restore(&backup, &node, "").unwrap().contains("There is nothing to restore."));
    node.check("DBSIZE => 2498\nSELECT 1\nDBSIZE => 0");

    let other = Node::primary().start();
    assert!(tool.restore(&backup, &other, "").unwrap().contains("Restored 2501 keys."));
}

#[test]
fn a_batch_whose_reply_was_lost_is_not_written_again() {
    let tool = Tool::default();
    let backup = snapshot_of(&tool, "RPUSH queue job");
    let node = Node::primary().start();
    let mut worker = node.client();
    worker.send("BLPOP queue 0");
    node.wait_for_info("blocked_clients", 1);
    let link = Proxy::to(node.address());
    let mut question = tool.plan(&backup, link.address(), "");
    link.stall_after_seeing("ABSTTL");
    question.answer("yes");
    assert_eq!(worker.read().texts(), ["queue", "job"]);
    link.cut();
    question.wait_for_output("Waiting for a primary");
    link.heal();
    question.finish().unwrap();
    node.check("DBSIZE => 0");
}

#[test]
fn it_follows_a_failover() {
    let tool = Tool::default();
    let backup = snapshot_of(&tool, JOBS);
    let servers = trio_with(|launch| launch);
    let link = Proxy::to(servers[0].address());
    let mut question = tool.plan(&backup, link.address(), "--timeout 600000");
    link.stall_after_seeing("job:");
    question.answer("yes");
    wait_until("some keys are back", || servers[0].call("DBSIZE").int() > 2);
    hand_over(&servers, 0, 1);
    link.heal();
    let text = question.finish().unwrap();
    assert!(text.contains(&format!("The primary is now {}", servers[1].address())), "{text}");
    assert!(text.contains("Restored 2501 keys."), "{text}");
    servers[1].check("DBSIZE => 2501\nDEL job:7\nSELECT 1\nLLEN queue => 2\nDBSIZE => 1");
    assert!(tool.restore(&backup, &servers[1], "").unwrap().contains("nothing to restore"));
}

#[test]
fn batches_that_a_failover_has_lost_are_written_again() {
    let tool = Tool::default();
    let backup = snapshot_of(&tool, JOBS);
    let mut primary = Node::primary().start();
    let stream = Proxy::to(primary.address());
    let replica = Node::primary().replica_of(stream.port()).start();
    replica.wait_in_sync_with(&primary);
    let link = Proxy::to(primary.address());
    let mut question = tool.plan(&backup, link.address(), "");
    stream.stall();
    link.stall_after_seeing("ABSTTL");
    question.answer("yes");
    wait_until("the strings are back", || primary.call("DBSIZE").int() > 2500);
    primary.kill();
    link.cut();
    replica.check("REPLICAOF NO ONE");
    question.finish().unwrap();
    replica.check("DBSIZE => 2500\nSELECT 1\nLLEN queue => 2");
}

#[test]
fn a_time_ago_means_the_same_moment_in_a_second_run() {
    let node = keeping(Node::primary()).start();
    node.check("SET k v");
    let tool = Tool::default();
    let empty = Node::primary().start();
    let moment_of = |text: String| text.split_once("as of ").unwrap().1[..24].to_owned();
    let mut first = String::new();
    wait_until("the key is that old", || {
        first = tool.restore(node.dir(), &empty, "--until 1200ms").unwrap_or_default();
        first.contains("Restored 1 key.")
    });
    wait_until_restorable(&node, &mark_time(&node));
    let second = tool.restore(node.dir(), &empty, "--until 1200ms").unwrap();
    assert!(second.contains("This continues an earlier run"), "{second}");
    assert_eq!(moment_of(second), moment_of(first.clone()));

    // Other keys may be another mistake's, unless the first moment is asked for.
    let other = tool.restore(node.dir(), &empty, "--until 1200ms --match k").unwrap();
    let moment = moment_of(first);
    assert!(other.contains(&format!("give --until {moment}")), "{other}");
    assert!(moment_of(other) > moment);
    empty.check("DEL k");
    let wider = tool.restore(node.dir(), &empty, &format!("--until {moment} --match k")).unwrap();
    assert!(wider.contains("leaves 1 key that an earlier run"), "{wider}");
}

/// Answers yes, and holds back the reply to the first batch, which is the first to have `word`.
fn begin(tool: &Tool, backup: &Path, node: &Node, word: &'static str) -> (Proxy, Question) {
    let link = Proxy::to(node.address());
    let mut question = tool.plan(backup, link.address(), "");
    link.stall_after_seeing(word);
    question.answer("yes");
    wait_until("the first batch has run", || {
        markers(node).iter().any(|marker| node.call(["GET", marker]).text() != "0")
    });
    (link, question)
}

fn markers(node: &Node) -> Vec<String> {
    node.call("KEYS regent-restore:*").texts()
}

/// A server with 300 keys that hold `planned`, and a backup in which they differ.
fn overwritten(tool: &Tool) -> (Node, std::path::PathBuf) {
    let node = Node::primary().start();
    node.check("DEBUG POPULATE 300 key");
    let backup = tool.back_up(&node, "backup.rdb");
    node.client().pipeline((0..300).map(|key| format!("SET key:{key} planned")));
    (node, backup)
}

/// Restores the files that the text names for an undo, in its order. Returns how many those are.
fn undo(tool: &Tool, node: &Node, text: &str) -> usize {
    let commands: Vec<_> = text.split("regent-server --restore ").skip(1).collect();
    for arguments in &commands {
        let file = arguments.split(' ').next().unwrap();
        tool.restore(file.as_ref(), node, "").unwrap();
    }
    commands.len()
}

#[test]
fn a_lost_marker_stops_the_restore_and_costs_the_undo_nothing() {
    let tool = Tool::default();
    let (node, backup) = overwritten(&tool);
    let before = node.digest();
    let (link, mut question) = begin(&tool, &backup, &node, "ABSTTL");
    assert_eq!(node.info().part("db0", "expires"), Some("0"), "volatile-lru could evict it");
    node.call(["DEL", &markers(&node)[0]]);
    link.cut();
    question.wait_for_output("Waiting for a primary");
    link.heal();
    let text = question.finish().unwrap_err();
    assert!(text.contains("nothing shows whether it got the last 128 keys"), "{text}");

    let text = tool.restore(&backup, &node, "").unwrap();
    assert!(text.contains("Restored 172 keys."), "{text}");
    assert_eq!(undo(&tool, &node, &text), 2, "{text}");
    assert_eq!(node.digest(), before);
}

#[test]
fn without_its_marker_a_second_run_goes_by_the_journal_and_asks_about_the_last_batch() {
    let tool = Tool::default();
    let backup = snapshot_of(&tool, "DEBUG POPULATE 1500 job\nRPUSH queue last");
    let node = Node::primary().start();
    let (_link, question) = begin(&tool, &backup, &node, "ABSTTL");
    wait_until("the last batch has run", || node.call("EXISTS queue").int() == 1);
    question.kill();
    node.check("FLUSHALL");

    let text = tool.restore(&backup, &node, "").unwrap_err();
    assert!(text.contains("leaves 1500 keys that an earlier run"), "{text}");
    assert!(text.contains("got 1 key of this plan") && text.contains("without --yes"), "{text}");
    node.check("DBSIZE => 0");
    let mut question = tool.plan(&backup, node.address(), "");
    question.answer("yes");
    question.finish().unwrap();
    node.check(r#"KEYS * => ["queue"]"#);
}

#[test]
fn the_undo_of_a_resumed_restore_has_what_each_run_overwrote_and_no_more() {
    let tool = Tool::default();
    let (node, backup) = overwritten(&tool);
    let (_link, question) = begin(&tool, &backup, &node, "ABSTTL");
    question.kill();
    let mut unreached = (0..300).map(|key| format!("key:{key}"));
    let key = unreached.find(|key| node.call(["GET", key]).text() == "planned").unwrap();
    node.call(["SET", &key, "later"]);

    let text = tool.restore(&backup, &node, "").unwrap();
    assert_eq!(undo(&tool, &node, &text), 2, "{text}");
    assert_eq!(node.call(["GETSET", &key, "planned"]).text(), "later");
    let values = node.client().pipeline((0..300).map(|key| format!("GET key:{key}")));
    assert!(values.iter().all(|value| value.text() == "planned"));
}

#[test]
fn a_finished_restore_is_done_again_only_if_a_failover_has_lost_it() {
    let tool = Tool::default();
    let backup = snapshot_of(&tool, "MSET copied 1 lost 2");
    let mut primary = Node::primary().start();
    let stream = Proxy::to(primary.address());
    let replica = Node::primary().replica_of(stream.port()).start();
    replica.wait_in_sync_with(&primary);
    tool.run(&format!("--restore backup.rdb {} --yes --match copied", primary.address())).unwrap();
    replica.wait_in_sync_with(&primary);
    stream.stall();
    assert!(tool.restore(&backup, &primary, "").unwrap().contains("Restored 1 key."));
    primary.kill();
    replica.check("REPLICAOF NO ONE\nDEL copied");
    tool.restore(&backup, &replica, "").unwrap();
    replica.check(r#"KEYS * => ["lost"]"#);
}

#[test]
fn a_server_that_has_taken_the_targets_address_gets_every_key() {
    let tool = Tool::default();
    let backup = snapshot_of(&tool, "MSET a 1 b 2");
    let mut node = Node::primary().set("save", "").start();
    node.check("SET a 1");
    tool.restore(&backup, &node, "").unwrap();
    node.restart();
    assert!(tool.restore(&backup, &node, "").unwrap().contains("Restored 2 keys."));

    // Its snapshot tells where its data came from.
    node.check("DEL a\nSAVE");
    node.restart();
    assert!(tool.restore(&backup, &node, "").unwrap().contains("nothing to restore"));

    // With keys of no known origin, it may be the same server or another.
    node.kill();
    std::fs::remove_file(node.dir().join("dump.rdb")).unwrap();
    node.restart();
    node.check("SET other 1");
    let text = tool.restore(&backup, &node, "").unwrap_err();
    assert!(text.contains("got 2 keys of this plan"), "{text}");
}

#[test]
fn a_target_that_restarts_empty_stops_the_restore_and_the_next_run_brings_back_every_key() {
    let tool = Tool::default();
    let backup = snapshot_of(&tool, "MSET same 1 other 2\nRPUSH queue job");
    let mut node = Node::primary().start();
    node.check("MSET same 1 other wrong");
    let (link, mut question) = begin(&tool, &backup, &node, "ABSTTL");
    link.cut();
    question.wait_for_output("Waiting for a primary");
    node.restart();
    link.heal();
    let first_run = question.finish();

    let text = tool.run(&format!("--restore backup.rdb {} --yes", link.address())).unwrap();
    assert!(text.contains("Restored 3 keys."), "{first_run:?}\n{text}");
    node.check(r#"MGET same other => ["1", "2"]"#);
    assert!(first_run.unwrap_err().contains("has lost writes that it had when the plan was made"));
}

#[test]
fn a_plan_is_not_carried_out_on_a_target_that_has_restarted_empty_before_the_answer() {
    let tool = Tool::default();
    let backup = snapshot_of(&tool, "MSET same 1 missing 2");
    let mut node = Node::primary().start();
    node.check("SET same 1");
    let mut question = tool.plan(&backup, node.address(), "");
    node.restart();
    question.answer("yes");
    let text = question.finish().unwrap_err();
    assert!(text.contains("has lost writes") && text.contains("Nothing was changed."), "{text}");
    assert!(tool.restore(&backup, &node, "").unwrap().contains("Restored 2 keys."));
}
