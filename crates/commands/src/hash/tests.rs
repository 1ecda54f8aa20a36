use persistence::dialect::{Dialect, Features, Peer};
use persistence::rdb::Version;

use crate::ExpiredKeys;
use crate::testing::{Session, check};

/// `h` has `old`, which has just expired, `soon`, which has not, and `kept`, which never will.
fn with_an_expired_field() -> Session {
    let mut session = Session::new();
    session.check(
        "HSET h old 1 soon 2 kept 3
         HPEXPIRE h 10 FIELDS 1 old => [1]
         HPEXPIRE h 5011 FIELDS 1 soon => [1]",
    );
    session.view.now.0 += 11;
    session
}

#[test]
fn a_refused_increment_creates_nothing() {
    check("HINCRBYFLOAT h f inf => -ERR value is NaN or Infinity\nEXISTS h => 0");
}

#[test]
fn a_float_increment_replicates_as_its_result_and_its_expiry() {
    let mut session = Session::new();
    session.check("HINCRBYFLOAT h f 0.1\nHINCRBYFLOAT h f 0.2 => 0.3");
    assert_eq!(session.replicated, ["HSET h f 0.3"]);
    session.check("HEXPIRE h 1 FIELDS 1 f\nHINCRBYFLOAT h f 1\nHINCRBY h g 1\nHINCRBYFLOAT h f 1");
    assert_eq!(session.replicated, ["HSET h f 2.3", "HPEXPIREAT h 1001000 FIELDS 1 f"]);
}

#[test]
fn a_draw_without_end_is_refused() {
    check(
        "HSET h f v\nHRANDFIELD h -2 => [f, f]\nHRANDFIELD h -9000000000 => -ERR value is out of range",
    );
}

#[test]
fn each_field_gets_its_own_answer_and_only_the_changed_ones_replicate() {
    let mut session = with_an_expired_field();
    session.check("HEXPIRE h 100 NX FIELDS 4 old soon kept none => [-2, 0, 1, -2]");
    assert_eq!(session.replicated, ["HPEXPIREAT h 1100011 FIELDS 1 kept"]);
    session.check(
        "HEXPIRE h 50 FIELDS 2 soon kept GT => [1, 0]
         HTTL h FIELDS 3 old soon kept => [-2, 50, 100]
         HPERSIST h FIELDS 3 old kept kept => [-2, 1, -1]
         HPEXPIRETIME h FIELDS 2 soon kept => [1050011, -1]
         HEXPIRE h 0 FIELDS 1 soon => [2]",
    );
    assert_eq!(
        (session.replicated, session.events),
        (vec!["HDEL h soon".into()], vec!["hexpired h".into()])
    );
}

#[test]
fn no_read_shows_a_field_that_has_expired() {
    let mut session = with_an_expired_field();
    session.check(
        "HGET h old => nil
         HEXISTS h old => 0
         HSTRLEN h old => 0
         HMGET h old soon => [nil, 2]
         HGETEX h EX 100 FIELDS 1 old => [nil]
         HGETALL h => [soon, 2, kept, 3]
         HKEYS h => [soon, kept]
         HSCAN h 0 NOVALUES => [0, [soon, kept]]
         HRANDFIELD h 5 => [soon, kept]
         HDEL h kept => 1
         HRANDFIELD h -3 => [soon, soon, soon]
         RPUSH l h
         SORT l BY nosort GET *->old GET *->soon => [nil, 2]",
    );
    session.view.now.0 += 10_000;
    session.check("HRANDFIELD h => nil \n HRANDFIELD h -3 => [] \n HGETALL h => []");
}

#[test]
fn a_write_over_an_expired_field_starts_afresh_and_replicates_its_result() {
    for (request, reply, replicated) in [
        ("HSET h old 7", "1", "HSET h old 7"),
        ("HSETNX h old 7", "1", "HSET h old 7"),
        ("HINCRBY h old 7", "7", "HSET h old 7"),
        ("HINCRBYFLOAT h old 7", "7", "HSET h old 7"),
        ("HSETEX h FNX KEEPTTL FIELDS 1 old 7", "1", "HSET h old 7"),
    ] {
        let mut session = with_an_expired_field();
        assert_eq!(session.run(request), reply);
        assert_eq!(
            (&session.replicated[..], &*session.events[0]),
            (&[replicated.into()][..], "hexpired h")
        );
        session.check("HGET h old => 7 \n HTTL h FIELDS 1 old => [-1]");
    }
}

