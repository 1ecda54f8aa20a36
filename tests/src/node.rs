//! A running server or Sentinel.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::{io, thread};

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::process::Process;
use crate::{
    Client, Frame, Info, Launch, Port, Program, Reply, Request, Signal, wait_for, wait_until,
};

/// How much of a node's log a failing test prints.
const LOG_TAIL_LINES: usize = 80;

/// A process with its own port and folder, both of which it keeps across restarts.
/// Dropping it kills the process and removes the folder.
pub struct Node {
    // Declared first, so that the process is gone before its folder is removed.
    process: Option<Process>,
    launch: Launch,
}

impl Node {
    /// A server with the default settings.
    pub fn server() -> Launch {
        Launch::on(Port::reserve())
    }

    /// A server that has no save points, starts a replica's sync without delay, and allows `DEBUG`.
    pub fn primary() -> Launch {
        Node::server()
            .set("save", "")
            .set("repl-diskless-sync-delay", 0)
            .set("enable-debug-command", "yes")
    }

    /// Like [`Node::primary`], but following `primary`.
    pub fn replica(primary: &Node) -> Launch {
        Node::primary().replica_of(primary.port())
    }

    /// A Sentinel whose config file has this text.
    pub fn sentinel(config: &str) -> Launch {
        Launch::of_sentinel(Port::reserve(), config)
    }

    /// The same, on the port that this member's own Sentinel would take.
    pub fn sentinel_beside(member: &Node, config: &str) -> Launch {
        Launch::of_sentinel(Port::borrowed(member.sentinel_address().port()), config)
    }

    /// That of a member's own Sentinel.
    pub fn sentinel_address(&self) -> SocketAddr {
        SocketAddr::new(self.address().ip(), self.port() + Port::SENTINEL_OFFSET)
    }

    pub fn port(&self) -> u16 {
        self.launch.port()
    }

    pub fn address(&self) -> SocketAddr {
        self.launch.port.address()
    }

    #[track_caller]
    pub fn http_address(&self) -> SocketAddr {
        self.launch.http_port.as_ref().expect("the node was launched with `http`").address()
    }

    pub fn dir(&self) -> &Path {
        self.launch.dir()
    }

    pub fn config_path(&self) -> PathBuf {
        self.launch.config_path()
    }

    /// As the config file is now.
    #[track_caller]
    pub fn config_text(&self) -> String {
        fs::read_to_string(self.config_path()).expect("reading the config file")
    }

