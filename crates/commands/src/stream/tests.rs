use crate::testing::{Session, check};

/// Three entries, and a group that has read none of them.
fn with_group() -> Session {
    let mut session = Session::new();
    session.check("XADD s 1 a 1 \n XADD s 2 a 2 \n XADD s 3 b 3 \n XGROUP CREATE s g 0");
    session
}

#[test]
fn generated_ids_rise_even_when_the_clock_is_behind() {
    check(
        "XADD s 0-* a 1 => 0-1
         XADD s * a 1 => 1000000-0
         XADD s * a 1 => 1000000-1
         XADD s 2000000-18446744073709551615 a 1
         XADD s 2000000-* a 1 => -ERR The ID specified in XADD is equal or smaller than the target stream top item
         XADD s * a 1 => 2000001-0",
    );
}

#[test]
fn a_refused_addition_leaves_no_stream() {
    check(
        "XADD s 0-0 a 1 => -ERR The ID specified in XADD must be greater than 0-0
         XADD s * a 1 b => -ERR wrong number of arguments for 'xadd' command
         XADD s 1-x a 1 => -ERR Invalid stream ID specified as stream command argument
         XADD s MAXLEN 1 LIMIT 1 * a 1 => -ERR syntax error, LIMIT cannot be used without the special ~ option
         XADD s NOMKSTREAM * a 1 => nil
         XGROUP CREATE s g x MKSTREAM => -ERR Invalid stream ID specified as stream command argument
         XINFO GROUPS s => -ERR no such key",
    );
}

