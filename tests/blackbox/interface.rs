//! A program that was written for a release finds all that it used, and gets the same replies.
//!
//! With `$RECORD_RELEASE`, each test first records what it will check. `scripts/fixtures` sets that.

use std::collections::BTreeSet;
use std::{env, fs};

use regent_tests::fixtures::{RELEASES, fixture};
use regent_tests::{Frame, Group, Node, Program, Reply, Tool, show};
use serde_json::Value;

/// `INFO` has one of each for whatever has happened to run.
const COUNTERS: [&str; 3] = ["cmdstat_", "errorstat_", "latency_percentiles_"];

/// Each is a kind and a name, such as `server command config|get`.
#[derive(Default)]
struct Names(BTreeSet<String>);

#[test]
fn every_command_setting_field_and_flag_of_a_release_is_still_there() {
    let Names(present) = Names::gather();
    record("names", || present.iter().map(|name| format!("{name}\n")).collect());
    for recorded in read_all("names") {
        let missing: Vec<_> = recorded.lines().filter(|&name| !present.contains(name)).collect();
        assert!(missing.is_empty() && recorded.lines().count() > 1000, "{missing:#?}");
    }
}

#[test]
fn requests_get_the_replies_that_a_release_gave() {
    record("replies", || {
        let mut script = String::new();
        let node = Node::primary().start();
        let mut client = node.client();
        for request in include_str!("../release/requests").lines().skip(1) {
            script += &format!("{request} => {}\n", show(&client.call(request)));
        }
        script
    });
    for script in read_all("replies") {
        let node = Node::primary().start();
        let mut client = node.client();
        for (request, reply) in script.lines().map(|line| line.split_once(" => ").unwrap()) {
            assert_eq!(show(&client.call(request)), reply, "{request}");
        }
    }
}

#[test]
fn each_setting_still_takes_the_default_of_a_release() {
    record("defaults", || {
        let node = Node::server().start();
        let mut client = node.client();
        let mut script = String::new();
        for (name, value) in client.call("CONFIG GET *").fields() {
            let request = format!("CONFIG SET {name} {}", show(&value));
            if name != "port" && client.call(&request).as_error().is_none() {
                script += &format!("{request} => OK\n");
            }
        }
        script
    });
    for script in read_all("defaults") {
        Node::server().start().check(&script);
    }
}

/// What has been released is never recorded anew.
fn record(name: &str, text: impl FnOnce() -> String) {
    let path = env::var("RECORD_RELEASE").map(|release| fixture(&release, name));
    if let Some(path) = path.ok().filter(|path| !path.exists()) {
        fs::write(path, text()).unwrap();
    }
}

/// A release that is being recorded answers only for itself.
fn read_all(name: &str) -> Vec<String> {
    let read = |release: &str| fs::read_to_string(fixture(release, name)).unwrap();
    env::var("RECORD_RELEASE").map_or_else(|_| RELEASES.map(read).into(), |it| vec![read(&it)])
}

impl Names {
    fn gather() -> Self {
        let mut names = Self::default();
        let group = Group::start([Program::Regent; 3], "", |_, launch| {
            launch.set("durability", "quorum").set("appendonly", "yes")
        });
        let primary = &group.servers[0];
        let sentinel = &group.sentinels[0];
        primary.wait_for_voters(3);
        primary.check("SET k v");
        group.servers[1].wait_for_voters(3);
        group.servers.iter().for_each(Node::wait_until_saved);
        for (kind, node) in [("server", primary), ("sentinel", sentinel)] {
            names.add_commands(kind, node.call("COMMAND").items());
            let client = node.insist("CLIENT INFO").text();
            names.add(&format!("{kind} client"), parts(&client, ' '));
        }
        let plain = Node::server().start();
        names.add_info("plain", &plain);
        names.add_info("primary", primary);
        names.add_info("replica", &group.servers[1]);
        names.add_info("sentinel", sentinel);
        names.add("server setting", plain.call("CONFIG GET *").fields().keys());
        names.add("sentinel setting", sentinel.call("SENTINEL CONFIG GET *").fields().keys());
        for request in ["MASTERS", "REPLICAS mymaster", "SENTINELS mymaster"] {
            let fields = sentinel.call(format!("SENTINEL {request}")).items()[0].fields();
            names.add(&format!("sentinel {request}"), fields.keys());
        }
        let (Ok(json) | Err(json)) =
            Tool::default().run(&format!("--status {} --json", sentinel.address()));
        names.add_json("status ", &serde_json::from_str(&json).unwrap());
        names.add_flags("");
        names
    }

    fn add(&mut self, kind: &str, names: impl IntoIterator<Item = impl AsRef<str>>) {
        self.0.extend(names.into_iter().map(|name| format!("{kind} {}", name.as_ref())));
    }

    fn add_commands(&mut self, kind: &str, rows: &[Frame]) {
        for row in rows.iter().map(Frame::items) {
            self.add(&format!("{kind} command"), [row[0].text()]);
            self.add_commands(kind, row[9].items());
        }
    }

    fn add_info(&mut self, kind: &str, node: &Node) {
        let text = node.insist("INFO everything").text();
        for (field, value) in text.lines().filter_map(|line| line.split_once(':')) {
            let counter = COUNTERS.into_iter().find(|prefix| field.starts_with(prefix));
            if counter != Some("errorstat_") {
                let field = counter.unwrap_or(field);
                self.add(&format!("{kind} info"), [field]);
                self.add(&format!("{kind} info {field}"), parts(value, ','));
            }
        }
    }

    fn add_json(&mut self, path: &str, value: &Value) {
        for item in value.as_array().into_iter().flatten() {
            self.add_json(path, item);
        }
        for (name, field) in value.as_object().into_iter().flatten() {
            let path = format!("{path}.{name}");
            self.add_json(&path, field);
            self.0.insert(path);
        }
    }

    /// Those of the server, or of one of its tools.
    fn add_flags(&mut self, tool: &str) {
        let help = Tool::default().run(&format!("{tool} --help")).unwrap();
        for line in help.lines().filter(|line| line.trim_start().starts_with('-')) {
            let words = line.split_whitespace().map(|word| word.trim_end_matches(','));
            let flags: Vec<_> = words.take_while(|word| word.starts_with('-')).collect();
            self.add(format!("flag {tool}").trim_end(), &flags);
            if tool.is_empty() && line.contains("; see ") {
                self.add_flags(flags[0]);
            }
        }
    }
}

/// The names in a list of `name=value`.
fn parts(text: &str, separator: char) -> impl Iterator<Item = &str> {
    text.split(separator).filter_map(|part| Some(part.split_once('=')?.0))
}
