//! The settings of a Sentinel and of each group. Files and commands set them by the same code.
//!
//! A setting that was never given is `None`, so that a rewrite keeps exactly the lines written.

use std::collections::BTreeMap;

use resp_codec::parse_i64;
use wire::parse_port;

use super::Word;
use crate::Host;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OptionError {
    /// No setting has this name and this number of values.
    Unknown,
    /// Says what the value should have been.
    Invalid(&'static str),
}

/// The name to send, by the usual name in lower case.
pub(crate) type Renames = BTreeMap<Word, Word>;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Options {
    pub announce_host: Option<Host>,
    pub announce_port: Option<u16>,
    pub user: Option<Word>,
    pub password: Option<Word>,
    pub state_file: Option<String>,
    pub resolve_hostnames: Option<bool>,
    announce_hostnames: Option<bool>,
    deny_scripts_reconfig: Option<bool>,
}

impl Options {
    pub fn resolves_hostnames(&self) -> bool {
        self.resolve_hostnames.unwrap_or(true)
    }

    pub fn announces_hostnames(&self) -> bool {
        self.announce_hostnames.unwrap_or(false)
    }

    pub fn denies_scripts_reconfig(&self) -> bool {
        self.deny_scripts_reconfig.unwrap_or(true)
    }

    pub fn accepts(&self, host: &Host) -> bool {
        self.resolves_hostnames() || !host.is_name()
    }

    /// `name` is in lower case.
    pub fn set(&mut self, name: &[u8], value: &[u8]) -> Result<(), OptionError> {
        match name {
            b"resolve-hostnames" => self.resolve_hostnames = Some(boolean(value)?),
            b"announce-hostnames" => self.announce_hostnames = Some(boolean(value)?),
            b"deny-scripts-reconfig" => self.deny_scripts_reconfig = Some(boolean(value)?),
            b"announce-ip" if value.is_empty() => self.announce_host = None,
            b"announce-ip" => {
                let invalid = OptionError::Invalid("an IP address or a host name");
                self.announce_host = Some(Host::parse(value).ok_or(invalid)?);
            }
            b"announce-port" => {
                let port = parse_port(value).ok_or(OptionError::Invalid("from 0 to 65535"))?;
                self.announce_port = Some(port).filter(|port| *port != 0);
            }
            b"sentinel-user" => self.user = unless_empty(value),
            b"sentinel-pass" => self.password = unless_empty(value),
            b"state-config-file" => self.state_file = path(value)?,
            _ => return Err(OptionError::Unknown),
        }
        Ok(())
    }

    /// Each setting with its value if it has one, and the value that undoes it.
    pub fn values(&self) -> [Setting; 8] {
        let text = |value: Option<String>| value.map(String::into_bytes);
        [
            ("resolve-hostnames", self.resolve_hostnames.map(yes_no), "yes"),
            ("announce-hostnames", self.announce_hostnames.map(yes_no), "no"),
            ("announce-ip", text(self.announce_host.as_ref().map(Host::to_string)), ""),
            ("announce-port", self.announce_port.map(number), "0"),
            ("sentinel-user", self.user.clone(), ""),
            ("sentinel-pass", self.password.clone(), ""),
            ("deny-scripts-reconfig", self.deny_scripts_reconfig.map(yes_no), "yes"),
            ("state-config-file", text(self.state_file.clone()), ""),
        ]
    }
}

pub(crate) type Setting = (&'static str, Option<Word>, &'static str);

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct GroupOptions {
    pub quorum: usize,
    pub down_after_ms: Option<u64>,
    pub failover_timeout_ms: Option<u64>,
    pub parallel_syncs: Option<usize>,
    pub reboot_down_after_ms: Option<u64>,
    pub can_failover: Option<bool>,
    pub notification_script: Option<String>,
    pub reconfig_script: Option<String>,
    pub user: Option<Word>,
    pub password: Option<Word>,
    pub renames: Renames,
}

impl GroupOptions {
    pub fn parallel_syncs(&self) -> usize {
        self.parallel_syncs.unwrap_or(1)
    }

    pub fn can_failover(&self) -> bool {
        self.can_failover.unwrap_or(true)
    }

    /// `name` is in lower case.
    pub fn set(&mut self, name: &[u8], values: &[&[u8]]) -> Result<(), OptionError> {
        match (name, values) {
            (b"quorum", [value]) => self.quorum = positive(value)?,
            (b"down-after-milliseconds", [value]) => self.down_after_ms = Some(positive(value)?),
            (b"failover-timeout", [value]) => self.failover_timeout_ms = Some(positive(value)?),
            (b"parallel-syncs", [value]) => self.parallel_syncs = Some(positive(value)?),
            (b"master-reboot-down-after-period" | b"primary-reboot-down-after-period", [value]) => {
                self.reboot_down_after_ms = Some(if *value == b"0" { 0 } else { positive(value)? });
            }
            (b"can-failover", [value]) => self.can_failover = Some(boolean(value)?),
            (b"notification-script", [value]) => self.notification_script = path(value)?,
            (b"client-reconfig-script", [value]) => self.reconfig_script = path(value)?,
            (b"auth-user", [value]) => self.user = unless_empty(value),
            (b"auth-pass", [value]) => self.password = unless_empty(value),
            (b"rename-command", [usual, renamed]) => self.rename(usual, renamed)?,
            _ => return Err(OptionError::Unknown),
        }
        Ok(())
    }

    /// Like [`Options::values`]. The quorum and the renames have lines of their own shape.
    pub fn values(&self) -> [Setting; 9] {
        let text = |path: &Option<String>| path.clone().map(String::into_bytes);
        // The peers refuse this directive, so the harmless form is not written back.
        let cannot_failover = self.can_failover.filter(|can| !can);
        [
            ("down-after-milliseconds", self.down_after_ms.map(number), "30000"),
            ("failover-timeout", self.failover_timeout_ms.map(number), "180000"),
            ("parallel-syncs", self.parallel_syncs.map(number), "1"),
            ("master-reboot-down-after-period", self.reboot_down_after_ms.map(number), "0"),
            ("can-failover", cannot_failover.map(yes_no), "yes"),
            ("notification-script", text(&self.notification_script), ""),
            ("client-reconfig-script", text(&self.reconfig_script), ""),
            ("auth-user", self.user.clone(), ""),
            ("auth-pass", self.password.clone(), ""),
        ]
    }

    /// Renaming a command to itself undoes a rename.
    fn rename(&mut self, usual: &[u8], renamed: &[u8]) -> Result<(), OptionError> {
        if usual.is_empty() || renamed.is_empty() {
            return Err(OptionError::Invalid("two command names"));
        }
        if usual.eq_ignore_ascii_case(renamed) {
            self.renames.remove(&usual.to_ascii_lowercase());
        } else {
            self.renames.insert(usual.to_ascii_lowercase(), renamed.to_vec());
        }
        Ok(())
    }
}

pub(super) fn number(value: impl ToString) -> Word {
    value.to_string().into_bytes()
}

pub(super) fn positive<T: TryFrom<i64>>(value: &[u8]) -> Result<T, OptionError> {
    let number = parse_i64(value).filter(|number| *number > 0);
    number
        .and_then(|number| number.try_into().ok())
        .ok_or(OptionError::Invalid("a positive integer"))
}

fn boolean(value: &[u8]) -> Result<bool, OptionError> {
    match &value.to_ascii_lowercase()[..] {
        b"yes" => Ok(true),
        b"no" => Ok(false),
        _ => Err(OptionError::Invalid("yes or no")),
    }
}

fn yes_no(value: bool) -> Word {
    if value { b"yes".to_vec() } else { b"no".to_vec() }
}

fn unless_empty(value: &[u8]) -> Option<Word> {
    (!value.is_empty()).then(|| value.to_vec())
}

fn path(value: &[u8]) -> Result<Option<String>, OptionError> {
    match str::from_utf8(value) {
        Ok("") => Ok(None),
        Ok(path) if !path.contains(char::is_control) => Ok(Some(path.to_owned())),
        _ => Err(OptionError::Invalid("a path in UTF-8, without control characters")),
    }
}
