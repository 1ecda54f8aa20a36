//! The files in `conf/recipes`, and the Prometheus exporter.

use std::fs;

use std::process::{Command, Stdio};

use regent_tests::Program::Regent;
use regent_tests::{
    Client, Group, Node, Port, Process, http, on_path, wait_for, wait_until, write_all_types,
};

const RECIPES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../conf/recipes");

fn spawn(command: &mut Command) -> Process {
    Process::spawn(command.stdout(Stdio::null()).stderr(Stdio::null())).unwrap()
}

/// A recipe with the test's own addresses.
fn adapt(recipe: &str, addresses: &[(&str, u16)]) -> String {
    let text = fs::read_to_string(format!("{RECIPES}/{recipe}")).unwrap();
    addresses.iter().fold(text, |text, (address, port)| {
        assert!(text.contains(address), "{recipe} has no {address}");
        text.replace(address, &format!("127.0.0.1:{port}"))
    })
}

fn write_through(proxy: &Port, key: &str) {
    wait_until("the proxy takes a write", || {
        let reply = Client::try_connect(proxy.address())
            .and_then(|mut client| client.try_call(["SET", key, "v"]));
        reply.is_ok_and(|reply| reply.as_error().is_none())
    });
}

#[test]
fn haproxy_follows_the_primary() {
    let (mut group, port) = (Group::regent(), Port::reserve());
    let [one, two, three] = [0, 1, 2].map(|index| group.servers[index].port());
    let addresses = [
        ("127.0.0.1:6380", port.number()),
        ("192.0.2.11:6379", one),
        ("192.0.2.12:6379", two),
        ("192.0.2.13:6379", three),
    ];
    let path = group.sentinels[0].dir().join("haproxy.cfg");
    fs::write(&path, adapt("haproxy.cfg", &addresses)).unwrap();
    let _proxy = spawn(Command::new(on_path("haproxy")).arg("-f").arg(path));

    write_through(&port, "before");
    group.wait_in_sync_with(0);
    group.servers[0].kill();
    write_through(&port, "after");
    assert_eq!(
        group.servers[group.wait_for_primary_other_than(0)].info().part("db0", "keys"),
        Some("2")
    );
}

#[test]
fn twemproxy_shards_over_two_groups_and_a_script_keeps_it_current() {
    let (other_shard, port, stats) = (Group::regent(), Port::reserve(), Port::reserve());
    let folder = other_shard.sentinels[0].dir();
    let (path, restart) = (folder.join("nutcracker.yml"), folder.join("restart"));
    let settings = format!(
        "sentinel down-after-milliseconds mymaster 1000\nsentinel client-reconfig-script mymaster {RECIPES}/twemproxy-reconfig"
    );
    let mut group = Group::start_with(
        &settings,
        |_, launch| launch,
        |_, launch| {
            launch
                .program(Regent)
                .env("TWEMPROXY_CONFIG", &path)
                .env("TWEMPROXY_RESTART", format!("touch {}", restart.display()))
        },
    );
    let addresses = [
        ("127.0.0.1:22121", port.number()),
        ("192.0.2.11:6379", group.servers[0].port()),
        ("192.0.2.21:6379", other_shard.servers[0].port()),
    ];
    fs::write(&path, adapt("twemproxy.yml", &addresses).replace("shard1", Group::NAME)).unwrap();
    let start = || {
        spawn(
            Command::new(on_path("nutcracker"))
                .args(["-o", "/dev/null", "-a", "127.0.0.1", "-s", &stats.to_string(), "-c"])
                .arg(&path),
        )
    };
    let keys: Vec<_> = (0..100).map(|number| format!("{number}:key")).collect();

    let proxy = start();
    keys.iter().for_each(|key| write_through(&port, key));
    assert!([&group, &other_shard].iter().all(|shard| shard.servers[0].client().int("DBSIZE") > 0));
    group.wait_in_sync_with(0);
    group.servers[0].kill();
    wait_until("the script asks for a restart", || restart.exists());
    drop(proxy);

    let _proxy = start();
    let mut client = wait_for("the proxy is back", || Client::try_connect(port.address()).ok());
    keys.iter().for_each(|key| assert_eq!(client.text(["GET", key]), "v"));
}

#[test]
fn the_exporter_scrapes_both_modes_without_errors() {
    let group = Group::regent();
    write_all_types(&mut group.servers[0].client(), 500);
    let scrape = |node: &Node| {
        let (port, log) = (Port::reserve(), node.dir().join("exporter.log"));
        let mut command = Command::new(on_path("prometheus-redis-exporter"));
        command.args([
            "-redis.addr",
            &node.address().to_string(),
            "-web.listen-address",
            &port.address().to_string(),
        ]);
        let _exporter = Process::spawn(command.stderr(fs::File::create(&log).unwrap())).unwrap();
        let scrape = || http::get(port.address(), "/metrics").ok();
        let metrics = wait_for("the exporter answers", scrape).body;
        let log = fs::read_to_string(log).unwrap();
        assert!(
            metrics.contains("\nredis_up 1")
                && metrics.contains("last_scrape_error{err=\"\"} 0")
                && !log.contains("level=error"),
            "{log}\n{metrics}"
        );
        metrics
    };
    let (server, sentinel) = (scrape(&group.servers[0]), scrape(&group.sentinels[0]));
    for metric in [
        "redis_connected_slaves 2",
        "redis_commands_total{cmd=\"set\"}",
        "redis_db_keys{db=\"db0\"}",
        "redis_config_maxclients",
    ] {
        assert!(server.contains(metric), "{metric}");
    }
    assert!(sentinel.contains("redis_sentinel_master_ok_slaves"), "{sentinel}");
}
