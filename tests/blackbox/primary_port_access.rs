//! `primary-port`: who a client is to the primary, and what it may do.

use regent_tests::{Authority, Client, Launch, Members, Node, Reply, wait_until};

#[test]
fn the_primary_logs_each_client_in_and_sees_its_own_address() {
    let members = Members::start(|launch| launch.primary_port().password("secret"));
    let primary = &members.servers[members.primary()];
    for server in &members.servers {
        let stream = std::net::TcpStream::connect(server.primary_address()).unwrap();
        let ends =
            format!(" addr={} laddr={} ", stream.local_addr().unwrap(), server.primary_address());
        let mut client = Client::over(stream).unwrap();
        client.check(
            "SET k v => -NOAUTH ...
             AUTH wrong => -WRONGPASS ...
             RESET => RESET
             GET k => -NOAUTH ...
             AUTH secret => OK
             ACL WHOAMI => \"default\"",
        );
        assert!(client.text("CLIENT INFO").contains(&ends));
        assert!(primary.call("CLIENT LIST").text().contains(&ends));
        assert!(
            primary.call("ACL LOG 1").items()[0].fields()["client-info"].text().contains(&ends)
        );
        primary.check("ACL LOG RESET");
    }
}

#[test]
fn replication_and_shutdown_are_refused_and_no_user_may_speak_for_another_client() {
    let members = Members::start(Launch::primary_port);
    for server in &members.servers {
        let mut client = server.relayed_client();
        for request in [
            "REPLICAOF NO ONE",
            "SLAVEOF 127.0.0.1 1",
            "FAILOVER",
            "SYNC",
            "PSYNC ? -1",
            "REPLCONF ACK 0",
            "QUORUM FORCE",
            "SHUTDOWN NOSAVE",
            "GROUP CHALLENGE",
            "GROUP RELAY 127.0.0.1:1 127.0.0.1:2",
            "GROUP SESSIONS 1",
        ] {
            client.check(&format!(
                "{request} => -ERR This command is not allowed on primary-port..."
            ));
        }
        client.check(
            "MULTI\nREPLICAOF 127.0.0.1 1 => -ERR ...\nEXEC => -EXECABORT ...\nSET k v => OK",
        );
        server.check(
            "GROUP RELAY 127.0.0.1:1 127.0.0.1:2 CN admin => -NOPERM Only a member ...
             GROUP SESSIONS 1 => -NOPERM Only a member ...",
        );
    }
}

#[test]
fn the_next_primary_takes_only_the_logins_and_rights_that_it_would_grant_itself() {
    let users = "user kept on >secret ~* &* +@all
                 user renewed on >old ~* &* +@all
                 user disabled on >secret ~* &* +@all
                 user muted on >secret ~* &* +@all";
    let members = Members::start(|launch| launch.primary_port().with_config_lines(users));
    let old = members.primary();
    let log_in = |login: &str| {
        [old, (old + 1) % 3].map(|index| {
            let mut client = members.servers[index].relayed_client();
            client.check(&format!("AUTH {login}\nSUBSCRIBE news"));
            client
        })
    };
    let kept = log_in("kept secret");
    let refused = ["renewed old", "disabled secret", "muted secret"].map(log_in);
    for index in [(old + 1) % 3, (old + 2) % 3] {
        members.servers[index].check(
            "ACL SETUSER renewed resetpass >new
             ACL SETUSER disabled off
             ACL SETUSER muted resetchannels",
        );
    }

    members.servers[members.fail_over()].check("PUBLISH news hello => 2");
    for mut client in kept {
        client.check(r#"=> ["message", "news", "hello"]"#);
    }
    for mut client in refused.into_iter().flatten() {
        assert_eq!(client.wait_for_close(), b"");
    }
}

#[test]
fn a_client_that_has_not_logged_in_is_no_further_after_a_failover() {
    let members = Members::start(|launch| launch.primary_port().password("secret"));
    let connect = |server: &Node| Client::connect(server.primary_address());
    let mut strangers: Vec<_> = members.servers.iter().map(connect).collect();
    strangers.iter_mut().for_each(|client| client.check("GET k => -NOAUTH ..."));
    members.fail_over();
    for client in &mut strangers {
        client.check("GET k => -NOAUTH ...\nAUTH secret => OK\nGET k => nil");
    }
}

#[test]
fn tls_and_a_login_by_certificate_last_through_failovers() {
    let authority = Authority::create();
    let members = Members::start(|launch| {
        let launch = launch.primary_port().tls(&authority).set("tls-auth-clients-user", "CN");
        launch.with_config_lines("user node on ~* &* +@all")
    });
    let value = "v".repeat(300_000);
    let mut clients: Vec<_> = members.servers.iter().map(Node::relayed_client).collect();
    for _ in 0..2 {
        for client in &mut clients {
            client.ok(["SET", "k", &value]);
            client.send("GET k");
        }
        members.fail_over();
        for client in &mut clients {
            assert!(client.read().text() == value);
            client.check(r#"ACL WHOAMI => "node""#);
        }
    }
    for server in &members.servers {
        let reply = Client::connect(server.primary_address()).try_call("PING");
        assert!(!reply.is_ok_and(|reply| reply.as_error().is_none()));
    }
}

#[test]
fn the_primary_s_limit_on_clients_holds_and_it_can_close_a_relayed_one() {
    let members = Members::start(Launch::primary_port);
    let primary = members.primary();
    let relay = &members.servers[(primary + 1) % 3];
    let mut admin = members.servers[primary].client();
    let mut client = relay.relayed_client();
    let id = client.int("CLIENT ID");
    assert_eq!(relay.info().int("primary_port_relayed_clients"), 1);

    admin.check("CONFIG SET maxclients 1");
    let mut late = relay.relayed_client();
    late.check("PING => -ERR max number of clients reached");
    client.check("PING => PONG");
    admin.check(&format!("CONFIG SET maxclients 100\nCLIENT KILL ID {id} => 1"));
    assert_eq!(client.wait_for_close(), b"");
    wait_until("the relay has let go", || relay.info().int("primary_port_relayed_clients") == 0);
}

#[test]
fn the_setting_needs_a_group_and_a_port_of_its_own() {
    assert!(Node::server().primary_port().refusal().contains("Add a 'group' line"));
    let launch = Members::launches(3).remove(0).set("primary-port", "{port}");
    assert!(launch.refusal().contains("Choose another"));
}
