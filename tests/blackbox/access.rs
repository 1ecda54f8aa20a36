//! Passwords and users.

use std::fs;

use regent_tests::{Client, Node, show};

#[test]
fn a_password_is_needed_for_all_but_logging_in() {
    let node = Node::primary().password("secret").start();
    Client::connect(node.address()).check(
        "GET k => -NOAUTH Authentication required.
         AUTH wrong => -WRONGPASS ...
         HELLO 3 => -NOAUTH ...
         AUTH secret => OK
         GET k => nil
         RESET
         GET k => -NOAUTH ...",
    );
}

#[test]
fn a_user_is_kept_to_its_commands_keys_and_channels() {
    let node = Node::primary()
        .config("user app on >pw ~app:* &news +@read +set +publish +multi +exec\n")
        .start();
    let mut client = node.client();
    client.check(
        "AUTH app pw
         SET app:1 v => OK
         GET other => -NOPERM No permissions to access a key
         DEL app:1 => -NOPERM User app has no permissions to run the 'del' command
         PUBLISH gossip x => -NOPERM No permissions to access a channel
         MULTI
         SET app:2 v",
    );
    node.check("ACL SETUSER app -set");
    client.check("EXEC => [-NOPERM ACLs rules changed ...]");
    node.check("ACL DELUSER app => 1");
    assert_eq!(client.wait_for_close(), b"");
}

#[test]
fn users_survive_a_restart_in_either_file() {
    let launches = [
        (Node::primary().config(""), "CONFIG REWRITE"),
        (Node::primary().file("users", "").set("aclfile", "users"), "ACL SAVE"),
    ];
    for (launch, save) in launches {
        let mut node = launch.start();
        node.check(&format!("ACL SETUSER app on >pw '~a\"b' +get '(+set ~x)'\n{save} => OK"));
        let before = node.call("ACL LIST");
        node.restart();
        assert_eq!(node.call("ACL LIST"), before);
    }
}

#[test]
fn a_bad_acl_file_changes_no_user() {
    let node =
        Node::primary().file("users", "user app on nopass\n").set("aclfile", "users").start();
    fs::write(node.dir().join("users"), "user new on\nuser app +nonsense\n").unwrap();
    node.check("ACL LOAD => -ERR users:2: ...\nACL USERS => [\"app\", \"default\"]");
}

#[test]
fn secrets_stay_out_of_the_monitor_and_the_slow_log() {
    let node = Node::primary().set("slowlog-log-slower-than", 0).start();
    let mut monitor = node.client();
    monitor.ok("MONITOR");
    node.check(
        "ACL SETUSER app on >hunter2\nCONFIG SET masterauth hunter2\nHELLO 2 AUTH app hunter2",
    );
    monitor.check(r#"=> ..."HELLO" "2" "AUTH" "(redacted)" "(redacted)""#);
    let slow_log = show(&node.call("SLOWLOG GET"));
    assert!(slow_log.contains("masterauth") && !slow_log.contains("hunter2"), "{slow_log}");
}

#[test]
fn a_command_can_be_renamed_or_taken_away() {
    let node =
        Node::server().config("rename-command GET fetch\nrename-command FLUSHALL \"\"\n").start();
    node.check("FETCH k => nil\nGET k => -ERR unknown command...\nFLUSHALL => -ERR unknown command...\nDEBUG DIGEST => -ERR DEBUG command not allowed...");
}
