use std::time::Duration;

use commands::{Block, Flags};
use config::{Config, SetRules};
use keyspace::{Keyspace, UnixMs};

use crate::pause::{Purpose, Scope};
use crate::testing::{Bench, URGENT_CHANNEL, words};
use crate::{Barrier, ClientId, Sessions};

/// Answers a request that has written, as the end of a unit does.
fn acknowledge_write(bench: &mut Bench, id: ClientId) {
    let clients = &mut bench.sessions.clients;
    let reply_start = clients[id].output.end();
    clients.holds.depend().has_written = true;
    clients[id].reply().ok();
    clients.hold_reply(id, reply_start);
}

#[test]
fn a_write_is_acknowledged_once_both_the_disk_and_the_quorum_have_it() {
    for [first, second] in [[Barrier::Logged, Barrier::Quorum], [Barrier::Quorum, Barrier::Logged]]
    {
        let mut bench = Bench::new();
        let id = bench.connect();
        bench.sessions.clients.holds.quorum_round = Some(5);
        bench.sessions.clients.holds.disk_round = Some(5);
        bench.sessions.clients[id].reply().simple("BEFORE");
        acknowledge_write(&mut bench, id);
        bench.sessions.clients[id].reply().simple("AFTER");
        assert_eq!(bench.sent(id), "+BEFORE");

        bench.sessions.clients.release(first, 5);
        bench.sessions.clients.release(second, 4);
        assert_eq!(bench.sent(id), "");
        bench.sessions.clients.release(second, 5);
        assert_eq!(bench.sent(id), "+OK +AFTER");
    }
}

#[test]
fn a_round_that_is_given_up_closes_only_its_own_clients() {
    let mut bench = Bench::new();
    let [early, late] = [1, 2].map(|round| {
        let id = bench.connect();
        bench.sessions.clients.holds.quorum_round = Some(round);
        acknowledge_write(&mut bench, id);
        id
    });
    bench.sessions.clients.abandon_rounds(1);
    assert!(bench.sessions.clients.get(early).is_none());
    bench.sessions.clients.release_rounds(2);
    assert_eq!(bench.sent(late), "+OK");
}

#[test]
fn a_message_waits_for_the_quorum_unless_its_channel_is_urgent() {
    let mut bench = Bench::new();
    let id = bench.connect();
    bench.run(id, &format!("SUBSCRIBE news {URGENT_CHANNEL}"));
    bench.sessions.clients.holds.quorum_round = Some(1);
    bench.publish(URGENT_CHANNEL, "a");
    bench.publish("news", "b");
    assert_eq!(bench.sent(id), format!("*3 message {URGENT_CHANNEL} a"));
    bench.sessions.clients.release_rounds(1);
    assert_eq!(bench.sent(id), "*3 message news b");
}

#[test]
fn a_message_never_lands_inside_a_reply() {
    let mut bench = Bench::new();
    let id = bench.connect_resp3();
    bench.run(id, "PSUBSCRIBE n*");
    bench.sessions.clients[id].is_executing = true;
    bench.sessions.clients[id].reply().array(1);
    bench.publish("news", "a");
    bench.sessions.clients[id].reply().ok();
    bench.sessions.clients[id].is_executing = false;
    bench.sessions.clients.append_deferred_pushes(id);
    assert_eq!(bench.sent(id), "*1 +OK >4 pmessage n* news a");
}

#[test]
fn replies_wait_behind_a_gap() {
    let mut bench = Bench::new();
    let id = bench.connect();
    bench.sessions.clients[id].output.open_gap();
    bench.sessions.clients[id].reply().simple("SECOND");
    assert_eq!(bench.sent(id), "");
    bench.sessions.clients[id].output.fill_gap(b"+FIRST\r\n");
    assert_eq!(bench.sent(id), "+FIRST +SECOND");
}

#[test]
fn only_a_change_to_its_own_key_breaks_a_watch() {
    let mut bench = Bench::new();
    let id = bench.connect();
    let data = Keyspace::new(2);
    let sessions = &mut bench.sessions;
    sessions.watches.add(id, 0, b"k", &data, UnixMs(0));
    sessions.handle_changed(1, b"k");
    sessions.handle_changed(0, b"other");
    // It was missing when the watch began, and still is.
    sessions.handle_expired(0, b"k");
    sessions.handle_replaced(0, &data.databases()[0], UnixMs(0));
    assert!(!sessions.watches.is_broken(id, &data, UnixMs(0)));
    sessions.handle_changed(0, b"k");
    assert!(sessions.watches.is_broken(id, &data, UnixMs(0)));
}

