//! The nodes of the deployment: their files, and starting, stopping and asking them.

use std::fmt::Write;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use config::Sources;
use fastrand::Rng;
use resp_codec::Frame;

use crate::client::{Client, Info, strings};
use crate::faults::Fault;
use crate::kernel::disk::{Disk, Tree};
use crate::kernel::{HostId, ProcessId, ProcessState, clock, sleep, world};
use crate::plan::Plan;
use crate::run::{plan, state};
use crate::workload::Habit;

/// A server or a Sentinel. Each has a host to itself, and is known by that.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node(pub HostId);

/// What the operator knows of a node.
pub struct Record {
    pub name: String,
    pub is_sentinel: bool,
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
const CONFIG: &str = "/etc/node.conf";
pub const SERVER_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;
/// With the habit of filling a cache.
pub const MAXMEMORY_BYTES: u64 = 3 << 20;
/// With the habit of overwriting a store. That leaves room for the clients, and not for a second copy.
const STORE_MAXMEMORY_BYTES: u64 = 4 << 20;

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
    members(true)
}

pub fn nodes() -> Vec<Node> {
    [servers(), sentinels()].concat()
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
    let words = strings(&sentinel.ask(&format!("SENTINEL GET-MASTER-ADDR-BY-NAME {GROUP}"))?);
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
        let mut config = server_config(plan(), &node.announced());
        if plan().has_barred_server && state(|state| state.nodes.len() == 2) {
            config.push_str("replica-priority 0\n");
        }
        if let Some(primary) = primary {
            writeln!(config, "replicaof {} {SERVER_PORT}", primary.announced()).unwrap();
        }
        node.install(config)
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

    /// What the other nodes call it.
    pub fn announced(self) -> String {
        if plan().uses_names { self.name() } else { self.address().ip().to_string() }
    }

    pub fn address(self) -> SocketAddr {
        let port = if self.is_sentinel() { SENTINEL_PORT } else { SERVER_PORT };
        SocketAddr::new(world(|world| world.hosts[self.0].ip), port)
    }

    pub fn read_config(self) -> String {
        let bytes = self.disk(|disk| disk.read_file(CONFIG.as_ref()));
        String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned()
    }

    pub fn write_config(self, text: &str) {
        self.disk(|disk| disk.write_file(CONFIG.as_ref(), text.into()));
    }

    pub fn read_data(self) -> Tree {
        self.disk(|disk| disk.read_tree(Path::new(DATA)))
    }

    pub fn write_data(self, tree: &Tree) {
        self.disk(|disk| disk.write_tree(Path::new(DATA), tree));
    }

    /// As `regent-server /etc/node.conf` does. It does not wait.
    pub fn start(self) {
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

    pub fn info(self, sections: &str) -> Option<Info> {
        self.connect()?.info(sections).ok()
    }
}

fn server_config(plan: &Plan, announced: &str) -> String {
    let mut lines = vec![
        format!("dir {DATA}"),
        "protected-mode no".to_owned(),
        "enable-debug-command yes".to_owned(),
        "repl-diskless-sync-delay 0".to_owned(),
    ];
    lines.extend(plan.settings.iter().map(|&line| line.to_owned()));
    if plan.has_quorum() {
        lines.push(format!("durability quorum\nquorum-voters {}", plan.voters));
        lines.extend((!plan.recovers).then(|| "quorum-auto-recovery no".to_owned()));
    }
    if plan.uses_names {
        lines.push(format!("replica-announce-ip {announced}"));
    }
    if plan.habits.contains(&Habit::FillsCache) {
        lines.push(format!("maxmemory {MAXMEMORY_BYTES}\nmaxmemory-policy volatile-lru"));
        lines.push("repl-backlog-size 64kb".to_owned());
    }
    if plan.habits.contains(&Habit::OverwritesStore) {
        // Unrelated files bring a large key of their own.
        let foreign_bytes = if plan.faults.contains(&Fault::ForeignFolder) { 512 << 10 } else { 0 };
        let maxmemory_bytes = STORE_MAXMEMORY_BYTES + foreign_bytes;
        lines.push(format!("maxmemory {maxmemory_bytes}\nrepl-backlog-size 64kb"));
    }
    if plan.habits.contains(&Habit::BorrowsName) {
        lines.push("user reader on >secret ~* +@read +client|setname".to_owned());
    }
    lines.join("\n") + "\n"
}
