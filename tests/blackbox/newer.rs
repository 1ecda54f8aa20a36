//! What Valkey 9 and Redis 8 have added outside the data commands.

use std::time::Duration;

use regent_tests::{Authority, Node, Reply, run_tool, wait_until};

#[test]
fn a_user_is_kept_to_its_databases_by_every_route() {
    let node = Node::primary().start();
    node.check("SET secret 0\nACL SETUSER app on >pw ~* &* +@all db=1,2");
    node.client().check(
        "AUTH app pw
         GET secret => -NOPERM ...
         SELECT 3 => -NOPERM ...
         SELECT 1 => OK
         SET k v => OK
         COPY k k DB 2 => 1
         COPY k k DB 0 => -NOPERM ...
         MOVE k 0 => -NOPERM ...
         SWAPDB 0 1 => -NOPERM ...
         FLUSHALL => -NOPERM ...
         EVAL \"redis.call('SELECT', 0) return redis.call('GET', 'secret')\" 0 => -...database...
         MULTI
         SELECT 0 => -NOPERM ...
         GET secret
         EXEC => -EXECABORT ...",
    );
    node.check("DBSIZE => 1\nACL LOG 1 => ...\"database\"...");
}

#[test]
fn a_users_databases_survive_a_rewrite() {
    let mut node = Node::primary().config("").start();
    node.check("ACL SETUSER app on >pw ~* +@all db=1 (+get ~public db=0)\nCONFIG REWRITE");
    node.restart();
    node.client().check("AUTH app pw\nGET public => nil\nGET other => -NOPERM ...\nSELECT 1");
}

#[test]
fn a_replica_redirects_only_the_clients_that_asked_for_it() {
    let primary = Node::primary().start();
    let replica = Node::replica(&primary).start();
    replica.wait_in_sync_with(&primary);
    let redirect = format!("-REDIRECT 127.0.0.1:{}", primary.port());
    replica.check(&format!(
        "GET k => nil
         SET k v => -READONLY ...
         CLIENT CAPA redirect
         PING => PONG
         EVAL \"#!lua\\nreturn 1\" 0 => {redirect}
         RESET
         GET k => {redirect}
         READONLY
         GET k => nil
         SET k v => {redirect}"
    ));
    primary.check("CLIENT CAPA redirect\nSET k v => OK");
}

#[test]
fn the_command_log_keeps_large_requests_and_replies_apart() {
    let node = Node::primary()
        .set("commandlog-request-larger-than", 1000)
        .set("commandlog-reply-larger-than", 1000)
        .start();
    node.check(&format!(
        "SET small v
         SET large {}
         GET small
         GET large
         COMMANDLOG LEN large-request => 1
         COMMANDLOG GET 1 large-reply => [[...[\"GET\", \"large\"]...]]
         COMMANDLOG RESET large-request
         COMMANDLOG LEN large-request => 0
         MULTI
         GET large
         EXEC
         COMMANDLOG LEN large-reply => 2",
        "x".repeat(2000)
    ));
}

#[test]
fn clients_are_listed_and_closed_by_filter() {
    let node = Node::primary().start();
    let [mut named, mut other] = [(); 2].map(|()| node.client());
    named.check("CLIENT SETNAME worker\nSELECT 2");
    assert_eq!(other.text("CLIENT LIST NAME worker DB 2").lines().count(), 1);
    other.check("CLIENT KILL NAME worker NOT-DB 2 => 0\nCLIENT KILL NAME worker => 1");
    named.wait_for_close();
}

#[test]
fn an_import_evicts_nothing_and_is_refused_at_maxmemory() {
    let node = Node::primary().set("maxmemory-policy", "allkeys-lru").start();
    node.check(
        "SET k v
         CONFIG SET import-mode yes maxmemory 1
         SET other v => -OOM ...
         GET k => \"v\"
         CONFIG SET maxmemory 0
         SET other v => OK",
    );
}

#[test]
fn a_certificate_logs_its_client_in_before_the_first_request() {
    let authority = Authority::create();
    let node = Node::primary().tls(&authority).set("tls-auth-clients-user", "CN").start();
    let mut admin = node.client();
    admin.check("ACL WHOAMI => \"default\"\nACL SETUSER node on +acl|whoami");
    node.check("ACL WHOAMI => \"node\"\nGET k => -NOPERM ...");

    let mut silent = node.client();
    silent.set_timeout(Duration::from_millis(100));
    let id = admin.int("CLIENT ID") + 2;
    wait_until("it is listed", || {
        // A read completes the handshake.
        let _nothing = silent.try_read();
        admin.text(format!("CLIENT LIST ID {id}")).contains(" user=node ")
    });
}

#[test]
fn a_cancelled_save_leaves_the_old_file() {
    let mut node = Node::primary().start();
    node.check(
        "SET old 1
         SAVE
         DEBUG POPULATE 5000
         CONFIG SET rdb-key-save-delay 20000
         BGSAVE
         BGSAVE CANCEL",
    );
    node.wait_until_saved();
    node.check("BGSAVE CANCEL => -ERR ...");
    node.kill();
    node.restart();
    node.check("DBSIZE => 1");
}

#[test]
fn a_log_line_in_json_keeps_a_users_text_as_text() {
    let node = Node::primary().set("log-format", "json").start();
    node.client().call(["EVAL", "redis.log(redis.LOG_WARNING, ARGV[1])", "0", "say \"hi\"}"]);
    wait_until("it is logged", || node.log().contains(r#""message":"say \"hi\"}"}"#));
}

#[test]
fn a_migration_check_that_may_not_look_does_not_pass() {
    let node = Node::primary().start();
    node.check("SET k v\nACL SETUSER looker on >pw ~* +@all -config");
    let check = |login: &[&str]| run_tool("--check-migration", node.address().to_string(), login);
    let report = check(&[]);
    assert!(report.code == 0 && report.stdout.contains("ok  Data      string 1"), "{report:?}");
    let report = check(&["--user", "looker", "--password", "pw"]);
    assert!(
        report.code == 1 && report.stdout.contains("NO  Settings  unknown: NOPERM"),
        "{report:?}"
    );
    assert_eq!(node.call("GET k").text(), "v");
}
