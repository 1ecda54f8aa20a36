//! Small requests whose cost could be the product of two sizes: a large key that is named many
//! times, or a long name that is used for many elements. The caps are those of [`crate::limits`].

use regent_tests::{Node, Reply};

use crate::limits::capped;

/// ` {stem}0 {stem}1` and so on.
fn numbered(stem: &str, count: usize) -> String {
    (0..count).map(|number| format!(" {stem}{number}")).collect()
}

fn long_name() -> String {
    "n".repeat(1 << 20)
}

#[test]
fn naming_a_large_key_again_does_not_cost_its_size_again() {
    let node = capped();
    let mut client = node.client();
    let (members, short_keys) = (numbered("m", 100_000), numbered("short", 100_000));
    let (sets, strings) = (" set".repeat(100_001), " string".repeat(100_001));
    let sketches = " sketch".repeat(1_000_000);
    let refused = "-ERR The keys that are named again take over 100 million lookups";
    client.check(&format!(
        "SADD set{members}
        SINTERSTORE copy{sets} => 100000
        SUNIONSTORE copy{sets} => 100000
        SINTERCARD 100001{sets} => 100000
        SADD other{members} more
        SDIFFSTORE copy other{sets} => 1
        ZUNIONSTORE copy 100001{sets} => {refused}
        ZINTER 100001{sets} => {refused}
        ZDIFFSTORE copy 100002 other{sets} => 1
        ZINTER 100002 missing{sets} => []
        SETRANGE string 20000000 a
        BITOP XOR copy{strings} => 20000001
        BITCOUNT copy => 3
        PFADD sketch{members}
        PFMERGE merged{sketches}
        BITOP AND copy string{short_keys} => 20000001"
    ));
}

#[test]
fn a_key_is_migrated_at_most_twice() {
    let (node, target) = (capped(), Node::primary().start());
    let (port, keys) = (target.port(), " big".repeat(1000));
    node.check(&format!(
        "SETRANGE big 5000000 a
        MIGRATE 127.0.0.1 {port} '' 0 60000 COPY KEYS{keys} => -ERR Target instance replied with error: BUSYKEY...
        MIGRATE 127.0.0.1 {port} '' 0 60000 REPLACE KEYS{keys} => OK
        EXISTS big => 0"
    ));
    target.check("STRLEN big => 5000001");
}

#[test]
fn a_long_member_is_not_looked_up_in_every_key() {
    let node = capped();
    let mut client = node.client();
    client.check("CONFIG SET set-max-listpack-entries 0");
    client.pipeline((0..100_000).map(|number| format!("SADD s{number} a")));
    let (long, others) = (long_name().repeat(20), numbered("s", 100_000));
    let again = " long".repeat(100_000);
    client.check(&format!(
        "SADD long {long}
        SDIFFSTORE copy long{others} => 1
        ZDIFFSTORE copy 100001 long{others} => 1
        ZUNIONSTORE copy 100000{again} => -ERR The keys that are named again...
        ZINTERSTORE copy 100000{again} => -ERR The keys that are named again..."
    ));
}

#[test]
fn the_names_that_sort_makes_are_bounded() {
    let (long, numbers, gets) = (long_name(), numbered("", 100_000), " GET a*".repeat(100_000));
    let refused = "-ERR The BY or GET patterns of SORT make over 8 GB of names";
    capped().check(&format!(
        "RPUSH many{numbers}
        SORT many BY {long}* => {refused}
        SORT many GET *->{long} => {refused}
        SORT many LIMIT 0 1 GET {long}* => [nil]
        RPUSH one {long}
        SORT one ALPHA{gets} => {refused}"
    ));
}

#[test]
fn a_long_key_is_not_replicated_for_each_few_members() {
    let (key, members) = (long_name().repeat(20), numbered("", 200_000));
    let node = capped();
    let mut client = node.client();
    client.check(&format!("CONFIG SET appendonly yes\nSADD {key}{members}"));
    assert_eq!(client.call(format!("SPOP {key} 199999")).texts().len(), 199_999);
}

