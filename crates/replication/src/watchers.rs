//! Who has called lately, for Sentinels to read in `INFO`.

use std::time::{Duration, Instant};

use crate::{Address, ReplId};

/// The Sentinels whose hellos pass through this server. They show when an address that a Sentinel
/// knows has gone to another group's server.
#[derive(Debug, Default)]
pub(crate) struct Watchers(Vec<Watcher>);

/// The replicas that a primary was unfit to serve. A Sentinel may have no other way to find them.
#[derive(Debug, Default)]
pub(crate) struct TurnedAway(Vec<Caller>);

#[derive(Debug)]
struct Caller {
    address: Address,
    /// Its grant would count in an election.
    vouches: bool,
    called_at: Instant,
}

#[derive(Debug)]
pub(crate) struct Watcher {
    pub(crate) id: ReplId,
    pub(crate) group: String,
    /// The primary that it sends clients to.
    primary: Option<Address>,
    heard_at: Instant,
}

/// Three hellos, or several attempts to sync.
const LIFETIME: Duration = Duration::from_secs(6);
/// Clients can make them up.
const MAX_LISTED: usize = 16;

impl Watchers {
    pub(crate) fn handle_hello(&mut self, now: Instant, message: &[u8]) {
        let fields: Vec<_> = message.splitn(9, |&byte| byte == b',').collect();
        let [_, _, id, _, group, host, port, _] = fields[..] else { return };
        let (Some(id), group) = (ReplId::parse(id), resp_codec::info_word(group)) else { return };
        self.0.retain(|old| now < old.heard_at + LIFETIME && (old.id, &old.group) != (id, &group));
        if self.0.len() < MAX_LISTED {
            let primary = Address::parse(&String::from_utf8_lossy(&[host, port].join(&b':')));
            self.0.push(Watcher { id, group, primary, heard_at: now });
        }
    }

    pub(crate) fn current(&self, now: Instant) -> impl Iterator<Item = &Watcher> {
        self.0.iter().filter(move |watcher| now < watcher.heard_at + LIFETIME)
    }
}

impl Watcher {
    pub(crate) fn names(&self, primary: &Address) -> bool {
        self.primary.as_ref().is_some_and(|named| named.is_same(primary))
    }
}

impl TurnedAway {
    pub(crate) fn add(&mut self, now: Instant, address: Address, vouches: bool) {
        self.0.retain(|old| now < old.called_at + LIFETIME && !old.address.is_same(&address));
        if self.0.len() < MAX_LISTED {
            self.0.push(Caller { address, vouches, called_at: now });
        }
    }

    pub(crate) fn current(&self, now: Instant) -> impl Iterator<Item = &Address> {
        self.recent(now).map(|caller| &caller.address)
    }

    pub(crate) fn count_vouching(&self, now: Instant) -> usize {
        self.recent(now).filter(|caller| caller.vouches).count()
    }

    fn recent(&self, now: Instant) -> impl Iterator<Item = &Caller> {
        self.0.iter().filter(move |caller| now < caller.called_at + LIFETIME)
    }
}
