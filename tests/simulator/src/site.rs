//! The nodes of the deployment: their files, and starting, stopping and asking them.

use std::fmt::Write;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use config::Sources;
use fastrand::Rng;
use resp_codec::Frame;

use crate::client::{Client, Info, strings};
use crate::kernel::disk::{Disk, Tree};
use crate::kernel::{HostId, ProcessId, ProcessState, clock, sleep, world};
use crate::run::{plan, state};
use crate::{checks, configs};

/// A server or a Sentinel. Each has a host to itself, and is known by that. A server with a
/// `group` line stands for its own Sentinel too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node(pub HostId);

/// What the operator knows of a node.
pub struct Record {
    pub name: String,
    /// It is a separate Sentinel.
    pub is_sentinel: bool,
    /// It is in its own `group` line, and so runs a Sentinel.
    pub is_listed: bool,
    /// What its file says at its next start.
    pub group_line: Option<String>,
    /// What the operator last put in its config file. `None` once it has been told to rewrite that.
    pub written_config: Option<String>,
    /// How often the operator has deleted or replaced the file of its own Sentinel.
    pub lost_sentinel_files: usize,
    /// It is part of the group, and ought to be running.
    pub is_member: bool,
    /// A fault is in the middle of stopping or starting it.
    pub is_claimed: bool,
    /// Its AOF has been on since it was first started.
    pub has_whole_aof: bool,
    pub first_config: String,
    pub backup: Option<Tree>,
    process: Option<ProcessId>,
}

pub const GROUP: &str = "main";
pub const DATA: &str = "/data";
pub const QUORUM_FILE: &str = "dump.rdb.quorum";
pub const GROUP_FILE: &str = "dump.rdb.group";
pub const SENTINEL_FILE: &str = "dump.rdb.sentinel";
const CONFIG: &str = "/etc/node.conf";
pub const SERVER_PORT: u16 = 6379;
pub const PRIMARY_PORT: u16 = 6380;
const SENTINEL_PORT: u16 = 26379;

const ASK_TIMEOUT: Duration = Duration::from_secs(2);
/// After this, a service manager kills.
const STOP_TIMEOUT: Duration = Duration::from_secs(15);

pub fn servers() -> Vec<Node> {
    members(false)
}

/// As a load balancer picks one, so that its clients do not wait for a host that is off.
pub fn any_running_server(rng: &mut Rng) -> Option<Node> {
    let mut running = servers();
    running.retain(|server| server.process_state() == ProcessState::Running);
    rng.choice(running)
}

pub fn sentinels() -> Vec<Node> {
    [members(true), listed()].concat()
}

pub fn listed() -> Vec<Node> {
    servers().into_iter().filter(|server| server.is_listed()).collect()
}

pub fn nodes() -> Vec<Node> {
    [servers(), members(true)].concat()
}

fn members(are_sentinels: bool) -> Vec<Node> {
    state(|state| {
        let all = state.nodes.iter();
        all.filter(|(_, it)| it.is_member && it.is_sentinel == are_sentinels)
            .map(|(&it, _)| it)
            .collect()
    })
}

/// The server that a Sentinel sends clients to.
pub fn named_by(sentinel: Node) -> Option<Node> {
    let words =
        strings(&sentinel.ask_sentinel(&format!("SENTINEL GET-MASTER-ADDR-BY-NAME {GROUP}"))?);
    let host = words.first()?;
    world(|world| {
        let ip = world.network.names.get(host).copied().or_else(|| host.parse().ok())?;
        world.hosts.iter().position(|host| host.ip == ip).map(Node)
    })
}

/// The server that the first Sentinel to answer names.
pub fn named_primary() -> Option<Node> {
    sentinels().into_iter().find_map(named_by)
}

impl Node {
    /// Writes its files, and does not start it.
    pub fn add_server(primary: Option<Node>) -> Self {
        let node = Self::add("server", false);
        let mut config = node.server_config();
        if let Some(primary) = primary {
            writeln!(config, "replicaof {} {SERVER_PORT}", primary.announced()).unwrap();
        }
        node.install(config)
    }

    /// It has no files until it is [given its line](Self::install_member).
    pub fn add_member() -> Self {
        Self::add("server", false)
    }

    pub fn install_member(self, group_line: &str) {
        let is_listed = group_line.split(' ').any(|word| word == configs::entry(self));
        self.record(|record| {
            record.is_listed = is_listed;
            record.group_line = Some(group_line.to_owned());
        });
        self.install(format!("{group_line}\n{}", self.server_config()));
    }

    fn server_config(self) -> String {
        let mut config = configs::server(plan(), &self.announced());
        let is_second = state(|state| state.nodes.keys().nth(1) == Some(&self));
        if plan().has_barred_server && is_second {
            config.push_str("replica-priority 0\n");
        }
        config
    }

    pub fn add_sentinel(primary: Node) -> Self {
        let node = Self::add("sentinel", true);
        node.install(format!(
            "dir {DATA}
sentinel resolve-hostnames yes
sentinel announce-hostnames {names}
sentinel monitor {GROUP} {primary} {SERVER_PORT} 2
sentinel down-after-milliseconds {GROUP} {down_after}
sentinel failover-timeout {GROUP} 10000
",
            names = if plan().uses_names { "yes" } else { "no" },
            primary = primary.announced(),
            down_after = plan().down_after.as_millis(),
        ))
    }

    /// A server that belongs to no group.
    pub fn add_outsider(settings: &str) -> Self {
        let node = Self::add("outsider", false);
        node.record(|record| record.is_member = false);
        node.install(format!("dir {DATA}\nprotected-mode no\n{settings}\n"))
    }

