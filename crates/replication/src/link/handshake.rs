//! The replica's side of the exchange that opens a link.

use std::fmt::Display;

use log::{info, warn};
use resp_codec::encode_request;
use wire::printable;
use wire::quorum::{OWN_LEVEL, Offer};

use crate::consensus::{Consensus, Profile};
use crate::guard::Caution;
use crate::history::Claim;
use crate::refusal::BLANK;
use crate::{Config, Lineage, Offset, Refusal, ReplId, Version, capability};

/// Valkey sends its own format, which alone holds field expiry, only to a replica that gives a
/// release which reads it. The other peers refuse the option.
const VERSION: &str = "version";
const READS_LIKE: &str = "9.1.0";

/// What the handshake says about this server.
pub(crate) struct LocalServer<'a> {
    pub(crate) config: &'a Config,
    /// Drawn once per process, so that a server can tell when it has reached itself.
    pub(crate) node: ReplId,
    pub(crate) claim: Option<Claim>,
    pub(crate) lineage: Lineage,
    /// Asks the other server, a replica of this one so far, to take over as the primary.
    pub(crate) hands_over: bool,
    pub(crate) is_reader: bool,
    pub(crate) heir: Option<ReplId>,
    pub(crate) caution: Caution,
    /// This replica has not followed that server before, so their offsets say nothing.
    pub(crate) is_new_primary: bool,
    pub(crate) consensus: Option<(&'a Consensus, Profile)>,
}

/// Three round trips: `PING`; then `AUTH` and each `REPLCONF` together; then `PSYNC`, which the
/// peers accept only when they have no reply left to send.
#[derive(Debug)]
pub(super) struct Handshake {
    /// The requests that await replies, oldest last.
    awaited: Vec<Request>,
    /// This server has named its lineage, so a Regent primary says what it makes of that.
    has_named_lineage: bool,
}

pub(super) enum Step {
    Wait,
    Send(Vec<u8>),
    Done(Verdict),
}

pub(super) enum Verdict {
    /// The stream goes on from `offset`, under `id`.
    Continue {
        id: ReplId,
        offset: Offset,
        offer: Option<Box<Offer>>,
        /// The last write under this server's old ID, if that is still to come.
        last_inherited: Option<Version>,
    },
    FullSync {
        id: ReplId,
        offset: Offset,
        offer: Option<Box<Offer>>,
    },
    /// The primary has restarted without some of this server's data, and says so.
    Stale,
    /// The primary of this history may have done that, and does not know.
    Doubtful(ReplId),
    Refused(String),
    ReachedItself,
    Cloned,
}

#[derive(Debug, Clone, Copy)]
enum Request {
    Ping,
    Auth,
    Replconf(&'static str),
    Psync,
}

impl Handshake {
    /// Also returns the first bytes to send.
    pub(super) fn start() -> (Handshake, Vec<u8>) {
        let mut ping = Vec::new();
        encode_request(&mut ping, &["PING"]);
        (Handshake { awaited: vec![Request::Ping], has_named_lineage: false }, ping)
    }

    /// Takes one reply, without its line end.
    pub(super) fn handle_reply(&mut self, reply: &[u8], local: &LocalServer) -> Step {
        let is_error = !reply.starts_with(b"+");
        let refused =
            |what: &str| Step::Done(Verdict::Refused(format!("{what}: {}", printable(reply))));
        match self.awaited.pop() {
            // A successor that has only just been given its vote may still take itself for a newcomer.
            Some(Request::Ping) if is_error && !is_alive(reply) && local.heir.is_none() => {
                return refused("Error reply to PING from master");
            }
            Some(Request::Ping) => {
                info!("Master replied to PING, replication can continue...");
                return Step::Send(self.introduce(local));
            }
            Some(Request::Auth) if is_error => return refused("Unable to AUTH to MASTER"),
            Some(Request::Replconf(_)) if is_refusal(reply, &Refusal::FollowingItself) => {
                return Step::Done(Verdict::ReachedItself);
            }
            Some(Request::Replconf(VERSION)) => {}
            Some(Request::Replconf(option)) if is_error => {
                warn!("The primary did not accept REPLCONF {option}: {}", printable(reply));
            }
            Some(Request::Auth | Request::Replconf(_)) => {}
            Some(Request::Psync) | None => {
                return match read_verdict(reply, local.claim) {
                    Some((verdict, is_vetted)) => {
                        Step::Done(self.review(verdict, is_vetted, local))
                    }
                    None if is_refusal(reply, &Refusal::StalePrimary) => Step::Done(Verdict::Stale),
                    None if is_refusal(reply, &Refusal::Cloned) => Step::Done(Verdict::Cloned),
                    None if let Some(history) = blank_history(reply) => {
                        Step::Done(doubt(history, local.caution))
                    }
                    None if is_error => refused("The primary refused PSYNC"),
                    None => refused("Unexpected reply to PSYNC from master"),
                };
            }
        }
        if self.awaited.is_empty() { Step::Send(self.ask_for_sync(local)) } else { Step::Wait }
    }

