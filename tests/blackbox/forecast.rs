//! What `SENTINEL CHECK`, `CKQUORUM`, `--status` and the log say of a failover before it is needed.

use regent_tests::{Group, Node, Port, Reply, Signal, show, wait_for, wait_until};

use crate::common::{QUICK, quick_group};
use crate::status::status;

const LOGIN: &str = "sentinel auth-user mymaster sentinel\nsentinel auth-pass mymaster secret";
/// Those that the peers document.
const RIGHTS: &str = "&__sentinel__:hello +multi +slaveof +ping +exec +subscribe +config|rewrite \
    +role +publish +info +client|setname +client|kill +script|kill";

/// Its Sentinels log in with the documented rights, as changed by `rules`.
fn restricted_group(rules: &str, lines: &str) -> Group {
    let lines = format!("user sentinel on >secret {RIGHTS} {rules}\n{lines}");
    quick_group(LOGIN, |_, launch| launch.with_config_lines(&lines))
}

fn sentinel_of(primary: &Node, quorum: usize, lines: &str) -> Node {
    let port = primary.port();
    Node::sentinel(&format!("sentinel monitor mymaster 127.0.0.1 {port} {quorum}\n{lines}\n"))
        .start()
}

/// Waits until `--status` and `CKQUORUM` both promise a failover, and returns the former's report.
#[track_caller]
fn promise(sentinel: &Node) -> String {
    wait_for("a failover is promised", || {
        let (code, tree) = status(sentinel.address(), &["--timeout", "30000"]);
        let reply = sentinel.call("SENTINEL CKQUORUM mymaster");
        (code == 0 && reply.as_str().is_some_and(|text| text.starts_with("OK "))).then_some(tree)
    })
}

/// Waits until `--status`, `CKQUORUM` and the log all rule a failover out, for this cause.
#[track_caller]
fn denial(sentinel: &Node, cause: &str) {
    wait_until(&format!("CKQUORUM fails with {cause:?}"), || {
        let reply = sentinel.call("SENTINEL CKQUORUM mymaster");
        reply.is_error_with("NOQUORUM") && show(&reply).contains(cause)
    });
    wait_until(&format!("--status fails with {cause:?}"), || {
        let (code, tree) = status(sentinel.address(), &["--timeout", "30000"]);
        code == 1 && tree.split("NOT succeed").last().is_some_and(|rest| rest.contains(cause))
    });
    sentinel.wait_for_log("can't fail over");
    sentinel.wait_for_log(cause);
}

fn fail_over(group: &mut Group) -> usize {
    group.servers[0].kill();
    group.wait_for_primary_other_than(0)
}

