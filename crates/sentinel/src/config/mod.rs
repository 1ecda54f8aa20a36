//! The `sentinel` directives of a configuration file: settings, and the state saved among them.

mod memory;
mod numbers;
mod options;
mod parse;
mod render;

use std::collections::BTreeSet;

use wire::ReplId;
use wire::failover::Failover;

use crate::{Address, Epoch, RunId};
pub use memory::MEMORY_PREFIX;
pub(crate) use memory::{Claim, Memory, RemovedGroup, add_failover};
pub(crate) use options::{GroupOptions, OptionError, Options, Renames};
pub use parse::{ConfigError, Faults};
pub(crate) use parse::{is_valid_group_name, parse_quorum};

/// How the lines of [`Config::render_notes`] begin. They are comments, since the peers refuse a
/// directive that they do not know.
pub const NOTE_PREFIX: &str = "#sentinel known-histories ";

/// One argument of a directive.
pub type Word = Vec<u8>;

/// Everything that a Sentinel starts from and saves.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Config {
    pub id: Option<RunId>,
    pub current_epoch: Epoch,
    pub groups: Vec<GroupConfig>,
    /// Oldest first.
    pub(crate) removed: Vec<RemovedGroup>,
    pub(crate) options: Options,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GroupConfig {
    pub name: String,
    pub primary: Address,
    pub config_epoch: Epoch,
    /// The last epoch in which this Sentinel voted.
    pub vote_epoch: Epoch,
    pub replicas: BTreeSet<Address>,
    pub sentinels: Vec<(Address, RunId)>,
    /// The replication IDs that its primaries were seen with, newest first.
    pub(crate) histories: Vec<RunId>,
    pub(crate) quorum_group: Option<ReplId>,
    pub(crate) memory: Memory,
    /// Oldest first.
    pub(crate) failovers: Vec<Failover>,
    pub(crate) options: GroupOptions,
}

impl Config {
    /// The file that takes the state in place of the configuration file, if one is set.
    pub fn state_file(&self) -> Option<&str> {
        self.options.state_file.as_deref()
    }

    /// The path of every script that a group names.
    pub fn scripts(&self) -> impl Iterator<Item = &str> {
        let options = self.groups.iter().map(|group| &group.options);
        let paths = options.flat_map(|set| [&set.notification_script, &set.reconfig_script]);
        paths.filter_map(Option::as_deref)
    }
}

impl GroupConfig {
    pub(crate) fn new(name: String, primary: Address, quorum: usize) -> Self {
        Self {
            name,
            primary,
            config_epoch: Epoch(0),
            vote_epoch: Epoch(0),
            replicas: BTreeSet::new(),
            sentinels: Vec::new(),
            histories: Vec::new(),
            quorum_group: None,
            memory: Memory::default(),
            failovers: Vec::new(),
            options: GroupOptions { quorum, ..GroupOptions::default() },
        }
    }
}

#[cfg(test)]
mod tests;
