//! Job workers through a planned failover, a restart and a crash, as the users that the manual
//! recommends. `.ci/run` installs them.

use std::fs::{self, File};
use std::process::Command;

use regent_tests::Program::{Redict, Regent};
use regent_tests::{Group, Launch, Members, Node, Process, Reply, wait_for, wait_until};
use tempfile::TempDir;

use crate::clients::CLIENTS;

const MANUAL: &str = include_str!("../../../docs/security.md");
const GROUP_MANUAL: &str = include_str!("../../../docs/group.md");
const OLD_CELERY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/ci-celery-5.5");

/// These get a job after each fault, and are idle during it. Celery 5.7 and RQ may exit if they lose
/// their connection in the middle of a job, whichever server they use.
const IDLE: [&str; 3] = ["celery-5.5", "celery-5.7", "rq"];
/// These work through the faults.
const BUSY: [&str; 2] = ["bullmq", "ioredis"];
/// The errors that a failover could cause, and that libraries do not retry.
const FATAL_ERRORS: [&str; 6] =
    ["UNBLOCKED", "READONLY", "NOREPLICAS", "MASTERDOWN", "EXECABORT", "NOPERM"];

#[test]
fn workers_carry_on_with_asynchronous_replication() {
    survive_each_fault("async", "");
}

#[test]
fn workers_carry_on_with_a_quorum() {
    survive_each_fault("quorum", "+quorum");
}

#[test]
fn workers_carry_on_through_the_failover_of_a_migration() {
    let group = start_group("", |index, launch| launch.program([Redict, Regent, Regent][index]));
    let mut applications = Applications::start(&group);
    let primary = group.fail_over();
    applications.expect_progress(&group, primary);
}

#[test]
fn workers_carry_on_in_a_group_on_the_group_line() {
    let users = users_of_members();
    let mut members = Members::start(|launch| {
        as_admin(launch).with_config_lines(&users).set("group-down-after", 3000)
    });
    let mut applications =
        Applications::spawn(members.servers.iter().map(|it| it.sentinel_address().port()));
    applications.expect_work(&members.servers, members.wait_until_settled());

    members.fail_over();
    let old = members.wait_until_settled();
    applications.expect_work(&members.servers, old);

    members.servers[old].stop();
    members.servers[old].restart();
    let old = members.wait_until_settled();
    applications.expect_work(&members.servers, old);

    members.servers[old].kill();
    members.wait_for_primary_other_than(old);
    members.servers[old].restart();
    applications.expect_work(&members.servers, members.wait_until_settled());
}

fn survive_each_fault(durability: &str, grant: &str) {
    let mut group = start_group(grant, |_, launch| launch.set("durability", durability));
    let mut applications = Applications::start(&group);

    let old = group.fail_over();
    applications.expect_progress(&group, old);

    group.servers[old].stop();
    group.servers[old].restart();
    let old = wait_for_primary(&group);
    applications.expect_progress(&group, old);

    group.servers[old].kill();
    let primary = group.wait_for_primary_other_than(old);
    group.servers[old].restart();
    applications.expect_progress(&group, primary);
}

/// `grant` is added to the Sentinels' user on the servers.
fn start_group(grant: &str, adjust: impl Fn(usize, Launch) -> Launch) -> Group {
    let settings = format!(
        "sentinel down-after-milliseconds mymaster 3000\n{}",
        block_after("On every Sentinel:").replace(" main ", " mymaster ")
    );
    let users =
        block_after("On every server, since").replace("+slaveof", &format!("+slaveof {grant}"));
    Group::start_with(
        &settings,
        |index, launch| {
            adjust(index, as_admin(launch).with_config_lines(&users).set("appendonly", "yes"))
        },
        |_, launch| as_admin(launch),
    )
}

/// Members need no users for each other.
fn users_of_members() -> String {
    let user = |text: &'static str, name: &str| {
        let start = format!("user {name} ");
        text.lines().find(|line| line.starts_with(&start)).expect("the manual has the user")
    };
    let usual = block_after("On every server, since");
    [user(usual, "default"), user(usual, "admin"), user(GROUP_MANUAL, "app")].join("\n")
}

fn as_admin(launch: Launch) -> Launch {
    launch.login("admin", "admin-secret")
}

