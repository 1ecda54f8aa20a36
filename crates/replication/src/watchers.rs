//! Who has called lately, for Sentinels to read in `INFO`.

use std::time::{Duration, Instant};

use crate::{Address, ReplId};

/// The Sentinels whose hellos pass through this server. They show when an address that a Sentinel
/// knows has gone to another group's server.
#[derive(Debug, Default)]
pub(crate) struct Watchers(Vec<Watcher>);

/// The replicas that a primary was unfit to serve. A Sentinel may have no other way to find them.
#[derive(Debug, Default)]
pub(crate) struct TurnedAway(Vec<(Address, Instant)>);

#[derive(Debug)]
pub(crate) struct Watcher {
    pub(crate) id: ReplId,
    pub(crate) group: String,
    heard_at: Instant,
}

/// Three hellos, or several attempts to sync.
const LIFETIME: Duration = Duration::from_secs(6);
/// Clients can make them up.
const MAX_LISTED: usize = 16;

impl Watchers {
    pub(crate) fn handle_hello(&mut self, now: Instant, message: &[u8]) {
        let fields: Vec<_> = message.splitn(9, |&byte| byte == b',').collect();
        let [_, _, id, _, group, _, _, _] = fields[..] else { return };
        let (Some(id), group) = (ReplId::parse(id), resp_codec::info_word(group)) else { return };
        self.0.retain(|old| now < old.heard_at + LIFETIME && (old.id, &old.group) != (id, &group));
        if self.0.len() < MAX_LISTED {
            self.0.push(Watcher { id, group, heard_at: now });
        }
    }

    pub(crate) fn current(&self, now: Instant) -> impl Iterator<Item = &Watcher> {
        self.0.iter().filter(move |watcher| now < watcher.heard_at + LIFETIME)
    }
}

impl TurnedAway {
    pub(crate) fn add(&mut self, now: Instant, address: Address) {
        self.0.retain(|(old, at)| now < *at + LIFETIME && !old.is_same(&address));
        if self.0.len() < MAX_LISTED {
            self.0.push((address, now));
        }
    }

    pub(crate) fn current(&self, now: Instant) -> impl Iterator<Item = &Address> {
        self.0.iter().filter(move |(_, at)| now < *at + LIFETIME).map(|(address, _)| address)
    }
}
