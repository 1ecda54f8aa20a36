//! Client libraries, job queues and tools, as their registries have them. `.ci/run` installs them.

use std::io::Write;
use std::process::{Command, Stdio};

use regent_tests::Program::Redict;
use regent_tests::{Group, Members, Node, Reply, wait_until};

pub const CLIENTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/peers/clients");

fn work_through_a_failover(interpreter: &str, script: &str) {
    let group = Group::regent();
    work(interpreter, script, &group.servers[0], group.sentinels.iter().map(Node::port));
    group.servers[group.wait_for_primary_other_than(0)].check("SCARD written => 200");
}

/// Here the kill takes one of the client's Sentinels too.
fn work_through_a_failover_of_members(interpreter: &str, script: &str) {
    let members = Members::start(|launch| launch);
    let old = members.primary();
    let sentinel_ports = members.servers.iter().map(|it| it.sentinel_address().port());
    work(interpreter, script, &members.servers[old], sentinel_ports);
    members.servers[members.wait_for_primary_other_than(old)].check("SCARD written => 200");
}

/// Each script does 200 pieces of work, records them in a set, and kills the primary halfway.
fn work(
    interpreter: &str,
    script: &str,
    primary: &Node,
    sentinel_ports: impl Iterator<Item = u16>,
) {
    let mut command = Command::new("timeout");
    command.current_dir(CLIENTS);
    command.args(["120", interpreter, script, &primary.pid().to_string()]);
    run(command.args(sentinel_ports.map(|port| port.to_string())));
}

#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{}: {printed}", output.status);
    printed
}

#[test]
fn redis_py() {
    work_through_a_failover("python3", "with_redis_py.py");
}

#[test]
fn redis_py_on_the_group_line() {
    work_through_a_failover_of_members("python3", "with_redis_py.py");
}

#[test]
fn redis_py_caches_and_hears_of_changes() {
    let node = Node::primary().start();
    let script = format!("{CLIENTS}/redis_py_cache.py");
    run(Command::new("timeout").args(["120", "python3", &script, &node.port().to_string()]));
}

#[test]
fn celery() {
    work_through_a_failover("python3", "with_celery.py");
}

#[test]
fn celery_on_the_group_line() {
    work_through_a_failover_of_members("python3", "with_celery.py");
}

#[test]
fn ioredis() {
    work_through_a_failover("node", "with-ioredis.js");
}

#[test]
fn ioredis_on_the_group_line() {
    work_through_a_failover_of_members("node", "with-ioredis.js");
}

#[test]
fn node_redis() {
    work_through_a_failover("node", "with-node-redis.js");
}

#[test]
fn node_redis_on_the_group_line() {
    work_through_a_failover_of_members("node", "with-node-redis.js");
}

#[test]
fn bullmq() {
    work_through_a_failover("node", "with-bullmq.js");
}

#[test]
fn bullmq_on_the_group_line() {
    work_through_a_failover_of_members("node", "with-bullmq.js");
}

#[test]
fn redicts_shell_loads_scans_sizes_and_watches() {
    let node = Node::primary().start();
    let shell = |option: &str| {
        let mut command = Command::new(Redict.tool("cli"));
        command.args(["-p", &node.port().to_string(), option]);
        command
    };
    let mut pipe = shell("--pipe").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let requests: String =
        (0..5000).map(|key| format!("SET key:{key} v\r\nRPUSH list {key}\r\n")).collect();
    pipe.stdin.take().unwrap().write_all(requests.as_bytes()).unwrap();
    assert!(
        String::from_utf8_lossy(&pipe.wait_with_output().unwrap().stdout)
            .contains("errors: 0, replies: 10000")
    );
    assert_eq!(run(&mut shell("--scan")).lines().count(), 5001);
    assert!(run(&mut shell("--bigkeys")).contains("has 5000 items"));

    let path = node.dir().join("stat");
    let _stat = regent_tests::Process::spawn(
        shell("--stat").args(["-i", "0.01"]).stdout(std::fs::File::create(&path).unwrap()),
    )
    .unwrap();
    wait_until("it has counted the keys", || {
        std::fs::read_to_string(&path).unwrap().contains("\n5001 ")
    });
}

/// Every test of its default run, with fewer requests.
#[test]
fn redicts_benchmark_runs_without_errors() {
    let node = Node::primary().start();
    let report = run(Command::new(Redict.tool("benchmark")).args([
        "-p",
        &node.port().to_string(),
        "-q",
        "-n",
        "2000",
    ]));
    assert!(report.contains("XADD: ") && !report.contains("WARNING"), "{report}");
    assert_eq!(node.call("INFO errorstats").text().trim(), "# Errorstats");
}

#[test]
fn a_dry_run_in_redicts_debugger_changes_nothing() {
    let node = Node::primary().file("wipe.lua", "redis.call('DEL', 'k')").start();
    node.check("SET k v");
    let mut shell = Command::new(Redict.tool("cli"));
    shell.current_dir(node.dir()).stdin(Stdio::null());
    let printed = run(shell.args(["-p", &node.port().to_string(), "--ldb", "--eval", "wipe.lua"]));
    assert!(printed.contains("no Lua debugger"), "{printed}");
    node.check("EXISTS k => 1");
}
