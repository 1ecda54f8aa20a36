//! Connections that die without a word, or with an order on its way.

use std::net::TcpStream;
use std::time::Duration;

use regent_tests::{Launch, Node, Port, Proxy, Reply, Signal, Writer, wait_until};
use socket2::{Domain, Socket, Type};

use crate::common::{count, cut_off, fill};

const DEAD_LINK: &str = "+slave-dead-link";
/// How a change of role ends, and a rehearsal of one does not.
const END_OF_ORDER: &str = "pubsub\r\n*1\r\n$4\r\nEXEC";

/// One Sentinel that needs nobody's agreement, once it has met the replicas.
fn watch(port: u16, replicas: usize, down_after_ms: u32) -> Node {
    let sentinel = Node::sentinel(&format!(
        "sentinel monitor mymaster 127.0.0.1 {port} 1
         sentinel down-after-milliseconds mymaster {down_after_ms}\n"
    ))
    .start();
    wait_until("the Sentinel has met the replicas", || {
        let listed = sentinel.call("SENTINEL REPLICAS mymaster");
        let links = listed.items().iter().map(|it| it.fields()["master-link-status"].text());
        links.filter(|status| *status == "ok").count() == replicas
    });
    sentinel
}

/// A primary whose replicas are not told when it ends. No timeout is reached during a test.
struct Vanishing {
    primary: Node,
    replicas: Vec<Node>,
    sentinel: Node,
    _proxy: Proxy,
}

impl Vanishing {
    fn start(primary: Launch, replicas: impl IntoIterator<Item = Launch>) -> Self {
        let primary = primary.start();
        let proxy = Proxy::to(primary.address());
        proxy.hide_close_after("PSYNC");
        let follow = |it: Launch| it.replica_of(proxy.port()).set("repl-timeout", 3600).start();
        let replicas: Vec<_> = replicas.into_iter().map(follow).collect();
        replicas.iter().for_each(|replica| replica.wait_in_sync_with(&primary));
        let sentinel = watch(proxy.port(), replicas.len(), 3_600_000);
        let group = Self { primary, replicas, sentinel, _proxy: proxy };
        group.fill("old");
        group
    }

    fn fill(&self, prefix: &str) {
        fill(&self.primary, prefix);
        self.replicas.iter().for_each(|replica| replica.wait_in_sync_with(&self.primary));
    }
}

#[test]
fn a_primary_that_vanishes_and_returns_without_its_data_is_replaced_before_any_timeout() {
    for has_old_file in [false, true] {
        let mut group = Vanishing::start(Node::primary(), [Node::primary()]);
        if has_old_file {
            group.primary.check("SAVE");
        }
        group.fill("new");
        group.primary.restart();
        group.sentinel.wait_for_log("+switch-master");
        group.primary.wait_in_sync_with(&group.replicas[0]);
        assert_eq!(count(&group.primary, "new"), 1000);
        assert!(group.sentinel.log().contains(DEAD_LINK));
    }
}

#[test]
fn a_primary_that_vanishes_and_returns_with_its_data_stays_and_gets_its_replica_back() {
    let mut group = Vanishing::start(Node::primary(), [Node::primary()]);
    group.primary.check("SAVE");
    group.primary.restart();
    group.fill("new");
    let log = group.sentinel.log();
    assert!(log.contains(DEAD_LINK) && !log.contains("+sdown"), "{log}");
}

#[test]
fn a_replica_that_would_copy_a_blank_primary_keeps_its_dead_link() {
    let unguarded = Node::primary().set("replica-sync-guard", "no").set("replica-priority", 0);
    let guarded = Node::primary().set("replica-priority", 0);
    let mut group = Vanishing::start(Node::primary(), [unguarded, guarded]);
    group.primary.restart();
    // Its second call comes a second after the Sentinel has judged both replicas.
    wait_until("the guarded replica has called twice", || {
        group.replicas[1].log().matches("Trying a partial resynchronization").count() >= 2
    });
    assert_eq!(group.replicas[0].info().text("master_link_status"), "up");
    assert_eq!(count(&group.replicas[0], "old"), 1000);
}

#[test]
fn a_link_is_not_closed_for_a_new_history_without_a_restart() {
    let group = Vanishing::start(Node::primary(), [Node::primary()]);
    let writer = Writer::start(&group.primary);
    group.sentinel.check("SENTINEL DEBUG info-period 100");
    let wait_for_uptime = |seconds| {
        wait_until("time has passed", || group.primary.info().int("uptime_in_seconds") >= seconds);
    };
    wait_for_uptime(6);
    group.primary.check("DEBUG CHANGE-REPL-ID");
    wait_for_uptime(group.primary.info().int("uptime_in_seconds") + 2);
    writer.stop();
    let replica = group.replicas[0].info();
    assert_ne!(replica.text("master_replid"), group.primary.info().text("master_replid"));
    assert!(!group.sentinel.log().contains(DEAD_LINK));
}