#[test]
fn what_a_consumer_replicates_is_bounded() {
    let node = capped();
    let mut client = node.client();
    client.check("CONFIG SET appendonly yes\nXGROUP CREATE s g 0 MKSTREAM");
    client.pipeline((1..=10_000).map(|id| format!("XADD s {id} a b")));
    let (long, ids) = (long_name(), " 1".repeat(10_000));
    let (streams, refused) = (" s".repeat(10_000) + &ids, "-ERR The names of the key, group...");
    client.check(&format!(
        "XREADGROUP GROUP g {long} STREAMS s > => {refused}
        XINFO CONSUMERS s g => []
        XREADGROUP GROUP g {long} COUNT 10 STREAMS s >
        XREADGROUP GROUP g c STREAMS s s 0 >
        XREADGROUP GROUP g c STREAMS{streams} => {refused}
        XCLAIM s g {long} 0{ids} => {refused}
        XAUTOCLAIM s g {long} 0 0 COUNT 10000 => {refused}
        CONFIG SET client-output-buffer-limit 'normal 5mb 0 0'"
    ));
    client.send(format!("XREAD STREAMS{}{}", " s".repeat(1_000_000), ids.repeat(100)));
    assert_eq!(client.wait_for_close(), b"");
}

#[test]
fn a_wide_entry_is_not_walked_to_find_its_id() {
    let (fields, ids) = (numbered("f", 200_000), " 1".repeat(200_000));
    let (keys, missing) = (" s".repeat(200_000), " 2".repeat(200_000));
    capped().check(&format!(
        "XADD s 1{fields}
        XADD s 3 a b
        XDEL s{missing} 3 => 1
        XREAD STREAMS{keys}{ids} => nil
        XGROUP CREATE s g 0
        XCLAIM s g c 0{ids} FORCE JUSTID"
    ));
}

#[test]
fn a_write_is_not_compared_with_every_tracked_prefix() {
    let prefixes: String = (0..200_000).map(|number| format!(" PREFIX {number}:")).collect();
    let pairs = numbered("key", 400_000);
    capped().check(&format!("CLIENT TRACKING ON BCAST{prefixes}\nMSET{pairs} => OK"));
}

#[test]
fn what_a_client_publishes_to_itself_is_bounded() {
    let node = capped();
    let mut client = node.client();
    let patterns: String = (0..3000).map(|number| format!(" [a{number}]")).collect();
    client.check("HELLO 3");
    client.send(format!("PSUBSCRIBE{patterns}"));
    (0..3000).for_each(|_| _ = client.read());
    client.send(format!("PUBLISH a {}", long_name()));
    client.wait_for_close();
    assert_eq!(node.info().int("client_output_buffer_limit_disconnections"), 1);
}

#[test]
fn long_strings_that_are_alike_do_not_collide_in_lua() {
    let records = (0..200_000).map(|id| format!("{{id:{id:06},text:{}}}", "x".repeat(200)));
    let request = ["EVAL", "return #ARGV", "0"].map(str::to_owned).into_iter().chain(records);
    assert_eq!(capped().client().int(request.collect::<Vec<_>>()), 200_000);
}

#[test]
fn a_long_chain_of_jumps_is_not_walked_for_each() {
    let node = capped();
    for (start, link, end) in [
        ("return", " a or", " a"),
        ("if a then", " elseif a then if a then end", " end"),
        ("while a do", " if a then break end", " end"),
    ] {
        let source = format!("local a {start}{}{end}", link.repeat(500_000));
        let reply = node.call(["EVAL", &source, "0"]);
        let error = String::from_utf8_lossy(reply.as_error().expect(link));
        assert!(error.contains("control structure too long"), "{error}");
    }
}

#[test]
fn a_rewrite_does_not_compare_each_user_with_each() {
    let users: String = (0..50_000).map(|number| format!("user u{number} on nopass\n")).collect();
    let node = Node::primary().config(&users).start();
    node.check("CONFIG REWRITE => OK\nCONFIG REWRITE => OK");
}