    fn add(kind: &str, is_sentinel: bool) -> Self {
        let node = Self(world(|world| world.add_host()));
        let name = format!("{kind}{}", node.0);
        world(|world| world.network.names.insert(name.clone(), world.hosts[node.0].ip));
        let record = Record {
            name,
            is_sentinel,
            is_listed: false,
            group_line: None,
            written_config: Some(String::new()),
            lost_sentinel_files: 0,
            is_member: true,
            is_claimed: false,
            has_whole_aof: plan().persistence.has_aof(),
            first_config: String::new(),
            backup: None,
            process: None,
        };
        state(|state| state.nodes.insert(node, record));
        node
    }

    fn install(self, config: String) -> Self {
        self.write_config(&config);
        self.write_data(&Tree::new());
        self.record(|record| record.first_config = config);
        self
    }

    pub fn record<T>(self, work: impl FnOnce(&mut Record) -> T) -> T {
        state(|state| work(state.nodes.get_mut(&self).expect("it is a node")))
    }

    pub fn disk<T>(self, work: impl FnOnce(&mut Disk) -> T) -> T {
        world(|world| work(&mut world.hosts[self.0].disk))
    }

    pub fn name(self) -> String {
        self.record(|record| record.name.clone())
    }

    pub fn is_sentinel(self) -> bool {
        self.record(|record| record.is_sentinel)
    }

    pub fn is_listed(self) -> bool {
        self.record(|record| record.is_listed)
    }

    /// It has a `group` line that does not list it.
    pub fn is_reader(self) -> bool {
        self.record(|record| record.group_line.is_some() && !record.is_listed)
    }

    /// What the other nodes call it.
    pub fn announced(self) -> String {
        if plan().uses_names { self.name() } else { self.address().ip().to_string() }
    }

    pub fn address(self) -> SocketAddr {
        let port = if self.is_sentinel() { SENTINEL_PORT } else { SERVER_PORT };
        SocketAddr::new(world(|world| world.hosts[self.0].ip), port)
    }

    pub fn primary_address(self) -> SocketAddr {
        SocketAddr::new(self.address().ip(), PRIMARY_PORT)
    }

    pub fn read_config(self) -> String {
        let bytes = self.disk(|disk| disk.read_file(CONFIG.as_ref()));
        String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned()
    }

    pub fn write_config(self, text: &str) {
        checks::check_config_file(self);
        self.disk(|disk| disk.write_file(CONFIG.as_ref(), text.into()));
        self.record(|record| record.written_config.iter_mut().for_each(|it| *it = text.into()));
    }

    /// The text of a file in its data folder. It is empty if there is none.
    pub fn read_file(self, name: &str) -> String {
        let bytes = self.disk(|disk| disk.read_file(&Path::new(DATA).join(name)));
        String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned()
    }

    pub fn read_data(self) -> Tree {
        self.disk(|disk| disk.read_tree(Path::new(DATA)))
    }

    pub fn write_data(self, tree: &Tree) {
        let sentinel_file = self.read_file(SENTINEL_FILE);
        self.disk(|disk| disk.write_tree(Path::new(DATA), tree));
        if self.read_file(SENTINEL_FILE) != sentinel_file {
            self.record(|record| record.lost_sentinel_files += 1);
        }
        checks::note_folders();
    }

    /// From the data folder of a node that is not running.
    pub fn delete_file(self, name: &str) {
        let mut files = self.read_data();
        files.remove(Path::new(name));
        self.write_data(&files);
    }

    /// As `regent-server /etc/node.conf` does. It does not wait.
    pub fn start(self) {
        if let Some(line) = self.record(|record| record.group_line.clone()) {
            self.write_config(&configs::with_group_line(&self.read_config(), &line));
        }
        let mode = if self.is_sentinel() { config::Mode::Sentinel } else { config::Mode::Server };
        let main = move || {
            let Err(error) = server::run(mode, config::load_all(mode, &Sources::parse([CONFIG])));
            let _always_works = platform::current().write_stdout(format!("# {error}\n").as_bytes());
            platform::exit(1);
        };
        let name = self.name();
        let process = world(|world| {
            world.hosts[self.0].has_power = true;
            world.start_process(self.0, &name, main)
        });
        self.record(|record| record.process = Some(process));
    }

    pub fn process(self) -> ProcessId {
        self.record(|record| record.process).expect("it has been started")
    }

    pub fn process_state(self) -> ProcessState {
        let process = self.process();
        world(|world| world.processes[process].state)
    }

    pub fn kill(self) {
        let process = self.process();
        world(|world| world.kill(process));
    }

    /// Sends SIGTERM. Returns whether it then exited cleanly, and had not to be killed.
    pub fn stop(self) -> bool {
        let process = self.process();
        world(|world| world.terminate(process));
        let deadline = clock::now() + STOP_TIMEOUT;
        while world(|world| world.processes[process].is_alive()) && clock::now() < deadline {
            sleep(Duration::from_millis(20));
        }
        self.kill();
        self.process_state() == ProcessState::Exited(0)
    }

    pub fn connect(self) -> Option<Client> {
        Client::connect(self.address(), ASK_TIMEOUT).ok()
    }

    /// The reply, which may be an error. `None` if there was none.
    pub fn ask(self, line: &str) -> Option<Frame> {
        self.connect()?.call(line).ok()
    }

    pub fn connect_sentinel(self) -> Option<Client> {
        Client::connect(SocketAddr::new(self.address().ip(), SENTINEL_PORT), ASK_TIMEOUT).ok()
    }

    pub fn ask_sentinel(self, line: &str) -> Option<Frame> {
        self.connect_sentinel()?.call(line).ok()
    }

    pub fn info(self, sections: &str) -> Option<Info> {
        self.connect()?.info(sections).ok()
    }
}