    /// Turns down a stream that would cost this server data that it must keep.
    fn review(&self, verdict: Verdict, is_vetted: bool, local: &LocalServer) -> Verdict {
        let (Verdict::Continue { id, offset, offer, .. } | Verdict::FullSync { id, offset, offer }) =
            &verdict
        else {
            return verdict;
        };
        let is_full_sync = matches!(verdict, Verdict::FullSync { .. });
        if let Some(objection) = local
            .consensus
            .as_ref()
            .and_then(|(consensus, _)| consensus.objection(offer.as_deref(), is_full_sync))
        {
            return Verdict::Refused(format!("Not following that server: {objection}"));
        }
        // This only spares a wait, and condemns nobody: a peer's offset falls only at a restart.
        let last_write = local.lineage.latest().filter(|own| own.history != *id);
        let reached = last_write.map(|own| own.offset).max(local.claim.map(|own| own.offset));
        let may_have_restarted =
            !local.is_new_primary && last_write.is_some() && reached > Some(*offset);
        let is_unsure = self.has_named_lineage && !is_vetted && local.caution != Caution::None;
        if is_full_sync && is_unsure && may_have_restarted {
            return doubt(*id, local.caution);
        }
        if is_full_sync && local.heir.is_some() && !is_vetted && offer.is_none() {
            return Verdict::Refused("The failover target lacks some of the writes".into());
        }
        verdict
    }

    fn introduce(&mut self, local: &LocalServer) -> Vec<u8> {
        let mut wire = Vec::new();
        if let Some(credentials) = &local.config.credentials {
            let mut auth: Vec<&[u8]> = vec![b"AUTH"];
            auth.extend(credentials.user.as_deref());
            auth.push(&credentials.password);
            encode_request(&mut wire, &auth);
            self.awaited.push(Request::Auth);
        }
        let mut replconf = |option: &'static str, values: &[String]| {
            let pairs = values.iter().flat_map(|value| [option, value]);
            encode_request(&mut wire, &["REPLCONF"].into_iter().chain(pairs).collect::<Vec<_>>());
            self.awaited.push(Request::Replconf(option));
        };
        replconf("listening-port", &[local.config.announced_port.to_string()]);
        if let Some(host) = &local.config.announced_host {
            replconf("ip-address", std::slice::from_ref(host));
        }
        replconf("capa", &local.capabilities());
        replconf(VERSION, &[READS_LIKE.to_owned()]);
        self.awaited.reverse();
        self.has_named_lineage = local.names_lineage();
        wire
    }

    fn ask_for_sync(&mut self, local: &LocalServer) -> Vec<u8> {
        let mut psync = vec!["PSYNC".to_owned()];
        if let Some(Claim { id, offset, .. }) = local.claim {
            info!("Trying a partial resynchronization (request {id}:{}).", offset + 1);
            psync.extend([id.to_string(), (offset + 1).to_string()]);
        } else {
            info!("Partial resynchronization not possible (no cached master)");
            psync.extend(["?".to_owned(), "-1".to_owned()]);
        }
        if local.hands_over {
            psync.push("FAILOVER".to_owned());
        }
        self.awaited.push(Request::Psync);
        let mut wire = Vec::new();
        encode_request(&mut wire, &psync);
        wire
    }
}