fn block_after(phrase: &str) -> &'static str {
    let (_, rest) = MANUAL.split_once(phrase).expect("the manual has the phrase");
    rest.split("```").nth(1).expect("a block follows it")
}

/// With a quorum, any server may win the election that follows a restart.
fn wait_for_primary(group: &Group) -> usize {
    wait_for("the named primary takes a write", || {
        let named = group.named_by(&mut group.sentinels[0].client());
        let reply = group.servers[named].try_client().ok()?.try_call("SET probe 1").ok()?;
        reply.as_error().is_none().then_some(named)
    })
}

/// Processes that exit if they get an error reply.
struct Applications {
    running: Vec<(String, Process)>,
    sentinel_ports: Vec<String>,
    logs: TempDir,
}

impl Applications {
    fn start(group: &Group) -> Self {
        let mut all = Self::spawn(group.sentinels.iter().map(Node::port));
        all.expect_progress(group, 0);
        all
    }

    fn spawn(sentinel_ports: impl Iterator<Item = u16>) -> Self {
        let sentinel_ports = sentinel_ports.map(|port| port.to_string()).collect();
        let mut all = Self { running: Vec::new(), sentinel_ports, logs: TempDir::new().unwrap() };
        let workers = IDLE.into_iter().chain(["bullmq"]).map(|name| (name, "work"));
        for (name, role) in workers.chain(BUSY.map(|name| (name, "produce"))) {
            let process = Process::spawn(&mut all.command(name, role)).unwrap();
            all.running.push((format!("{name}-{role}"), process));
        }
        all
    }

    fn command(&self, name: &str, role: &str) -> Command {
        let (interpreter, script) = match name {
            "rq" => ("python3", "rq_jobs.py"),
            "bullmq" | "ioredis" => ("node", "jobs.js"),
            _ => ("python3", "celery_jobs.py"),
        };
        let log = File::create(self.logs.path().join(format!("{name}-{role}"))).unwrap();
        let mut command = Command::new(interpreter);
        command.current_dir(CLIENTS).args([script, role, name]).args(&self.sentinel_ports);
        command.stdout(log.try_clone().unwrap()).stderr(log);
        if name == "celery-5.5" {
            command.env("PYTHONPATH", OLD_CELERY);
        }
        command
    }

    fn expect_progress(&mut self, group: &Group, primary: usize) {
        group.wait_in_sync_with(primary);
        group.wait_until_acquainted();
        self.expect_work(&group.servers, primary);
    }

    /// Waits until each has finished more work, and checks that no server has sent a fatal error.
    fn expect_work(&mut self, servers: &[Node], primary: usize) {
        let primary = &servers[primary];
        let done = |name| primary.insist(&format!("INCRBY done:{name} 0")).int();
        for name in IDLE.into_iter().chain(BUSY) {
            let before = done(name);
            if IDLE.contains(&name) {
                assert!(self.command(name, "produce").status().unwrap().success());
            }
            wait_until(&format!("{name} does more work"), || {
                self.assert_running();
                done(name) > before
            });
        }
        wait_until("Celery and RQ wait for their next jobs", || {
            let clients = primary.insist("CLIENT LIST").text();
            let blocked = || clients.lines().filter(|line| line.contains(" flags=b "));
            blocked().filter(|line| line.contains("cmd=brpop")).count() == 2
                && blocked().any(|line| line.contains("cmd=blmove"))
                && primary.insist("EXISTS celery-5.5:unacked celery-5.7:unacked").int() == 0
        });
        // Redict also counts the errors that it drops with a connection.
        for server in servers.iter().filter(|it| it.info().get("regent_version").is_some()) {
            let errors = server.insist("INFO errorstats").text();
            assert!(!FATAL_ERRORS.iter().any(|code| errors.contains(code)), "{errors}");
        }
    }

    fn assert_running(&mut self) {
        for (name, process) in &mut self.running {
            assert_eq!(process.exit_status(), None, "{name} has exited");
        }
    }
}

impl Drop for Applications {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        for log in fs::read_dir(self.logs.path()).into_iter().flatten().flatten() {
            let text = fs::read_to_string(log.path()).unwrap_or_default();
            eprintln!("---- {} ----\n{text}", log.file_name().display());
        }
    }
}