#[test]
fn a_tracker_hears_once_of_each_key_that_it_has_opted_in_for() {
    let mut bench = Bench::new();
    let id = bench.connect_resp3();
    bench.run(id, "CLIENT TRACKING ON OPTIN; CLIENT CACHING YES");
    bench.read(id, "GET cached");
    bench.read(id, "GET other");
    for key in ["other", "cached", "cached"] {
        bench.sessions.handle_changed(0, key.as_bytes());
    }
    assert_eq!(bench.sent(id), ">2 invalidate *1 cached");
}

#[test]
fn waiters_are_served_in_the_order_in_which_they_came() {
    let mut bench = Bench::new();
    let [older, newer] = [bench.connect(), bench.connect()];
    let row = bench.row("BLPOP k 0");
    let sessions = &mut bench.sessions;
    for id in [newer, older] {
        let block = Block::new(&[b"k"], "list", None);
        sessions.blocked.add(&sessions.clients[id], row, &words("BLPOP k 0"), block);
    }
    sessions.handle_changed(0, b"k");
    sessions.handle_changed(0, b"k");
    assert_eq!(sessions.blocked.poll_ready_key(), Some((0, b"k".to_vec())));
    assert_eq!(sessions.blocked.poll_ready_key(), None);

    let first = sessions.blocked.next_waiter(0, b"k", true, 0).unwrap();
    let second = sessions.blocked.next_waiter(0, b"k", true, first.arrival).unwrap();
    assert_eq!([first.id, second.id], [newer, older]);
}

#[test]
fn pauses_for_different_purposes_end_independently() {
    let mut bench = Bench::new();
    let id = bench.connect();
    let end = bench.now + Duration::from_secs(1);
    let Sessions { pauses, clients, .. } = &mut bench.sessions;
    pauses.begin(Purpose::Operator, Scope::All, Some(end));
    pauses.begin(Purpose::SlowDisk, Scope::Writes, None);
    assert!(pauses.postpone(clients, id));

    pauses.poll(clients, bench.now);
    assert!(pauses.holds(Flags::READONLY) && clients[id].wait.is_some());
    pauses.poll(clients, end);
    assert!(!pauses.holds(Flags::READONLY) && clients[id].wait.is_none());
    // Back-pressure holds writers, but lets keys expire.
    assert!(pauses.holds(Flags::WRITE) && !pauses.is_paused());
}

#[test]
fn the_budget_evicts_the_largest_client_that_is_not_exempt() {
    let limit: &[(&[u8], &[u8])] = &[(b"maxmemory-clients", b"1mb")];
    let config = Config::default().with(limit, SetRules::default()).unwrap().config;
    let mut bench = Bench::new();
    let [small, large, exempt] = [400_000, 700_000, 2_000_000].map(|len| {
        let id = bench.connect();
        bench.sessions.clients[id].input.append(&vec![0; len]);
        id
    });
    bench.sessions.clients[exempt].no_evict = true;
    let evicted =
        [exempt, large, small].map(|id| bench.sessions.enforce_budget(&config, bench.now, id));
    assert_eq!(evicted, [0, 0, 1]);
    let stays = [small, large, exempt].map(|id| bench.sessions.clients.get(id).is_some());
    assert_eq!(stays, [true, false, true]);
}

#[test]
fn a_client_that_is_forgotten_is_in_no_index() {
    let mut bench = Bench::new();
    let id = bench.connect();
    bench.run(id, "CLIENT TRACKING ON BCAST PREFIX a; MONITOR; SUBSCRIBE news; MULTI");
    bench.sessions.watches.add(id, 0, b"k", &Keyspace::new(1), UnixMs(0));
    bench.sessions.forget(id);
    assert_eq!(bench.publish("news", "a"), 0);
    assert!(!bench.sessions.follows_keys() && bench.sessions.monitors.is_empty());
    assert_eq!(bench.sessions.tracking.size().prefixes, 0);
    assert!(!bench.sessions.clients[id].transaction.is_open());
}

#[test]
fn a_change_to_a_user_applies_to_those_who_are_logged_in() {
    let mut bench = Bench::new();
    bench.set_user("app", "on >secret +@all ~* &*");
    assert!(bench.users.log_in(b"app", b"wrong").is_none());
    let login = bench.users.log_in(b"app", b"secret").unwrap();
    assert!(login.permits(bench.row("GET k"), &words("GET k")));

    bench.set_user("app", "on +@all ~a* &news");
    for (request, is_permitted) in [
        ("GET k", false),
        ("GET a", true),
        ("SUBSCRIBE news", true),
        ("SUBSCRIBE news other", false),
        ("PSUBSCRIBE new*", false),
    ] {
        assert_eq!(login.permits(bench.row(request), &words(request)), is_permitted, "{request}");
    }
}
