//! Servers that share one `group` line, each with its own Sentinel.

use std::fs;
use std::net::SocketAddr;

use crate::{Client, Group, Launch, Node, Port, Reply, wait_for, wait_until};

pub struct Members {
    /// In the order of the list, which is that of their ports.
    pub servers: Vec<Node>,
}

impl Members {
    pub const SECRET: &str = "a-secret-that-is-long-enough";

    /// A server that can be a member, since the port of its Sentinel is reserved too.
    pub fn launch() -> Launch {
        Launch::on(Port::reserve_with_sentinel()).set("enable-debug-command", "yes")
    }

    /// So many of those, in the order of their ports, with the same lines in their config files.
    pub fn launches(count: usize) -> Vec<Launch> {
        let mut launches: Vec<_> = (0..count).map(|_| Self::launch()).collect();
        launches.sort_by_key(Launch::port);
        let lines = Self::lines(launches.iter().map(Launch::port));
        launches.into_iter().map(|launch| launch.config(&lines)).collect()
    }

    /// The two lines, for a group that is called [`Group::NAME`].
    pub fn lines(ports: impl IntoIterator<Item = u16>) -> String {
        let list: String = ports.into_iter().map(|port| format!(" 127.0.0.1:{port}")).collect();
        format!("group {}{list}\ngroup-secret {}\n", Group::NAME, Self::SECRET)
    }

    /// Three members, once each has its role and their Sentinels know each other.
    #[track_caller]
    pub fn start(adjust: impl Fn(Launch) -> Launch) -> Self {
        let members = Self::spawn(Self::launches(3).into_iter().map(adjust));
        members.wait_until_settled();
        members
    }

    pub fn spawn(launches: impl IntoIterator<Item = Launch>) -> Self {
        Self { servers: launches.into_iter().map(Launch::spawn).collect() }
    }

    pub fn sentinel_addresses(&self) -> Vec<SocketAddr> {
        self.servers.iter().map(Node::sentinel_address).collect()
    }

    /// Waits until every Sentinel that listens names one server which takes writes, and returns its index.
    #[track_caller]
    pub fn primary(&self) -> usize {
        wait_for("the Sentinels name a primary that takes writes", || {
            let sentinels = self.servers.iter().filter_map(|it| it.try_sentinel().ok());
            let named: Vec<_> = sentinels.map(|mut it| self.named_by(&mut it)).collect();
            let first = (*named.first()?)?;
            if named.iter().any(|&other| other != Some(first)) {
                return None;
            }
            let reply = self.servers[first].try_client().ok()?.try_call("DEL probe").ok()?;
            reply.as_error().is_none().then_some(first)
        })
    }

    /// Runs `SENTINEL FAILOVER` as soon as the last one is over, and returns the new primary's index.
    #[track_caller]
    pub fn fail_over(&self) -> usize {
        let old = self.primary();
        let mut sentinel = self.servers[0].try_sentinel().expect("connecting");
        wait_until("the failover is accepted", || {
            sentinel.call(["SENTINEL", "FAILOVER", Group::NAME]).as_error().is_none()
        });
        self.wait_for_primary_other_than(old)
    }

    #[track_caller]
    pub fn wait_for_primary_other_than(&self, old: usize) -> usize {
        wait_for("there is a new primary", || Some(self.primary()).filter(|&new| new != old))
    }

    /// The index of the server that a Sentinel names, if it answers and names one of these.
    pub fn named_by(&self, sentinel: &mut Client) -> Option<usize> {
        let reply = sentinel.try_call(["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Group::NAME]).ok()?;
        let port = reply.as_array()?.get(1)?.int();
        self.servers.iter().position(|server| i64::from(server.port()) == port)
    }

    /// Waits until all are in sync and ready, and each Sentinel is connected to all the others. Returns
    /// the primary's index.
    #[track_caller]
    pub fn wait_until_settled(&self) -> usize {
        let others = self.servers.len() - 1;
        for server in &self.servers {
            for (kind, flags) in [("REPLICAS", "slave"), ("SENTINELS", "sentinel")] {
                wait_until(&format!("port {} has found its {kind}", server.port()), || {
                    let request = ["SENTINEL", kind, Group::NAME];
                    let found = server.try_sentinel().and_then(|mut it| it.try_call(request));
                    let is_up = |it: &&crate::Frame| it.fields()["flags"].text() == flags;
                    found.is_ok_and(|all| all.items().iter().filter(is_up).count() >= others)
                });
            }
        }
        let primary = self.primary();
        for (_, replica) in self.servers.iter().enumerate().filter(|(at, _)| *at != primary) {
            replica.wait_in_sync_with(&self.servers[primary]);
            wait_until("the replica is ready", || replica.insist("PING").as_error().is_none());
        }
        primary
    }

    /// Kills a member and empties its folder, but for its config file and its log.
    pub fn wipe(&mut self, index: usize) {
        let server = &mut self.servers[index];
        server.kill();
        for entry in fs::read_dir(server.dir()).expect("listing the folder") {
            let path = entry.expect("reading the folder").path();
            if path.is_dir() {
                fs::remove_dir_all(path).expect("removing a folder");
            } else if path.extension().is_none_or(|kind| kind != "conf" && kind != "log") {
                fs::remove_file(path).expect("removing a file");
            }
        }
    }
}
