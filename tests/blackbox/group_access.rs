//! Who gets in at a member and at its Sentinel, and what is done with the secret.

use std::fs;

use regent_tests::{Client, Members, Node, Reply, show, wait_until};

use crate::status::status;

#[test]
fn the_sentinel_port_has_the_users_that_the_server_has_now() {
    let members = Members::start(|launch| launch.password("first"));
    let server = &members.servers[0];
    let connect = || Client::connect(server.sentinel_address());
    connect().check("SENTINEL MYID => -NOAUTH...\nAUTH first => OK\nPING => PONG");

    server.check(
        "ACL SETUSER app on >pass +@all -@admin +sentinel|get-master-addr-by-name +get => OK
         ACL SETUSER late on >pass +sentinel +@connection -@admin => OK",
    );
    let mut app = connect();
    app.check("AUTH app pass => OK\nSENTINEL FAILOVER mymaster => -NOPERM...");
    assert!(members.named_by(&mut app).is_some());
    connect().check("AUTH late pass => OK\nSENTINEL MASTERS => -NOPERM...");

    let mut admin = server.client();
    admin.check("ACL DELUSER app => 1\nCONFIG SET requirepass second => OK");
    assert!(app.try_call("PING").is_err());
    connect().check("AUTH first => -WRONGPASS...\nAUTH second => OK");
    admin.check("CONFIG SET requirepass first => OK");
}

#[test]
fn the_sentinel_cannot_be_made_to_differ_from_its_server() {
    let members = Members::start(|launch| launch.with_config_lines("rename-command ROLE \"\""));
    let mut sentinel = members.servers[0].try_sentinel().unwrap();
    for request in [
        "ACL SETUSER other on nopass +@all",
        "SHUTDOWN",
        "SENTINEL REMOVE mymaster",
        "SENTINEL MONITOR other 127.0.0.1 1 1",
        "SENTINEL SET mymaster quorum 1",
        "SENTINEL DEBUG publish-period 99999999",
        "SENTINEL SIMULATE-FAILURE crash-after-election",
    ] {
        sentinel.check(&format!("{request} => -ERR This Sentinel is part of a server..."));
    }
    sentinel.check("ROLE => -ERR unknown command...");
    members.servers[0].check("CONFIG SET group-down-after 4321 => OK");
    let primary = sentinel.call("SENTINEL MASTER mymaster");
    assert_eq!(primary.fields()["down-after-milliseconds"].text(), "4321");
}

#[test]
fn the_secret_is_never_shown() {
    let members = Members::start(|launch| {
        launch.set("loglevel", "debug").set("enable-protected-configs", "yes")
    });
    let server = &members.servers[0];
    server.check("CONFIG SET slowlog-log-slower-than 0");
    server.check(&format!("CONFIG SET group-secret {} => OK", Members::SECRET));
    let requests = ["CONFIG GET *", "CONFIG GET group-secret", "INFO everything", "SLOWLOG GET -1"];
    let mut shown: String = requests.map(|request| show(&server.call(request))).concat();
    shown += &show(&server.call("GROUP REPORT"));
    shown += &server.log();
    for kind in ["group", "sentinel", "quorum"] {
        shown += &server.read(&format!("dump.rdb.{kind}"));
    }
    assert!(shown.contains("group-secret") && !shown.contains(Members::SECRET));
}

#[test]
fn a_client_without_the_secret_gains_nothing() {
    let members = Members::start(|launch| launch.password("clients"));
    let server = &members.servers[0];
    for address in [server.address(), server.sentinel_address()] {
        let mut client = Client::connect(address);
        assert!(client.call("GROUP CHALLENGE").as_error().is_none());
        client.check(&format!(
            "GROUP PROVE mymaster - {address} {address} nonce {} => -WRONGPASS...
             INFO => -NOAUTH...",
            Members::SECRET
        ));
    }
    Client::connect(server.address()).check("GROUP REPORT => -NOAUTH...");
    assert!(show(&server.call("ACL LOG")).contains("(member)"));
}

