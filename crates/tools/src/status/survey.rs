//! Finding the members of a group, and asking each how it is.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::{Duration, Instant};

use observe::{Subject, Vantage};
use wire::Hello;

use super::failure::Failure;
use super::outlook::{Listings, View, is_up};
use super::settings::{Config, Inspector, Settings, User};
use crate::dial::{Dialler, Fields, in_scope_of, join, printable};

/// The error says why the start told nothing.
pub type Survey = Result<Vec<Group>, String>;

pub struct Surveyor {
    dialler: Dialler,
    inspector: Inspector,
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
    pub info: Result<Fields, Failure>,
    pub settings: Option<Settings>,
    pub replicas: Vec<Server>,
}

pub struct Sentinel {
    pub address: String,
    pub view: Result<View, Failure>,
}

/// Each Sentinel says hello every two seconds.
const HELLO_WAIT: Duration = Duration::from_millis(2500);
/// For each node, as `--status` allows by default.
const TIMEOUT_FROM_WITHIN: Duration = Duration::from_secs(1);
/// Bounds a walk over nodes that name ever more nodes.
const MAX_NODES: usize = 256;

impl Surveyor {
    pub fn new(dialler: Dialler, start: String, wanted_group: Option<String>) -> Self {
        let inspector = Inspector::default();
        Self { dialler, inspector, start, wanted_group, known_sentinels: Vec::new() }
    }

    /// For a node that looks at its own group. It keeps what an `earlier` surveyor has learnt.
    pub fn from_within(vantage: Vantage, earlier: Option<Self>) -> Self {
        let start = vantage.start.clone();
        let is_sentinel = !matches!(vantage.subject, Subject::Server { .. });
        let timeout = TIMEOUT_FROM_WITHIN;
        let dialler = Dialler { logins: Vec::new(), tls: None, timeout, vantage: Some(vantage) };
        let mut new = Self::new(dialler, start, None);
        if let Some(earlier) = earlier {
            new.inspector = earlier.inspector;
            // A Sentinel starts from its own view.
            if !is_sentinel {
                new.known_sentinels = earlier.known_sentinels;
                new.wanted_group = earlier.wanted_group;
            }
        }
        new
    }

    pub fn survey(&mut self) -> Survey {
        let again =
            self.known_sentinels.clone().iter().find_map(|sentinel| self.groups_of(sentinel).ok());
        let groups = match again {
            Some(groups) => groups,
            None => self.explore().map_err(|error| self.explain(&error))?,
        };
        self.known_sentinels =
            groups.iter().flat_map(|group| &group.sentinels).map(|it| it.address.clone()).collect();
        Ok(groups)
    }

    /// Why the start has told nothing, and what may help.
    fn explain(&self, error: &io::Error) -> String {
        let cause = error.to_string();
        let cure = if cause.starts_with("NOAUTH") {
            " Put a password that it accepts in REDISCLI_AUTH, and name any user with --user"
        } else if cause.starts_with("malformed reply") && self.dialler.tls.is_none() {
            ". If that port speaks TLS, add --tls"
        } else {
            ""
        };
        format!("{}: {cause}{cure}", self.start)
    }

    fn explore(&mut self) -> io::Result<Vec<Group>> {
        let info = self.info(&self.start)?;
        if info.0.contains_key("sentinel_masters") {
            return self.groups_of(&self.start.clone());
        }
        let own = info.0.get("group_sentinel").cloned().zip(info.0.get("group_name").cloned());
        let answers =
            |(sentinel, _): &(String, String)| self.dialler.dial_sentinel(sentinel).is_ok();
        // A server that waits for its founding has none.
        let may_be_watched = info.text("group_status") != "founding"
            // Someone waits for the page, and Regent says whether it hears any.
            && (self.dialler.vantage.is_none() || info.0.contains_key("watcher0"));
        let overheard = || may_be_watched.then(|| self.overhear_sentinel())?;
        if let Some((sentinel, name)) = own.filter(answers).or_else(overheard) {
            let group = self.group(&sentinel, &name);
            self.wanted_group = Some(name);
            return Ok(vec![group]);
        }
        Ok(vec![self.unwatched_group()])
    }

    fn overhear_sentinel(&self) -> Option<(String, String)> {
        let mut connection = self.dialler.dial(&self.start).ok()?;
        connection.call(&["SUBSCRIBE", wire::HELLO_CHANNEL]).ok()?;
        let deadline = Instant::now() + HELLO_WAIT;
        loop {
            let message = connection.read(deadline).ok()?;
            if let Some(Hello { sender, group, .. }) =
                Hello::parse(message.as_array()?.last()?.as_bytes()?)
                && self.wanted_group.as_ref().is_none_or(|wanted| wanted == group)
            {
                return Some((
                    in_scope_of(&self.start, sender.to_string()),
                    printable(group.as_bytes()),
                ));
            }
        }
    }

    fn groups_of(&mut self, sentinel: &str) -> io::Result<Vec<Group>> {
        let listed = self.dialler.dial_sentinel(sentinel)?.call(&["SENTINEL", "MASTERS"])?;
        let names = listed
            .as_array()
            .unwrap_or_default()
            .iter()
            .map(|it| Fields::of(it).text("name").to_owned());
        let wanted: Vec<_> = names
            .filter(|name| self.wanted_group.as_ref().is_none_or(|wanted| wanted == name))
            .collect();
        let groups: Vec<_> = wanted.into_iter().map(|name| self.group(sentinel, &name)).collect();
        if groups.is_empty() {
            Err(io::Error::other("it watches no such group"))
        } else {
            Ok(groups)
        }
    }

