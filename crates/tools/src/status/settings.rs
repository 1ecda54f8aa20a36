//! What a server says of its settings and users, to a user who may ask.
//!
//! Passwords and their hashes are kept in types that can't be printed.

use std::collections::{BTreeMap, BTreeSet};

use resp_codec::Frame;
use sha2::{Digest, Sha256};

use crate::dial::{Connection, Fields, printable};

/// Each error says why it could not be read.
pub struct Settings {
    pub config: Result<Config, String>,
    pub users: Result<BTreeMap<String, User>, String>,
}

pub struct Config {
    /// Those in [`PUBLIC`].
    pub public: Fields,
    /// `masteruser`
    pub user: Option<String>,
    /// `masterauth`
    pub password: Option<Hash>,
}

pub struct User {
    pub is_enabled: bool,
    pub needs_password: bool,
    pub passwords: BTreeSet<Hash>,
    /// Sorted, since the products print them in different orders.
    pub rules: Vec<String>,
    /// `None` if the server has not said. It is asked only about the users that replicas might be.
    pub may_replicate: Option<bool>,
}

/// SHA-256 in hexadecimal, as `ACL LIST` gives it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hash(String);

/// Remembers what each server has denied, so that a watch does not fill its `ACL LOG`.
#[derive(Default)]
pub struct Inspector {
    denied: BTreeSet<(String, &'static str)>,
    /// The `masteruser` of every server so far.
    replica_users: BTreeSet<String>,
}

pub const DEFAULT_USER: &str = "default";
const PUBLIC: [&str; 5] =
    ["appendfsync", "save", "notify-keyspace-events", "min-replicas-to-write", "tls-replication"];
/// Only some versions print these, and they give no right.
const IDLE_RULES: [&str; 4] =
    ["sanitize-payload", "skip-sanitize-payload", "resetchannels", "alldbs"];

impl Inspector {
    pub fn inspect(&mut self, address: &str, connection: &mut Connection) -> Settings {
        // Only Regent has this section.
        let rights = connection.call(&["INFO", "rights"]).ok();
        let rights = rights.as_ref().and_then(Frame::as_str).unwrap_or_default().to_owned();
        let mut visit = Visit { address, connection, rights, denied: &mut self.denied };
        let config = visit.config();
        let own_user = config.as_ref().ok().and_then(|config| config.user.clone());
        self.replica_users.extend(own_user);
        let mut users = visit.users();
        for (name, user) in users.iter_mut().flatten() {
            if name == DEFAULT_USER || self.replica_users.contains(name) {
                let reply = visit.ask("ACL DRYRUN", &[name, "PSYNC", "?", "-1"]);
                user.may_replicate = reply.ok().map(|reply| reply.as_str() == Some("OK"));
            }
        }
        Settings { config, users }
    }
}

struct Visit<'a> {
    address: &'a str,
    connection: &'a mut Connection,
    rights: String,
    denied: &'a mut BTreeSet<(String, &'static str)>,
}

impl Visit<'_> {
    fn config(&mut self) -> Result<Config, String> {
        let mut public = Fields::default();
        for name in PUBLIC {
            let value = self.setting(name)?;
            public.0.extend(value.map(|value| (name.to_owned(), printable(&value))));
        }
        let is_set = |value: &Vec<u8>| !value.is_empty();
        let user = self.setting("masteruser")?.filter(is_set).map(|name| printable(&name));
        let password = self.setting("masterauth")?.filter(is_set).map(|it| Hash::of(&it));
        Ok(Config { public, user, password })
    }

    /// One at a time, as Redis 6 needs.
    fn setting(&mut self, name: &str) -> Result<Option<Vec<u8>>, String> {
        let reply = self.ask("CONFIG GET", &[name])?;
        let value = reply.as_array().and_then(|pair| pair.get(1)?.as_bytes());
        Ok(value.map(Vec::from))
    }

    fn users(&mut self) -> Result<BTreeMap<String, User>, String> {
        let reply = self.ask("ACL LIST", &[])?;
        let lines = reply.as_array().unwrap_or_default().iter().filter_map(Frame::as_bytes);
        Ok(lines.filter_map(|line| User::parse(&printable(line))).collect())
    }

    fn ask(&mut self, command: &'static str, arguments: &[&str]) -> Result<Frame, String> {
        let key = (self.address.to_owned(), command);
        let denial = format!("may_{}:0", command.to_lowercase().replace(' ', "_"));
        let not_allowed = || format!("this user can't run {command} there");
        if self.denied.contains(&key) || self.rights.lines().any(|line| line == denial) {
            return Err(not_allowed());
        }
        let words: Vec<_> = command.split(' ').chain(arguments.iter().copied()).collect();
        self.connection.call(&words).map_err(|error| {
            let text = error.to_string().to_lowercase();
            if text.starts_with("noperm") || text.starts_with("err unknown") {
                self.denied.insert(key);
                return not_allowed();
            }
            error.to_string()
        })
    }
}

impl User {
    fn parse(line: &str) -> Option<(String, Self)> {
        let mut words = line.strip_prefix("user ")?.split(' ');
        let name = words.next()?.to_owned();
        let mut user = Self {
            is_enabled: false,
            needs_password: true,
            passwords: BTreeSet::new(),
            rules: Vec::new(),
            may_replicate: None,
        };
        for word in words {
            match word {
                "on" | "off" => user.is_enabled = word == "on",
                "nopass" => user.needs_password = false,
                _ if IDLE_RULES.contains(&word) => {}
                _ => match word.strip_prefix('#') {
                    Some(hash) => _ = user.passwords.insert(Hash(hash.to_owned())),
                    None => user.rules.push(word.to_owned()),
                },
            }
        }
        user.rules.sort();
        Some((name, user))
    }
}

impl Hash {
    fn of(password: &[u8]) -> Self {
        Self(format!("{:x}", Sha256::digest(password)))
    }
}
