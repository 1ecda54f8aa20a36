//! Scripts and functions, where they meet the rest of the server.

use regent_tests::{Node, wait_until};

const LIBRARY: &str = r##""#!lua name=lib\nredis.register_function('add', function(keys) return redis.call('INCR', keys[1]) end)""##;

fn raw_reply(node: &Node, script: &str) -> String {
    let mut client = node.client();
    client.send(["EVAL", script, "0"]);
    client.send("QUIT");
    String::from_utf8(client.wait_for_close()).unwrap()
}

#[test]
fn the_effects_of_scripts_and_the_libraries_reach_replicas_and_the_aof() {
    let mut primary = Node::primary().set("appendonly", "yes").start();
    let replica = Node::replica(&primary).start();
    replica.wait_in_sync_with(&primary);
    primary.check(&format!(
        r#"FUNCTION LOAD {LIBRARY} => "lib"
           FCALL add 1 count => 1
           EVAL "redis.call('SET', 'a', math.random()) redis.call('SELECT', 1) return redis.call('INCR', 'b')" 0 => 1
           GET count => "1""#
    ));
    replica.wait_in_sync_with(&primary);
    let digest = primary.digest();
    assert_eq!(replica.digest(), digest);
    replica.check("FCALL add 1 count => -READONLY ...");

    primary.stop();
    primary.restart();
    assert_eq!(primary.digest(), digest);
    primary.check("FCALL add 1 count => 2");
}

#[test]
fn a_long_script_can_be_killed_until_it_has_written() {
    let mut node = Node::primary().set("busy-reply-threshold", "1").start();
    let run_for_ever = |node: &Node, script: &str| {
        let mut client = node.client();
        client.send(format!("EVAL \"{script} while true do end\" 0"));
        wait_until("it is busy", || node.client().call("PING").as_error().is_some());
        client
    };
    let mut client = run_for_ever(&node, "");
    node.check("GET a => -BUSY ...\nSCRIPT KILL");
    assert!(client.read().as_error().unwrap().starts_with(b"ERR Script killed by user"));

    let _client = run_for_ever(&node, "redis.call('SET', 'a', 1)");
    node.check("SCRIPT KILL => -UNKILLABLE ...\nSHUTDOWN => -BUSY ...");
    node.client().send("SHUTDOWN NOSAVE");
    assert!(node.wait_for_exit().success());
}

#[test]
fn a_full_sync_waits_for_a_function_that_runs_on_the_replica() {
    let primary = Node::primary().start();
    let replica = Node::replica(&primary).set("busy-reply-threshold", 1).start();
    let spin =
        "function_name='spin', flags={'no-writes'}, callback=function() while true do end end";
    primary.client().call([
        "FUNCTION",
        "LOAD",
        &format!("#!lua name=lib\nredis.register_function{{{spin}}}"),
    ]);
    replica.wait_in_sync_with(&primary);
    let mut caller = replica.client();
    caller.send("FCALL spin 0");
    wait_until("it is busy", || replica.call("PING").as_error().is_some());
    primary.check("FUNCTION FLUSH\nSET k v\nDEBUG CHANGE-REPL-ID\nCLIENT KILL TYPE replica");
    replica.check("GET k => -BUSY ...\nFUNCTION KILL => OK");
    caller.check("=> -ERR Script killed by user...");
    replica.wait_in_sync_with(&primary);
    replica.check("GET k => \"v\"\nFUNCTION LIST => []");
}

#[test]
fn a_script_cannot_split_a_line_of_its_reply() {
    let node = Node::primary().start();
    for script in [
        r"error('a\r\n+b')",
        r"error(redis.error_reply('E a\r\n+b'))",
        r"return redis.error_reply('E a\r\n+b')",
        r"return {redis.status_reply('a\r\n+b')}",
        r"return {big_number = 'a\r\n+b'}",
    ] {
        let reply = raw_reply(&node, script);
        assert!(reply.contains("a  +b"), "{script}: {reply}");
    }
}

#[test]
fn a_reply_that_holds_itself_ends_in_an_error() {
    let reply = raw_reply(&Node::primary().start(), "local t = {} t[1] = t return t");
    assert!(reply.contains("*1\r\n-ERR reached lua stack limit\r\n"), "{reply}");
}

#[test]
fn a_script_has_only_its_callers_permissions() {
    Node::primary().start().check(
        r#"ACL SETUSER reader on nopass ~open* +eval +get
           AUTH reader x
           EVAL "return redis.call('GET', 'closed')" 0 => -ERR ACL failure in script: ...
           EVAL "return redis.call('SET', 'open', 1)" 0 => -ERR ACL failure in script: ...
           EVAL "return redis.acl_check_cmd('GET', 'open')" 0 => 1"#,
    );
}

#[test]
fn a_script_that_a_demotion_forbids_spoils_its_whole_transaction() {
    let node = Node::primary().start();
    let mut client = node.client();
    client.check("MULTI\nEVAL \"#!lua\\nreturn 1\" 0");
    node.check("REPLICAOF 127.0.0.1 0");
    client.check("EXEC => -EXECABORT Transaction discarded because of: READONLY...");
    node.check("CONFIG SET replica-serve-stale-data no\nEVAL 'return 1' 0 => -MASTERDOWN ...");
}

#[test]
fn an_error_that_a_script_passes_on_is_counted_once() {
    let node = Node::primary().start();
    node.check(
        "EVAL \"redis.call('select', 99)\" 0 => -ERR ...\nEVAL \"error('x')\" 0 => -ERR ...",
    );
    assert_eq!(node.info().text("errorstat_ERR"), "count=2");
}

#[test]
fn a_connection_that_has_asked_for_the_debugger_runs_no_script() {
    let node = Node::primary().start();
    let delete = r#""return redis.call('DEL', 'k')""#;
    let sha = node.client().text(format!("SCRIPT LOAD {delete}"));
    for (mode, way_out) in [("YES", "SCRIPT DEBUG NO"), ("sync", "RESET")] {
        node.check(&format!(
            "SET k v
             SCRIPT DEBUG {mode} => -ERR Regent has no Lua debugger...
             EVAL {delete} 0 => -ERR ...SCRIPT DEBUG NO.
             EVALSHA {sha} 0 => -ERR ...SCRIPT DEBUG NO.
             MULTI
             EVAL {delete} 0
             EXEC => [-ERR ...]
             {way_out}
             SCRIPT DEBUG maybe => -ERR Use SCRIPT DEBUG YES/SYNC/NO
             EVAL {delete} 0 => 1"
        ));
    }
}

#[test]
fn time_stands_still_in_a_script_unless_it_waits_for_it() {
    let node = Node::primary().start();
    let now = "local function now() local t = redis.call('TIME') return t[1] * 1e6 + t[2] end";
    let twice = "local a = now() for i = 1, 1e5 do end return now() - a";
    node.check(&format!("CONFIG SET busy-reply-threshold 0\nEVAL \"{now} {twice}\" 0 => 0"));

    let wait = |work: &str| {
        let body = format!("local at = now() + 20000 repeat {work} until now() >= at return 1");
        node.check(&format!("EVAL \"{now} {body}\" 0 => 1"));
    };
    wait("redis.call('INCR', 'steps')");
    // Too slow a loop for the count of its readings to end it.
    node.check("CONFIG SET busy-reply-threshold 1");
    wait("for i = 1, 1e7 do end");
}
