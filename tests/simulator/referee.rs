//! The rules that must hold at every step.

use std::collections::{BTreeMap, HashMap};

use replication::{Offset, ReplId};
use sentinel::GroupConfig;

use crate::network::{Host, host_at};
use crate::server::{Data, Server};
use crate::watcher::{News, Watcher};

/// A rule that was broken, in words.
pub type Verdict = Result<(), String>;

#[derive(Default)]
pub struct Referee {
    pub promotions: u64,
    /// Lost state, `RESET` and manual failovers void the rules about Sentinels.
    pub are_sentinels_lawless: bool,
    sentinel_count: usize,
    /// For each history, what the data was from each offset on.
    histories: HashMap<ReplId, BTreeMap<Offset, Data>>,
    last_ids: BTreeMap<Host, ReplId>,
    leaders: BTreeMap<u64, Host>,
    votes: BTreeMap<(Host, u64), String>,
    /// The epoch of each Sentinel's latest vote.
    voting_epochs: BTreeMap<Host, u64>,
    /// The config epoch that each has in memory, and the one that it has saved.
    epochs_in_use: BTreeMap<Host, u64>,
    epochs_saved: BTreeMap<Host, u64>,
    /// When a majority first had each epoch, or a later one, on disk; and that epoch's primary.
    settled: BTreeMap<u64, (u64, Host)>,
}

/// A Sentinel acts on answers that are at most this old.
const MAX_EVIDENCE_AGE_MS: u64 = 1000;

impl Referee {
    pub fn new(sentinel_count: usize) -> Self {
        Self { sentinel_count, ..Self::default() }
    }
    /// What is only in memory may go back.
    pub fn handle_crash(&mut self, host: Host) {
        self.epochs_in_use.remove(&host);
    }

    /// A server that starts from a snapshot starts within that snapshot's history.
    pub fn handle_boot(&mut self, host: Host, saved: Option<ReplId>) {
        self.last_ids.remove(&host);
        self.last_ids.extend(saved.map(|id| (host, id)));
    }

    pub fn check_server(&mut self, host: Host, server: &Server) -> Verdict {
        let Some(position) = server.machine.position() else {
            self.last_ids.remove(&host);
            return Ok(());
        };
        let (id, offset) = (position.id, position.offset);
        let parent = self.last_ids.insert(host, id);
        if (server.machine.is_primary() || server.own_histories.contains(&id))
            && !self.histories.contains_key(&id)
        {
            let inherited = parent
                .and_then(|parent| self.histories.get(&parent))
                .into_iter()
                .flat_map(|past| past.range(..=offset));
            self.histories.insert(id, inherited.map(|(&offset, &data)| (offset, data)).collect());
        }
        let history = self
            .histories
            .get_mut(&id)
            .ok_or_else(|| format!("server {host} claims a history that no primary wrote"))?;
        match history.range(..=offset).next_back() {
            Some((_, &data)) if data == server.data => Ok(()),
            _ if server.machine.is_primary() => Ok(_ = history.insert(offset, server.data)),
            _ => Err(format!(
                "server {host} does not hold history {id} up to offset {offset}, as it claims"
            )),
        }
    }

    pub fn check_news(
        &mut self,
        now_ms: u64,
        host: Host,
        watcher: &Watcher,
        news: &News,
    ) -> Verdict {
        let verdict = match news {
            News::Voted(leader, epoch) => self.check_vote(host, *epoch, leader),
            News::Saved(config) => self.check_save(now_ms, host, &config.groups[0]),
            News::Event(channel, message) => {
                self.check_event(now_ms, host, watcher, (channel, message))
            }
            News::Log(_) => Ok(()),
        };
        if self.are_sentinels_lawless { Ok(()) } else { verdict }
    }

    fn check_event(
        &mut self,
        now_ms: u64,
        host: Host,
        watcher: &Watcher,
        (channel, message): (&str, &str),
    ) -> Verdict {
        let (config, words) = (watcher.machine.config(), message.split(' ').collect::<Vec<_>>());
        let own_epoch = config.groups[0].config_epoch.0;
        if self.epochs_in_use.insert(host, own_epoch) > Some(own_epoch) {
            return Err(format!("the config epoch of Sentinel {host} went back"));
        }
        match channel {
            "+promoted-slave" => self.promotions += 1,
            "+vote-for-leader" => {
                _ = self.voting_epochs.insert(host, words[1].parse().expect("an epoch"))
            }
            "+elected-leader" => {
                let epoch = self.voting_epochs[&host];
                if let Some(other) = self.leaders.insert(epoch, host) {
                    return Err(format!("epoch {epoch} has two leaders: {other} and {host}"));
                }
                self.check_vote(host, epoch, config.id.expect("it has an ID").as_str())?;
                let id = &self.votes[&(host, epoch)];
                if 2 * self
                    .votes
                    .iter()
                    .filter(|((_, at), leader)| *at == epoch && *leader == id)
                    .count()
                    <= self.sentinel_count
                {
                    return Err(format!("Sentinel {host} leads epoch {epoch} without a majority"));
                }
            }
            "+convert-to-slave" => {
                let is_newer = |(at_ms, primary): &(u64, Host)| {
                    *primary == host_at(words[2]) && at_ms + MAX_EVIDENCE_AGE_MS < now_ms
                };
                if self.settled.range(own_epoch + 1..).any(|(_, settled)| is_newer(settled)) {
                    return Err(format!(
                        "Sentinel {host}, in epoch {own_epoch}, demotes a newer primary"
                    ));
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn check_vote(&mut self, host: Host, epoch: u64, leader: &str) -> Verdict {
        match self.votes.insert((host, epoch), leader.to_owned()) {
            Some(earlier) if earlier != leader => {
                Err(format!("Sentinel {host} votes twice in epoch {epoch}"))
            }
            _ => Ok(()),
        }
    }

    fn check_save(&mut self, now_ms: u64, host: Host, group: &GroupConfig) -> Verdict {
        let epoch = group.config_epoch.0;
        if self.epochs_saved.insert(host, epoch) > Some(epoch) {
            return Err(format!("the saved config epoch of Sentinel {host} went back"));
        }
        if 2 * self.epochs_saved.values().filter(|&&saved| saved >= epoch).count()
            > self.sentinel_count
        {
            self.settled.entry(epoch).or_insert((now_ms, host_at(&group.primary.host.to_string())));
        }
        Ok(())
    }
}
