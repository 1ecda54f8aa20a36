//! The `group` line, and the defaults that come with it.

use wire::{Address, Host};

use crate::choices::{AppendFsync, Durability};
use crate::findings::Findings;
use crate::load::{Loaded, Mode};
use crate::syntax::{Syntax, Words, spell_word};
use crate::table::Config;
use crate::values::{Custom, ShutdownFlags};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GroupList {
    pub name: String,
    /// In order of address, with names in lower case, so that two lists compare as sets.
    pub members: Vec<Address>,
}

/// Words that `CONFIG GET` does not show.
pub(crate) struct Unshown;

/// A member's Sentinel listens this far above its server, as the peers' default ports do.
const SENTINEL_PORT_OFFSET: u16 = 20_000;
/// As many as `quorum-voters` allows.
const MAX_MEMBERS: usize = 15;

impl Config {
    /// The port of the Sentinel beside a server on this port. `None` if there is no such port.
    pub fn sentinel_port_beside(&self, server_port: u16) -> Option<u16> {
        match self.group_sentinel_port {
            0 => server_port.checked_add(SENTINEL_PORT_OFFSET),
            port => Some(port),
        }
    }

    /// The port on which the other nodes of the group should reach this one.
    pub fn replication_port(&self) -> u16 {
        if self.is_group_on_tls() { self.tls_port } else { self.port }
    }

    /// Whether that port speaks TLS, and so a member's Sentinel port and its `primary-port` do.
    pub fn is_group_on_tls(&self) -> bool {
        self.tls_replication && self.tls_port != 0
    }

    /// The port that a replica announces.
    pub fn announced_port(&self) -> u16 {
        match self.replica_announce_port {
            0 => self.replication_port(),
            port => port,
        }
    }

    /// Where the settings say that the other nodes find this one, if they name a host.
    pub fn announced_address(&self) -> Option<Address> {
        let host = Host::parse(self.replica_announce_ip.as_ref()?.to_ascii_lowercase().as_bytes())?;
        Some(Address { host, port: self.announced_port() })
    }

    /// Changes the defaults of the settings that no line has set, if there is a `group` line.
    pub(crate) fn apply_group_defaults(&mut self, is_set: impl Fn(&str) -> bool) {
        if self.group.is_none() {
            return;
        }
        if !is_set("durability") {
            self.durability = Durability::Quorum;
        }
        if !is_set("appendonly") {
            self.appendonly = true;
        }
        if !is_set("appendfsync") {
            self.appendfsync = AppendFsync::Always;
        }
        if !is_set("shutdown-on-sigterm") {
            self.shutdown_on_sigterm = ShutdownFlags::FAILOVER;
        }
        // A member that waits for its sync is a voter that the group lacks.
        if !is_set("repl-diskless-sync-delay") {
            self.repl_diskless_sync_delay = 0;
        }
    }
}

/// What is wrong with the group's settings, taken together.
pub(crate) fn check(mode: Mode, loaded: &Loaded) -> Findings {
    let mut findings = Findings::default();
    let config = &loaded.config;
    findings
        .errors
        .extend(check_primary_port(config).map(|it| loaded.error_about("primary-port", it)));
    let Some(group) = &config.group else { return findings };
    let own_port = config.replication_port();
    let mut ports = group.members.iter().map(|member| member.port).chain([own_port]);
    let cause = if mode == Mode::Sentinel {
        "a member runs its own Sentinel. Start it without --sentinel".to_owned()
    } else if own_port == 0 {
        "the members would find no port here. Set 'port', or 'tls-port' with 'tls-replication yes'"
            .to_owned()
    } else if let Some(port) = ports.find(|&port| config.sentinel_port_beside(port).is_none()) {
        format!("port {port} is too high for a Sentinel 20000 above it. Set 'group-sentinel-port'")
    } else if config.group_sentinel_port != 0
        && [config.port, config.tls_port].contains(&config.group_sentinel_port)
    {
        "'group-sentinel-port' is the server's own port. Choose another".to_owned()
    } else if loaded.renames.iter().any(|it| it.arguments()[0].eq_ignore_ascii_case(b"group")) {
        "the members log in with GROUP. Remove the line that renames it".to_owned()
    } else {
        return findings;
    };
    findings.errors.push(loaded.error_about("group", cause));
    findings
}

fn check_primary_port(config: &Config) -> Option<&'static str> {
    let sentinel_port = config.sentinel_port_beside(config.replication_port()).unwrap_or(0);
    match config.primary_port {
        0 => None,
        _ if config.group.is_none() => {
            Some("only the members of a group have it. Add a 'group' line")
        }
        port if [config.port, config.tls_port, sentinel_port].contains(&port) => {
            Some("the server or its Sentinel has this port. Choose another")
        }
        _ => None,
    }
}

impl Syntax<Option<GroupList>> for Custom {
    const IS_LIST: bool = true;

    fn parse(&self, words: &Words) -> Result<Option<GroupList>, String> {
        let Some((name, members)) = words.split_first() else { return Ok(None) };
        let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b",:=\"'\\".contains(byte);
        if !name.iter().all(is_plain) {
            return Err("the group's name comes first, in ASCII and without , : = or quotes".into());
        }
        let mut members = members.iter().map(|word| member(word)).collect::<Result<Vec<_>, _>>()?;
        members.sort();
        if let Some([twice, _]) = members.array_windows().find(|[one, other]| one == other) {
            return Err(format!("{twice} is listed twice"));
        }
        match members.len() {
            count @ 0..3 => Err(format!(
                "a group needs three members to outlast the loss of one, and this has {count}. Add the host and port of each"
            )),
            3..=MAX_MEMBERS => {
                Ok(Some(GroupList { name: String::from_utf8_lossy(name).into_owned(), members }))
            }
            _ => Err(format!(
                "at most {MAX_MEMBERS} members may be listed. A server that is not listed joins as a read replica"
            )),
        }
    }

    fn show(&self, value: &Option<GroupList>) -> Vec<u8> {
        let Some(GroupList { name, members }) = value else { return Vec::new() };
        let members: Vec<_> = members.iter().map(Address::to_string).collect();
        format!("{name} {}", members.join(" ")).into_bytes()
    }

    fn describe(&self) -> String {
        "a name, then three or more of `host:port`".into()
    }
}

fn member(word: &[u8]) -> Result<Address, String> {
    let is_reachable = |address: &Address| {
        address.port != 0 && !matches!(address.host, Host::Ip(ip) if ip.is_unspecified())
    };
    let address = Address::parse_joined(&word.to_ascii_lowercase()).filter(is_reachable);
    address.ok_or_else(|| format!("{} is not a host and port, such as db1:6379", spell_word(word)))
}

impl Syntax<Vec<Vec<u8>>> for Unshown {
    const IS_LIST: bool = true;

    fn parse(&self, words: &Words) -> Result<Vec<Vec<u8>>, String> {
        Ok(words.iter().map(|word| word.to_vec()).collect())
    }

    fn show(&self, _: &Vec<Vec<u8>>) -> Vec<u8> {
        Vec::new()
    }

    fn spell(&self, value: &Vec<Vec<u8>>) -> Vec<String> {
        let words: Vec<_> = value.iter().map(|word| spell_word(word)).collect();
        (!words.is_empty()).then(|| words.join(" ")).into_iter().collect()
    }

    fn describe(&self) -> String {
        "one word or two".into()
    }
}
