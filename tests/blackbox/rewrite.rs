//! A rewritten config file starts, and means what the process did.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::{env, fs};

use regent_tests::{Frame, Node, Port, Reply};

const ODD_WORDS: [&str; 20] = [
    "",
    " ",
    "0",
    "1",
    "-1",
    "100",
    "yes",
    "no",
    "1gb",
    "mb",
    "50%",
    "\"\"",
    "a b",
    "#a",
    "'",
    "\\",
    "a\nport 1",
    "é\0",
    "1 2 3",
    "'5' 1",
];

const ODD_RULES: [&str; 16] = [
    "on",
    "off",
    "reset",
    "nopass",
    ">a b",
    ">\"",
    "~a\"b",
    "~#",
    "%R~*",
    "&'",
    "+@all",
    "-get",
    "+select|0",
    "-cluster|reset",
    "(~a) +get)",
    "allchannels",
];

/// Changing these would cut the test off from the server, or reach beyond its folder.
const SPARED: [&str; 10] =
    ["port", "bind", "tls-", "requirepass", "max", "client-", "timeout", "oom-", "append", "dir"];

/// The settings, and the users that can log in.
fn state(node: &Node) -> (BTreeMap<String, Frame>, Vec<String>) {
    let mut users = node.call("ACL LIST").texts();
    users.retain(|line| line.split(' ').nth(2) == Some("on"));
    (node.call("CONFIG GET *").fields(), users)
}

/// `PROPTEST_RNG_SEED` picks other commands.
#[test]
fn after_any_commands_the_file_starts_the_same_server() {
    let first_seed: u64 = env::var("PROPTEST_RNG_SEED").map_or(1, |seed| seed.parse().unwrap());
    for seed in (0..8).map(|offset| first_seed.wrapping_mul(8).wrapping_add(offset)) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut lines = vec!["include one", "include two", "save 9 9", "hz 20", "user c on nopass"];
        rng.shuffle(&mut lines);
        let mut node = Node::server()
            .config(&lines[rng.usize(..2)..].join("\n"))
            .file("one", "user a on >x ~a* +get\nsave 7 7\nhz 30\nmasterauth one\n")
            .file("two", "user b on nopass +@all\nuser a on nopass\nsave 8 8\n")
            .flags(["--user", "flagged", "on", "nopass", "--databases", "3"])
            .start();
        let mut names: Vec<_> = state(&node).0.into_keys().collect();
        names.retain(|name| !SPARED.iter().any(|prefix| name.starts_with(prefix)));
        for _ in 0..3 {
            let mut client = node.client();
            for _ in 0..300 {
                let name = rng.choice(&names).unwrap();
                client.call(["CONFIG", "SET", name, rng.choice(ODD_WORDS).unwrap()]);
            }
            for _ in 0..10 {
                let user = rng.choice(["a", "b", "c", "\"d'"]).unwrap();
                match rng.u8(..5) {
                    0 => client.call(["ACL", "DELUSER", user]),
                    _ => {
                        client.call(["ACL", "SETUSER", user, "on", rng.choice(ODD_RULES).unwrap()])
                    }
                };
            }
            client.check("CONFIG REWRITE => OK");
            let (settings, users) = state(&node);
            node.restart();
            let (settings_now, users_now) = state(&node);
            let text = node.config_text();
            assert_eq!(settings_now, settings, "seed {seed}:\n{text}");
            // A flag's user starts from `acl-pubsub-default`, and no file can override a flag.
            let is_saved = |line: &&String| !line.starts_with("user flagged");
            let [now, before] = [&users_now, &users].map(|all| all.iter().filter(is_saved));
            assert!(now.eq(before), "seed {seed}: {users_now:#?} {users:#?}\n{text}");
        }
    }
}

#[test]
fn a_change_to_an_included_user_survives_and_an_unchanged_one_is_not_repeated() {
    let users = "user default on nopass ~* &* +@all\nuser gone on >x +@all\nuser kept on >x\n";
    let mut node = Node::server().config("include users\n").file("users", users).start();
    node.check("ACL DELUSER gone\nCONFIG SET requirepass secret\nCONFIG REWRITE => OK");
    assert!(!node.config_text().contains("kept"));
    node.restart();
    node.check("GET k => -NOAUTH...\nAUTH gone x => -WRONGPASS...\nAUTH kept x\nAUTH secret");
}