#[test]
fn a_replica_without_the_secret_neither_changes_roles_nor_speaks_for_a_member() {
    let mut members = Members::start(|launch| launch.set("group-down-after", 30_000));
    let primary = members.primary();
    let [absent, replica] = [1, 2].map(|step| (primary + step) % 3);
    members.servers[primary].wait_for_voters(3);
    let info = members.servers[absent].info();
    let [voter, group, history] =
        ["quorum_id", "quorum_group", "master_replid"].map(|field| info.text(field));
    members.servers[absent].kill();

    let leader = &members.servers[primary];
    let stranger = "a".repeat(40);
    let ask = |id: &str, epoch: &str| {
        let mut client = Client::connect(leader.address());
        let address = leader.address();
        client.check(&format!(
            "REPLCONF capa regent-quorum:{id},{group},{epoch},{address}
             PSYNC ? -1 => -ERR Only a member that has logged in..."
        ));
    };
    ask(voter, "1.0");
    ask(&stranger, "9.0");
    members.servers[replica]
        .check(&format!("PSYNC {history} 1 FAILOVER => -ERR Only a member that has logged in..."));
    leader.check("SET k v => OK");

    let outsider = Node::replica(leader).set("durability", "quorum").start();
    outsider.wait_in_sync_with(leader);
    outsider.check(r#"GET k => "v""#);
    assert_eq!(outsider.info().text("quorum_role"), "learner");
}

#[test]
fn status_is_not_reassured_by_a_primary_whose_replicas_have_different_secrets() {
    const OTHER: &str = "another-secret-that-is-long-enough";
    let mut members = Members::start(|launch| {
        launch.set("group-down-after", 30_000).flags(["--group-secret", Members::SECRET, OTHER])
    });
    let primary = members.primary();
    for (step, secret) in [(1, Members::SECRET), (2, OTHER)] {
        let replica = &mut members.servers[(primary + step) % 3];
        replica.add_flags(["--group-secret", secret]);
        replica.restart();
        replica.wait_for_info("master_link_status", "up");
    }
    wait_until("--status says that no failover would succeed, and why", || {
        let (code, tree) = status(members.servers[primary].address(), &["--timeout", "30000"]);
        code == 1 && tree.contains("does not have this server's secret")
    });
}

#[test]
fn the_secret_is_changed_in_a_running_group() {
    let launches = Members::launches(3).into_iter().map(|launch| {
        launch.set("group-secret", "").file("secret", "old\n").set("group-secret-file", "secret")
    });
    let mut members = Members::spawn(launches);
    members.wait_until_settled();
    for (step, contents) in ["old\nnew\n", "new\n"].into_iter().enumerate() {
        for index in 0..3 {
            fs::write(members.servers[index].dir().join("secret"), contents).unwrap();
            members.servers[index].check("CONFIG SET group-secret-file secret => OK");
            // Its links must be made anew, with the secrets that each has by now.
            members.servers[(index + step + 1) % 3].restart();
            members.wait_until_settled();
        }
    }
    members.servers[0].check(
        "CONFIG SET group-secret-file other => -ERR ...protected config
         CONFIG SET group-secret mine => -ERR ...protected config",
    );
    fs::write(members.servers[0].dir().join("secret"), "# None\n").unwrap();
    members.servers[0].check("CONFIG SET group-secret-file secret => -ERR ...there is no secret");

    fs::write(members.servers[2].dir().join("secret"), "old").unwrap();
    members.servers[2].respawn();
    let refusal = format!("{} does not have this server's secret", members.servers[2].address());
    members.servers[0].wait_for_log(&refusal);
}

#[test]
fn a_secret_file_means_the_same_however_it_was_saved() {
    let utf16 = "\u{feff}secret\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let files: [Vec<u8>; 3] = [b"secret".into(), "\u{feff} secret \r\n\r\n".into(), utf16];
    let launches = Members::launches(3).into_iter().zip(files).map(|(launch, contents)| {
        launch.set("group-secret", "").file("secret", contents).set("group-secret-file", "secret")
    });
    Members::spawn(launches).wait_until_settled();
}