#[test]
fn a_sentinel_that_may_not_close_a_dead_link_says_what_to_run() {
    let mut group = Vanishing::start(Node::primary(), [Node::primary()]);
    group.replicas[0].check("ACL SETUSER admin on >secret +@all\nACL SETUSER default -client|kill");
    group.primary.restart();
    group.sentinel.wait_for_log("Run CLIENT KILL TYPE master there");
    group.replicas[0].check("AUTH admin secret\nCLIENT KILL TYPE master => 1");
    group.sentinel.wait_for_log("+switch-master");
    assert_eq!(group.sentinel.log().matches(DEAD_LINK).count(), 1);
}

#[test]
fn a_replica_gives_up_a_silent_address_long_before_its_timeout() {
    // A listener with a full queue answers nothing.
    let port = Port::reserve();
    let listener = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    listener.set_reuse_address(true).unwrap();
    listener.bind(&port.address().into()).unwrap();
    listener.listen(0).unwrap();
    let dial = |_| TcpStream::connect_timeout(&port.address(), Duration::from_millis(500)).ok();
    let queued: Vec<_> = (0..16).map_while(dial).collect();
    assert!(queued.len() < 16);

    let replica = Node::primary().replica_of(port.number()).set("repl-timeout", 3600).start();
    wait_until("it dials again", || replica.log().matches("Connecting to MASTER").count() > 1);
    assert!(replica.log().contains("timed out"));
}

/// A replica that the others reach through a proxy.
fn relayed(launch: Launch, primary: &Node, priority: u32) -> (Node, Proxy) {
    let proxy = Proxy::to(([127, 0, 0, 1], launch.port()).into());
    let launch =
        launch.set("replica-announce-port", proxy.port()).set("replica-priority", priority);
    let replica = launch.replica_of(primary.port()).start();
    replica.wait_in_sync_with(primary);
    (replica, proxy)
}

/// Kills the primary while each proxy waits to drop an order, and returns the Sentinel's log.
#[track_caller]
fn fail_over_losing_orders(primary: &mut Node, sentinel: &Node, proxies: [&Proxy; 2]) -> String {
    proxies.iter().for_each(|proxy| proxy.close_at(END_OF_ORDER));
    primary.kill();
    sentinel.wait_for_log("+failover-end");
    assert!(!proxies.iter().any(|proxy| proxy.awaits_text()));
    let log = sentinel.log();
    assert!(!log.contains("-timeout") && !log.contains("in time"), "{log}");
    log
}

#[test]
fn orders_to_lead_and_to_follow_that_are_lost_with_a_connection_are_given_again() {
    for durability in ["async", "quorum"] {
        let launch = || Node::primary().set("durability", durability);
        let mut primary = launch().start();
        let (chosen, first) = relayed(launch(), &primary, 1);
        let (other, second) = relayed(launch(), &primary, 100);
        if durability == "quorum" {
            [&primary, &chosen, &other].iter().for_each(|server| server.wait_for_voters(3));
        }
        let sentinel = watch(primary.port(), 2, 1000);
        fail_over_losing_orders(&mut primary, &sentinel, [&first, &second]);
        let roles = [&chosen, &other].map(|server| server.info().text("role") == "master");
        assert_ne!(roles[0], roles[1]);
    }
}

#[test]
fn orders_to_catch_up_that_are_lost_with_a_connection_are_given_again() {
    let mut primary = Node::primary().start();
    let (chosen, first) = relayed(Node::primary(), &primary, 1);
    let (donor, second) = relayed(Node::primary(), &primary, 0);
    fill(&primary, "old");
    chosen.wait_in_sync_with(&primary);
    let sentinel = watch(primary.port(), 2, 2000);
    cut_off(&chosen);
    donor.check("ACL SETUSER nobody on >wrong +@all");
    fill(&primary, "new");
    donor.wait_in_sync_with(&primary);
    let log = fail_over_losing_orders(&mut primary, &sentinel, [&first, &second]);
    assert!(log.contains("+failover-state-catch-up"), "{log}");
    assert_eq!(count(&chosen, "new"), 1000);
}

#[test]
fn a_primary_whose_successor_has_frozen_is_put_back_rather_than_an_older_replica_promoted() {
    let primary = Node::primary().start();
    let [mut successor, older] = [(); 2].map(|()| Node::replica(&primary).start());
    older.wait_in_sync_with(&primary);
    let sentinel = watch(primary.port(), 2, 1000);
    cut_off(&older);
    fill(&primary, "new");

    successor.signal(Signal::STOP);
    primary.check(&format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 100 FORCE", successor.port()));
    sentinel.wait_for_log("+promoted-slave master");
    primary.wait_for_info("role", "master");
    assert_eq!(count(&primary, "new"), 1000);
    assert!(!sentinel.log().contains("-failover-abort"));
    assert_eq!(older.info().text("role"), "slave");
}