#[test]
fn a_sound_group_is_tried_without_a_trace() {
    for (rules, lines) in [("", ""), ("+quorum", "durability quorum")] {
        let mut group = restricted_group(rules, lines);
        promise(&group.sentinels[0]);
        let files = || group.servers.iter().map(|it| std::fs::read(it.config_path()).unwrap());
        let before: Vec<_> = files().collect();
        group.servers.iter().for_each(|server| server.check("CONFIG RESETSTAT"));
        for sentinel in &group.sentinels {
            wait_until("nothing is amiss", || {
                show(&sentinel.call("SENTINEL CHECK mymaster 30000"))
                    .ends_with(r#""obstacles", [], "warnings", [], "unverified", []]"#)
            });
            let login = ["--user", "sentinel", "--password", "secret", "--timeout", "30000"];
            status(sentinel.address(), &login);
        }
        for server in &group.servers {
            let info = server.info();
            assert_eq!(info.int("total_error_replies"), 0);
            assert!(info.get("cmdstat_multi").is_some(), "it was tried");
            for command in ["slaveof", "config|rewrite", "client|kill"] {
                assert_eq!(info.get(&format!("cmdstat_{command}")), None);
            }
            server.check("ACL LOG => []");
        }
        assert_eq!(files().collect::<Vec<_>>(), before);
        assert!(group.sentinels.iter().all(|it| !it.log().contains("+vote-for-leader")));
        fail_over(&mut group);
    }
}

#[test]
fn a_missing_right_is_named_once_and_its_grant_is_noticed() {
    for (rules, lines, grant) in
        [("-slaveof", "", "+slaveof"), ("", "durability quorum", "+quorum")]
    {
        let mut group = restricted_group(rules, lines);
        denial(&group.sentinels[0], &format!("grant {grant} to"));
        let line = format!("Server {} has refused", group.servers[1].address());
        group.sentinels[0].wait_for_log(&line);
        assert_eq!(group.sentinels[0].log().matches(&line).count(), 1);

        for server in &group.servers {
            server.check(&format!("ACL SETUSER sentinel {grant} => OK"));
        }
        promise(&group.sentinels[0]);
        group.sentinels[0].wait_for_log("can fail over now");
        fail_over(&mut group);
    }
}

#[test]
fn asking_in_a_loop_does_not_repeat_a_denial() {
    let group = restricted_group("-slaveof", "");
    denial(&group.sentinels[0], "grant +slaveof");
    let denials = || group.servers[1].info().int("acl_access_denied_cmd");
    let before = denials();
    let started = std::time::Instant::now();
    for _ in 0..30 {
        group.sentinels[0].check("SENTINEL CKQUORUM mymaster => -NOQUORUM ...");
    }
    // One for each five seconds, and one that each Sentinel may have had under way.
    assert!(denials() - before <= 4 + started.elapsed().as_secs().cast_signed() / 5);
}

#[test]
fn a_right_or_a_password_that_is_taken_away_is_noticed() {
    for (rule, cause) in [("-slaveof", "grant +slaveof"), ("resetpass >other", "auth-pass")] {
        let group = restricted_group("", "");
        promise(&group.sentinels[0]);
        for server in &group.servers[1..] {
            // Connections that have logged in stay so.
            server.check(&format!("ACL SETUSER sentinel {rule}\nACL SETUSER default resetpass >x"));
        }
        denial(&group.sentinels[0], cause);
    }
}

#[test]
fn a_step_that_a_failover_can_do_without_is_only_a_warning() {
    for (rules, lines, step) in [
        ("-client|kill", "", "CLIENT KILL"),
        ("-multi", "", "MULTI"),
        ("-exec", "", "EXEC"),
        ("", "rename-command CONFIG \"\"", "CONFIG REWRITE"),
    ] {
        let mut group = restricted_group(rules, lines);
        group.sentinels[0].wait_for_log(&format!("has refused {step}"));
        let tree = promise(&group.sentinels[0]);
        assert!(tree.contains("Warnings:") && tree.contains(step), "{tree}");
        assert!(!group.servers[1].log().contains("CONFIG REWRITE"));
        fail_over(&mut group);
    }
}

#[test]
fn a_renamed_command_must_be_known_by_its_name_which_stays_secret() {
    let mut group = quick_group("sentinel rename-command mymaster SLAVEOF guessed", |_, launch| {
        launch.with_config_lines("rename-command SLAVEOF hidden")
    });
    denial(&group.sentinels[0], "'sentinel rename-command'");
    assert!(!status(group.sentinels[0].address(), &[]).1.contains("guessed"));
    for sentinel in &group.sentinels {
        sentinel.check("SENTINEL SET mymaster rename-command SLAVEOF hidden => OK");
    }
    promise(&group.sentinels[0]);
    fail_over(&mut group);
}

#[test]
fn a_sentinel_whose_orders_are_refused_lets_another_lead() {
    let lines = format!("user weak on >secret {RIGHTS} -slaveof");
    // The lowest ID would stand first.
    let weak = format!(
        "sentinel myid {}\nsentinel auth-user mymaster weak\nsentinel auth-pass mymaster secret",
        "0".repeat(40)
    );
    let mut group = Group::start_with(
        QUICK,
        |_, launch| launch.with_config_lines(&lines),
        |index, launch| launch.with_config_lines(if index == 0 { &weak } else { "" }),
    );
    group.sentinels[0].wait_for_log("grant +slaveof");
    promise(&group.sentinels[1]);

    // Even if it has won an election first.
    group.sentinels[1..].iter().for_each(|it| it.check("SENTINEL SET mymaster can-failover no"));
    group.servers[0].kill();
    group.sentinels[0].wait_for_log("refused its new role");
    group.sentinels[1].check("SENTINEL SET mymaster can-failover yes");
    group.wait_for_primary_other_than(0);
}

#[test]
fn a_primary_that_the_sentinel_may_not_watch_is_named() {
    let primary = Node::primary()
        .config(&format!("user sentinel on >secret {RIGHTS} -info"))
        .password("other")
        .start();
    denial(&sentinel_of(&primary, 1, "sentinel auth-pass mymaster wrong"), "'sentinel auth-pass'");
    denial(&sentinel_of(&primary, 1, LOGIN), "grant +info");
}

#[test]
fn a_sentinel_that_may_not_ask_for_votes_says_so() {
    let group = quick_group(
        "user peer on >secret +@all -sentinel|is-master-down-by-addr\n\
         sentinel sentinel-user peer\nsentinel sentinel-pass secret",
        |_, launch| launch,
    );
    denial(&group.sentinels[0], "grant +sentinel|is-master-down-by-addr");
    group.sentinels[0].check("SENTINEL CKQUORUM mymaster => -NOQUORUM 1 usable Sentinels...");
}

#[test]
fn sentinels_that_have_dropped_the_group_or_may_not_lead_are_not_counted_on() {
    let group = quick_group("sentinel can-failover mymaster no", |_, launch| launch);
    denial(&group.sentinels[0], "can-failover yes");
    group.sentinels[1].check("SENTINEL SET mymaster can-failover yes");
    promise(&group.sentinels[0]);

    group.sentinels[0].check("SENTINEL SET mymaster can-failover yes");
    group.sentinels[1..].iter().for_each(|it| it.check("SENTINEL REMOVE mymaster => OK"));
    denial(&group.sentinels[0], "does not watch this group");
}

#[test]
fn sentinels_that_cannot_save_a_vote_are_not_counted() {
    let group = Group::start_with(
        QUICK,
        |_, launch| launch,
        |_, launch| {
            let state = "sentinel state-config-file {dir}/state/sentinel.conf";
            launch.file("state/other", "").with_config_lines(state)
        },
    );
    for sentinel in &group.sentinels[1..] {
        let folder = sentinel.dir().join("state");
        std::fs::rename(&folder, sentinel.dir().join("gone")).unwrap();
        std::fs::write(folder, "").unwrap();
        sentinel.check("SENTINEL FLUSHCONFIG => -ERR...");
    }
    denial(&group.sentinels[0], "can't save its votes");
}

#[test]
fn a_quorum_above_the_number_of_sentinels_is_named() {
    let group = quick_group("", |_, launch| launch);
    group.sentinels.iter().for_each(|it| it.check("SENTINEL SET mymaster quorum 4"));
    denial(&group.sentinels[0], "The quorum is 4");
}

#[test]
fn priority_zero_is_a_fault_only_if_every_replica_has_it() {
    let group = quick_group("", |_, launch| launch);
    group.servers[1].check("CONFIG SET replica-priority 0");
    assert!(!promise(&group.sentinels[0]).contains("replica-priority is 0"));
    group.servers[2].check("CONFIG SET replica-priority 0");
    denial(&group.sentinels[0], "its replica-priority is 0");
}

#[test]
fn ckquorum_passes_while_replicas_are_missing_and_says_that_they_are() {
    let primary = Node::primary().start();
    let sentinel = sentinel_of(&primary, 1, "");
    let warning = "SENTINEL CKQUORUM mymaster => OK 1 usable Sentinels. Quorum and failover \
        authorization can be reached. Warning: A failover would not succeed just now...";
    sentinel.check(warning);
    sentinel.wait_for_log("can't fail over: No replica is known");

    let mut replica = Node::replica(&primary).start();
    promise(&sentinel);
    replica.signal(Signal::STOP);
    sentinel.check(warning);
    replica.kill();
    sentinel.check(warning);
    assert_eq!(status(sentinel.address(), &[]).0, 1);
}

#[test]
fn two_voters_cannot_outlast_their_primary_and_a_third_must_have_the_setting() {
    let group = quick_group("", |index, launch| {
        launch.set("durability", if index < 2 { "quorum" } else { "async" })
    });
    denial(&group.sentinels[0], "it takes 3 voters");
    denial(&group.sentinels[0], "Run it on Regent, with durability quorum");
}

#[test]
fn replicas_that_could_not_log_in_to_a_new_primary_stop_only_a_quorum() {
    let start = |durability: &'static str| {
        quick_group("", move |index, launch| {
            let user =
                if index == 0 { "user replica on >secret +psync +replconf +ping" } else { "" };
            let launch = launch.with_config_lines(user).set("durability", durability);
            launch.set("masteruser", "replica").set("masterauth", "secret")
        })
    };
    let group = start("quorum");
    denial(&group.sentinels[0], "does not accept the login that replicas use");
    group.servers[1].wait_for_log("would refuse a replica");
    assert!(!group.servers[0].log().contains("would refuse a replica"));

    let tree = promise(&start("async").sentinels[0]);
    assert!(tree.contains("it logs in as replica, who is missing"), "{tree}");
}

