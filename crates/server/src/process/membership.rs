//! What a `group` line has made of this node so far.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Instant;

use config::text::TextFile;
use config::{Config, GroupList};
use group::{Challenge, Secrets};
use platform::fs;
use replication::FoundingRule;
use wire::{Address, ReplId};

use crate::random::random_id;

#[derive(Clone)]
pub(crate) struct Membership {
    pub list: GroupList,
    pub secrets: Secrets,
    /// The group's, once this server has joined it. Until then it serves as it would without the line.
    pub id: Option<ReplId>,
    /// What the other members call this node. `None` if it is not listed, or has not found itself yet.
    pub address: Option<Address>,
    pub founding: FoundingRule,
    /// In a member's Sentinel: the entry of its own server, and where that listens.
    pub own_server: Option<(Address, SocketAddr)>,
    /// The read replicas that have called on this server, and when each last did.
    pub readers: Vec<(Address, Instant)>,
    /// Drawn once by each process.
    pub node: ReplId,
    challenge_key: String,
}

impl Membership {
    /// `None` without a `group` line.
    pub fn new(config: &Config) -> Result<Option<Self>, String> {
        let Some(list) = config.group.clone() else { return Ok(None) };
        Ok(Some(Self {
            list,
            secrets: read_secrets(config)?,
            id: None,
            address: None,
            founding: FoundingRule::Never,
            own_server: None,
            readers: Vec::new(),
            node: draw_id(),
            challenge_key: random_id(),
        }))
    }

    /// That of the Sentinel in this server, whose challenges must differ from the server's.
    pub fn of_sentinel(&self, address: Address, listener: Option<SocketAddr>) -> Self {
        Self {
            address: Some(address),
            own_server: self.address.clone().zip(listener),
            challenge_key: format!("{} sentinel", self.challenge_key),
            ..self.clone()
        }
    }

    /// Whether it has joined, and is not in its own list. It then neither votes nor leads.
    pub fn is_reader(&self) -> bool {
        self.id.is_some() && self.address.is_none()
    }

    pub fn challenge(&self, connection: u64) -> Challenge {
        Challenge::new(self.node, self.challenge_key.as_bytes(), connection)
    }
}

pub(crate) fn draw_id() -> ReplId {
    ReplId::parse(random_id().as_bytes()).expect("a random ID is hexadecimal")
}

pub(crate) fn read_secrets(config: &Config) -> Result<Secrets, String> {
    match (&config.group_secret[..], &config.group_secret_file) {
        ([], None) => Err(
            "A group needs a secret, the same on each host. Set 'group-secret-file' or 'group-secret'"
                .into(),
        ),
        (words, None) => {
            Secrets::new(words.to_vec()).map_err(|cause| format!("In 'group-secret', {cause}"))
        }
        ([], Some(path)) => {
            let contents = read_small_file(path)
                .map_err(|error| format!("Can't read the group-secret-file {path:?}: {error}"))?;
            let text = TextFile::decode(&contents).map_err(|error| error.to_string());
            text.and_then(|text| Secrets::from_lines(&text.lines))
                .map_err(|cause| format!("In the group-secret-file {path:?}, {cause}"))
        }
        (_, Some(_)) => Err("Set only one of 'group-secret' and 'group-secret-file'".into()),
    }
}

/// The loop reads it, and a pipe or a device could hold that up for ever.
pub(crate) fn read_small_file(path: &Path) -> io::Result<Vec<u8>> {
    const MAX_BYTES: u64 = 64 * 1024;
    let found = fs::metadata(path)?;
    if !found.is_file() || found.len > MAX_BYTES {
        return Err(io::Error::other("it is not a regular file of at most 64 kB"));
    }
    fs::read(path)
}
