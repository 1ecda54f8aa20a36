//! Client-side caching.

use regent_tests::{Client, Node};

fn tracker(node: &Node, options: &str) -> Client {
    let mut client = node.client();
    client.check(&format!("HELLO 3\nCLIENT TRACKING ON {options} => OK"));
    client
}

#[test]
fn a_reader_hears_once_of_each_kind_of_change() {
    let node = Node::primary().start();
    let mut client = tracker(&node, "");
    for change in [
        "SET k w",
        "DEL k",
        "PEXPIRE k 1",
        "RENAME k other",
        "EVAL \"redis.call('SET', 'k', 1)\" 0",
    ] {
        node.check("SET k v");
        client.check("GET k => \"v\"");
        node.check(change);
        client.check("=> >[\"invalidate\", [\"k\"]]");
    }
    node.check("SET k unread\nFLUSHALL");
    client.check("=> >[\"invalidate\", nil]\nPING => PONG");
}

#[test]
fn a_message_never_lands_inside_a_reply() {
    let node = Node::primary().start();
    tracker(&node, "")
        .check("MULTI\nGET k\nINCR k\nPING\nEXEC => [nil, 1, PONG]\n=> >[\"invalidate\", [\"k\"]]");
    tracker(&node, "NOLOOP").check("GET k\nINCR k => 2\nPING => PONG");
}

#[test]
fn opting_in_lasts_for_one_request() {
    let node = Node::primary().start();
    let mut client = tracker(&node, "OPTIN");
    client.check("CLIENT CACHING YES\nGET wanted\nGET unwanted");
    node.check("SET unwanted v\nSET wanted v");
    client.check("=> >[\"invalidate\", [\"wanted\"]]\nPING => PONG");
}

#[test]
fn a_broadcast_names_only_keys_that_the_user_may_read() {
    let node = Node::primary().start();
    node.check("ACL SETUSER app on nopass +@all ~user:1*");
    let mut listener = node.client();
    let id = listener.int("CLIENT ID");
    listener.check("SUBSCRIBE __redis__:invalidate");
    let mut client = tracker(&node, &format!("BCAST PREFIX user: REDIRECT {id}"));
    client.check("AUTH app any\nCLIENT TRACKING ON BCAST PREFIX u => -ERR Prefix 'u' overlaps with an existing prefix 'user:'...");
    node.check("MSET user:1 a user:10 b user:2 c other d");
    listener.check(r#"=> ["message", "__redis__:invalidate", ["user:1", "user:10"]]"#);
    node.check(&format!("CLIENT KILL ID {id}\nSET user:1 z"));
    client.check(&format!("=> >[\"tracking-redir-broken\", {id}]"));
}

#[test]
fn a_key_that_the_table_has_no_room_for_is_invalidated() {
    let node = Node::primary().set("tracking-table-max-keys", 1).start();
    tracker(&node, "").check("GET a\nGET b => nil\n=> >[\"invalidate\", [\"a\"]]");
}
