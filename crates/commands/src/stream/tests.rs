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
