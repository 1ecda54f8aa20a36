//! `--backup`

use std::fs;
use std::os::unix::fs::PermissionsExt;

use regent_tests::{
    Authority, Node, Process, Proxy, Reply, Signal, Tool, wait_until, write_all_types,
};

use crate::quorum::trio_with;

fn server_on(snapshot: impl AsRef<[u8]>) -> Node {
    Node::primary().file("dump.rdb", snapshot).start()
}

#[test]
fn a_backup_goes_to_a_file_or_a_pipe_and_its_age_outlives_a_restart() {
    let tool = Tool::default();
    for is_diskless in ["yes", "no"] {
        let mut node = Node::primary().set("repl-diskless-sync", is_diskless).start();
        write_all_types(&mut node.client(), 1000);
        assert_eq!(node.info().int("last_backup_age_seconds"), -1);
        let file = fs::read(tool.back_up(&node, "backup.rdb")).unwrap();
        let piped = tool.command(&format!("--backup {} -", node.address())).output().unwrap();
        for snapshot in [file, piped.stdout] {
            assert_eq!(server_on(snapshot).digest(), node.digest());
        }
        assert_eq!(tool.files(), ["backup.rdb"]);

        let time = node.info().int("last_backup_time");
        assert!(time > 0 && (0..600).contains(&node.info().int("last_backup_age_seconds")));
        let note = node.dir().join("dump.rdb.last-backup");
        wait_until("it is noted", || {
            fs::read_to_string(&note).is_ok_and(|it| it == format!("{time}\n"))
        });
        node.kill();
        node.restart();
        node.wait_for_info("last_backup_time", time);
    }
}

#[test]
fn a_backup_that_fails_leaves_the_last_one() {
    let tool = Tool::default();
    let node = Node::primary().start();
    node.check("DEBUG POPULATE 20000\nACL SETUSER reader on >pw +info");
    fs::write(tool.path("backup.rdb"), "the last one").unwrap();
    let link = Proxy::to(node.address());
    link.stall_after(50_000);
    for (line, cause) in [
        (format!("{} backup.rdb --timeout 1000", link.address()), "Can't back up"),
        (format!("{} backup.rdb --user reader --password pw", node.address()), "NOPERM"),
        (format!("{} absent/backup.rdb", node.address()), "Can't create a file in absent"),
        (format!("{} .", node.address()), "not a plain file"),
    ] {
        let text = tool.run(&format!("--backup {line}")).unwrap_err();
        assert!(text.contains(cause), "{text}");
    }
    assert_eq!(tool.files(), ["backup.rdb"]);
    assert_eq!(fs::read(tool.path("backup.rdb")).unwrap(), b"the last one");
    assert_eq!(node.info().int("last_backup_time"), 0);
}

#[test]
fn a_damaged_snapshot_is_not_delivered() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let server = std::thread::spawn(move || {
        let mut client = regent_tests::Client::over(listener.accept().unwrap().0).unwrap();
        while client.read().items()[0].text() != "SYNC" {
            client.send_raw("+OK\r\n");
        }
        client.send_raw(b"$18\r\nREDIS0011\xff12345678");
    });
    let output = Tool::default().command(&format!("--backup {address} -")).output().unwrap();
    server.join().unwrap();
    assert!(!output.status.success() && output.stdout.is_empty());
    assert!(String::from_utf8_lossy(&output.stderr).contains("is damaged"));
}

#[test]
fn a_backup_of_a_quorum_has_no_write_that_could_still_be_lost() {
    let tool = Tool::default();
    let [primary, mut one, mut other] = trio_with(|launch| launch);
    one.wait_in_sync_with(&primary);
    wait_until("the replica has applied it", || one.call("DBSIZE").int() == 1);
    let plain = Node::replica(&primary).start();
    plain.wait_in_sync_with(&primary);
    for server in [&primary, &one, &plain] {
        server_on(fs::read(tool.back_up(server, "good.rdb")).unwrap()).check("DBSIZE => 1");
    }
    let back_up_plain = || tool.run(&format!("--backup {} doubtful.rdb", plain.address()));
    primary.check("SET founded again\nACL SETUSER default -info");
    plain.wait_for_info("repl_follows_quorum", 1);
    let text = back_up_plain().unwrap_err();
    assert!(text.contains("its primary can't be asked"), "{text}");
    primary.check("ACL SETUSER default +info");

    [&mut one, &mut other].into_iter().for_each(|replica| replica.signal(Signal::STOP));
    let mut writer = primary.client();
    writer.send("SET doubtful 1");
    wait_until("it is applied", || primary.info().part("db0", "keys") == Some("2"));
    wait_until("the plain replica has it", || plain.call("EXISTS doubtful").int() == 1);
    primary.check("CONFIG SET quorum-timeout 300");
    let text = tool.run(&format!("--backup {} doubtful.rdb", primary.address())).unwrap_err();
    assert!(text.contains("can't confirm that its writes are committed"), "{text}");
    let text = back_up_plain().unwrap_err();
    assert!(text.contains("can't confirm") && text.contains("Back up a member"), "{text}");
    assert_eq!(tool.files(), ["good.rdb"]);
}

#[test]
fn a_replica_without_a_quorum_is_backed_up_even_if_its_primary_cannot_be_asked() {
    let tool = Tool::default();
    let primary = Node::primary().start();
    let replica = Node::replica(&primary).start();
    replica.wait_in_sync_with(&primary);
    primary.check("SET k v\nWAIT 1 0 => 1");
    let back_up = || tool.run(&format!("--backup {} backup.rdb", replica.address())).unwrap();
    assert!(!back_up().contains("Warning"));
    primary.check("ACL SETUSER default -info");
    assert!(back_up().contains("Warning: can't ask its primary"));
}

#[test]
fn a_backup_that_is_ended_by_a_signal_leaves_no_file() {
    let tool = Tool::default();
    let node = Node::primary().start();
    node.check("DEBUG POPULATE 20000");
    for signal in [Signal::TERM, Signal::KILL] {
        let link = Proxy::to(node.address());
        link.stall_after(50_000);
        let mut command = tool.command(&format!("--backup {} backup.rdb", link.address()));
        let mut backup = Process::spawn(&mut command).unwrap();
        wait_until("the snapshot is arriving", || link.downstream_bytes() >= 50_000);
        backup.signal(signal);
        wait_until("it has ended", || backup.exit_status().is_some());
        assert!(tool.files().is_empty(), "{:?}", tool.files());
    }
    let mode = fs::metadata(tool.back_up(&node, "backup.rdb")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
}

#[test]
fn backup_and_restore_take_passwords_and_tls() {
    let tool = Tool::default();
    let authority = Authority::create();
    let node = Node::primary().tls(&authority).password("secret").start();
    let [ca, cert, key] = ["ca.crt", "node.crt", "node.key"].map(|file| authority.path(file));
    let (ca, cert, key) = (ca.display(), cert.display(), key.display());
    let login = format!("--tls --cacert {ca} --cert {cert} --key {key} --password secret");
    node.check("SET k v\nACL SETUSER copier on >secret +sync +replconf +info +dbsize");
    tool.run(&format!("--backup {} backup.rdb {login} --user copier", node.address())).unwrap();
    assert!(node.info().int("last_backup_time") > 0);
    node.check("FLUSHALL");
    tool.restore(&tool.path("backup.rdb"), &node, &login).unwrap();
    node.check(r#"GET k => "v""#);
}
