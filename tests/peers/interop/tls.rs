//! TLS with the peers, and with the certificates that they accept.

use std::fs;
use std::process::Command;

use regent_tests::Program::{self, Redict, Regent};
use regent_tests::{Authority, Group, Launch, Node, Port, Reply, chains, write_all_types};

use crate::sentinel::{SETTINGS, kill_two_primaries};

/// The least that `docs/security.md` says a failover needs. The default user is the test's own.
const USERS: &str = "masteruser replica
masterauth replica-secret
user replica on >replica-secret +psync +replconf +ping
user sentinel on >sentinel-secret &__sentinel__:hello +multi +slaveof +ping +exec +subscribe +config|rewrite +role +publish +info +client|setname +client|kill +script|kill
";

#[test]
fn a_group_with_only_tls_and_least_privileges_fails_over() {
    let authority = Authority::create();
    let settings = format!(
        "{SETTINGS}\nsentinel auth-user mymaster sentinel\nsentinel auth-pass mymaster sentinel-secret"
    );
    for programs in [[Regent; 3], [Regent, Redict, Regent], [Redict, Regent, Redict]] {
        let secure = |index: usize, launch: Launch| {
            launch.program(programs[index]).tls(&authority).password("admin-secret")
        };
        let server = |index, launch| secure(index, launch).with_config_lines(USERS);
        kill_two_primaries(&mut Group::start_with(&settings, server, secure));
    }
}

#[test]
fn large_transfers_and_migrations_arrive_whole() {
    let authority = Authority::create();
    let primary = Node::primary().tls(&authority).set("tls-cluster", "yes").start();
    let (mut client, large) = (primary.client(), "v".repeat(20 << 20));
    client.ok(["SET", "large", &large]);
    write_all_types(&mut client, 5000);
    let replica = Node::replica(&primary).tls(&authority).start();
    replica.assert_copies(&primary);
    client.send_raw("GET large\r\nQUIT\r\n");
    assert!(client.read().text() == large);

    let target = Node::primary().program(Redict).tls(&authority).start();
    primary.check(&format!("MIGRATE 127.0.0.1 {} large 0 60000 => OK", target.port()));
    assert_eq!(target.client().int("STRLEN large"), 20 << 20);
}

/// Whether Redict's shell, showing one certificate and trusting another, gets an answer.
fn is_answered(authority: &Authority, port: &Port, shown: &str, trusted: &str) -> bool {
    let mut shell = Command::new(Redict.tool("cli"));
    shell
        .args(["--tls", "-p", &port.to_string(), "--cacert"])
        .arg(authority.path(&format!("{trusted}.crt")));
    if !shown.is_empty() {
        shell.arg("--cert").arg(authority.path(&format!("{shown}.crt")));
        shell.arg("--key").arg(authority.path(&format!("{shown}.key")));
    }
    shell.arg("PING").output().unwrap().stdout == b"PONG\n"
}

fn with_certificate(
    program: Program,
    authority: &Authority,
    port: &Port,
    own: &str,
    trusted: &str,
) -> Launch {
    let path = |name: String| authority.path(&name).display().to_string();
    Node::primary()
        .program(program)
        .set("tls-port", port)
        .set("tls-cert-file", path(format!("{own}.crt")))
        .set("tls-key-file", path(format!("{own}.key")))
        .set("tls-ca-cert-file", path(format!("{trusted}.crt")))
}

fn append_issuer(authority: &Authority, name: &str, issuer: &str) {
    let [own, issuers] = [name, issuer].map(|name| authority.path(&format!("{name}.crt")));
    fs::write(&own, [fs::read(&own).unwrap(), fs::read(issuers).unwrap()].concat()).unwrap();
}

#[test]
fn certificates_are_accepted_and_refused_as_by_redict() {
    let (authority, key) = (Authority::create(), Authority::NEW_KEY);
    authority.issue("version1", "ca", "-newkey rsa:2048 -nodes", "");
    authority.issue("p521", "ca", "-newkey ec -pkeyopt ec_paramgen_curve:P-521 -nodes", "");
    authority.issue("ed25519", "ca", "-newkey ed25519 -nodes", "");
    authority.issue("servers-only", "ca", key, "extendedKeyUsage=serverAuth");
    authority.issue("unknown-rule", "ca", key, "1.2.3.4=critical,DER:0500");
    authority.issue("middle", "ca", key, "basicConstraints=CA:true,pathlen:0");
    authority.issue("deep", "middle", key, "basicConstraints=CA:true");
    append_issuer(&authority, "deep", "middle");
    for (name, issuer) in [
        ("chained", "middle"),
        ("too-deep", "deep"),
        ("by-a-leaf", "node"),
        ("by-version1", "version1"),
    ] {
        authority.issue(name, issuer, key, "");
        append_issuer(&authority, name, issuer);
    }
    authority.issue("expired", "ca", key, "");
    authority.openssl("x509 -req -in request -CA ca.crt -CAkey ca.key -days -1 -out expired.crt");
    authority
        .openssl(&format!("req -x509 {key} -subj /CN=ca -keyout impostor.key -out impostor.crt"));
    authority.issue("forged", "impostor", key, "");

    let good = ["node", "ca", "version1", "p521", "ed25519", "chained"];
    let bad = [
        "",
        "servers-only",
        "unknown-rule",
        "too-deep",
        "by-a-leaf",
        "by-version1",
        "expired",
        "impostor",
        "forged",
    ];
    for (program, protocol) in [(Redict, "TLSv1.3"), (Regent, "TLSv1.3"), (Regent, "TLSv1.2")] {
        let port = Port::reserve();
        let _node = with_certificate(program, &authority, &port, "version1", "ca")
            .set("tls-protocols", protocol)
            .start();
        for name in good.iter().chain(&bad) {
            assert_eq!(
                is_answered(&authority, &port, name, "ca"),
                good.contains(name),
                "{program:?}, {protocol}, {name}"
            );
        }
    }
}

#[test]
fn a_replica_refuses_a_primary_from_another_authority() {
    let primary = Node::primary().tls(&Authority::create()).start();
    let replica = Node::replica(&primary).tls(&Authority::create()).start();
    replica.wait_for_log("UnknownIssuer");
    assert_eq!(replica.info().text("master_link_status"), "down");
}

#[test]
fn certificates_are_read_again_and_a_bad_one_changes_nothing() {
    let (old, new, port) = (Authority::create(), Authority::create(), Port::reserve());
    let node = with_certificate(Regent, &old, &port, "node", "ca")
        .set("tls-auth-clients", "optional")
        .start();
    let reload = format!(
        "CONFIG SET tls-cert-file {} tls-key-file-pass opener",
        old.path("node.crt").display()
    );
    fs::copy(new.path("node.crt"), old.path("node.crt")).unwrap();
    node.check(&format!("{reload} => -ERR CONFIG SET failed ...node.key: not the key of ..."));
    assert!(is_answered(&old, &port, "", "ca") && !is_answered(&new, &port, "", "ca"));

    new.openssl(&format!(
        "pkcs8 -topk8 -in node.key -passout pass:opener -out {}",
        old.path("node.key").display()
    ));
    node.check(&format!("{reload} => OK"));
    assert!(!is_answered(&old, &port, "", "ca") && is_answered(&new, &port, "", "ca"));
}

/// `tests/system` holds Regent to the same.
#[test]
fn redict_treats_chains_as_our_tests_expect() {
    chains::check_client_chains(Redict);
    chains::check_choice_of_path(Redict);
    chains::check_own_chain_is_completed(Redict);
    chains::check_security_level(Redict);
}
