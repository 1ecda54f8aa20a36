//! What a replica says about itself, with `REPLCONF`, before it asks to sync.

use crate::ids::{MAX_HOST_LEN, parse_host};
use crate::refusal::{integer, printable};
use crate::{Content, Offset, Refusal, ReplId};

// Regent's own facts travel as capabilities, since the peers skip those that they do not know.

/// Followed by an ID that the replica's process drew.
pub(crate) const CAPA_NODE: &str = "regent-node:";
/// Followed by the offset since which the replica's data has been the same.
pub(crate) const CAPA_IDLE_SINCE: &str = "regent-idle-since:";

#[derive(Debug, Default)]
pub(crate) struct Introduction {
    pub(super) host: Option<String>,
    pub(super) port: u16,
    /// It can read a snapshot that ends with a mark, so it needs no file of known length.
    pub(super) reads_marked_snapshots: bool,
    /// It can take a new ID in `+CONTINUE`.
    pub(super) follows_renames: bool,
    pub(super) idle_since: Option<Offset>,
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
            b"ip-address" if value.len() > MAX_HOST_LEN => {
                return Err(Refusal::AnnouncedHostTooLong(value.len()));
            }
            b"ip-address" => {
                self.host = Some(parse_host(value).ok_or(Refusal::AnnouncedHostInvalid)?);
            }
            b"capa" => self.add_capability(&value.to_ascii_lowercase(), own_node)?,
            b"rdb-only" => match integer(value)? {
                flag @ (0 | 1) => self.wants_snapshot_only = flag == 1,
                _ => return Err(Refusal::NotZeroOrOne),
            },
            b"rdb-filter-only" => self.content = parse_filter(value)?,
            _ => return Err(Refusal::UnknownOption(printable(option))),
        }
        Ok(())
    }

    fn add_capability(&mut self, capability: &[u8], own_node: ReplId) -> Result<(), Refusal> {
        if capability.strip_prefix(CAPA_NODE.as_bytes()) == Some(own_node.as_bytes()) {
            return Err(Refusal::FollowingItself);
        }
        if let Some(offset) = capability.strip_prefix(CAPA_IDLE_SINCE.as_bytes()) {
            self.idle_since = Offset::parse(offset);
        }
        self.reads_marked_snapshots |= capability == b"eof";
        self.follows_renames |= capability == b"psync2";
        Ok(())
    }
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
