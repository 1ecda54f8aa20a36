//! Reads directives, in whatever order a person or a peer wrote them.

use std::collections::BTreeMap;

use super::numbers::reread_numbers;
use super::options::positive;
use super::{Config, GroupConfig, GroupOptions, MEMORY_PREFIX, NOTE_PREFIX, OptionError, Word};
use crate::{Address, Epoch, RunId};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct ConfigError {
    /// The position of the bad directive among those given, by which the caller finds its line.
    pub index: usize,
    pub cause: String,
}

/// All that is wrong with some directives.
#[derive(Debug, Default)]
pub struct Faults {
    pub errors: Vec<ConfigError>,
    /// These directives were applied, but not as they were written.
    pub warnings: Vec<ConfigError>,
}

impl Config {
    /// Each directive is the list of words that follow `sentinel`.
    pub fn parse(directives: &[&[Word]]) -> Result<Self, ConfigError> {
        Self::default().overlaid(directives)
    }

    /// Applies the directives of a state file, which may redefine groups that `self` has.
    pub fn overlaid(mut self, directives: &[&[Word]]) -> Result<Self, ConfigError> {
        self.overlay(directives).errors.into_iter().next().map_or(Ok(self), Err)
    }

    /// Like [`Config::overlaid`], but it passes over each bad directive.
    pub fn overlay(&mut self, directives: &[&[Word]]) -> Faults {
        let mut ordered: Vec<_> = directives.iter().map(|words| split(words)).enumerate().collect();
        ordered.sort_by_key(|(_, (name, _))| match &name[..] {
            b"resolve-hostnames" => 0,
            b"monitor" => 1,
            _ => 2,
        });
        let mut faults = Faults::default();
        let mut monitors = BTreeMap::new();
        for (index, (name, mut values)) in ordered {
            let mut warnings = reread_numbers(&name, &mut values);
            let values: Vec<_> = values.iter().map(Vec::as_slice).collect();
            let outcome = match (&name[..], &values[..]) {
                (b"monitor", [group, rest @ ..]) => {
                    let line = rest.join(&b' ');
                    let first = monitors.entry(group.to_vec()).or_insert_with(|| line.clone());
                    if *first == line { self.declare(group, rest) } else { Err(DUPLICATE.into()) }
                }
                // A copy of the servers' own line, which takes the command away there.
                (b"rename-command", [_, _, b""]) => {
                    warnings.push("has no effect, since the new name is empty".into());
                    Ok(())
                }
                _ => self.apply(&name, &values),
            };
            let fault = |cause| ConfigError { index, cause };
            match outcome {
                Ok(()) => faults.warnings.extend(warnings.into_iter().map(fault)),
                // The error in its `monitor` line says enough.
                Err(cause) if monitors.keys().any(|group| cause == unknown_group(group)) => {}
                Err(cause) => faults.errors.push(fault(cause)),
            }
        }
        faults.errors.sort_by_key(|error| error.index);
        faults
    }

    /// Warnings about user names that are never sent.
    pub fn unused_logins(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.options.user.is_some() && self.options.password.is_none() {
            warnings.push(
                "'sentinel sentinel-user' has no effect until 'sentinel sentinel-pass' is set too"
                    .into(),
            );
        }
        for GroupConfig { name, options, .. } in &self.groups {
            if options.user.is_some() && options.password.is_none() {
                warnings.push(format!(
                    "'sentinel auth-user {name}' has no effect until 'sentinel auth-pass {name}' is set too"
                ));
            }
        }
        warnings
    }

    /// Takes what [`Config::render_notes`] and [`Config::render_memory`] wrote, among any other lines.
    /// A peer or a person may have removed a group since, so a note that does not fit is only a comment.
    pub fn read_notes<'a>(&mut self, lines: impl Iterator<Item = &'a str>) {
        for line in lines {
            if let Some(fact) = line.strip_prefix(MEMORY_PREFIX) {
                self.read_fact(fact);
            }
            let Some(note) = line.strip_prefix(NOTE_PREFIX) else { continue };
            let mut words = note.split_ascii_whitespace().map(str::as_bytes);
            if let Some(group) = words.next().and_then(|name| self.group(name).ok()) {
                group.histories = words.filter_map(RunId::parse).collect();
            }
        }
    }

    fn declare(&mut self, name: &[u8], values: &[&[u8]]) -> Result<(), String> {
        let [host, port, quorum] = values else {
            return Err(explain(b"monitor", OptionError::Unknown));
        };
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
            (b"known-sentinel", [group, _, _] | [group, _, _, b""]) => _ = self.group(group)?,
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
                // A bad name or value is reported ahead of an unknown group.
                let trial = GroupOptions::default().set(name, values);
                trial.map_err(|error| explain(name, error))?;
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
        group.ok_or_else(|| unknown_group(name))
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

const DUPLICATE: &str = "Duplicate master name. Keep the line that names the current primary";

fn split(words: &[Word]) -> (Word, Vec<Word>) {
    let name = words.first().map(|name| name.to_ascii_lowercase()).unwrap_or_default();
    (name, words.iter().skip(1).cloned().collect())
}

fn unknown_group(name: &[u8]) -> String {
    format!("No such master with specified name: '{}'", name.escape_ascii())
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
