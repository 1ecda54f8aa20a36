//! What a Sentinel remembers of a group beyond its directives, and the comments that hold it.
//!
//! Each fact has a line of its own, since older peers cut long lines when they rewrite the file.

use wire::ReplId;
use wire::failover::Failover;

use super::Config;
use crate::{Address, Epoch, RunId};

/// How the lines of [`Config::render_memory`] begin. The peers skip them as comments.
pub const MEMORY_PREFIX: &str = "#sentinel remembers ";

/// Of each kind, in one group. Several times what a group has, so that only the long gone drop out.
const MAX_MEMBERS: usize = 32;
/// Of one group. Each is a line in a file that is written whole for every vote.
const MAX_FAILOVERS: usize = 32;
/// A script may remove every group before it monitors any again.
const MAX_REMOVED_GROUPS: usize = 256;

/// Lists have their newest entry last.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Memory {
    /// The servers that `RESET` or `REMOVE` took off the list, each with its last run ID.
    pub servers: Vec<(Address, Option<RunId>)>,
    pub sentinels: Vec<Address>,
    /// The configuration from before `REMOVE`, until it has been weighed against `MONITOR`.
    pub claim: Option<Claim>,
    /// The server that `MONITOR` named, until it has shown whose data it holds. The file calls it
    /// `newcomer`.
    pub nominee: Option<Address>,
    /// The servers of the group that had this name before the Sentinel was pointed at another.
    pub left: Vec<Address>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Claim {
    pub primary: Address,
    pub epoch: Epoch,
}

/// What outlasts `SENTINEL REMOVE`, for a later `MONITOR` of the same name.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct RemovedGroup {
    pub name: String,
    pub vote_epoch: Epoch,
    pub histories: Vec<RunId>,
    pub quorum_group: Option<ReplId>,
    pub memory: Memory,
}

impl Memory {
    pub fn add_server(&mut self, address: Address, run_id: Option<RunId>) {
        self.servers.retain(|(known, _)| *known != address);
        push_bounded(&mut self.servers, (address, run_id), MAX_MEMBERS);
    }

    pub fn add_sentinel(&mut self, address: Address) {
        self.sentinels.retain(|known| *known != address);
        push_bounded(&mut self.sentinels, address, MAX_MEMBERS);
    }

    pub fn add_left(&mut self, address: Address) {
        self.left.retain(|known| *known != address);
        push_bounded(&mut self.left, address, MAX_MEMBERS);
    }

    /// Those of the members that are off the lists.
    pub fn addresses(&self) -> impl Iterator<Item = &Address> {
        self.servers.iter().map(|(address, _)| address).chain(&self.sentinels)
    }

    fn facts(&self, quorum_group: Option<ReplId>) -> Vec<String> {
        let server = |(address, run_id): &(Address, Option<RunId>)| match run_id {
            Some(run_id) => format!("server {address} {run_id}"),
            None => format!("server {address}"),
        };
        let mut facts = Vec::new();
        facts.extend(quorum_group.map(|id| format!("quorum-group {id}")));
        facts.extend(self.claim.iter().map(|it| format!("primary {} {}", it.primary, it.epoch)));
        facts.extend(self.nominee.iter().map(|address| format!("newcomer {address}")));
        facts.extend(self.servers.iter().map(server));
        facts.extend(self.sentinels.iter().map(|address| format!("sentinel {address}")));
        facts.extend(self.left.iter().map(|address| format!("left {address}")));
        facts
    }

    fn read(&mut self, kind: &str, values: &[&str]) -> Option<()> {
        let address = Address::parse_joined(values.first()?.as_bytes())?;
        let detail = values.get(1).map(|word| word.as_bytes());
        match kind {
            "primary" => {
                self.claim = Some(Claim { primary: address, epoch: Epoch::parse(detail?)? })
            }
            "newcomer" => self.nominee = Some(address),
            "server" => self.add_server(address, detail.and_then(RunId::parse)),
            "sentinel" => self.add_sentinel(address),
            "left" => self.add_left(address),
            _ => return None,
        }
        Some(())
    }
}

impl RemovedGroup {
    /// It takes the place of an earlier group with its name.
    pub fn add_to(self, removed: &mut Vec<Self>) {
        removed.retain(|other| other.name != self.name);
        push_bounded(removed, self, MAX_REMOVED_GROUPS);
    }
}

impl Config {
    /// The lines that replace those which begin with [`MEMORY_PREFIX`], in either file.
    pub fn render_memory(&self) -> Vec<String> {
        let mut lines = Vec::new();
        let mut write = |name: &str, facts: Vec<String>| {
            lines.extend(facts.iter().map(|fact| format!("{MEMORY_PREFIX}{name} {fact}")));
        };
        for group in &self.groups {
            write(&group.name, group.memory.facts(group.quorum_group));
            write(&group.name, group.failovers.iter().map(|it| format!("failover {it}")).collect());
        }
        for group in &self.removed {
            let mut facts = vec![format!("removed {}", group.vote_epoch)];
            facts.extend(group.histories.iter().map(|id| format!("history {id}")));
            facts.extend(group.memory.facts(group.quorum_group));
            write(&group.name, facts);
        }
        lines
    }

    /// Takes what follows [`MEMORY_PREFIX`]. `None` if it does not fit, and so is only a comment.
    pub(super) fn read_fact(&mut self, line: &str) -> Option<()> {
        let words: Vec<_> = line.split_ascii_whitespace().collect();
        let [name, kind, values @ ..] = &words[..] else { return None };
        let first = values.first()?.as_bytes();
        if *kind == "removed" {
            let vote_epoch = Epoch::parse(first)?;
            let group = RemovedGroup { name: (*name).to_owned(), vote_epoch, ..Default::default() };
            group.add_to(&mut self.removed);
            return Some(());
        }
        if *kind == "failover" {
            let group = self.groups.iter_mut().find(|group| group.name == *name)?;
            add_failover(&mut group.failovers, Failover::parse(values)?);
            return Some(());
        }
        let (memory, quorum_group) = match self.removed.iter_mut().find(|it| it.name == *name) {
            Some(group) if *kind == "history" => {
                group.histories.push(RunId::parse(first)?);
                return Some(());
            }
            Some(group) => (&mut group.memory, &mut group.quorum_group),
            None => {
                let group = self.groups.iter_mut().find(|group| group.name == *name)?;
                (&mut group.memory, &mut group.quorum_group)
            }
        };
        if *kind == "quorum-group" {
            *quorum_group = Some(ReplId::parse(first)?);
            return Some(());
        }
        memory.read(kind, values)
    }
}

pub(crate) fn add_failover(past: &mut Vec<Failover>, latest: Failover) {
    push_bounded(past, latest, MAX_FAILOVERS);
}

fn push_bounded<T>(list: &mut Vec<T>, item: T, bound: usize) {
    list.push(item);
    if list.len() > bound {
        list.remove(0);
    }
}
