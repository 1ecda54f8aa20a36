//! The units and drop-ins in `conf/systemd`, as systemd reads them.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use regent_tests::{Authority, Launch, Node, wait_for};

/// Debian's units for the peers kill a process for any other call.
const DEBIAN_FILTER: [&str; 2] = ["@system-service", "~@privileged @resources"];

fn conf() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../conf/systemd")
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn own_units() -> Vec<String> {
    let paths = entries(&conf()).into_iter().filter(|path| path.is_file());
    let units: Vec<_> = paths.map(|path| fs::read_to_string(path).unwrap()).collect();
    assert_eq!(units.len(), 4);
    units
}

fn values<'a>(text: &'a str, prefix: &str) -> Vec<&'a str> {
    text.lines().filter_map(|line| line.trim().strip_prefix(prefix)).collect()
}

fn analyze(command: &mut Command) -> String {
    let output = command.output().expect("this test needs systemd-analyze");
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// What systemd makes of a unit like Debian's, with our drop-ins and then an operator's.
fn merged(drop_ins: &Path, operators_lines: &str) -> String {
    let dir = tempfile::tempdir().unwrap();
    let folder = dir.path().join(drop_ins.file_name().unwrap());
    fs::create_dir(&folder).unwrap();
    for file in entries(drop_ins) {
        fs::copy(&file, folder.join(file.file_name().unwrap())).unwrap();
    }
    fs::write(folder.join("override.conf"), format!("[Service]\n{operators_lines}\n")).unwrap();
    let unit = folder.with_extension("");
    let text =
        "[Service]\nExecStart=/usr/bin/peer\nNoExecPaths=/\nExecPaths=/usr/bin/peer /usr/lib\n";
    fs::write(&unit, text).unwrap();
    let mut verify = Command::new("systemd-analyze");
    analyze(verify.args(["verify", "--man=no"]).arg(unit).env("SYSTEMD_LOG_LEVEL", "debug"))
}

fn executable_paths(dump: &str) -> Vec<&str> {
    values(dump, "ExecPaths:").into_iter().flat_map(str::split_whitespace).collect()
}

/// The system calls that a list of `SystemCallFilter=` values allows.
fn allowed_by(filter: &[&str]) -> BTreeSet<String> {
    let mut allowed = BTreeSet::new();
    for value in filter {
        let named = value.trim_start_matches('~').split_whitespace().flat_map(calls_in).collect();
        allowed = if value.starts_with('~') { &allowed - &named } else { &allowed | &named };
    }
    allowed
}

fn calls_in(name: &str) -> Vec<String> {
    if !name.starts_with('@') {
        return vec![name.to_owned()];
    }
    let listing = analyze(Command::new("systemd-analyze").args(["syscall-filter", name]));
    let members = listing.lines().skip(1).map(str::trim);
    members.filter(|line| !line.is_empty() && !line.starts_with('#')).flat_map(calls_in).collect()
}

fn traced(launch: Launch) -> Node {
    launch.under(&["strace", "-D", "-f", "-o", "{dir}/trace"]).start()
}

/// Stops a node that came from [`traced`].
fn calls_made_by(mut node: Node) -> BTreeSet<String> {
    let pid = node.pid().to_string();
    node.stop();
    let trace = wait_for("the trace is complete", || {
        let trace = node.read("trace");
        let is_exit = |line: &str| line.starts_with(&pid) && line.contains("exit_group(");
        trace.lines().any(is_exit).then_some(trace)
    });
    let calls = trace.lines().filter_map(|line| line.split_whitespace().nth(1)?.split_once('('));
    calls.map(|(name, _)| name.to_owned()).filter(|name| !name.contains('?')).collect()
}

#[test]
fn drop_ins_run_regent_and_keep_all_that_an_operator_has_set() {
    let folders = entries(&conf().join("drop-ins"));
    assert_eq!(folders.len(), 12);
    for folder in folders {
        let dump = merged(&folder, "ExecPaths=/usr/local/bin/notify");
        let commands = values(&dump, "Command Line: ");
        assert!(matches!(commands[..], [line] if line.starts_with("/usr/bin/regent-")), "{dump}");
        assert_eq!(
            executable_paths(&dump),
            ["/usr/bin/peer", "/usr/lib", "/usr/local/bin/notify", "/usr/bin/regent-server"]
        );

        let own_command = "/usr/bin/regent-server /etc/other.conf --port 7000";
        let own_lines = format!("ExecStart=\nExecStart={own_command}\nExecPaths=\nExecPaths=/lib");
        let dump = merged(&folder, &own_lines);
        assert_eq!(values(&dump, "Command Line: "), [own_command]);
        assert_eq!(executable_paths(&dump), ["/lib", "/usr/bin/regent-server"]);
    }
}

#[test]
fn servers_and_sentinels_make_no_call_that_debians_units_or_ours_forbid() {
    let authority = Authority::create();
    let settings =
        "unixsocket {dir}/socket\nunixsocketperm 770\npidfile pid\nlogfile log\nmaxclients 100\n";
    let server = || {
        let launch = Node::primary().config(settings).tls(&authority).set("appendonly", "yes");
        launch.set("oom-score-adj", "yes").set("server_cpulist", "0")
    };
    let primary = traced(server());
    let replica = traced(server().flags(["--replicaof", "localhost", &primary.port().to_string()]));
    let monitor = format!("sentinel monitor m 127.0.0.1 {} 1\n", primary.port());
    let sentinel = traced(Node::sentinel(&monitor).tls(&authority));
    replica.wait_in_sync_with(&primary);
    primary.check("EVAL 'return redis.call(\"SET\", 1, 2)' 0\nSAVE\nBGREWRITEAOF\nMEMORY PURGE");
    primary.check("CONFIG SET maxclients 2000\nCONFIG REWRITE => OK");
    primary.wait_until_saved();
    sentinel.wait_for_log("+slave");

    let made: BTreeSet<_> =
        [sentinel, replica, primary].into_iter().flat_map(calls_made_by).collect();
    assert!(made.contains("fsync"), "{made:?}");
    let debians = allowed_by(&DEBIAN_FILTER);
    assert_eq!(&made - &debians, BTreeSet::new());
    for unit in own_units() {
        assert!(allowed_by(&values(&unit, "SystemCallFilter=")).is_superset(&debians));
    }
}

#[test]
fn under_our_units_a_group_can_be_given_the_unix_socket() {
    let id = Command::new("id").arg("-gn").output().unwrap();
    let group = String::from_utf8(id.stdout).unwrap();
    let launch = || Node::primary().set("unixsocket", "{dir}/socket");
    let made = calls_made_by(traced(launch().set("unixsocketgroup", group.trim())));
    for unit in own_units() {
        assert_eq!(&made - &allowed_by(&values(&unit, "SystemCallFilter=")), BTreeSet::new());

        let with_umask = format!(r#"umask {}; exec "$@""#, values(&unit, "UMask=")[0]);
        let node = launch().under(&["sh", "-c", &with_umask, "sh"]).start();
        let mode = fs::metadata(node.dir().join("socket")).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o770);
    }
}
