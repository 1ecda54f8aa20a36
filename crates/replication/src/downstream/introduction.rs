//! What a replica says about itself, with `REPLCONF`, before it asks to sync.

use wire::printable;
use wire::quorum::{Applicant, FIRST_LEVEL, Offer};

use crate::consensus::Application;
use crate::refusal::integer;
use crate::{Content, HostPort, Lineage, Offset, Refusal, ReplId, capability};

/// What a replica runs, as far as its handshake tells. That decides what it can be sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Software {
    /// Release 0.1.
    FirstRegent,
    Regent,
    Valkey {
        major: u32,
    },
    Redis8,
    /// Redict, and Redis up to 7.4, all say the same.
    Unknown,
}

#[derive(Debug, Default)]
pub(crate) struct Introduction {
    /// The first number of the release of Valkey whose formats it reads.
    major_version: Option<u32>,
    has_rdb_channel: bool,
    /// The backlog may hold writes that it would not understand.
    pub(crate) may_not_resume: bool,
    pub(super) host: Option<String>,
    pub(super) port: u16,
    /// It can read a snapshot that ends with a mark, so it needs no file of known length.
    pub(super) reads_marked_snapshots: bool,
    /// It can take a new ID in `+CONTINUE`.
    pub(super) follows_renames: bool,
    pub(super) reads_forks: bool,
    pub(crate) idle_since: Option<Offset>,
    pub(crate) is_guarded: bool,
    pub(crate) lineage: Option<Lineage>,
    /// It is to be told that this server is not stale.
    pub(crate) is_vetted: bool,
    pub(crate) applicant: Option<Applicant>,
    pub(crate) is_intact: bool,
    level: Option<u32>,
    pub(super) is_newcomer: bool,
    pub(crate) is_reader: bool,
    pub(crate) known_group: Option<ReplId>,
    pub(crate) heir: Option<ReplId>,
    pub(super) node: Option<ReplId>,
    pub(super) wants_snapshot_only: bool,
    pub(super) content: Content,
}

impl Introduction {
    /// Takes one option. `own_node` is what this server's own link would send.
    pub(crate) fn set(
        &mut self,
        option: &[u8],
        value: &[u8],
        own_node: ReplId,
    ) -> Result<(), Refusal> {
        match &option.to_ascii_lowercase()[..] {
            b"listening-port" => {
                self.port = integer(value)?.try_into().map_err(|_| Refusal::NotAnInteger)?;
            }
            b"ip-address" if value.len() > HostPort::MAX_HOST_LEN => {
                return Err(Refusal::AnnouncedHostTooLong(value.len()));
            }
            b"ip-address" => {
                self.host = Some(HostPort::parse_host(value).ok_or(Refusal::AnnouncedHostInvalid)?);
            }
            b"capa" => self.add_capability(&value.to_ascii_lowercase(), own_node)?,
            b"version" => {
                self.major_version =
                    Some(parse_major(value).ok_or_else(|| Refusal::BadVersion(printable(value)))?);
            }
            b"rdb-only" => match integer(value)? {
                flag @ (0 | 1) => self.wants_snapshot_only = flag == 1,
                _ => return Err(Refusal::NotZeroOrOne),
            },
            b"rdb-filter-only" => self.content = parse_filter(value)?,
            _ => return Err(Refusal::UnknownOption(printable(option))),
        }
        Ok(())
    }

    pub(crate) fn address(&self, remote_host: &str) -> HostPort {
        HostPort { host: self.host.as_deref().unwrap_or(remote_host).to_owned(), port: self.port }
    }

    pub(crate) fn application(&self, remote_host: &str) -> Option<Application> {
        Some(Application {
            applicant: self.applicant.clone()?,
            address: self.address(remote_host),
            level: self.level(),
            is_reader: self.is_reader,
            known_group: self.known_group,
        })
    }

    pub(crate) fn software(&self) -> Software {
        match (self.node, self.major_version) {
            (Some(_), Some(_)) => Software::Regent,
            (Some(_), None) => Software::FirstRegent,
            (None, Some(major)) => Software::Valkey { major },
            (None, None) if self.has_rdb_channel => Software::Redis8,
            (None, None) => Software::Unknown,
        }
    }

    pub(crate) fn level(&self) -> u32 {
        self.level.unwrap_or(FIRST_LEVEL)
    }

    /// What to add to the reply to its `PSYNC`. A replica gets only what it has asked for.
    pub(super) fn postscript(&self, offer: Option<&Offer>) -> String {
        match offer {
            Some(offer) if self.level() > FIRST_LEVEL => format!(" {offer:#}"),
            Some(offer) if self.applicant.is_some() => format!(" {offer}"),
            _ if self.is_vetted => format!(" {}", capability::VETTED),
            _ => String::new(),
        }
    }

    fn add_capability(&mut self, word: &[u8], own_node: ReplId) -> Result<(), Refusal> {
        let value = |name: &str| word.strip_prefix(name.as_bytes());
        let id = |name: &str| value(name).and_then(ReplId::parse);
        let text = |name: &str| value(name).map(String::from_utf8_lossy);
        let is = |name: &str| word == name.as_bytes();

        if id(capability::NODE) == Some(own_node) {
            return Err(Refusal::FollowingItself);
        }
        self.node = id(capability::NODE).or(self.node);
        self.heir = id(capability::HEIR).or(self.heir);
        self.known_group = id(capability::KNOWN_GROUP).or(self.known_group);
        if let Some(offset) = value(capability::IDLE_SINCE) {
            self.idle_since = Offset::parse(offset);
        }
        if let Some(level) = text(capability::LEVEL) {
            self.level = level.parse().ok();
        }
        if let Some(applicant) = text(capability::QUORUM) {
            self.applicant = Applicant::parse(&applicant);
        }
        if let Some(lineage) = text(capability::LINEAGE) {
            self.lineage = Lineage::parse(&lineage);
        }
        self.reads_forks |= is(capability::FORKS);
        self.is_intact |= is(capability::VOUCHES);
        self.is_newcomer |= is(capability::NEWCOMER);
        self.is_reader |= is(capability::READER);
        self.is_guarded |= is(capability::GUARD);
        self.reads_marked_snapshots |= is("eof");
        self.follows_renames |= is("psync2");
        self.has_rdb_channel |= is("rdb-channel-repl");
        Ok(())
    }
}

/// From three numbers, with dots between them.
fn parse_major(version: &[u8]) -> Option<u32> {
    let numbers = str::from_utf8(version).ok()?.split('.').map(|number| number.parse().ok());
    let [major, _, _] = numbers.collect::<Option<Vec<u32>>>()?[..] else { return None };
    Some(major)
}

fn parse_filter(words: &[u8]) -> Result<Content, Refusal> {
    let mut content = Content::Nothing;
    for word in words.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()) {
        if !word.eq_ignore_ascii_case(b"functions") {
            return Err(Refusal::UnknownFilter(printable(word)));
        }
        content = Content::Functions;
    }
    Ok(content)
}
