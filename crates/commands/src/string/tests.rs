use crate::testing::{Session, check};

#[test]
fn set_obeys_its_conditions_and_can_return_the_old_value() {
    check(
        "SET k a XX => nil
         SET k a NX GET => nil
         SET k b NX GET => a
         SETNX k b => 0
         SET k c XX GET => a
         GETDEL k => c
         SET k a NX XX => -ERR syntax error
         SET k a EX 1 PX 1 => -ERR syntax error
         SET k a EX 0 => -ERR invalid expire time in 'set' command
         EXISTS k => 0",
    );
}

#[test]
fn only_a_whole_new_value_clears_the_expiry() {
    check(
        "SET k 1 EX 100
         INCR k => 2
         APPEND k 0 => 2
         INCRBYFLOAT k 0.5 => 20.5
         SET k 3 KEEPTTL
         TTL k => 100
         GETSET k 4 => 3
         TTL k => -1",
    );
}

#[test]
fn what_depends_on_the_clock_or_the_processor_replicates_as_its_result() {
    let mut session = Session::new();
    for (request, replicated) in [
        ("SETEX k 5 0.1", "SET k 0.1 PXAT 1005000"),
        ("INCRBYFLOAT k 0.2", "SET k 0.3 KEEPTTL"),
        ("GETEX k PX 7", "PEXPIREAT k 1000007"),
        ("GETEX k PERSIST", "PERSIST k"),
        ("SET k GET GET XX", "SET k GET"),
        ("GETEX k EXAT 1", "DEL k"),
    ] {
        session.check(request);
        assert_eq!(session.replicated, [replicated]);
    }
}

#[test]
fn a_counter_that_would_overflow_is_left_alone() {
    check(
        "SET k 9223372036854775807
         INCR k => -ERR increment or decrement would overflow
         DECRBY k -9223372036854775808 => -ERR decrement would overflow
         DECR k => 9223372036854775806",
    );
}

#[test]
fn msetnx_stores_all_or_nothing() {
    check(
        "MSET a 1 b 2 a 3 => OK
         MSETNX c 4 b 5 => 0
         MGET a b c => [3, 2, nil]
         MSET a 1 b => -ERR wrong number of arguments for 'mset' command",
    );
}

#[test]
fn ranges_pad_on_writing_and_clamp_on_reading() {
    check(
        r#"SETRANGE k 5 "" => 0
           EXISTS k => 0
           SETRANGE k 2 abc => 5
           GETRANGE k 1 99 => \x00abc
           GETRANGE k -2 -1 => bc
           GETRANGE k -1 -2 =>
           SETRANGE k 536870912 x => -ERR string exceeds maximum allowed size (proto-max-bulk-len)"#,
    );
}

#[test]
fn lcs_lists_its_matches_from_the_end() {
    check(
        "MSET a failover b primaryfalls
         LCS a b => fal
         LCS a b LEN => 3
         LCS a b IDX => [matches, [[[3, 3], [9, 9]], [[0, 1], [7, 8]]], len, 3]
         LCS a b IDX MINMATCHLEN 2 WITHMATCHLEN => [matches, [[[0, 1], [7, 8], 2]], len, 3]",
    );
}

#[test]
fn strlen_counts_bytes() {
    check("SET k héllo\n STRLEN k => 6\n STRLEN missing => 0");
}

#[test]
fn a_conditional_write_compares_the_value_or_its_digest() {
    let mut session = Session::new();
    session.check(
        "SET k v IFEQ v => nil
         SET k hello IFNE v => OK
         DIGEST k => 9555e8555c62dcfd
         SET k x IFDNE 9555E8555C62DCFD GET => hello
         SET k x IFEQ hello NX => -ERR syntax error
         SET k x IFDEQ 95 GET => -ERR must be exactly 16 hexadecimal characters
         SET k new IFDEQ 9555e8555c62dcfd KEEPTTL => OK",
    );
    assert_eq!(session.replicated, ["SET k new KEEPTTL"]);
    session.check("DELIFEQ k old => 0 \n DELEX k IFNE new => 0 \n DELEX k IFEQ new => 1");
    assert_eq!(session.replicated, ["DEL k"]);
}

#[test]
fn msetex_stores_all_or_none_and_replicates_each() {
    let mut session = Session::new();
    session.check("SET a 0 \n MSETEX 2 a 1 b 2 XX => 0 \n MSETEX 2 a 1 b 2 NX => 0 \n GET a => 0");
    session.check("MSETEX 2 a 1 b 2 EX 1 => 1");
    assert_eq!(session.replicated, ["SET a 1 PXAT 1001000", "SET b 2 PXAT 1001000"]);
}

#[test]
fn increx_stops_at_its_bounds() {
    let mut session = Session::new();
    session.check(
        "INCREX n BYINT 5 UBOUND 3 => [0, 0]
         EXISTS n => 0
         INCREX n BYINT 5 UBOUND 3 SATURATE EX 9 => [3, 3]
         INCREX n BYINT 9223372036854775807 => [3, 0]
         INCREX n BYFLOAT -9 LBOUND 0.5 SATURATE EX 1 ENX => [0.5, -2.5]
         TTL n => 9
         INCREX n BYFLOAT 1 PERSIST => [1.5, 1]",
    );
    assert_eq!(session.replicated, ["SET n 1.5 KEEPTTL", "PERSIST n"]);
}

#[test]
fn replacing_a_value_is_announced_with_its_change_of_type() {
    let mut session = Session::new();
    session.classes = crate::Class::all();
    session.check("RPUSH k a \n SET k v");
    assert_eq!(session.events, ["overwritten k", "type_changed k", "set k"]);
    session.check("APPEND k v");
    assert_eq!(session.events, ["append k"]);
}