impl LocalServer<'_> {
    fn capabilities(&self) -> Vec<String> {
        let mut words =
            vec!["eof".to_owned(), "psync2".to_owned(), spell(capability::NODE, self.node)];
        words.extend(self.claim.map(|own| spell(capability::IDLE_SINCE, own.idle_since)));
        words.extend(self.heir.map(|heir| spell(capability::HEIR, heir)));
        if self.is_reader {
            words.push(capability::READER.into());
        }
        if let Some((_, profile)) = &self.consensus {
            words.extend(describe_member(profile));
        }
        if self.caution == Caution::Refuse {
            words.push(capability::GUARD.into());
        }
        // A member of a quorum gets an offer in place of the answer to this.
        if self.consensus.is_none() {
            words.push(capability::FORKS.into());
        }
        if self.names_lineage() {
            words.push(spell(capability::LINEAGE, &self.lineage));
        }
        words
    }

    fn names_lineage(&self) -> bool {
        self.caution != Caution::None
    }
}

fn describe_member(profile: &Profile) -> impl Iterator<Item = String> {
    let Profile { applicant, is_intact, is_newcomer, known_group } = profile;
    let capabilities = [
        Some(spell(capability::QUORUM, applicant)),
        Some(spell(capability::LEVEL, OWN_LEVEL)),
        is_intact.then(|| capability::VOUCHES.to_owned()),
        is_newcomer.then(|| capability::NEWCOMER.to_owned()),
        known_group.map(|group| spell(capability::KNOWN_GROUP, group)),
    ];
    capabilities.into_iter().flatten()
}

fn spell(capability: &str, value: impl Display) -> String {
    format!("{capability}{value}")
}

fn doubt(history: ReplId, caution: Caution) -> Verdict {
    match caution {
        Caution::Refuse => Verdict::Doubtful(history),
        Caution::Delay | Caution::None => Verdict::Refused(
            "The primary may lack this replica's data; waiting a moment for a Sentinel".into(),
        ),
    }
}

fn blank_history(reply: &[u8]) -> Option<ReplId> {
    let text = reply.strip_prefix(b"-")?.strip_prefix(BLANK.as_bytes())?;
    ReplId::parse(text.get(..ReplId::LEN)?)
}

/// Whether an error to `PING` still leaves the later requests worth sending.
fn is_alive(error: &[u8]) -> bool {
    ["-NOAUTH", "-NOPERM", "-MASTERDOWN"].iter().any(|code| error.starts_with(code.as_bytes()))
}

fn is_refusal(reply: &[u8], refusal: &Refusal) -> bool {
    reply.strip_prefix(b"-") == Some(refusal.to_string().as_bytes())
}

/// Accepts `+CONTINUE` only where it fits what was asked. Also returns whether the primary has
/// checked that it is not stale.
fn read_verdict(reply: &[u8], claim: Option<Claim>) -> Option<(Verdict, bool)> {
    let mut words: Vec<&[u8]> = reply.splitn(4, |&byte| byte == b' ').collect();
    let postscript = words.get(3).copied().unwrap_or_default();
    words.truncate(3);
    let offer = Offer::parse(&String::from_utf8_lossy(postscript)).map(Box::new);
    let is_vetted = postscript == capability::VETTED.as_bytes();
    let (id, offset) = match words[..] {
        [b"+FULLRESYNC", id, offset] => {
            let id = ReplId::parse(id)?;
            let offset = Offset::parse(offset)?;
            return Some((Verdict::FullSync { id, offset, offer }, is_vetted));
        }
        [b"+CONTINUE"] => (claim?.id, claim?.offset),
        [b"+CONTINUE", id] => (ReplId::parse(id)?, claim?.offset),
        [b"+CONTINUE", id, offset] => (ReplId::parse(id)?, Offset::parse(offset)?),
        _ => return None,
    };
    let claim = claim?;
    let is_rewind = id != claim.id && (claim.idle_since..claim.offset).contains(&offset);
    let last_inherited = postscript
        .strip_prefix(capability::AFTER.as_bytes())
        .and_then(|text| Lineage::parse(&String::from_utf8_lossy(text))?.latest());
    (offset == claim.offset || is_rewind)
        .then_some((Verdict::Continue { id, offset, offer, last_inherited }, is_vetted))
}
