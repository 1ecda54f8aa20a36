//! Which program to start, and how.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use crate::{Authority, Node, Port};

/// A server implementation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    Regent,
    /// Release 0.1, which `scripts/upgrade` builds.
    Release,
    Redict,
    /// 8.0.
    Valkey,
    /// 7.0.
    Redis,
    Valkey9,
    Redis8,
    Redis74,
    Redis62,
}

impl Program {
    /// The peers that Debian packages.
    pub const PEERS: [Program; 3] = [Program::Redict, Program::Valkey, Program::Redis];
    /// The latest of each family.
    pub const NEWEST: [Program; 2] = [Program::Valkey9, Program::Redis8];
    pub const FROM_CONDA: [Program; 4] =
        [Program::Valkey9, Program::Redis8, Program::Redis74, Program::Redis62];

    /// The server's binary. Panics, saying how to get it, if it is missing.
    #[track_caller]
    pub fn server(self) -> PathBuf {
        match self {
            Program::Regent => regent_server(),
            Program::Release => env::var_os("REGENT_RELEASE")
                .expect("REGENT_RELEASE is set: run scripts/upgrade")
                .into(),
            peer => peer.tool("server"),
        }
    }

    /// One of a peer's programs, such as `"cli"` or `"check-rdb"`.
    #[track_caller]
    pub fn tool(self, tool: &str) -> PathBuf {
        on_path(&format!("{self:?}-{tool}").to_lowercase())
    }
}

/// A program that `scripts/peers` provides.
#[track_caller]
pub fn on_path(name: &str) -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    let found = env::split_paths(&path).map(|dir| dir.join(name)).find(|file| file.is_file());
    let Some(file) = found else {
        panic!("{name} is not on PATH; run: export PATH=\"$(scripts/peers):$PATH\"");
    };
    file
}

/// A node about to be started. It comes from [`Node::server`] or one of its siblings.
///
/// In the config text and in flags, `{port}` and `{dir}` stand for the node's port and folder.
/// Unless those set `port` or `bind` themselves, the node listens on its port, on 127.0.0.1 only.
#[must_use = "nothing runs until `start` is called"]
pub struct Launch {
    pub(crate) program: Program,
    pub(crate) port: Port,
    pub(crate) http_port: Option<Box<Port>>,
    pub(crate) dir: TempDir,
    /// The user and password that [`Node::client`] logs in with.
    pub(crate) login: Option<Box<[String; 2]>>,
    pub(crate) flags: Vec<String>,
    pub(crate) tls: Option<Arc<rustls::ClientConfig>>,
    pub(crate) primary_port: Option<Box<Port>>,
    variables: Vec<(String, PathBuf)>,
    wrapper: Vec<String>,
    is_sentinel: bool,
    has_config: bool,
}

impl Launch {
    pub(crate) fn on(port: Port) -> Launch {
        Launch {
            program: Program::Regent,
            port,
            http_port: None,
            dir: TempDir::with_prefix("regent-test-").expect("making a temporary folder"),
            login: None,
            flags: Vec::new(),
            variables: Vec::new(),
            wrapper: Vec::new(),
            tls: None,
            primary_port: None,
            is_sentinel: false,
            has_config: false,
        }
    }

    pub(crate) fn of_sentinel(port: Port, config: &str) -> Launch {
        Launch { is_sentinel: true, ..Launch::on(port) }.config(config)
    }

    /// For a test with a network of its own, in which every port is free.
    pub fn on_port(mut self, number: u16) -> Launch {
        self.port = Port::borrowed(number);
        self
    }

    pub fn program(mut self, program: Program) -> Launch {
        self.program = program;
        self
    }

    /// Adds the flag `--name value`.
    pub fn set(self, name: &str, value: impl ToString) -> Launch {
        self.flags([format!("--{name}"), value.to_string()])
    }

    /// Adds command-line arguments as they are.
    pub fn flags(mut self, flags: impl IntoIterator<Item = impl AsRef<str>>) -> Launch {
        for flag in flags {
            self.flags.push(self.expand(flag.as_ref()));
        }
        self
    }

    /// Starts the node from a config file with this text. Restarts read it as the node left it.
    pub fn config(mut self, text: &str) -> Launch {
        fs::write(self.config_path(), self.expand(text)).expect("writing the config file");
        self.has_config = true;
        self
    }

    pub fn env(mut self, name: &str, value: impl Into<PathBuf>) -> Launch {
        self.variables.push((name.to_owned(), value.into()));
        self
    }

    /// Has another program start the node. These words come before the node's command line.
    pub fn under(mut self, wrapper: &[&str]) -> Launch {
        self.wrapper = wrapper.iter().map(|word| self.expand(word)).collect();
        self
    }

