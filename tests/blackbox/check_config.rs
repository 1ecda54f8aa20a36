//! What `--check-config` and a start say of a configuration.

use regent_tests::{Launch, Node};

/// Whether the check passes, and the lines that it prints.
fn check(launch: Launch) -> (bool, Vec<String>) {
    let mut node = launch.flags(["--check-config"]).spawn();
    let status = node.wait_for_exit();
    (status.success(), node.log().lines().map(str::to_owned).collect())
}

#[track_caller]
fn assert_errors(launch: Launch, expected: &[&str]) {
    let (passes, lines) = check(launch);
    assert!(!passes && lines.len() == expected.len(), "{lines:#?}");
    for text in expected {
        assert!(lines.iter().any(|line| line.contains(text)), "{text} in {lines:#?}");
    }
}

/// The check and a start must each give these warnings, and the check no others.
#[track_caller]
fn assert_warnings(launch: impl Fn() -> Launch, expected: &[&str]) {
    let (passes, lines) = check(launch());
    assert!(passes && lines.len() == expected.len() + 1, "{lines:#?}");
    let node = launch().start();
    node.wait_for_log("Server initialized");
    for output in [lines.join("\n"), node.log()] {
        assert!(expected.iter().all(|text| output.contains(text)), "{output}");
        assert!(!output.contains("hunter"), "{output}");
    }
}

#[test]
fn every_error_of_a_server_is_listed_at_once() {
    let launch = Node::server()
        .config(
            "maxmemory lots\ninclude more\ninclude absent\nlogfile \"open\naclfile users\n\
             rename-command nosuch x\nrename-command neither y\nuser app on\n",
        )
        .file("more", "hz often\nno-such-setting 1\n")
        .file("users", "user a +nosuch\nusr b\nuser c\nuser c\n")
        .set("appendfsync", "sometimes")
        .set("tls-replication", "yes");
    let expected = [
        "server.conf, line 1: 'maxmemory lots'",
        "more, line 1: 'hz often'",
        "more, line 2: 'no-such-setting",
        "server.conf, line 3: 'include absent'",
        "server.conf, line 4: Unbalanced quotes",
        "server.conf, line 6",
        "server.conf, line 7",
        "server.conf, line 8",
        "users, line 1",
        "users, line 2",
        "users, line 4",
        "command line: 'appendfsync",
        "Failed to configure TLS",
    ];
    assert_errors(launch, &expected);
}

#[test]
fn a_bad_acl_rule_is_not_quoted_since_it_may_be_a_password() {
    let users = "user a on hunter2\nuser b on >two hunter2\nuser c #hunter2\nuser d (~* hunter2)\n\
                 user e (hunter2\nuser f +hunter2\nuser g %hunter2\nuser h on +nosuch\n";
    let launches =
        [Node::server().config(users), Node::server().file("u", users).set("aclfile", "u")];
    for launch in launches {
        let (passes, lines) = check(launch);
        assert!(!passes && lines.len() == 8, "{lines:#?}");
        assert!(lines.iter().all(|line| !line.contains("hunter")), "{lines:#?}");
        assert!(lines[1].contains("word 3 after the user's name"), "{lines:#?}");
        assert!(lines[7].contains("'+nosuch'"), "{lines:#?}");
    }
}

#[test]
fn every_error_of_a_sentinel_is_listed_at_once() {
    let launch = Node::sentinel(
        "dir absent\nsentinel monitor m 127.0.0.1 1 0\nsentinel parallel-syncs m 1\n\
         sentinel parallel-syncs other 1\nuser app +get\nsentinel monitor n 127.0.0.1 1 1\n\
         sentinel notification-script n /no/such/script\n",
    );
    assert_errors(launch, &["line 1", "line 2", "line 4", "line 5", "/no/such/script"]);
}

#[test]
fn settings_that_do_nothing_are_named_unless_they_have_their_default() {
    let text = "io-threads 4\nactiverehashing yes\ndynamic-hz no\ndynamic-hz yes\nlookahead 8\n";
    assert_warnings(
        || Node::server().config(text).set("cluster-node-timeout", 5),
        &[
            "line 1: 'io-threads 4': has no effect. One thread serves every client.",
            "line 5: 'lookahead 8': has no effect",
            "'cluster-node-timeout \"5\"': has no effect",
        ],
    );
    assert_warnings(|| Node::sentinel("appendonly yes\n"), &["has no effect on a Sentinel"]);

    let node = Node::server().start();
    node.check("CONFIG SET dynamic-hz yes hz 20\nCONFIG SET list-compress-depth 2");
    node.wait_for_log("CONFIG SET 'list-compress-depth' has no effect");
    assert_eq!(node.log().matches("no effect").count(), 1);
}

#[test]
fn a_password_that_does_nothing_is_named_with_its_cure() {
    for (text, warning) in [
        ("requirepass hunter2\nuser default on nopass +@all", "in place of 'nopass'"),
        ("requirepass hunter2\naclfile users", "users, line 1) overrides it, and lets anyone in"),
        ("requirepass hunter2\nuser default on >hunter3", "lacks that password"),
        ("requirepass hunter2\nuser default off", "and is off"),
        ("requirepass hunter2\nrequirepass \"\"", "line 1: 'requirepass ...': has no effect"),
        ("masterauth hunter2\nmasterauth hunter3", "since it is set again"),
        ("user app on >hunter2 nopass", "since 'nopass' follows it"),
        ("user app >hunter2 reset on", "since 'reset' follows it"),
        ("user app >hunter2 +@all", "Add 'on'"),
        ("user default on >hunter2\ninclude users", "replaces another declaration"),
        ("masteruser app", "until 'masterauth' is set too"),
        ("tls-key-file-pass hunter2", "until 'tls-key-file' is set too"),
    ] {
        let launch = || Node::server().config(text).file("users", "user default on nopass +@all");
        assert_warnings(launch, &[warning]);
    }
    for (text, warning) in [
        ("requirepass hunter2\nuser default on nopass +@all", "lets anyone in"),
        ("masterauth hunter2", "Use 'sentinel auth-pass GROUP PASSWORD'"),
        ("sentinel auth-user m app", "until 'sentinel auth-pass m' is set too"),
        ("sentinel sentinel-user app", "until 'sentinel sentinel-pass' is set too"),
        ("sentinel auth-pass m hunter2\nsentinel auth-pass m hunter3", "since it is set again"),
    ] {
        let launch = || Node::sentinel(&format!("sentinel monitor m 127.0.0.1 1 1\n{text}\n"));
        assert_warnings(launch, &[warning]);
    }
}

#[test]
fn passwords_that_work_draw_no_warning() {
    for text in [
        "requirepass hunter2\nuser default on >hunter3 >hunter2 +@all\nrequirepass hunter2",
        "requirepass \"\"\nrequirepass hunter2\naclfile users",
        "user app reset nopass >hunter2 on\nuser former off >hunter2",
        "masteruser app\nmasterauth hunter2",
    ] {
        assert_warnings(|| Node::server().config(text).file("users", "user app on nopass"), &[]);
    }
}
