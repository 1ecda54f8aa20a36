//! Finding the members of a group, and asking each how it is.

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use super::dial::{Dialler, Fields, join, printable};

/// The error says why the start told nothing.
pub type Survey = Result<Vec<Group>, String>;

pub struct Surveyor {
    dialler: Dialler,
    start: String,
    wanted_group: Option<String>,
    /// Those seen last time, so that a watch outlives the node that it started from.
    known_sentinels: Vec<String>,
}

pub struct Group {
    /// `None` if no Sentinel watches it.
    pub name: Option<String>,
    pub primary: Server,
    pub sentinels: Vec<Sentinel>,
}

pub struct Server {
    pub address: String,
    pub info: Result<Fields, String>,
    pub replicas: Vec<Server>,
}

pub struct Sentinel {
    pub address: String,
    pub view: Result<View, String>,
}

pub struct View {
    pub primary: Fields,
    pub replicas: Vec<Fields>,
    pub peers: Vec<String>,
    /// Why it could not get a failover agreed.
    pub obstacle: Option<String>,
}

/// Each Sentinel says hello every two seconds.
const HELLO_WAIT: Duration = Duration::from_millis(2500);
/// Bounds a walk over nodes that name ever more nodes.
const MAX_NODES: usize = 256;

impl Surveyor {
    pub fn new(dialler: Dialler, start: String, wanted_group: Option<String>) -> Self {
        Self { dialler, start, wanted_group, known_sentinels: Vec::new() }
    }

    pub fn survey(&mut self) -> Survey {
        let again = self.known_sentinels.iter().find_map(|sentinel| self.groups_of(sentinel).ok());
        let groups = match again {
            Some(groups) => groups,
            None => self.explore().map_err(|error| format!("{}: {error}", self.start))?,
        };
        self.known_sentinels =
            groups.iter().flat_map(|group| &group.sentinels).map(|it| it.address.clone()).collect();
        Ok(groups)
    }

    fn explore(&mut self) -> io::Result<Vec<Group>> {
        let info = self.dialler.dial(&self.start)?.info()?;
        if info.0.contains_key("sentinel_masters") {
            return self.groups_of(&self.start);
        }
        if let Some((sentinel, name)) = self.overhear_sentinel() {
            let group = self.group(&sentinel, &name);
            self.wanted_group = Some(name);
            return Ok(vec![group]);
        }
        Ok(vec![self.unwatched_group()])
    }

    fn overhear_sentinel(&self) -> Option<(String, String)> {
        let mut session = self.dialler.dial(&self.start).ok()?;
        session.call(&["SUBSCRIBE", sentinel::HELLO_CHANNEL]).ok()?;
        let deadline = Instant::now() + HELLO_WAIT;
        loop {
            let hello = printable(session.read(deadline).ok()?.as_array()?.last()?.as_bytes()?);
            if let [host, port, _, _, name, _, _, _] = hello.split(',').collect::<Vec<_>>()[..]
                && self.wanted_group.as_ref().is_none_or(|wanted| wanted == name)
            {
                return Some((join(host, port), name.to_owned()));
            }
        }
    }

    fn groups_of(&self, sentinel: &str) -> io::Result<Vec<Group>> {
        let listed = self.dialler.dial(sentinel)?.call(&["SENTINEL", "MASTERS"])?;
        let names = listed
            .as_array()
            .unwrap_or_default()
            .iter()
            .map(|it| Fields::of(it).text("name").to_owned());
        let wanted =
            names.filter(|name| self.wanted_group.as_ref().is_none_or(|wanted| wanted == name));
        let groups: Vec<_> = wanted.map(|name| self.group(sentinel, &name)).collect();
        if groups.is_empty() {
            Err(io::Error::other("it watches no such group"))
        } else {
            Ok(groups)
        }
    }

