//! One server, with its disk.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use regent_tests::{Info, Node, PATIENCE, Program, Signal};
use tempfile::TempDir;

use crate::action::Ending;
use crate::disk::{self, Disk};
use crate::remote::{Remote, within};
use crate::setup::Setup;

/// How long an operator waits for a server that cannot save, before killing it.
const HOPELESS_STOP: Duration = Duration::from_secs(2);

pub struct Host {
    // Declared first, so that the process is gone before its disk is.
    pub server: Remote,
    pub disk: Disk,
    /// Its `replica-priority`. No two are equal, so both products promote the same replica.
    pub priority: usize,
    pub is_stalled: bool,
    /// Copies of the folders that it set aside and logged, which nothing has read yet.
    unread: Vec<TempDir>,
    collected: BTreeSet<(PathBuf, usize)>,
}

impl Host {
    pub fn start(program: Program, setup: &Setup, priority: usize, primary: Option<u16>) -> Host {
        let disk = Disk::mount();
        let role = primary.map(|port| format!("replicaof 127.0.0.1 {port}")).unwrap_or_default();
        let config = format!(
            "dir {}\nreplica-priority {priority}\n{}\n{role}\n",
            disk.path().display(),
            setup.config()
        );
        let server = Remote::new(Node::server().program(program).config(&config).spawn());
        Host { server, disk, priority, is_stalled: false, unread: vec![], collected: [].into() }
    }

    pub fn port(&self) -> u16 {
        self.server.node.port()
    }

    pub fn is_running(&mut self) -> bool {
        self.server.node.is_running()
    }

    pub fn is_up(&mut self) -> bool {
        self.is_running() && !self.is_stalled
    }

    pub fn stop(&mut self, ending: Ending, has_aof: bool) {
        match ending {
            _ if !self.is_up() => {}
            Ending::Kill => {}
            Ending::Clean => {
                self.server.node.signal(Signal::TERM);
                let limit = if self.disk.is_full() { HOPELESS_STOP } else { PATIENCE };
                within(limit, || !self.is_running());
            }
            Ending::KillWhileSaving => {
                self.server.ask("CONFIG SET rdb-key-save-delay 10000000");
                self.server.ask(if has_aof { "BGREWRITEAOF" } else { "BGSAVE" });
            }
        }
        self.server.node.kill();
        self.is_stalled = false;
    }

    pub fn set_stalled(&mut self, is_stalled: bool) {
        if self.is_running() {
            self.server.node.signal(if is_stalled { Signal::STOP } else { Signal::CONT });
            self.is_stalled = is_stalled;
        }
    }

    /// Gives the server a role that it keeps across restarts.
    pub fn follow(&mut self, primary: Option<u16>) {
        if self.is_up() {
            let whom = primary.map_or("NO ONE".to_owned(), |port| format!("127.0.0.1 {port}"));
            self.server.ask(format!("REPLICAOF {whom}"));
            self.server.ask("CONFIG REWRITE");
        }
    }

    /// Runs `BGSAVE` or `BGREWRITEAOF` to its end.
    pub fn save(&mut self, command: &str) {
        let limit = if self.disk.is_full() { HOPELESS_STOP } else { PATIENCE };
        self.server.ask(command);
        within(limit, || !self.is_running() || self.server.info().is_some_and(|it| is_idle(&it)));
    }

    pub fn replace_files(&mut self, backup: Option<&Path>) {
        self.collect_set_aside();
        self.disk.wipe();
        if let Some(backup) = backup {
            disk::copy_into(backup, self.disk.path());
        }
    }

    /// Which of the keys are in a folder that was set aside since the last call.
    pub fn find_set_aside(&mut self, keys: &BTreeSet<String>) -> BTreeSet<String> {
        self.collect_set_aside();
        let mut found = BTreeSet::new();
        for folder in self.unread.drain(..) {
            let has_aof = disk::children(folder.path()).iter().any(|path| path.is_dir());
            let launch = Node::primary()
                .set("dir", folder.path().display())
                .set("appendonly", if has_aof { "yes" } else { "no" });
            found.extend(Remote::new(launch.spawn()).holds(keys).unwrap_or_default());
        }
        found
    }

    pub fn remove_snapshot(&self) {
        // There is one only after a save or a full sync.
        let _ = fs::remove_file(self.disk.path().join("dump.rdb"));
    }

    /// A folder counts only if the log names it. A name may be used again after a wipe, so each
    /// mention counts once.
    fn collect_set_aside(&mut self) {
        let log = self.server.node.log();
        for folder in self.disk.folders_set_aside() {
            let path = folder.to_string_lossy();
            let names_it = |line: &&str| line.contains("Set aside") && line.contains(&*path);
            let mentions = log.lines().filter(names_it).count();
            if mentions > 0 && self.collected.insert((folder.clone(), mentions)) {
                self.unread.push(disk::copy_of(&folder));
            }
        }
    }
}

/// Whether the server has no work on its files under way or due.
pub fn is_idle(info: &Info) -> bool {
    let fields = [
        "loading",
        "rdb_bgsave_in_progress",
        "aof_rewrite_in_progress",
        "aof_rewrite_scheduled",
        "aof_buffer_length",
    ];
    fields.iter().all(|field| info.get(field).is_none_or(|value| value == "0"))
}
