use std::time::Duration;

use commands::Block;
use keyspace::{Keyspace, UnixMs};
use resp_codec::encode_request;

use super::*;
use crate::testing::{Bench, words};

fn import(bench: &mut Bench, sessions: &[Session]) -> Vec<Result<ClientId, ImportError>> {
    let importer = Importer {
        users: &bench.users,
        commands: bench.commands,
        databases: 4,
        now: bench.now,
        flags_of: &mut |row, _| row.spec.flags,
    };
    bench.sessions.import(sessions, importer)
}

/// By way of its bytes.
fn export(bench: &Bench, id: ClientId) -> Session {
    Session::decode(&bench.sessions.export(id, &bench.users).unwrap().encode()).unwrap()
}

fn hand_over(from: &Bench, id: ClientId, to: &mut Bench) -> Result<ClientId, ImportError> {
    import(to, &[export(from, id)]).remove(0)
}

fn unsent(bench: &Bench, id: ClientId) -> &str {
    str::from_utf8(bench.sessions.clients[id].output.unsent()).unwrap()
}

/// A client that has changed everything that it can.
fn eventful_client(bench: &mut Bench) -> ClientId {
    bench.set_user("app", "on >secret +@all ~* &*");
    let id = bench.connect_resp3();
    bench.sessions.watches.add(id, 1, b"\r\n\xff", &Keyspace::new(4), UnixMs(0));
    bench.run(id, "SUBSCRIBE a b; PSUBSCRIBE c*; SSUBSCRIBE d; MONITOR");
    bench.run(id, "CLIENT TRACKING ON BCAST PREFIX x PREFIX y NOLOOP; MULTI");
    bench.queue(id, "SET k v");
    let client = &mut bench.sessions.clients[id];
    client.login = bench.users.log_in(b"app", b"secret").unwrap();
    client.db = 3;
    client.labels = Labels { name: "n".into(), lib_name: "l".into(), lib_version: "1".into() };
    client.replies = Replies::Skipping(1);
    client.no_evict = true;
    client.no_touch = true;
    client.modes = crate::Modes::REDIRECT;
    client.wants_debugger = true;
    client.written_offset = Offset(77);
    client.transaction.spoil();
    id
}

#[test]
fn another_node_has_the_same_session() {
    let mut old = Bench::new();
    let old_id = eventful_client(&mut old);
    let mut new = Bench::new();
    new.set_user("app", "on >secret +@all ~* &*");
    let id = hand_over(&old, old_id, &mut new).unwrap();

    assert_eq!(export(&new, id), export(&old, old_id));
    assert_eq!(unsent(&new, id), ">2\r\n$10\r\ninvalidate\r\n_\r\n");

    let line = new.sessions.describe(&new.sessions.clients[id], new.now);
    for field in words("name=n flags=OPxbdeTtB db=3 sub=2 psub=1 ssub=1 multi=1 watch=1 user=app") {
        assert!(words(&line).contains(&field), "{line}");
    }
}

#[test]
fn a_subscriber_hears_what_is_published_before_its_connection_has_come() {
    let [mut old, mut new] = [Bench::new(), Bench::new()];
    let old_id = old.connect();
    old.run(old_id, "SUBSCRIBE news");
    let id = hand_over(&old, old_id, &mut new).unwrap();
    assert_eq!(new.publish("news", "early"), 1);
    assert!(unsent(&new, id).ends_with("early\r\n"));
}

#[test]
fn invalidations_go_on_to_a_connection_that_comes_along() {
    let mut old = Bench::new();
    let [tracker, listener] = [old.connect(), old.connect()];
    old.run(listener, "SUBSCRIBE __redis__:invalidate");
    old.run(tracker, &format!("CLIENT TRACKING ON REDIRECT {listener}"));
    assert_eq!(hand_over(&old, tracker, &mut Bench::new()), Err(ImportError::Redirected));

    let mut new = Bench::new();
    let ids = import(&mut new, &[export(&old, tracker), export(&old, listener)]);
    assert!(ids[0].is_ok());
    assert!(unsent(&new, ids[1].clone().unwrap()).ends_with("__redis__:invalidate\r\n$-1\r\n"));
}

#[test]
fn a_transaction_goes_on_but_its_watches_are_broken() {
    let data = Keyspace::new(4);
    let mut old = Bench::new();
    let old_id = old.connect();
    old.sessions.watches.add(old_id, 0, b"k", &data, UnixMs(0));
    old.run(old_id, "MULTI");
    old.queue(old_id, "GET k");
    old.queue(old_id, "DEL k");

    let mut new = Bench::new();
    let id = hand_over(&old, old_id, &mut new).unwrap();
    let queue = new.sessions.clients[id].transaction.as_queue().unwrap();
    let names: Vec<_> = queue.commands.iter().map(|(row, _)| row.spec.name).collect();
    assert_eq!(names, ["get", "del"]);
    assert!(queue.intent.any.contains(Flags::WRITE) && !queue.is_spoilt);
    assert!(new.sessions.watches.is_broken(id, &data, UnixMs(0)));
}