#[test]
fn a_primarys_stream_still_sees_an_expired_field() {
    let mut session = with_an_expired_field();
    session.view.expired_keys = ExpiredKeys::Keep;
    session.check("HINCRBY h old 1 => 2 \n HPEXPIREAT h 1 FIELDS 1 kept => [1] \n HLEN h => 3");
    session.view.expired_keys = ExpiredKeys::Hide;
    session.check("HGETALL h => [soon, 2]");
}

#[test]
fn the_key_goes_with_its_last_field() {
    let mut session = Session::new();
    session.check("HSET h a 1 \n HGETEX h PXAT 1 FIELDS 1 a => [1]");
    assert_eq!(session.events, ["hexpired h", "del h"]);
    session.check(
        "HSETEX h EX 0 FIELDS 1 a 1 => 1
         EXISTS h => 0
         HSETEX h EX 9 FIELDS 1 a 1
         HGETDEL h FIELDS 2 a a => [1, nil]",
    );
    assert_eq!(session.keyspace.databases()[0].expiring_hashes_len(), 0);
    session.check("EXISTS h => 0");
}

#[test]
fn hsetex_replicates_in_the_words_that_the_replicas_have() {
    let mut session = Session::new();
    session.check("HSETEX h XX FIELDS 1 a 1 => 0 \n HSETEX h FNX EX 1 FIELDS 1 a 1 => 1");
    assert_eq!(session.replicated, ["HSETEX h PXAT 1001000 FIELDS 1 a 1"]);
    session.settings.withheld = Features::HSETEX;
    session.check("HSETEX h FXX FIELDS 2 a 1 b 2 => 0 \n HSETEX h FIELDS 1 a 2 EX 2 => 1");
    assert_eq!(session.replicated, ["HSET h a 2", "HPEXPIREAT h 1002000 FIELDS 1 a"]);
    session.check("HSETEX h KEEPTTL FIELDS 2 a 3 b 4");
    assert_eq!(session.replicated, ["HSET h a 3 b 4", "HPEXPIREAT h 1002000 FIELDS 1 a"]);
}

#[test]
fn an_expiry_that_could_not_be_kept_is_refused_and_nothing_else_is() {
    let mut session = Session::new();
    session.settings.dialect = Dialect::Exactly(Version::V11);
    session.settings.withheld = session.settings.dialect.withheld();
    let refusal = "-ERR rdb-version 11 cannot hold field expiry (key \"h\"). Set it to auto";
    session.check("HSETEX h FIELDS 2 a 1 b 2 => 1 \n HEXPIRE h 0 FIELDS 1 b => [2]");
    for request in
        ["HEXPIRE h 9 FIELDS 1 a", "HGETEX h EX 9 FIELDS 1 a", "HSETEX h EX 9 FIELDS 1 c 3"]
    {
        assert_eq!(session.run(request), refusal);
    }
    session.check("HGETALL h => [a, 1] \n HTTL h FIELDS 1 a => [-1]");
}

#[test]
fn a_time_that_redis_would_refuse_is_refused_only_for_its_data() {
    let mut session = Session::new();
    session.check("HSET h a 1 \n HPEXPIREAT h 70368744177664 FIELDS 1 a => [1]");
    session.settings.dialect = Dialect::Following(Some(Peer::Redis74));
    session.check(
        "HPEXPIREAT h 70368744177663 FIELDS 1 a => [1]
         HPEXPIREAT h 70368744177664 FIELDS 1 a => -ERR invalid expire time in 'hpexpireat' command",
    );
}

#[test]
fn expiries_move_with_their_key() {
    let mut session = with_an_expired_field();
    session.check("COPY h c \n RENAME h r \n HTTL c FIELDS 1 soon => [5] \n MOVE c 1");
    let counts = session.keyspace.databases().iter().map(|db| db.expiring_hashes_len());
    assert!(counts.take(2).eq([1, 1]));
    session.check("HTTL r FIELDS 1 soon => [5] \n SET r text");
    assert_eq!(session.keyspace.databases()[0].expiring_hashes_len(), 0);
}
