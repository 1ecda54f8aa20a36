//! The last known address of each host name.
//!
//! Nothing waits for a lookup. One that fails or hangs leaves the last address in use.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use crate::{Address, Host, Time};

/// Links to a dead host redial several times a second, which the resolver should not feel.
const MIN_LOOKUP_INTERVAL_MS: u64 = 500;

#[derive(Debug, Default)]
pub(crate) struct Names {
    entries: BTreeMap<Arc<str>, Entry>,
}

/// What a lookup changed.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Resolution {
    Unchanged,
    Moved,
    StartedFailing,
}

#[derive(Debug, Default)]
struct Entry {
    /// The first is the one to dial and announce.
    ips: Vec<IpAddr>,
    in_flight: bool,
    next_lookup_at: Time,
    failing: bool,
}

impl Names {
    pub fn ip(&self, host: &Host) -> Option<IpAddr> {
        self.ips(host).first().copied()
    }

    /// Whether two spellings lead to one place, as far as is known.
    pub fn same(&self, a: &Address, b: &Address) -> bool {
        let share_an_ip = || self.ips(&a.host).iter().any(|ip| self.ips(&b.host).contains(ip));
        a.port == b.port && (a.host == b.host || share_an_ip())
    }

    /// Whether to look `name` up now. If so, the lookup counts as started.
    pub fn start_lookup(&mut self, name: &Arc<str>, now: Time) -> bool {
        let entry = self.entries.entry(name.clone()).or_default();
        if entry.in_flight || now < entry.next_lookup_at {
            return false;
        }
        entry.in_flight = true;
        entry.next_lookup_at = now + MIN_LOOKUP_INTERVAL_MS;
        true
    }

    /// `ips` is empty if the lookup failed.
    pub fn finish_lookup(&mut self, name: &str, mut ips: Vec<IpAddr>) -> Resolution {
        let Some(entry) = self.entries.get_mut(name) else { return Resolution::Unchanged };
        entry.in_flight = false;
        let was_failing = std::mem::replace(&mut entry.failing, ips.is_empty());
        if ips.is_empty() {
            return if was_failing { Resolution::Unchanged } else { Resolution::StartedFailing };
        }
        // Sentinels vote by address, so all must pick the same one, whatever order DNS gives.
        ips.sort();
        let moved = entry.ips.first() != ips.first();
        entry.ips = ips;
        if moved { Resolution::Moved } else { Resolution::Unchanged }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn retain(&mut self, mut is_used: impl FnMut(&Host) -> bool) {
        self.entries.retain(|name, _| is_used(&Host::Name(name.clone())));
    }

    fn ips<'a>(&'a self, host: &'a Host) -> &'a [IpAddr] {
        match host {
            Host::Ip(ip) => std::slice::from_ref(ip),
            Host::Name(name) => self.entries.get(name).map_or(&[], |entry| &entry.ips),
        }
    }
}