#[test]
fn ranges_take_partial_and_exclusive_ids() {
    check(
        "XADD s 1-1 a 1 \n XADD s 1-2 a 2 \n XADD s 2-0 b 3
         XRANGE s 1 1 => [[1-1, [a, 1]], [1-2, [a, 2]]]
         XRANGE s (1-1 (2-0 => [[1-2, [a, 2]]]
         XREVRANGE s + - COUNT 1 => [[2-0, [b, 3]]]
         XRANGE s 2 1 => []
         XRANGE s - + COUNT 0 => nil
         XRANGE s - (0-0 => -ERR invalid end ID for the interval",
    );
}

#[test]
fn approximate_trimming_drops_whole_nodes_and_replicates_exactly() {
    let mut session = Session::new();
    session.settings.limits.stream_node_max_entries = 3;
    for ms in 1..10 {
        session.run(&format!("XADD s {ms} a 1"));
    }
    session.check("XADD s MAXLEN ~ 2 LIMIT 4 * a 1");
    assert_eq!(session.replicated, ["XADD s MAXLEN = 7 LIMIT 4 1000000-0 a 1"]);
    session.check("XTRIM s MINID ~ 9 => 3");
    assert_eq!(session.replicated, ["XTRIM s MINID = 7-0"]);
    session.check("XTRIM s MINID 9 => 2");
}

#[test]
fn one_bad_id_stops_a_deletion_before_it_starts() {
    with_group().check(
        "XDEL s 1 x => -ERR Invalid stream ID specified as stream command argument
         XDEL s 1 1 9 => 1
         XSETID s 2 => -ERR The ID specified in XSETID is smaller than the target stream top item",
    );
}

#[test]
fn a_read_waits_only_when_no_stream_has_anything() {
    with_group().check(
        "XREAD BLOCK 0 STREAMS other s 0 2 => [[s, [[3-0, [b, 3]]]]]
         XREAD STREAMS s + => [[s, [[3-0, [b, 3]]]]]
         XREAD STREAMS s $ => nil
         XREAD BLOCK 0 STREAMS other s 0 $ => blocked
         XDEL s 3
         XREAD BLOCK 0 STREAMS s 2 => blocked",
    );
}

#[test]
fn a_group_gives_each_entry_to_one_consumer_until_it_is_acknowledged() {
    with_group().check(
        "XREADGROUP GROUP g ann COUNT 2 STREAMS s > => [[s, [[1-0, [a, 1]], [2-0, [a, 2]]]]]
         XREADGROUP GROUP g bob STREAMS s > => [[s, [[3-0, [b, 3]]]]]
         XREADGROUP GROUP g bob BLOCK 0 STREAMS s > => blocked
         XPENDING s g => [3, 1-0, 3-0, [[ann, 2], [bob, 1]]]
         XDEL s 1
         XREADGROUP GROUP g ann STREAMS s 0 => [[s, [[1-0, nil], [2-0, [a, 2]]]]]
         XPENDING s g - + 9 ann => [[1-0, ann, 0, 1], [2-0, ann, 0, 2]]
         XACK s g 1 2 9 => 2
         XGROUP DELCONSUMER s g bob => 1
         XPENDING s g => [0, nil, nil, nil]",
    );
}

#[test]
fn every_change_that_a_read_makes_is_replicated() {
    let mut session = with_group();
    let claim = |count| {
        format!("XCLAIM s g ann 0 1-0 TIME 1000000 RETRYCOUNT {count} FORCE JUSTID LASTID 1-0")
    };
    session.run("XREADGROUP GROUP g ann COUNT 1 STREAMS s >");
    assert_eq!(session.replicated, [&claim(1), "XGROUP SETID s g 1-0 ENTRIESREAD 1"]);
    assert_eq!(session.events, ["xgroup-createconsumer s"]);
    session.run("XREADGROUP GROUP g ann STREAMS s 0");
    assert_eq!(session.replicated, [claim(2)]);
    session.run("XREADGROUP GROUP g bob STREAMS s 0");
    assert_eq!(session.replicated, ["XGROUP CREATECONSUMER s g bob"]);
    session.run("XREADGROUP GROUP g bob NOACK STREAMS s >");
    assert_eq!(session.replicated, ["XGROUP SETID s g 3-0 ENTRIESREAD 3"]);
}

#[test]
fn claims_respect_idle_time_and_forget_deleted_entries() {
    let mut session = with_group();
    session.check("XREADGROUP GROUP g ann STREAMS s > \n XCLAIM s g bob 50 1 => []");
    session.view.now.0 += 50;
    session.check(
        "XCLAIM s g bob 50 1 => [[1-0, [a, 1]]]
         XDEL s 2
         XAUTOCLAIM s g cy 50 0 COUNT 1 => [3-0, [], [2-0]]
         XAUTOCLAIM s g cy 50 3 JUSTID => [0-0, [3-0], []]
         XPENDING s g - + 9 => [[1-0, bob, 0, 2], [3-0, cy, 0, 1]]
         XACK s g 1
         XCLAIM s g bob 0 1 JUSTID => []
         XCLAIM s g bob 0 1 JUSTID FORCE IDLE 7 RETRYCOUNT 5 => [1-0]
         XPENDING s g IDLE 7 - + 9 => [[1-0, bob, 7, 5]]",
    );
}

#[test]
fn info_reports_each_groups_lag() {
    with_group().check(
        "XREADGROUP GROUP g ann COUNT 1 STREAMS s >
         XINFO GROUPS s => [[name, g, consumers, 1, pending, 1, last-delivered-id, 1-0, entries-read, 1, lag, 2]]
         XINFO CONSUMERS s g => [[name, ann, pending, 1, idle, 0, inactive, 0]]
         XINFO CONSUMERS s h => -NOGROUP No such consumer group 'h' for key name 's'",
    );
}

#[test]
fn an_exact_trim_leaves_nothing_behind_after_xsetid_went_below_a_deleted_entry() {
    let mut session = Session::new();
    session.settings.limits.stream_node_max_entries = 2;
    session.check(
        "XADD s 1 a b
         XADD s 9 a b
         XDEL s 9
         XSETID s 9 MAXDELETEDID 0-1
         XSETID s 1
         XADD s 2 a b
         XADD s 3 a b
         XTRIM s MINID 3 => 2
         XRANGE s - + => [[3-0, [a, b]]]",
    );
}

/// Entries 1 to 5, of which the group has read four and acknowledged 1 and 3.
fn partly_acknowledged() -> Session {
    let mut session = Session::new();
    (1..=5).for_each(|id| session.check(&format!("XADD s {id} f v")));
    session
        .check("XGROUP CREATE s g 0 \n XREADGROUP GROUP g c COUNT 4 STREAMS s > \n XACK s g 1 3");
    session
}

#[test]
fn removals_that_mind_the_groups_replicate_in_plain_words() {
    let cases: [(&str, &str, &[&str]); 6] = [
        ("XDELEX s ACKED IDS 4 1 2 5 1", "[1, 2, 2, -1]", &["XDEL s 1-0"]),
        ("XDELEX s DELREF IDS 1 2", "[1]", &["XACK s g 2-0", "XDEL s 2-0"]),
        ("XACKDEL s g IDS 2 2 3", "[1, -1]", &["XACK s g 2-0", "XDEL s 2-0"]),
        ("XTRIM s MAXLEN 0 ACKED", "2", &["XTRIM s MAXLEN 4", "XDEL s 3-0"]),
        ("XTRIM s MINID 3 DELREF", "2", &["XTRIM s MAXLEN 3", "XACK s g 2-0"]),
        ("XADD s KEEPREF MAXLEN 1 6 f v", "6-0", &["XADD s 6-0 f v", "XTRIM s MAXLEN 1"]),
    ];
    for (request, reply, replicated) in cases {
        let mut primary = partly_acknowledged();
        assert_eq!(primary.run(request), reply);
        assert_eq!(primary.replicated, replicated);
        let mut replica = partly_acknowledged();
        replicated.iter().for_each(|request| replica.check(request));
        assert_eq!(replica.run("XINFO STREAM s FULL"), primary.run("XINFO STREAM s FULL"));
    }
}

#[test]
fn a_released_entry_is_claimed_first_and_at_once() {
    let mut session = partly_acknowledged();
    session.check(
        "XNACK s g SILENT IDS 2 4 3 => 1
         XPENDING s g - + 9 => [[2-0, c, 0, 1], [4-0, , -1, 0]]
         XREADGROUP GROUP g d CLAIM 50 STREAMS s > => [[s, [[4-0, [f, v], 1000000, 0], [5-0, [f, v], 0, 0]]]]
         XREADGROUP GROUP g d CLAIM 50 BLOCK 0 STREAMS s > => blocked
         XREADGROUP GROUP g d CLAIM 50 BLOCK 0 STREAMS s > => blocked",
    );
    assert_eq!(session.block.as_ref().unwrap().retry_at, Some(keyspace::UnixMs(1_000_050)));
    session.view.now.0 += 50;
    session.check(
        "XREADGROUP GROUP g d CLAIM 50 COUNT 1 STREAMS s > => [[s, [[2-0, [f, v], 50, 1]]]]",
    );
}

#[test]
fn a_message_that_is_sent_again_is_added_once() {
    let mut session = Session::new();
    session.check("XADD s IDMP p m * f v => 1000000-0");
    assert_eq!(session.replicated, ["XADD s IDMP p m 1000000-0 f v"]);
    session.check("XADD s IDMP p m * f w => 1000000-0");
    assert!(session.replicated.is_empty());
    session.check(
        "XADD s IDMP q m * f v => 1000000-1
         XADD s IDMPAUTO p * a 1 b 2 => 1000000-2
         XADD s IDMPAUTO p * b 2 a 1 => 1000000-2
         XADD s IDMPAUTO p * a1 '' b 2 => 1000000-3",
    );
    session.view.now.0 += 100_000;
    session.check("XADD s IDMP p m * f v => 1100000-0");
}

#[test]
fn a_node_that_holds_only_deleted_entries_is_not_saved() {
    let mut emptied = Session::new();
    emptied.check("XADD s 1 f v \n XADD s 2 f v \n XDEL s 2 \n XTRIM s MINID 2");
    // The type, and then a count of no nodes.
    assert!(emptied.run("DUMP s").starts_with("\\x15\\x00"));
}
