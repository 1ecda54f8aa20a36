//! TLS, with certificates, keys and clients from the `openssl` program.

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::process::{Command, Stdio};

use regent_tests::Program::Regent;
use regent_tests::{Authority, Launch, Node, PATIENCE, chains, run_tool, wait_for, wait_until};
use rustls::server::Acceptor;

#[test]
fn a_clients_chain_is_accepted_or_refused_as_in_the_peers() {
    chains::check_client_chains(Regent);
}

#[test]
fn any_sound_path_to_a_root_will_do_and_nothing_less() {
    chains::check_choice_of_path(Regent);
}

#[test]
fn links_that_are_only_among_the_authorities_are_shown_too() {
    chains::check_own_chain_is_completed(Regent);
}

#[test]
fn a_security_level_refuses_weaker_keys() {
    chains::check_security_level(Regent);
}

#[test]
fn authorities_without_a_root_are_warned_of() {
    let authority = Authority::create();
    let node = Node::primary().tls(&authority).start();
    let mut client = node.client();
    client.ok(["CONFIG", "SET", "tls-ca-cert-file", &path(&authority, "node.crt")]);
    node.wait_for_log("Add their root");
    assert_eq!(node.log().matches("Add their root").count(), 1);
}

#[test]
fn a_replica_holds_its_primary_to_the_purposes_of_a_server() {
    let authority = Authority::create();
    let primary = Node::primary().tls(&authority).start();
    let mut admin = primary.client();
    let mut show = |name: &str, extensions| {
        authority.issue(name, "ca", Authority::NEW_KEY, extensions);
        let [cert, key] = ["crt", "key"].map(|kind| path(&authority, &format!("{name}.{kind}")));
        admin.ok(["CONFIG", "SET", "tls-cert-file", &cert, "tls-key-file", &key]);
    };
    show("for-clients", "extendedKeyUsage=clientAuth");
    let replica = Node::replica(&primary).tls(&authority).start();
    replica.wait_for_log("InvalidPurpose");
    show("version-1", "");
    replica.wait_for_info("master_link_status", "up");
}

#[test]
fn every_dialler_sends_a_name_and_never_an_address() {
    let authority = Authority::create();
    for (host, expected) in [("localhost", Some("localhost")), ("127.0.0.1", None)] {
        let check = |dialler: &str, dial: &dyn Fn(&str) -> Option<Node>| {
            let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
            let port = proxy.local_addr().unwrap().port().to_string();
            let listening = std::thread::spawn(move || name_sent_to(&proxy));
            let _node = dial(&port);
            assert_eq!(listening.join().unwrap().as_deref(), expected, "{dialler}");
        };
        check("a replica", &|port| {
            Some(Node::primary().tls(&authority).flags(["--replicaof", host, port]).start())
        });
        check("a Sentinel", &|port| {
            let config = format!("sentinel monitor m {host} {port} 1");
            Some(Node::sentinel(&config).tls(&authority).start())
        });
        check("MIGRATE", &|port| {
            let node = Node::primary().tls(&authority).set("tls-cluster", "yes").start();
            node.check(&format!("SET k v\nMIGRATE {host} {port} k 0 30000 => -IOERR..."));
            None
        });
        check("--status", &|port| {
            let options = ["--tls", "--cacert", &path(&authority, "ca.crt"), "--timeout", "30000"];
            run_tool("--status", format!("{host}:{port}"), &options);
            None
        });
    }
}

#[test]
fn sessions_are_resumed_as_the_settings_say() {
    let authority = Authority::create();
    let node = Node::primary().tls(&authority).start();
    let resumes = |settings: &str, protocol: &str| {
        node.check(&format!("CONFIG SET {settings} => OK"));
        visit(&node, &authority, &format!("{protocol} -sess_out session"));
        visit(&node, &authority, &format!("{protocol} -sess_in session")).contains("\nReused,")
    };
    for protocol in ["-tls1_2", "-tls1_3"] {
        assert!(resumes("tls-session-caching yes tls-session-cache-size 0", protocol));
        assert!(resumes("tls-session-cache-size 2147483647 tls-session-cache-timeout 0", protocol));
    }
    assert!(!resumes("tls-session-caching no", "-tls1_2"));

    node.check("CONFIG SET tls-session-caching yes tls-session-cache-timeout 1 => OK");
    visit(&node, &authority, "-tls1_2 -sess_out session");
    wait_until("the session has expired", || {
        visit(&node, &authority, "-tls1_2 -sess_in session").contains("\nNew, TLSv1.2")
    });
}

#[test]
fn a_key_opens_with_its_passphrase_in_every_form() {
    let authority = Authority::create();
    let node = Node::primary().tls(&authority).start();
    authority.issue("rsa", "ca", "-newkey rsa:2048 -nodes", "subjectAltName=IP:127.0.0.1");
    for (name, conversion) in [
        ("node", "pkcs8 -topk8"),
        ("node", "ec -aes128"),
        ("rsa", "rsa -traditional -aes192"),
        ("rsa", "rsa -traditional -aes256"),
        ("rsa", "rsa -traditional -des3"),
    ] {
        authority.openssl(&format!("{conversion} -in {name}.key -passout pass:right -out locked"));
        let [cert, key] = [&format!("{name}.crt"), "locked"].map(|file| path(&authority, file));
        let set = format!("CONFIG SET tls-cert-file {cert} tls-key-file {key} tls-key-file-pass");
        node.check(&format!("{set} wrong => -ERR ...the passphrase does not open the key..."));
        node.check(&format!("{set} right => OK"));
        node.check("PING => PONG");
    }
}

#[test]
fn a_missing_folder_of_authorities_is_fatal_only_if_there_are_no_others() {
    let authority = Authority::create();
    fs::create_dir(authority.path("hashed")).unwrap();
    fs::copy(authority.path("ca.crt"), authority.path("hashed/ca.crt")).unwrap();
    authority.openssl("rehash hashed");
    let launch = |folders: &str| -> Launch {
        Node::primary().tls(&authority).set("tls-ca-cert-file", "").set("tls-ca-cert-dir", folders)
    };
    let [missing, hashed] = ["missing", "hashed"].map(|folder| path(&authority, folder));
    assert!(launch(&missing).refusal().contains("missing: No such file"));
    launch(&format!("{missing}:{hashed}")).start().wait_for_log("missing: No such file");
}

fn path(authority: &Authority, file: &str) -> String {
    authority.path(file).display().to_string()
}

fn name_sent_to(proxy: &TcpListener) -> Option<String> {
    proxy.set_nonblocking(true).unwrap();
    let (mut stream, _) = wait_for("a connection", || proxy.accept().ok());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut acceptor = Acceptor::default();
    loop {
        assert_ne!(acceptor.read_tls(&mut stream).unwrap(), 0, "no handshake came");
        if let Some(accepted) = acceptor.accept().map_err(|(error, _)| error).unwrap() {
            return accepted.client_hello().server_name().map(str::to_owned);
        }
    }
}

/// What `openssl s_client` says of one connection.
fn visit(node: &Node, authority: &Authority, options: &str) -> String {
    let mut client = Command::new("openssl")
        .current_dir(authority.path(""))
        .args(["s_client", "-ign_eof", "-cert", "node.crt", "-key", "node.key", "-connect"])
        .arg(node.address().to_string())
        .args(options.split(' '))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    client.stdin.take().unwrap().write_all(b"QUIT\r\n").unwrap();
    String::from_utf8_lossy(&client.wait_with_output().unwrap().stdout).into_owned()
}