#[test]
fn an_announced_address_that_leads_nowhere_is_named() {
    let nowhere = Port::reserve();
    let primary = Node::primary().start();
    let _replica = Node::replica(&primary).set("replica-announce-port", nowhere.number()).start();
    let sentinel = sentinel_of(&primary, 1, QUICK);
    denial(&sentinel, "replica-announce-port");

    let _other = sentinel_of(&primary, 1, &format!("sentinel announce-port {}", nowhere.number()));
    denial(&sentinel, "'sentinel announce-port'");
}

#[test]
fn sentinels_that_share_an_id_are_named_by_themselves_and_by_others() {
    let primary = Node::primary().start();
    let id = format!("sentinel myid {}", "5e".repeat(20));
    let twins = [(); 2].map(|()| sentinel_of(&primary, 2, &id));
    let third = sentinel_of(&primary, 2, "");
    for (own, other) in [(0, 1), (1, 0)] {
        twins[own].wait_for_log(&format!("{} has the same ID as this one", twins[other].address()));
    }
    third.wait_for_log("has the same ID as another");
}

#[test]
fn a_sentinel_that_changes_its_address_is_not_taken_for_two() {
    let group = quick_group("", |_, launch| launch);
    let proxy = regent_tests::Proxy::to(group.sentinels[0].address());
    group.sentinels[0].check(&format!("SENTINEL CONFIG SET announce-port {}", proxy.port()));
    group.sentinels[1..].iter().for_each(|it| it.wait_for_log("+sentinel-address-switch"));
    let mut listener = group.servers[0].client();
    listener.check("SUBSCRIBE __sentinel__:hello");
    (0..9).for_each(|_| drop(listener.read()));
    promise(&group.sentinels[1]);
    assert!(group.sentinels.iter().all(|sentinel| !sentinel.log().contains("same ID")));
    assert!(group.servers.iter().all(|server| !server.log().contains("would refuse")));
}
