use crate::ExpiredKeys;
use crate::testing::{Session, check};

#[test]
fn rename_carries_the_expiry_and_drops_that_of_the_key_it_replaces() {
    check(
        "SET a 1 EX 100
         SET b 2
         RENAMENX a b => 0
         RENAME a c => OK
         TTL c => 100
         RENAME b c => OK
         TTL c => -1
         MGET a b c => [nil, nil, 2]
         RENAME c c => OK
         RENAMENX a c => -ERR no such key",
    );
}

#[test]
fn a_copy_is_independent_of_its_source() {
    check(
        "SETRANGE a 0 one
         COPY a b => 1
         APPEND a ! => 4
         COPY a b => 0
         MGET a b => [one!, one]
         COPY a b REPLACE => 1
         GET b => one!
         COPY a a => -ERR source and destination objects are the same",
    );
}

#[test]
fn keys_travel_between_databases() {
    check(
        "SET k first
         MOVE k 16 => -ERR DB index is out of range
         MOVE k 1 => 1
         SET k second
         MOVE k 1 => 0
         SWAPDB 0 1 => OK
         GET k => first
         FLUSHALL => OK
         SWAPDB 0 1 => OK
         DBSIZE => 0",
    );
}

#[test]
fn searches_remove_expired_keys_only_on_a_primary() {
    let mut session = Session::new();
    session.check("PSETEX a 1 v");
    session.view.now.0 += 2;
    session.view.expired_keys = ExpiredKeys::Hide;
    session.check("RANDOMKEY => a \n DBSIZE => 1");
    session.view.expired_keys = ExpiredKeys::Remove;
    session.check("RANDOMKEY => nil \n PSETEX b 1 v \n SET c v");
    session.view.now.0 += 2;
    session.check("SCAN 0 TYPE string => [0, [c]] \n DBSIZE => 1");
}

#[test]
fn a_cursor_or_a_weight_may_follow_any_of_cs_spaces() {
    check(
        r#"RPUSH l "\x0b0"
           SCAN "\x0b0" => [0, [l]]
           SORT l => [\x0b0]"#,
    );
}

#[test]
fn only_a_real_use_resets_the_idle_time() {
    let mut session = Session::new();
    session.check("SET k 1 \n OBJECT ENCODING k => int");
    session.view.now.0 += 9000;
    session.check(
        "EXISTS k k missing => 2
         TYPE k => string
         OBJECT IDLETIME k => 9
         TOUCH k => 1
         OBJECT IDLETIME k => 0",
    );
}
