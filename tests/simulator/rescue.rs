//! What the manual tells an operator to do when the data is gone. A group that has its data must
//! settle with no such help.

use std::collections::BTreeSet;

use replication::Unavailable;

use crate::network::{Host, host_at, ip_of};
use crate::referee::Verdict;
use crate::world::World;

impl World {
    pub fn rescue(&mut self) -> Verdict {
        let remedy = if self.has_quorum {
            self.forced_leader().map(|host| (host, "QUORUM FORCE"))
        } else {
            self.kept_primary().map(|host| (host, "SLAVEOF NO ONE"))
        };
        let Some((host, command)) = remedy else { return Ok(()) };
        self.ledger.write_off();
        self.command_server(host, command);
        self.advance(host)
    }

    /// If every Sentinel has forgotten the group, and they know only blank servers, nothing leads
    /// them to the data. They are given a member to monitor.
    pub fn reintroduce_group(&mut self) -> Verdict {
        let member = (0..self.servers.len()).find(|&host| self.is_member(host));
        let is_forgotten = self.referee.are_sentinels_lawless
            && !self.known_servers().into_iter().any(|host| self.is_member(host));
        let Some(member) = member.filter(|_| is_forgotten) else { return Ok(()) };
        let (old, new) = (ip_of(0).to_string(), ip_of(member).to_string());
        let lines: Vec<_> =
            self.original_lines.iter().map(|line| line.replace(&old, &new)).collect();
        let sentinels = self.servers.len()..self.hosts().end;
        for host in sentinels.clone() {
            self.crash(host);
            self.note(host, &format!("is set to monitor server {member}"));
            self.watchers[host - self.servers.len()].1.lines = lines.clone();
        }
        sentinels.into_iter().try_for_each(|host| self.boot(host))
    }

    pub fn command_server(&mut self, host: Host, command: &str) {
        if let (Some(server), disk) = &mut self.servers[host] {
            let reply = server.command(command, disk, &mut self.net);
            self.note(host, &format!("is told {command}: {reply}"));
        }
    }

    pub fn field(&self, host: Host, name: &str) -> String {
        let (server, disk) = &self.servers[host];
        server.as_ref().map(|server| server.field(name, disk, &self.net)).unwrap_or_default()
    }

    fn is_member(&self, host: Host) -> bool {
        !self.field(host, "quorum_group").is_empty()
    }

    /// A server that every Sentinel was made to forget is no longer in the group.
    fn known_servers(&self) -> BTreeSet<Host> {
        let watchers = self.watchers.iter().flat_map(|(watcher, _)| watcher);
        let groups = watchers.map(|watcher| watcher.machine.config().groups.remove(0));
        let addresses = groups.flat_map(|group| group.replicas.into_iter().chain([group.primary]));
        addresses.map(|address| host_at(&address.host.to_string())).collect()
    }

    /// A stale primary, if the replica that showed it up has since lost that data too.
    fn kept_primary(&self) -> Option<Host> {
        let servers = || self.servers.iter().flat_map(|(server, _)| server);
        let host = servers()
            .position(|server| server.machine.unavailability() == Some(Unavailable::Stale))?;
        let stale = servers().nth(host)?;
        servers()
            .all(|other| {
                other.machine.id() == stale.machine.id()
                    || other.machine.offset() <= stale.machine.offset()
            })
            .then_some(host)
    }

    /// The member with the best data, if a majority has forgotten and so nobody can be elected.
    fn forced_leader(&self) -> Option<Host> {
        let mut machines =
            self.servers.iter().flat_map(|(server, _)| server).map(|server| &server.machine);
        if machines.any(|machine| machine.is_primary() && machine.unavailability().is_none()) {
            return None;
        }
        let epoch = |host, name| -> Vec<_> {
            self.field(host, name).split('.').map(|part| part.parse::<u64>().ok()).collect()
        };
        let rank = |host: &Host| {
            (
                epoch(*host, "quorum_epoch"),
                self.field(*host, "master_repl_offset").parse::<u64>().ok(),
            )
        };
        let known = self.known_servers();
        let members = || known.iter().copied().filter(|&host| self.is_member(host));
        let vouching: Vec<_> =
            members().filter(|&host| self.field(host, "quorum_vouches") == "1").collect();
        let is_electable = |host: &Host| {
            let voters = self.field(*host, "quorum_voters");
            let supports = |other: &&Host| {
                voters.contains(&self.field(**other, "quorum_id")) && rank(other) <= rank(host)
            };
            let is_leading = matches!(&*self.field(*host, "quorum_status"), "leading" | "stalled");
            let may_catch_up = |other: &Host| {
                is_leading
                    && voters.contains(&self.field(*other, "quorum_id"))
                    && epoch(*other, "quorum_promised") <= epoch(*host, "quorum_epoch")
            };
            let count = vouching
                .iter()
                .filter(supports)
                .count()
                .max(members().filter(may_catch_up).count());
            supports(&host) && 2 * count > voters.split(',').count()
        };
        members().max_by_key(rank).filter(|_| !vouching.iter().any(is_electable))
    }
}
