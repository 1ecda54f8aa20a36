//! Tests that need a network or a file system of their own.

use std::process::Command;
use std::{env, thread};

const MARK: &str = "REGENT_TEST_IN_NAMESPACE";

/// Runs a command that must succeed, such as `ip` or `mount`. `line` is split at its spaces.
#[track_caller]
pub fn run_command(line: &str) {
    let mut words = line.split(' ');
    let program = words.next().expect("a split has a first piece");
    let status = Command::new(program).args(words).status();
    assert!(status.as_ref().is_ok_and(|status| status.success()), "{line}: {status:?}");
}

/// Outside a namespace, this runs the calling test again inside one, panics if that run fails, and
/// returns false. `kind` is an option of `unshare`.
#[track_caller]
pub fn is_in_namespace(kind: &str) -> bool {
    if env::var_os(MARK).is_some() {
        return true;
    }
    let mut command = Command::new("unshare");
    if !rustix::process::geteuid().is_root() {
        command.args(["--user", "--map-root-user"]);
    }
    command.arg(kind).arg(env::current_exe().expect("finding the running test")).env(MARK, "1");
    command.args(["--exact", thread::current().name().expect("a test's thread has its name")]);
    let output = command.output().expect("this test needs unshare, from util-linux");
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(printed.contains("ok. 1 passed"), "{printed}");
    false
}
