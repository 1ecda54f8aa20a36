//! What the tests of several subjects set up or do.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use regent_tests::Program::Regent;
use regent_tests::{Group, Launch, Node, Reply, wait_for, wait_until};

/// The flags of a member that keeps nothing on disk, and has no quorum.
pub const CACHE: [&str; 6] = ["--durability", "async", "--appendonly", "no", "--save", ""];
/// The line for a Sentinel that finds a primary down after a second.
pub const QUICK: &str = "sentinel down-after-milliseconds mymaster 1000";

/// Clears the flag that keeps a test's threads going, even if the test fails.
pub struct Stopper<'a>(pub &'a AtomicBool);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}

/// Its Sentinels are [`QUICK`], and have these lines too.
pub fn quick_group(settings: &str, adjust: impl Fn(usize, Launch) -> Launch) -> Group {
    Group::start([Regent; 3], &format!("{QUICK}\n{settings}"), adjust)
}

/// Its Sentinels find no primary down within a test.
pub fn patient_group(adjust: impl Fn(usize, Launch) -> Launch) -> Group {
    Group::start([Regent; 3], "sentinel down-after-milliseconds mymaster 600000", adjust)
}

/// Whether the Sentinel names this server as the primary.
pub fn names(sentinel: &Node, server: &Node) -> bool {
    let address = sentinel.call(["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Group::NAME]);
    address.items()[1].int() == i64::from(server.port())
}

#[track_caller]
pub fn wait_for_saved_role(primary: &Node) {
    wait_until("the new role is saved", || !primary.config_text().contains("replicaof"));
}

/// The replica can't log in again, and so misses what follows.
#[track_caller]
pub fn cut_off(replica: &Node) {
    replica.check("CONFIG SET masteruser nobody masterauth wrong\nCLIENT KILL TYPE master");
}

/// Runs `--check-aof --fix` on a server's AOF, and agrees to the cut.
#[track_caller]
pub fn repair_aof(server: &Node) {
    let manifest = server.dir().join("appendonlydir/appendonly.aof.manifest");
    let mut command = Command::new(Regent.server());
    command.args(["--check-aof", "--fix"]).arg(manifest);
    let mut tool = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    tool.stdin.take().unwrap().write_all(b"y\n").unwrap();
    assert!(tool.wait().unwrap().success());
}

/// Sets a thousand keys, which [`count`] finds.
pub fn fill(server: &Node, prefix: &str) {
    server.client().pipeline((0..1000).map(|key| format!("SET {prefix}:{key} v")));
}

#[track_caller]
pub fn count(server: &Node, prefix: &str) -> usize {
    wait_for("the keys can be read", || {
        let keys = server.client().try_call(format!("KEYS {prefix}:*")).ok()?;
        keys.as_error().is_none().then(|| keys.items().len())
    })
}

/// Replaces whatever is at `to`.
pub fn copy_folder(from: &Path, to: &Path) {
    let _absent = fs::remove_dir_all(to);
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let copy = to.join(entry.file_name());
        if entry.file_type().unwrap().is_dir() {
            copy_folder(&entry.path(), &copy);
        } else {
            fs::copy(entry.path(), copy).unwrap();
        }
    }
}