    /// The text of a file in its folder.
    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.dir().join(name)).expect(name)
    }

    #[track_caller]
    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("the node is not running").id()
    }

    /// Lowers one of the running process's resource limits.
    pub fn cap(&self, resource: Resource, limit: u64) {
        let pid = Pid::from_raw(self.pid().cast_signed());
        let limit = Some(limit);
        prlimit(pid, resource, Rlimit { current: limit, maximum: limit }).expect("setting a limit");
    }

    /// A new connection, logged in if the node was given a [`Launch::login`].
    #[track_caller]
    pub fn client(&self) -> Client {
        self.try_client().expect("connecting")
    }

    pub fn try_client(&self) -> io::Result<Client> {
        self.connect(self.address())
    }

    /// Like [`Node::try_client`], to a member's own Sentinel.
    pub fn try_sentinel(&self) -> io::Result<Client> {
        self.connect(self.sentinel_address())
    }

    /// Like [`Node::client`], to its [`Launch::primary_port`].
    #[track_caller]
    pub fn relayed_client(&self) -> Client {
        self.connect(self.primary_address()).expect("connecting")
    }

    #[track_caller]
    pub fn primary_address(&self) -> SocketAddr {
        self.launch.primary_port.as_ref().expect("the node has a `primary_port`").address()
    }

    fn connect(&self, address: SocketAddr) -> io::Result<Client> {
        let mut client = Client::try_connect(address)?;
        if let Some(config) = &self.launch.tls {
            client = client.with_tls(config.clone());
        }
        if let Some([user, password]) = self.launch.login.as_deref() {
            assert_eq!(client.try_call(["AUTH", user, password])?.text(), "OK");
        }
        Ok(client)
    }

    /// Runs one command on a connection of its own.
    #[track_caller]
    pub fn call(&self, request: impl Request) -> Frame {
        self.client().call(request)
    }

    /// Runs a [`Client::check`] script on a connection of its own.
    #[track_caller]
    pub fn check(&self, script: &str) {
        self.client().check(script);
    }

    /// Makes it a replica of `primary`, and does not wait for the sync.
    #[track_caller]
    pub fn follow(&self, primary: &Node) {
        self.check(&format!("REPLICAOF 127.0.0.1 {} => OK...", primary.port()));
    }

    /// Every section of `INFO`.
    #[track_caller]
    pub fn info(&self) -> Info {
        Info::new(self.insist("INFO everything").text())
    }

    /// Repeats a request until it is answered: a Sentinel closes a server's clients when it gives
    /// it a role.
    #[track_caller]
    pub fn insist(&self, request: &str) -> Frame {
        wait_for(&format!("{request} is answered"), || {
            self.try_client().ok()?.try_call(request).ok()
        })
    }

    /// The checksum of all the data.
    #[track_caller]
    pub fn digest(&self) -> String {
        self.insist("DEBUG DIGEST").text()
    }

    pub fn open_descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.pid())).expect("listing descriptors").count()
    }

    /// Waits until no snapshot is running or due.
    #[track_caller]
    pub fn wait_until_saved(&self) {
        wait_until("the snapshot is done", || {
            let info = self.client().info("persistence");
            ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"]
                .iter()
                .all(|field| info.int(field) == 0)
        });
    }

    /// Waits until an `INFO` field has this value.
    #[track_caller]
    pub fn wait_for_info(&self, field: &str, value: impl ToString) {
        let value = value.to_string();
        wait_until(&format!("port {} reports {field}:{value}", self.port()), || {
            self.info().get(field) == Some(&value)
        });
    }

    /// Waits until it knows of this many voters.
    #[track_caller]
    pub fn wait_for_voters(&self, count: usize) {
        wait_until(&format!("port {} knows of {count} voters", self.port()), || {
            self.info().get("quorum_voters").is_some_and(|list| list.split(',').count() == count)
        });
    }

    /// Waits until this replica's link is up and it has applied all that `primary` has written.
    #[track_caller]
    pub fn wait_in_sync_with(&self, primary: &Node) {
        wait_until(
            &format!("port {} is in sync with port {}", self.port(), primary.port()),
            || {
                let (theirs, ours) = (primary.info(), self.info());
                ours.get("master_link_status") == Some("up")
                    && ours.text("master_replid") == theirs.text("master_replid")
                    && ours.int("master_repl_offset") >= theirs.int("master_repl_offset")
            },
        );
    }

    /// Waits until this replica is in sync, and checks that it has the same data as `primary`.
    #[track_caller]
    pub fn assert_copies(&self, primary: &Node) {
        self.wait_in_sync_with(primary);
        assert_eq!(self.digest(), primary.digest());
    }

    /// All that the node has printed, over all its runs.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, phrase: &str) {
        wait_until(&format!("port {} logs {phrase:?}", self.port()), || {
            self.log().contains(phrase)
        });
    }

    /// Waits until the node answers `PING` with anything but `-LOADING`.
    #[track_caller]
    pub fn wait_until_ready(&mut self) {
        let outcome = wait_for(&format!("port {} is ready", self.port()), || {
            match self.process.as_mut().expect("the node is not running").exit_status() {
                Some(status) => Some(Err(status)),
                None => self.answers().then_some(Ok(())),
            }
        });
        if let Err(status) = outcome {
            panic!("the node stopped while starting: {status}");
        }
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        self.process.as_mut().expect("the node is not running").signal(signal);
    }

    pub fn is_running(&mut self) -> bool {
        self.process.as_mut().is_some_and(|process| process.exit_status().is_none())
    }

    /// Waits for the process to end by itself.
    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        let process = self.process.as_mut().expect("the node is not running");
        let status = wait_for("the node exits", || process.exit_status());
        self.process = None;
        status
    }

    /// Ends the process with `SIGKILL`.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Ends the process with `SIGTERM`, and expects a clean exit.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        let status = self.wait_for_exit();
        assert!(status.success(), "the node did not stop cleanly: {status}");
    }

    /// Kills the process if it still runs, starts it again and waits until it is ready.
    #[track_caller]
    pub fn restart(&mut self) {
        self.respawn();
        self.wait_until_ready();
    }

    /// Like [`Node::restart`], without the wait.
    #[track_caller]
    pub fn respawn(&mut self) {
        self.kill();
        let log = File::options().create(true).append(true).open(self.log_path());
        let log = log.expect("opening the log");
        let mut command = self.launch.command();
        command.stdin(Stdio::null()).stdout(log.try_clone().expect("sharing the log")).stderr(log);
        self.process = Some(Process::spawn(&mut command).expect("starting the node"));
    }

    /// Adds flags for the next restart. They override earlier ones of the same name.
    pub fn add_flags(&mut self, flags: impl IntoIterator<Item = impl Into<String>>) {
        self.launch.flags.extend(flags.into_iter().map(Into::into));
    }

    /// Has the next restart run another program in the same folder.
    pub fn set_program(&mut self, program: Program) {
        self.launch.program = program;
    }

    #[track_caller]
    pub(crate) fn spawn(launch: Launch) -> Node {
        let mut node = Node { process: None, launch };
        node.respawn();
        node
    }

    fn answers(&self) -> bool {
        self.try_client()
            .and_then(|mut client| client.try_call("PING"))
            .is_ok_and(|reply| !reply.is_error_with("LOADING"))
    }

    fn log_path(&self) -> PathBuf {
        self.dir().join("output.log")
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if !thread::panicking() {
            return;
        }
        let log = self.log();
        let lines: Vec<&str> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n");
        eprintln!("---- {:?} on port {} ----\n{tail}", self.launch.program, self.port());
    }
}