    /// Adds to the config file.
    pub fn with_config_lines(self, lines: &str) -> Launch {
        let text = fs::read_to_string(self.config_path()).unwrap_or_default();
        self.config(&format!("{text}\n{lines}\n"))
    }

    /// Sets `requirepass`, and has [`Node::client`] log in.
    pub fn password(self, password: &str) -> Launch {
        self.login("default", password).set("requirepass", password)
    }

    /// Has [`Node::client`] log in as a user that the config defines.
    pub fn login(mut self, user: &str, password: &str) -> Launch {
        self.login = Some(Box::new([user.to_owned(), password.to_owned()]));
        self
    }

    /// Has the node and [`Node::client`] speak only TLS.
    pub fn tls(mut self, authority: &Authority) -> Launch {
        self.tls = Some(authority.client_config());
        self.flags(authority.settings().split(' '))
    }

    /// Sets `http-port`, for [`Node::get`].
    pub fn http(mut self) -> Launch {
        let number = self.http_port.insert(Box::new(Port::reserve())).number();
        self.set("http-port", number)
    }

    /// Makes the node a replica of whatever listens on this loopback port.
    pub fn replica_of(self, port: u16) -> Launch {
        self.flags(["--replicaof", "127.0.0.1", &port.to_string()])
    }

    /// Sets `primary-port`, for [`Node::relayed_client`].
    pub fn primary_port(mut self) -> Launch {
        let number = self.primary_port.insert(Box::new(Port::reserve())).number();
        self.set("primary-port", number)
    }

    /// Puts a file in the node's folder.
    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Launch {
        let path = self.dir().join(name);
        fs::create_dir_all(path.parent().unwrap_or(self.dir())).expect("making the file's folder");
        fs::write(path, contents).expect("writing the file");
        self
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Starts the node and waits until it has loaded its data and answers.
    #[track_caller]
    pub fn start(self) -> Node {
        let mut node = self.spawn();
        node.wait_until_ready();
        node
    }

    /// Starts the node and does not wait.
    #[track_caller]
    pub fn spawn(self) -> Node {
        Node::spawn(self)
    }

    /// Starts a node that must refuse to run, and returns what it printed.
    #[track_caller]
    pub fn refusal(self) -> String {
        let mut node = self.spawn();
        let status = node.wait_for_exit();
        assert!(status.code().is_some_and(|code| code != 0), "expected a refusal, got {status}");
        node.log()
    }

    pub(crate) fn config_path(&self) -> PathBuf {
        self.dir().join(if self.is_sentinel { "sentinel.conf" } else { "server.conf" })
    }

    #[track_caller]
    pub(crate) fn command(&self) -> Command {
        let mut command = match self.wrapper.split_first() {
            None => Command::new(self.program.server()),
            Some((wrapper, arguments)) => {
                let mut command = Command::new(wrapper);
                command.args(arguments).arg(self.program.server());
                command
            }
        };
        command.current_dir(self.dir()).envs(self.variables.clone());
        if self.has_config {
            command.arg(self.config_path());
        }
        if self.is_sentinel {
            command.arg("--sentinel");
        }
        if !self.sets("port") {
            command.args(["--port", &self.port.to_string()]);
        }
        if !self.sets("bind") {
            command.args(["--bind", "127.0.0.1"]);
        }
        command.args(&self.flags);
        command
    }

    fn sets(&self, setting: &str) -> bool {
        let config = fs::read_to_string(self.config_path()).unwrap_or_default();
        config.lines().any(|line| line.split_whitespace().next() == Some(setting))
            || self.flags.iter().any(|flag| flag.strip_prefix("--") == Some(setting))
    }

    fn expand(&self, text: &str) -> String {
        text.replace("{port}", &self.port.to_string())
            .replace("{dir}", &self.dir().to_string_lossy())
    }
}

#[track_caller]
fn regent_server() -> PathBuf {
    if let Some(path) = env::var_os("REGENT_SERVER") {
        // Nodes run in folders of their own, where a relative path would mean something else.
        return std::path::absolute(path).expect("resolving $REGENT_SERVER");
    }
    // Cargo puts tests in `deps`, one level below the binaries.
    let this_program = env::current_exe().expect("finding the running test");
    let mut candidates = this_program.ancestors().skip(1).take(2).map(|d| d.join("regent-server"));
    let Some(binary) = candidates.find(|file| file.is_file()) else {
        panic!("regent-server is not built; run `cargo build`, or set $REGENT_SERVER");
    };
    binary
}
