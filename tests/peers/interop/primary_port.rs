//! Client libraries and a job queue that know one address, and never try anything twice.

use std::fs::{self, File};
use std::process::Command;

use regent_tests::{Launch, Members, Node, Process, Reply, wait_for, wait_until};

use crate::clients::CLIENTS;

const FAILOVERS: usize = 20;
/// Each has a name for its keys. It counts its rounds in `NAME:rounds` until the key `stop` is set,
/// and then prints its own count. Any error or reconnection ends it with a failure.
const SCRIPTS: [(&str, &str, &str); 3] = [
    ("redis-py", "python3", "redis_py_on_one_address.py"),
    ("ioredis", "node", "ioredis-on-one-address.js"),
    ("bullmq", "node", "bullmq-on-one-address.js"),
];

struct Script {
    name: &'static str,
    process: Process,
    output: std::path::PathBuf,
}

#[test]
fn redis_py_ioredis_and_bullmq_run_through_twenty_failovers_with_no_error_and_an_exact_count() {
    let members = Members::start(Launch::primary_port);
    let mut observer = members.servers[0].relayed_client();
    observer.pipeline((0..500).map(|number| format!("SET scanned:{number} v")));
    let mut scripts = [0, 1, 2].map(|index| Script::start(SCRIPTS[index], &members.servers[index]));
    let mut rounds = |script: &Script| observer.int(format!("INCRBY {}:rounds 0", script.name));

    for _ in 0..FAILOVERS {
        for script in &mut scripts {
            let before = rounds(script);
            wait_until("each client makes progress", || {
                assert!(script.process.exit_status().is_none(), "{}", script.printed());
                rounds(script) > before
            });
        }
        members.fail_over();
    }

    members.servers[members.primary()].check("SET stop 1");
    for script in &mut scripts {
        let status = wait_for("the client ends", || script.process.exit_status());
        assert!(status.success(), "{}", script.printed());
        assert_eq!(script.printed().trim(), rounds(script).to_string(), "{}", script.name);
    }
    let resumed = members.servers.iter().map(|it| it.info().int("primary_port_resumed_sessions"));
    assert!(resumed.sum::<i64>() >= (FAILOVERS * SCRIPTS.len()) as i64);
    assert!(!members.servers[0].call("INFO errorstats").text().contains("NOSCRIPT"));
}

impl Script {
    fn start((name, interpreter, file): (&'static str, &str, &str), member: &Node) -> Self {
        let output = member.dir().join("client.log");
        let log = File::create(&output).unwrap();
        let mut command = Command::new(interpreter);
        command.current_dir(CLIENTS);
        command.args([file, &member.primary_address().port().to_string()]);
        command.stdout(log.try_clone().unwrap()).stderr(log);
        Self { name, process: Process::spawn(&mut command).unwrap(), output }
    }

    fn printed(&self) -> String {
        fs::read_to_string(&self.output).unwrap()
    }
}