#[test]
fn a_request_that_waits_for_a_key_runs_again_first_for_the_time_that_is_left() {
    for (timeout_ms, left) in [(None, "9"), (Some(1500), "1.501"), (Some(0), "0.001")] {
        let mut bench = Bench::new();
        let id = bench.connect();
        let row = bench.row("BLPOP k 9");
        let timeout_arg = Some(TimeoutArg::Seconds(2));
        let block = Block { timeout_arg, ..Block::new(&[b"k"], "list", None) };
        let deadline = timeout_ms.map(|ms| bench.now + Duration::from_millis(ms));
        let Sessions { clients, blocked, .. } = &mut bench.sessions;
        blocked.add(&clients[id], row, &words("BLPOP k 9"), block);
        clients.begin_wait(id, Reason::Keys, deadline);
        clients[id].input.append(b"PING\r\n");

        bench.sessions.suspend(id, bench.now).unwrap();
        let mut expected = Vec::new();
        encode_request(&mut expected, &["BLPOP", "k", left]);
        let client = &bench.sessions.clients[id];
        assert_eq!(client.input.pending(), [&expected[..], b"PING\r\n"].concat());
        assert!(bench.sessions.blocked.is_empty() && !client.has_input_to_run(&bench.users));
    }
}

#[test]
fn the_next_node_checks_a_login_against_its_own_users() {
    let is_accepted = |before: &str, password: Option<&str>, after: &str| {
        let [mut old, mut new] = [Bench::new(), Bench::new()];
        old.set_user("default", before);
        new.set_user("default", after);
        let id = old.connect();
        if let Some(password) = password {
            old.sessions.clients[id].login =
                old.users.log_in(b"default", password.as_bytes()).unwrap();
        }
        hand_over(&old, id, &mut new).is_ok()
    };
    assert!(is_accepted("on >a >b", Some("b"), "on >b >c"));
    assert!(!is_accepted("on >a >b", Some("a"), "on >b >c"));
    assert!(!is_accepted("on >a", Some("a"), "off >a"));
    assert!(is_accepted("on nopass", None, "on nopass"));
    assert!(!is_accepted("on nopass", None, "on >a"));
    assert!(!is_accepted("on nopass", Some("guess"), "on >a"));
}

#[test]
fn a_stranger_stays_one() {
    let [mut old, mut new] = [Bench::new(), Bench::new()];
    old.set_user("default", "on >secret +@all");
    new.set_user("default", "on >secret +@all");
    let old_id = old.connect();
    let id = hand_over(&old, old_id, &mut new).unwrap();
    assert!(!new.users.is_authenticated(&new.sessions.clients[id].login));
}

#[test]
fn a_session_stays_while_it_depends_on_its_node() {
    let refusal = |prepare: fn(&mut Bench, ClientId)| {
        let mut bench = Bench::new();
        let id = bench.connect();
        prepare(&mut bench, id);
        let suspended = bench.sessions.suspend(id, bench.now);
        suspended.and(bench.sessions.export(id, &bench.users)).unwrap_err()
    };
    let waiting = refusal(|bench, id| bench.sessions.clients.begin_wait(id, Reason::Server, None));
    assert_eq!(waiting, ExportError::Unanswered);
    let replica = refusal(|bench, id| bench.sessions.clients[id].kind = Kind::Replica);
    assert_eq!(replica, ExportError::NotAClient);
    let closing = refusal(|bench, id| bench.sessions.clients.close_after_reply(id));
    assert_eq!(closing, ExportError::Closing);
}

#[test]
fn a_node_that_cannot_honour_a_session_takes_none_of_it() {
    let mut old = Bench::new();
    let old_id = eventful_client(&mut old);
    let session = export(&old, old_id);
    let queued = |request| Session {
        transaction: Some(Queued {
            requests: vec![words(request).into_iter().map(Vec::from).collect()],
            is_spoilt: false,
        }),
        ..session.clone()
    };
    let all = "on >secret +@all &*";
    for (rules, session, error) in [
        (
            all,
            Session { user: b"gone".into(), ..session.clone() },
            ImportError::Login(b"gone".into()),
        ),
        ("on >secret +@all &a &b &d", session.clone(), ImportError::Forbidden),
        ("on >secret +@all -monitor &*", session.clone(), ImportError::Forbidden),
        (all, Session { db: 4, ..session.clone() }, ImportError::UnknownDatabase(4)),
        (
            all,
            Session { watched: vec![(9, Vec::new())], ..session.clone() },
            ImportError::UnknownDatabase(9),
        ),
        (all, queued("NOSUCH k"), ImportError::UnknownCommand(b"NOSUCH".into())),
        (all, queued("GET"), ImportError::UnknownCommand(b"GET".into())),
        (all, queued("MULTI"), ImportError::UnknownCommand(b"MULTI".into())),
    ] {
        let mut new = Bench::new();
        new.set_user("app", rules);
        assert_eq!(import(&mut new, &[session]), [Err(error)]);
        assert_eq!(new.sessions.clients.iter().count(), 0);
    }
}

#[test]
fn no_part_of_an_encoding_passes_for_the_whole() {
    let mut bench = Bench::new();
    let id = eventful_client(&mut bench);
    let session = export(&bench, id);
    let bytes = session.encode();
    assert_eq!(Session::decode(&bytes), Ok(session));
    for len in 0..bytes.len() {
        assert_eq!(Session::decode(&bytes[..len]), Err(DecodeError::Damaged), "{len}");
    }
    assert_eq!(Session::decode(&bytes.repeat(2)), Err(DecodeError::Damaged));
}

#[test]
fn a_record_that_is_not_understood_is_refused() {
    let decode = |records: &[&str]| {
        let mut bytes = Vec::new();
        records.iter().for_each(|record| encode_request(&mut bytes, &words(record)));
        Session::decode(&bytes)
    };
    assert_eq!(decode(&["session 1", "end"]), Ok(Session::default()));
    assert_eq!(decode(&["session 2", "end"]), Err(DecodeError::UnknownFormat));
    for record in ["novelty 1", "db -1", "protocol 4", "labels a\nb c d", "queued PING", "prefix a"]
    {
        let name = words(record)[0].to_vec();
        assert_eq!(decode(&["session 1", record, "end"]), Err(DecodeError::BadRecord(name)));
    }
}
