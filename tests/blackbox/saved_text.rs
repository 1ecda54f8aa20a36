//! Text files mean the same however an editor has saved them.

use std::fs;

use regent_tests::{Authority, Members, Node, Reply, Tool};

/// The same lines, in each form.
fn forms(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let returns = text.trim_end().replace('\n', "\r");
    let (most, last) = returns.rsplit_once('\r').unwrap();
    vec![
        marked.trim_end().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
        format!("{returns}\r").into(),
        format!("{returns}\n").into(),
        format!("{most}\n{last}").into(),
        text.lines().map(|line| format!(" \t{line}\t \n")).collect::<String>().into(),
    ]
}

#[test]
fn a_config_and_its_include_keep_their_values_through_a_rewrite() {
    let main = forms("# Für uns.\ninclude more.conf\ntimeout\t77\nmasterauth \"pä ss\"\n");
    for (main, included) in main.into_iter().zip(forms("# More.\nhz 20\nmaxmemory 1mb\n")) {
        let launch = Node::server().config("").file("server.conf", main);
        let mut node = launch.file("more.conf", included).start();
        node.check("CONFIG GET timeout => [..., \"77\"]\nCONFIG SET timeout 9\nCONFIG REWRITE");
        node.restart();
        node.check(
            r#"CONFIG GET timeout => [..., "9"]
               CONFIG GET masterauth => [..., "p\xc3\xa4 ss"]
               CONFIG GET hz => [..., "20"]
               CONFIG GET maxmemory => [..., "1048576"]"#,
        );
    }
}

#[test]
fn a_sentinels_config_keeps_its_values_through_a_save() {
    let primary = Node::primary().start();
    let monitor = format!("sentinel monitor m 127.0.0.1 {} 3", primary.port());
    for form in forms(&format!("# Watch.\n{monitor}\nsentinel parallel-syncs m 5\n")) {
        let mut sentinel = Node::sentinel("").file("sentinel.conf", form).start();
        sentinel.check("SENTINEL SET m failover-timeout 7000\nSENTINEL FLUSHCONFIG");
        sentinel.restart();
        let fields = sentinel.call("SENTINEL MASTER m").fields();
        let values = ["quorum", "parallel-syncs", "failover-timeout"].map(|it| fields[it].text());
        assert_eq!(values, ["3", "5", "7000"]);
    }
}

#[test]
fn an_acl_file_keeps_its_passwords_through_a_load_and_a_save() {
    let node = Node::primary().file("users.acl", "").set("aclfile", "users.acl").start();
    for form in forms("user other off\nuser app on +ping >pässword\nuser last on >end\n") {
        fs::write(node.dir().join("users.acl"), form).unwrap();
        node.check(
            "ACL DELUSER app last\nACL LOAD\nACL SAVE\nACL DELUSER app last => 2\nACL LOAD
             AUTH app pässword\nPING => PONG\nAUTH last end",
        );
    }
}

#[test]
fn a_reloaded_secret_is_the_same_secret() {
    let mut members = Members::start(|launch| {
        let launch = launch.set("group-secret", "").set("group-secret-file", "secret");
        launch.file("secret", "the sécret\n")
    });
    for form in forms("# Shared.\nthe sécret\nthe next one\n") {
        fs::write(members.servers[0].dir().join("secret"), form).unwrap();
        members.servers[0].check("CONFIG SET group-secret-file secret => OK");
        // It must log in anew, to the first member and to that one's Sentinel.
        members.servers[1].restart();
        members.wait_until_settled();
    }
}

#[test]
fn certificates_and_keys_serve_a_server_and_a_tool() {
    let authority = Authority::create();
    let names = ["ca.crt", "node.crt", "node.key"];
    let files = names.map(|name| forms(&fs::read_to_string(authority.path(name)).unwrap()));
    let node = Node::primary().tls(&authority).start();
    let tool = Tool::default();
    for index in 0..files[0].len() {
        for (name, forms) in names.iter().zip(&files) {
            fs::write(tool.path(name), &forms[index]).unwrap();
        }
        let [ca, cert, key] = names.map(|name| tool.path(name).display().to_string());
        node.check(&format!(
            "CONFIG SET tls-ca-cert-file {ca} tls-cert-file {cert} tls-key-file {key}"
        ));
        let options = "--tls --cacert ca.crt --cert node.crt --key node.key";
        tool.run(&format!("--backup {} out.rdb {options}", node.address())).unwrap();
    }
}

#[test]
fn a_return_that_a_script_has_left_inside_a_line_ends_no_line() {
    let node = Node::server().config("masterauth \"abc\r\"\nsave 900\r 1\n").start();
    node.check(
        r#"CONFIG GET masterauth => [..., "abc\r"]
           CONFIG GET save => [..., "900 1"]"#,
    );
}

#[test]
fn a_no_break_space_is_named_and_shows_no_password() {
    for line in ["requirepass\u{a0}hunter2", "user\u{a0}app\u{a0}on\u{a0}>hunter2"] {
        let refusal = Node::server().config(line).refusal();
        assert!(refusal.contains("no-break space") && !refusal.contains("hunter2"), "{refusal}");
    }
}
