use commands::Block;
use keyspace::{Keyspace, UnixMs};

use super::*;
use crate::testing::{Bench, words};

fn import(bench: &mut Bench, id: ClientId, session: &Session) -> Result<(), ImportError> {
    let importer = Importer {
        users: &bench.users,
        commands: bench.commands,
        databases: 4,
        flags_of: &mut |row, _| row.spec.flags,
    };
    bench.sessions.import(id, session, importer)
}

/// Takes a session to a new client of another node, by way of its bytes.
fn hand_over(from: &Bench, id: ClientId, to: &mut Bench) -> Result<ClientId, ImportError> {
    let session = Session::decode(&from.sessions.export(id).unwrap().encode()).unwrap();
    let id = to.connect();
    import(to, id, &session).map(|()| id)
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
    client.input.append(b"*1\r\n$4\r\nEX");
    client.reply().simple("QUEUED");
    id
}

#[test]
fn another_node_has_the_same_session() {
    let mut old = Bench::new();
    let old_id = eventful_client(&mut old);
    let mut new = Bench::new();
    new.set_user("app", "on +@all ~* &*");
    let id = hand_over(&old, old_id, &mut new).unwrap();

    let expected = old.sessions.export(old_id).unwrap();
    let output = [&expected.output[..], b">2\r\n$10\r\ninvalidate\r\n_\r\n"].concat();
    assert_eq!(new.sessions.export(id).unwrap(), Session { output, ..expected });

    let line = new.sessions.describe(&new.sessions.clients[id], new.now);
    for field in words("name=n flags=OPxdeTtB db=3 sub=2 psub=1 ssub=1 multi=1 watch=1 user=app") {
        assert!(words(&line).contains(&field), "{line}");
    }
}

#[test]
fn messages_follow_the_replies_that_were_left_unsent() {
    let mut old = Bench::new();
    let old_id = old.connect();
    old.run(old_id, "SUBSCRIBE news");
    old.publish("news", "sent");
    assert_eq!(old.sent(old_id), "*3 message news sent");
    old.publish("news", "unsent");

    let mut new = Bench::new();
    let id = hand_over(&old, old_id, &mut new).unwrap();
    new.publish("news", "later");
    assert_eq!(new.sent(id), "*3 message news unsent *3 message news later");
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
fn a_request_that_waits_for_a_key_runs_again_first() {
    let mut old = Bench::new();
    let old_id = old.connect();
    let row = old.row("BLPOP k 0");
    let Sessions { clients, blocked, .. } = &mut old.sessions;
    blocked.add(&clients[old_id], row, &words("BLPOP k 0"), Block::new(&[b"k"], "list", None));
    clients.begin_wait(old_id, Reason::Keys, None);
    clients[old_id].input.append(b"PING\r\n");

    let mut new = Bench::new();
    let id = hand_over(&old, old_id, &mut new).unwrap();
    let client = &new.sessions.clients[id];
    assert_eq!(client.input.pending(), b"*3\r\n$5\r\nBLPOP\r\n$1\r\nk\r\n$1\r\n0\r\nPING\r\n");
    assert!(client.has_input_to_run(&new.users));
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
        bench.sessions.export(id).unwrap_err()
    };
    let unconfirmed = refusal(|bench, id| {
        bench.sessions.clients.holds.quorum_round = Some(1);
        bench.sessions.clients.notify(id, b"+OK\r\n");
    });
    assert_eq!(unconfirmed, ExportError::Unanswered);
    let waiting =
        refusal(|bench, id| bench.sessions.clients.begin_wait(id, Reason::Acknowledgements, None));
    assert_eq!(waiting, ExportError::Unanswered);
    let offloaded = refusal(|bench, id| bench.sessions.clients[id].output.open_gap());
    assert_eq!(offloaded, ExportError::Unanswered);
    let redirected = refusal(|bench, id| {
        let other = bench.connect();
        bench.run(id, &format!("CLIENT TRACKING ON REDIRECT {other}"));
    });
    assert_eq!(redirected, ExportError::Redirected);
    let replica = refusal(|bench, id| bench.sessions.clients[id].kind = Kind::Replica);
    assert_eq!(replica, ExportError::NotAClient);
    let closing = refusal(|bench, id| bench.sessions.clients.close_after_reply(id));
    assert_eq!(closing, ExportError::Closing);
}

#[test]
fn a_node_that_cannot_honour_a_session_takes_none_of_it() {
    let mut old = Bench::new();
    let old_id = eventful_client(&mut old);
    let session = old.sessions.export(old_id).unwrap();
    let queued = |request| Session {
        transaction: Some(Queued {
            requests: vec![words(request).into_iter().map(Vec::from).collect()],
            is_spoilt: false,
        }),
        ..session.clone()
    };
    let all = "on +@all &*";
    for (rules, session, error) in [
        (
            all,
            Session { user: b"gone".into(), ..session.clone() },
            ImportError::UnknownUser(b"gone".into()),
        ),
        ("on +@all &a &b &d", session.clone(), ImportError::Forbidden),
        ("on +@all -monitor &*", session.clone(), ImportError::Forbidden),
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
        let id = new.connect();
        let before = new.sessions.export(id);
        assert_eq!(import(&mut new, id, &session), Err(error));
        assert_eq!(new.sessions.export(id), before);
    }
}

#[test]
fn no_part_of_an_encoding_passes_for_the_whole() {
    let mut bench = Bench::new();
    let id = eventful_client(&mut bench);
    let session = bench.sessions.export(id).unwrap();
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