#[test]
fn a_file_that_would_not_start_is_not_written_but_a_role_still_is() {
    let mut node = Node::server()
        .config("include more\ndir .\naclfile users\nenable-protected-configs yes\n")
        .file("more", "")
        .file("users", "")
        .file("elsewhere/other", "")
        .start();
    let before = node.config_text();
    node.check("CONFIG SET dir elsewhere\nCONFIG REWRITE => -ERR ...would not start...ACLs...");
    assert_eq!(node.config_text(), before);

    let port = Port::reserve();
    node.check(&format!(
        "CLIENT SETNAME sentinel-01234567-cmd\nSLAVEOF 127.0.0.1 {port}\nCONFIG REWRITE => OK"
    ));
    node.restart();
    node.wait_for_info("master_port", port);
}

#[test]
fn a_write_in_place_that_was_torn_is_mended_from_its_copy_or_explained() {
    let new = "hz 25\n";
    let digest = "8963fc442650316236f4b70241eb4400dbdaa55cab37fffa255e9a3b61d7b715";
    let torn = format!(
        "hz 2x\n\n# Regent was writing this file in place: 6 old 6 {digest} {{dir}}/copy\n"
    );
    assert!(Node::server().config(&torn).refusal().contains("old and new text mixed"));

    let node = Node::server().config(&torn).file("copy", new).start();
    node.check(r#"CONFIG GET hz => ["hz", "25"]"#);
    node.wait_for_log("recovered from the copy");
    assert_eq!(node.config_text(), new);
}

#[test]
fn an_operators_unfinished_edit_keeps_nothing_from_being_saved() {
    let node = Node::server().config("hz 10\n").start();
    fs::write(node.config_path(), "hz 10\nmaxmemory lots\n").unwrap();
    node.check("CONFIG SET hz 20\nCONFIG REWRITE => OK");
    assert!(node.config_text().starts_with("hz 20\nmaxmemory lots\n"));
}

#[test]
fn a_group_from_a_flag_or_an_include_keeps_its_new_primary_across_a_restart() {
    let ports = [(); 3].map(|()| Port::reserve());
    let [old, new, other] = &ports;
    let monitor = format!("sentinel monitor m 127.0.0.1 {old} 2");
    let launches = [
        Node::sentinel("").flags([format!("--{monitor}")]),
        Node::sentinel("include group\n").file("group", &monitor),
        Node::sentinel(&format!("{monitor}\ninclude group\n")).file("group", &monitor),
        Node::sentinel(&format!("{monitor}\n{monitor}\n")),
    ];
    for launch in launches {
        let id = "a".repeat(40);
        let known = format!("sentinel known-sentinel m 127.0.0.1 {other} {id}");
        let mut sentinel = launch.with_config_lines(&known).start();
        sentinel.restart();
        let hello = format!("127.0.0.1,{other},{id},3,m,127.0.0.1,{new},3");
        sentinel.check(&format!("PUBLISH __sentinel__:hello {hello}"));
        sentinel.wait_for_log("+switch-master");
        for _ in 0..2 {
            sentinel.check("SENTINEL FLUSHCONFIG => OK");
            sentinel.restart();
            sentinel.check(&format!(r#"SENTINEL GET-MASTER-ADDR-BY-NAME m => [..., "{new}"]"#));
        }
    }
}

#[test]
fn a_sentinel_starts_again_after_changing_or_removing_what_an_include_sets() {
    let mut sentinel = Node::sentinel(
        "sentinel monitor m 127.0.0.1 1 2\nsentinel parallel-syncs m 2\ninclude options\n",
    )
    .file("options", "sentinel parallel-syncs m 3\n")
    .start();
    sentinel.check("SENTINEL SET m parallel-syncs 4 => OK");
    sentinel.restart();
    assert_eq!(sentinel.call("SENTINEL MASTER m").fields()["parallel-syncs"].text(), "4");
    sentinel.check("SENTINEL REMOVE m => OK");
    sentinel.restart();
    sentinel.check("SENTINEL MASTERS => []");
}

#[test]
fn an_include_pattern_skips_hidden_files_and_survives_a_name_that_is_not_utf8() {
    let node = Node::server()
        .config("include *.part\ninclude .asked*\n")
        .file("a.part", "hz 20\ntimeout 5")
        .file("b.part", "hz 30")
        .file(".swap.part", "maxclients 77")
        .file(".asked-for", "tcp-keepalive 11");
    let mut node = node.start();
    std::fs::write(node.dir().join(OsStr::from_bytes(b"caf\xe9.txt")), "").unwrap();
    node.check("CONFIG REWRITE => OK");
    node.restart();
    node.check(
        r#"CONFIG GET hz => ["hz", "30"]
           CONFIG GET timeout => ["timeout", "5"]
           CONFIG GET tcp-keepalive => ["tcp-keepalive", "11"]"#,
    );
    assert_ne!(node.call("CONFIG GET maxclients").fields()["maxclients"].text(), "77");
}
