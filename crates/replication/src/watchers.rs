//! Who has called lately, for Sentinels to read in `INFO`.

use std::time::{Duration, Instant};

use wire::Hello;

use crate::{HostPort, ReplId};

/// The Sentinels whose hellos pass through this server. They show when an address that a Sentinel
/// knows has gone to another group's server.
#[derive(Debug, Default)]
pub(crate) struct Watchers(Vec<Watcher>);

/// The replicas that a primary was unfit to serve. A Sentinel may have no other way to find them.
#[derive(Debug, Default)]
pub(crate) struct TurnedAway(Vec<RefusedReplica>);

#[derive(Debug)]
struct RefusedReplica {
    address: HostPort,
    /// Its vote would count in an election.
    is_intact: bool,
    called_at: Instant,
}

#[derive(Debug)]
pub(crate) struct Watcher {
    pub(crate) id: ReplId,
    pub(crate) group: String,
    /// The primary that it sends clients to.
    primary: HostPort,
    heard_at: Instant,
}

/// Three hellos, or several attempts to sync.
const LIFETIME: Duration = Duration::from_secs(6);
/// Clients can make them up.
const MAX_LISTED: usize = 16;

impl Watchers {
    pub(crate) fn handle_hello(&mut self, now: Instant, message: &[u8]) {
        let Some(hello) = Hello::parse(message) else { return };
        let Some(id) = ReplId::parse(hello.sender_id.as_str().as_bytes()) else { return };
        let group = resp_codec::info_word(hello.group.as_bytes());
        self.0.retain(|old| now < old.heard_at + LIFETIME && (old.id, &old.group) != (id, &group));
        if self.0.len() < MAX_LISTED {
            self.0.push(Watcher {
                id,
                group,
                primary: hello.primary.to_host_port(),
                heard_at: now,
            });
        }
    }

    pub(crate) fn current(&self, now: Instant) -> impl Iterator<Item = &Watcher> {
        self.0.iter().filter(move |watcher| now < watcher.heard_at + LIFETIME)
    }
}

impl Watcher {
    pub(crate) fn names(&self, primary: &HostPort) -> bool {
        wire::Address::of(primary).is_some_and(|it| it.to_host_port().is_same(&self.primary))
    }
}

impl TurnedAway {
    pub(crate) fn add(&mut self, now: Instant, address: HostPort, is_intact: bool) {
        self.0.retain(|old| now < old.called_at + LIFETIME && !old.address.is_same(&address));
        if self.0.len() < MAX_LISTED {
            self.0.push(RefusedReplica { address, is_intact, called_at: now });
        }
    }

    pub(crate) fn current(&self, now: Instant) -> impl Iterator<Item = &HostPort> {
        self.recent(now).map(|replica| &replica.address)
    }

    pub(crate) fn count_intact(&self, now: Instant) -> usize {
        self.recent(now).filter(|replica| replica.is_intact).count()
    }

    fn recent(&self, now: Instant) -> impl Iterator<Item = &RefusedReplica> {
        self.0.iter().filter(move |replica| now < replica.called_at + LIFETIME)
    }
}
