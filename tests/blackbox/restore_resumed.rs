//! A restore that is interrupted, or run a second time.

use regent_tests::{Node, Proxy, Reply, Tool, mark_time, wait_until, wait_until_restorable};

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
    wait_until("the first batch is back", || node.call("DBSIZE").int() > 0);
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
    wait_until("some keys are back", || servers[0].call("DBSIZE").int() > 1);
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
    assert_eq!(moment_of(second), moment_of(first));
}
