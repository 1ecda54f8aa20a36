//! Reads directives, in whatever order a person or a peer wrote them.

use super::options::positive;
use super::{Config, GroupConfig, NOTE_PREFIX, OptionError, Word};
use crate::{Address, Epoch, RunId};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct ConfigError {
    /// The position of the bad directive among those given, by which the caller finds its line.
    pub index: usize,
    pub cause: String,
}

impl Config {
    /// Each directive is the list of words that follow `sentinel`.
    pub fn parse(directives: &[&[Word]]) -> Result<Self, ConfigError> {
        Self::default().overlaid(directives)
    }

    /// Applies the directives of a state file, which may redefine groups that `self` has.
    pub fn overlaid(mut self, directives: &[&[Word]]) -> Result<Self, ConfigError> {
        let mut ordered: Vec<_> = directives.iter().map(|words| split(words)).enumerate().collect();
        ordered.sort_by_key(|(_, (name, _))| match &name[..] {
            b"resolve-hostnames" => 0,
            b"monitor" => 1,
            _ => 2,
        });
        let mut declared = Vec::new();
        for (index, (name, values)) in ordered {
            let outcome = match (&name[..], &values[..]) {
                (b"monitor", [group, ..]) if declared.contains(group) => {
                    Err("Duplicate master name.".to_owned())
                }
                (b"monitor", [group, host, port, quorum]) => {
                    declared.push(*group);
                    self.monitor(group, host, port, quorum)
                }
                _ => self.apply(&name, &values),
            };
            outcome.map_err(|cause| ConfigError { index, cause })?;
        }
        Ok(self)
    }

    /// Takes what [`Config::render_notes`] wrote, among any other lines. A peer or a person may have
    /// removed a group since, so a note that does not fit is only a comment.
    pub fn read_notes<'a>(&mut self, lines: impl Iterator<Item = &'a str>) {
        for note in lines.filter_map(|line| line.strip_prefix(NOTE_PREFIX)) {
            let mut words = note.split_ascii_whitespace().map(str::as_bytes);
            if let Some(group) = words.next().and_then(|name| self.group(name).ok()) {
                group.histories = words.filter_map(RunId::parse).collect();
            }
        }
    }

    fn monitor(
        &mut self,
        name: &[u8],
        host: &[u8],
        port: &[u8],
        quorum: &[u8],
    ) -> Result<(), String> {
        let name = str::from_utf8(name).ok().filter(|name| is_valid_group_name(name));
        let name = name.ok_or("a master name cannot hold spaces, commas or control characters")?;
        let quorum = parse_quorum(quorum).ok_or("Quorum must be 1 or greater.")?;
        let primary = self.address(host, port)?;
        match self.groups.iter_mut().find(|group| group.name == name) {
            Some(group) => {
                group.primary = primary;
                group.options.quorum = quorum;
            }
            None => self.groups.push(GroupConfig::new(name.to_owned(), primary, quorum)),
        }
        Ok(())
    }

    fn apply(&mut self, name: &[u8], values: &[&[u8]]) -> Result<(), String> {
        match (name, values) {
            (b"myid", [id]) => {
                let id = RunId::parse(id).filter(|id| id.as_str().len() == RunId::LEN);
                self.id = Some(id.ok_or("'myid' must be 40 letters and digits")?);
            }
            (b"current-epoch", [value]) => self.raise_epoch(epoch(value)?),
            (b"config-epoch", [group, value]) => {
                self.group(group)?.config_epoch = epoch(value)?;
                self.raise_epoch(epoch(value)?);
            }
            (b"leader-epoch", [group, value]) => {
                self.group(group)?.vote_epoch = epoch(value)?;
                self.raise_epoch(epoch(value)?);
            }
            (b"known-replica" | b"known-slave", [group, host, port]) => {
                let address = self.address(host, port)?;
                self.group(group)?.replicas.insert(address);
            }
            // Without an ID, as the oldest files have it, a Sentinel is learnt from its hello.
            (b"known-sentinel", [group, _, _]) => _ = self.group(group)?,
            (b"known-sentinel", [group, host, port, id]) => {
                let address = self.address(host, port)?;
                let id = RunId::parse(id).ok_or("a Sentinel's ID must be letters and digits")?;
                let known = &mut self.group(group)?.sentinels;
                // The peers write port 0 for a Sentinel whose address another has taken.
                if address.port != 0 {
                    known.retain(|other| other.0 != address && other.1 != id);
                    known.push((address, id));
                }
            }
            (_, [value]) => self.options.set(name, value).map_err(|error| explain(name, error))?,
            (_, [group, values @ ..]) => {
                let unknown = super::GroupOptions::default().set(name, values);
                unknown.map_err(|error| explain(name, error))?;
                let options = &mut self.group(group)?.options;
                options.set(name, values).map_err(|error| explain(name, error))?;
            }
            (_, []) => return Err(explain(name, OptionError::Unknown)),
        }
        Ok(())
    }

    fn raise_epoch(&mut self, epoch: Epoch) {
        self.current_epoch = self.current_epoch.max(epoch);
    }

    fn group(&mut self, name: &[u8]) -> Result<&mut GroupConfig, String> {
        let group = self.groups.iter_mut().find(|group| group.name.as_bytes() == name);
        group
            .ok_or_else(|| format!("No such master with specified name: '{}'", name.escape_ascii()))
    }

    fn address(&self, host: &[u8], port: &[u8]) -> Result<Address, String> {
        let shown = || format!("'{} {}'", host.escape_ascii(), port.escape_ascii());
        match Address::parse(host, port) {
            Some(address) if self.options.accepts(&address.host) => Ok(address),
            Some(_) => Err(format!("{} names a host, but resolve-hostnames is no", shown())),
            None => Err(format!("{} is not a valid host and port", shown())),
        }
    }
}

/// Spaces would break events, and commas the hello.
pub(crate) fn is_valid_group_name(name: &str) -> bool {
    !name.is_empty() && !name.contains(|c: char| c.is_whitespace() || c.is_control() || c == ',')
}

pub(crate) fn parse_quorum(text: &[u8]) -> Option<usize> {
    positive(text).ok()
}

fn split(words: &[Word]) -> (Word, Vec<&[u8]>) {
    let name = words.first().map(|name| name.to_ascii_lowercase()).unwrap_or_default();
    (name, words.iter().skip(1).map(Vec::as_slice).collect())
}

fn epoch(text: &[u8]) -> Result<Epoch, String> {
    Epoch::parse(text).ok_or_else(|| format!("'{}' is not a valid epoch", text.escape_ascii()))
}

fn explain(name: &[u8], error: OptionError) -> String {
    let name = name.escape_ascii();
    match error {
        OptionError::Unknown => {
            format!("unknown Sentinel directive '{name}', or wrong number of arguments for it")
        }
        OptionError::Invalid(expected) => format!("'{name}' must be {expected}"),
    }
}
