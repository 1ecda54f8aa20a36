//! The last known addresses of each host name.
//!
//! Nothing waits for a lookup. One that fails or hangs leaves the last addresses in use.

use std::collections::BTreeMap;
use std::net::SocketAddr;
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
    /// With port 0.
    found: Vec<SocketAddr>,
    /// Where each port last answered. A server may listen on only one of its name's addresses.
    answered: BTreeMap<u16, SocketAddr>,
    in_flight: bool,
    next_lookup_at: Time,
    failing: bool,
}

impl Names {
    /// The ways to a node, in the order in which to dial them. The first is the one to announce.
    ///
    /// Once an address has answered, the others may be other servers, and one of them must not pass
    /// for this node when it dies. They stay in use only if the name looks like that of one host.
    pub fn routes(&self, address: &Address) -> Vec<SocketAddr> {
        let mut routes = self.places(address);
        let answered = self.entry(&address.host).and_then(|it| it.answered.get(&address.port));
        if let Some(answered) = answered.filter(|answered| routes.contains(answered)) {
            let is_one_host = matches!(routes[..], [a, b] if a.is_ipv4() != b.is_ipv4());
            routes.sort_by_key(|route| route != answered);
            routes.truncate(if is_one_host { 2 } else { 1 });
        }
        routes
    }

    pub fn handle_answer(&mut self, host: &Host, route: SocketAddr) {
        if let Host::Name(name) = host
            && let Some(entry) = self.entries.get_mut(name)
        {
            entry.answered.insert(route.port(), route);
        }
    }

    /// Whether two spellings lead to one place, as far as is known.
    pub fn same(&self, a: &Address, b: &Address) -> bool {
        let share_a_place = || self.places(a).iter().any(|place| self.places(b).contains(place));
        let has_lookup = || self.entry(&a.host).or(self.entry(&b.host)).is_some();
        a.port == b.port && (a.host == b.host || (has_lookup() && share_a_place()))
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

    /// `found` is empty if the lookup failed.
    pub fn finish_lookup(&mut self, name: &str, mut found: Vec<SocketAddr>) -> Resolution {
        let Some(entry) = self.entries.get_mut(name) else { return Resolution::Unchanged };
        entry.in_flight = false;
        let was_failing = std::mem::replace(&mut entry.failing, found.is_empty());
        let Some(prefers_ipv4) = found.first().map(SocketAddr::is_ipv4) else {
            return if was_failing { Resolution::Unchanged } else { Resolution::StartedFailing };
        };
        // Sentinels vote by address, so all should pick the same one. The peers take the family that
        // the system prefers. Within it, the order that DNS gives may change with every answer.
        found.sort_by_key(|&address| (address.is_ipv4() != prefers_ipv4, address));
        let moved = entry.found != found;
        entry.found = found;
        if moved { Resolution::Moved } else { Resolution::Unchanged }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn retain(&mut self, mut is_used: impl FnMut(&Host) -> bool) {
        self.entries.retain(|name, _| is_used(&Host::Name(name.clone())));
    }

    fn entry(&self, host: &Host) -> Option<&Entry> {
        match host {
            Host::Ip(_) => None,
            Host::Name(name) => self.entries.get(name),
        }
    }

    /// Everything that an address may stand for.
    fn places(&self, address: &Address) -> Vec<SocketAddr> {
        if let Host::Ip(ip) = address.host {
            return vec![SocketAddr::new(ip, address.port)];
        }
        let mut places = self.entry(&address.host).map_or(Vec::new(), |it| it.found.clone());
        places.iter_mut().for_each(|place| place.set_port(address.port));
        places
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolve(names: &mut Names, name: &str, found: &[&str]) -> Resolution {
        names.start_lookup(&name.into(), Time(0));
        names.finish_lookup(
            name,
            found.iter().map(|it| format!("{it}:0").parse().unwrap()).collect(),
        )
    }

    fn address(text: &str) -> Address {
        Address::parse_joined(text.as_bytes()).unwrap()
    }

    fn routes(names: &Names, text: &str) -> Vec<String> {
        names.routes(&address(text)).iter().map(ToString::to_string).collect()
    }

    #[test]
    fn the_preferred_family_leads_and_a_shuffled_answer_changes_nothing() {
        let mut names = Names::default();
        resolve(&mut names, "db", &["[::2]", "10.0.0.1", "[::1]"]);
        assert_eq!(routes(&names, "db:7"), ["[::1]:7", "[::2]:7", "10.0.0.1:7"]);
        assert_eq!(
            resolve(&mut names, "db", &["[::1]", "[::2]", "10.0.0.1"]),
            Resolution::Unchanged
        );
    }

    #[test]
    fn the_address_that_answered_leads_for_its_port_while_the_name_has_it() {
        let mut names = Names::default();
        resolve(&mut names, "db", &["[::1]", "10.0.0.1"]);
        names.handle_answer(&address("db:7").host, "10.0.0.1:7".parse().unwrap());
        assert_eq!(routes(&names, "db:7"), ["10.0.0.1:7", "[::1]:7"]);
        assert_eq!(routes(&names, "db:8"), ["[::1]:8", "10.0.0.1:8"]);
        resolve(&mut names, "db", &["10.0.0.2"]);
        assert_eq!(routes(&names, "db:7"), ["10.0.0.2:7"]);
    }

    #[test]
    fn a_name_of_several_hosts_stays_with_the_one_that_answered() {
        let mut names = Names::default();
        resolve(&mut names, "db", &["10.0.0.1", "10.0.0.2"]);
        names.handle_answer(&address("db:7").host, "10.0.0.2:7".parse().unwrap());
        assert_eq!(routes(&names, "db:7"), ["10.0.0.2:7"]);
    }

    #[test]
    fn one_link_local_address_on_two_links_is_two_places() {
        let mut names = Names::default();
        resolve(&mut names, "fe80::1%eth0", &["[fe80::1%2]"]);
        resolve(&mut names, "fe80::1%2", &["[fe80::1%2]"]);
        resolve(&mut names, "fe80::1%eth1", &["[fe80::1%3]"]);
        assert!(names.same(&address("[fe80::1%eth0]:7"), &address("[fe80::1%2]:7")));
        assert!(!names.same(&address("[fe80::1%eth0]:7"), &address("[fe80::1%eth1]:7")));
    }
}