    fn group(&self, first: &str, name: &str) -> Group {
        let ask = |address: &str| Sentinel {
            address: address.to_owned(),
            view: self.view(address, name).map_err(|error| error.to_string()),
        };
        let first = ask(first);
        let Ok(view) = &first.view else {
            return Group {
                name: Some(name.to_owned()),
                sentinels: vec![first],
                ..self.unwatched_group()
            };
        };
        let mut seen = BTreeSet::new();
        let mut primary = self.server(view.primary.address("ip", "port"), &mut seen);
        for address in view.replicas.iter().map(|replica| replica.address("ip", "port")) {
            if !seen.contains(&address) {
                primary.replicas.push(self.server(address, &mut seen));
            }
        }
        let mut sentinels: Vec<_> =
            view.peers.iter().take(MAX_NODES).map(|peer| ask(peer)).collect();
        sentinels.push(first);
        sentinels.sort_by(|one, other| one.address.cmp(&other.address));
        Group { name: Some(name.to_owned()), primary, sentinels }
    }

    fn unwatched_group(&self) -> Group {
        let mut path = vec![self.start.clone()];
        while let Ok(info) = self.info(&path[path.len() - 1])
            && info.text("role") == "slave"
            && path.len() < MAX_NODES
        {
            let upstream = info.address("master_host", "master_port");
            if path.contains(&upstream) {
                break;
            }
            path.push(upstream);
        }
        let mut seen = BTreeSet::new();
        let mut primary = self.server(path.pop().unwrap_or_default(), &mut seen);
        // A primary that is down lists no replicas.
        if primary.replicas.is_empty() {
            primary.replicas.extend(path.pop().map(|replica| self.server(replica, &mut seen)));
        }
        Group { name: None, primary, sentinels: Vec::new() }
    }

    fn server(&self, address: String, seen: &mut BTreeSet<String>) -> Server {
        seen.insert(address.clone());
        let info = self.info(&address).map_err(|error| error.to_string());
        let mut replicas = Vec::new();
        for replica in info.iter().flat_map(listed_replicas) {
            if !seen.contains(&replica) && seen.len() < MAX_NODES {
                replicas.push(self.server(replica, seen));
            }
        }
        Server { address, info, replicas }
    }

    fn info(&self, address: &str) -> io::Result<Fields> {
        self.dialler.dial(address)?.info()
    }

    fn view(&self, address: &str, name: &str) -> io::Result<View> {
        let mut session = self.dialler.dial(address)?;
        let mut list = |what| -> io::Result<Vec<Fields>> {
            Ok(session
                .call(&["SENTINEL", what, name])?
                .as_array()
                .unwrap_or_default()
                .iter()
                .map(Fields::of)
                .collect())
        };
        let (replicas, peers) = (
            list("SLAVES")?,
            list("SENTINELS")?.iter().map(|peer| peer.address("ip", "port")).collect(),
        );
        let (primary, info) =
            (Fields::of(&session.call(&["SENTINEL", "MASTER", name])?), session.info()?);
        let obstacle = match session.call(&["SENTINEL", "CKQUORUM", name]) {
            Err(error) => Some(error.to_string()),
            Ok(_) if info.text("sentinel_tilt") == "1" => Some("it is in TILT mode".into()),
            Ok(_) if info.text("sentinel_last_save_status") == "err" => {
                Some("it can't save its votes".into())
            }
            Ok(_) => None,
        };
        Ok(View { primary, replicas, peers, obstacle })
    }
}

/// Port 0 marks a tool that takes the stream without being a server.
fn listed_replicas(info: &Fields) -> impl Iterator<Item = String> {
    let address = |line: &String| {
        let (host, rest) = line.strip_prefix("ip=")?.split_once(",port=")?;
        rest.split(',').next().filter(|&port| port != "0").map(|port| join(host, port))
    };
    info.0
        .iter()
        .filter(|(name, _)| name.starts_with("slave"))
        .filter_map(move |(_, line)| address(line))
}