    fn group(&mut self, first: &str, name: &str) -> Group {
        let first = self.sentinel(first.to_owned(), name);
        let Ok(view) = &first.view else {
            return Group {
                name: Some(name.to_owned()),
                sentinels: vec![first],
                ..self.unwatched_group()
            };
        };
        let mut seen = BTreeSet::new();
        let mut primary = self.server(view.listings.primary.address("ip", "port"), &mut seen);
        for address in view.listings.replicas.iter().map(|replica| replica.address("ip", "port")) {
            if !seen.contains(&address) {
                primary.replicas.push(self.server(address, &mut seen));
            }
        }
        let peers = view.listings.peers.iter().take(MAX_NODES);
        let mut sentinels: Vec<_> =
            peers.map(|peer| self.sentinel(peer.address("ip", "port"), name)).collect();
        let first_address = first.address.clone();
        sentinels.push(first);
        sentinels.sort_by(|one, other| one.address.cmp(&other.address));
        let mut group = Group { name: Some(name.to_owned()), primary, sentinels };
        self.excuse_absences(&mut group, &first_address, name);
        group
    }

    /// What this host can't reach, or can't speak TLS to, may be serving all the same. The Sentinel
    /// is asked again, since by now it would have missed a node that has just frozen.
    fn excuse_absences(&self, group: &mut Group, sentinel: &str, name: &str) {
        let is_down = |failure: &Failure| failure.is_down();
        let has_absence = group.servers().iter().any(|it| it.info.as_ref().is_err_and(is_down))
            || group.sentinels.iter().any(|it| it.view.as_ref().is_err_and(is_down));
        if !has_absence {
            return;
        }
        let Ok(listings) =
            self.dialler.dial_sentinel(sentinel).and_then(|mut it| Listings::ask(&mut it, name))
        else {
            return;
        };
        let all = [&listings.primary].into_iter().chain(&listings.replicas).chain(&listings.peers);
        let up: Vec<_> = all.filter(|it| is_up(it)).map(|it| it.address("ip", "port")).collect();
        group.primary.excuse(&up);
        for sentinel in group.sentinels.iter_mut().filter(|it| up.contains(&it.address)) {
            sentinel.view.as_mut().err().into_iter().for_each(Failure::excuse);
        }
    }

    fn unwatched_group(&mut self) -> Group {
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
        let mut group = Group { name: None, primary, sentinels: Vec::new() };
        let infos = group.servers().into_iter().flat_map(|server| &server.info);
        let members: Vec<_> = infos.filter_map(Fields::quorum).collect();
        let voters = members.iter().flat_map(|member| member.voters.iter());
        let missing = voters.filter(|voter| members.iter().all(|member| member.id != voter.id));
        let addresses = missing.filter_map(|voter| voter.address.as_ref());
        for address in
            addresses.map(|it| join(&it.host, &it.port.to_string())).collect::<BTreeSet<_>>()
        {
            if !seen.contains(&address) {
                group.primary.replicas.push(self.server(address, &mut seen));
            }
        }
        group
    }

    fn server(&mut self, address: String, seen: &mut BTreeSet<String>) -> Server {
        seen.insert(address.clone());
        let mut settings = None;
        let info = self.dialler.dial(&address).and_then(|mut connection| {
            let info = connection.info()?;
            settings = Some(self.inspector.inspect(&address, &mut connection));
            Ok(info)
        });
        let info =
            info.or_else(|error| self.own_info(&address).ok_or(error)).map_err(Failure::from);
        let mut replicas = Vec::new();
        for replica in info.iter().flat_map(listed_replicas) {
            let replica = in_scope_of(&address, replica);
            if !seen.contains(&replica) && seen.len() < MAX_NODES {
                replicas.push(self.server(replica, seen));
            }
        }
        Server { address, info, settings, replicas }
    }

    fn info(&self, address: &str) -> io::Result<Fields> {
        self.own_info(address).map_or_else(|| self.dialler.dial(address)?.info(), Ok)
    }

    fn own_info(&self, address: &str) -> Option<Fields> {
        self.dialler.vantage.as_ref()?.own_info(address).map(Fields::parse)
    }

    fn sentinel(&self, address: String, name: &str) -> Sentinel {
        let patience = self.dialler.timeout / 2;
        let view = self
            .dialler
            .dial_sentinel(&address)
            .and_then(|mut it| View::ask(&mut it, &address, name, patience));
        Sentinel { address, view: view.map_err(Failure::from) }
    }
}

impl Group {
    /// The primary comes first.
    pub fn servers(&self) -> Vec<&Server> {
        let mut servers = vec![&self.primary];
        let mut next = 0;
        while let Some(&server) = servers.get(next) {
            servers.extend(&server.replicas);
            next += 1;
        }
        servers
    }

    pub fn views(&self) -> impl Iterator<Item = &View> {
        self.sentinels.iter().flat_map(|sentinel| &sentinel.view)
    }

    pub fn is_named_by(&self, view: &View) -> bool {
        view.listings.primary.address("ip", "port") == self.primary.address
    }
}

impl Server {
    pub fn config(&self) -> Option<&Config> {
        self.settings.as_ref()?.config.as_ref().ok()
    }

    pub fn users(&self) -> Option<&BTreeMap<String, User>> {
        self.settings.as_ref()?.users.as_ref().ok()
    }

    /// `up` is the addresses at which a Sentinel finds a healthy node.
    fn excuse(&mut self, up: &[String]) {
        if let (Err(failure), true) = (&mut self.info, up.contains(&self.address)) {
            failure.excuse();
        }
        self.replicas.iter_mut().for_each(|replica| replica.excuse(up));
    }
}

fn listed_replicas(info: &Fields) -> impl Iterator<Item = String> {
    let replicas = info.facts().map(|facts| facts.replicas).unwrap_or_default();
    replicas.into_iter().map(|(address, _)| address.to_string())
}
