//! Which entry of the list a server is. A name may be out of date for a while, and lead to another member.

use std::time::{Duration, Instant};

use wire::Address;

/// What dialling one entry has shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sighting {
    /// The first call has not ended yet.
    Pending,
    ThisServer,
    /// Another server, which says that it is that entry.
    ItsOwner,
    /// Nobody, or a server that knows itself by another entry or by none.
    Neither,
}

#[derive(Debug)]
pub struct Identity {
    address: Option<Address>,
    /// The entry that the settings name. They may have been copied from another member.
    announced: Option<Address>,
    /// When that entry last led here. `None` while it is only what the last run has saved.
    confirmed_at: Option<Instant>,
    started_at: Instant,
    /// Once it is confirmed at this time or later, it is certain.
    certain_from: Instant,
}

/// Longer than resolvers usually keep the record of a host that has moved.
const STALE_NAME_TIME: Duration = Duration::from_secs(60);

impl Identity {
    pub fn new(now: Instant, saved: Option<Address>, announced: Option<Address>) -> Self {
        Self { address: saved, announced, confirmed_at: None, started_at: now, certain_from: now }
    }

    /// The best guess.
    pub fn address(&self) -> Option<&Address> {
        self.address.as_ref()
    }

    /// The same, if it has led to this server in this run.
    pub fn confirmed(&self) -> Option<&Address> {
        self.confirmed_at.and(self.address())
    }

    /// Whether no more calls are needed.
    pub fn is_certain(&self) -> bool {
        self.confirmed_at.is_some_and(|at| at >= self.certain_from)
    }

    pub fn update(&mut self, now: Instant, entries: &[(&Address, Sighting)]) {
        if self.is_certain() {
            return;
        }
        let own = sighting_of(self.address(), entries);
        let is_any_pending = entries.iter().any(|(_, it)| *it == Sighting::Pending);
        match sighting_of(self.announced.as_ref(), entries) {
            Some(Sighting::Pending) => return,
            Some(Sighting::Neither) if is_any_pending => return,
            Some(Sighting::Neither) if own == Some(Sighting::ThisServer) => self.announced = None,
            Some(Sighting::ThisServer | Sighting::Neither) => {
                self.address = self.announced.take();
                self.confirmed_at = Some(now);
                return;
            }
            Some(Sighting::ItsOwner) | None => self.announced = None,
        }
        self.go_by_sightings(now, entries);
    }

    /// Keeps to the present entry while that may still be right, and then takes the only one that leads here.
    fn go_by_sightings(&mut self, now: Instant, entries: &[(&Address, Sighting)]) {
        // Unlike a name, an IP address is never out of date.
        let is_surely_another =
            entries.iter().any(|(entry, it)| *it == Sighting::ThisServer && !entry.host.is_name());
        match sighting_of(self.address(), entries) {
            Some(Sighting::ThisServer) => {
                self.confirmed_at = Some(now);
                return;
            }
            Some(Sighting::Neither) if is_surely_another => {}
            Some(Sighting::Pending | Sighting::Neither) if !self.has_lapsed(now) => return,
            Some(Sighting::Pending | Sighting::Neither) => {}
            Some(Sighting::ItsOwner) | None => {
                self.address = None;
                self.confirmed_at = None;
            }
        }
        let mut leading_here = entries.iter().filter(|(_, it)| *it == Sighting::ThisServer);
        if let (Some(&(address, _)), None) = (leading_here.next(), leading_here.next()) {
            self.address = Some(address.clone());
            self.confirmed_at = Some(now);
            self.certain_from =
                if address.host.is_name() { now + 2 * STALE_NAME_TIME } else { now };
        }
    }

    fn has_lapsed(&self, now: Instant) -> bool {
        now >= self.confirmed_at.unwrap_or(self.started_at) + STALE_NAME_TIME
    }
}

/// `None` unless there is such an entry in the list.
fn sighting_of(entry: Option<&Address>, entries: &[(&Address, Sighting)]) -> Option<Sighting> {
    entries.iter().find(|(address, _)| Some(*address) == entry).map(|&(_, sighting)| sighting)
}

#[cfg(test)]
#[allow(clippy::disallowed_methods)]
mod tests {
    use super::Sighting::*;
    use super::*;
    use crate::testing::address;

    /// Shows it `db1`, `db2` and `db3` at each of these seconds. Returns what it then takes itself for,
    /// with `?` if that is not confirmed and `!` if it is certain.
    fn check(saved: Option<usize>, steps: &[(u64, [Sighting; 3])]) -> String {
        check_announced(saved, None, steps)
    }

    fn check_announced(
        saved: Option<usize>,
        announced: Option<usize>,
        steps: &[(u64, [Sighting; 3])],
    ) -> String {
        let start = Instant::now();
        let mut identity = Identity::new(start, saved.map(address), announced.map(address));
        let list = [1, 2, 3].map(address);
        for &(seconds, sightings) in steps {
            let entries: Vec<_> = list.iter().zip(sightings).collect();
            identity.update(start + Duration::from_secs(seconds), &entries);
        }
        let mark = match identity.confirmed() {
            _ if identity.is_certain() => "!",
            Some(_) => "",
            None => "?",
        };
        format!("{}{mark}", identity.address().map_or(String::new(), |it| it.host.to_string()))
    }

    #[test]
    fn a_saved_entry_that_leads_here_is_certain_and_a_new_one_only_after_a_while() {
        let second = [ItsOwner, ThisServer, Neither];
        assert_eq!(check(Some(2), &[(0, second)]), "db2!");
        assert_eq!(check(None, &[(0, second), (119, second)]), "db2");
        assert_eq!(check(None, &[(0, second), (120, second)]), "db2!");
    }

    #[test]
    fn a_stale_name_does_not_displace_the_saved_entry() {
        let stale = [ItsOwner, Neither, ThisServer];
        assert_eq!(check(Some(2), &[(0, stale), (59, stale)]), "db2?");
        assert_eq!(check(Some(2), &[(0, stale), (5, [ItsOwner, ThisServer, ItsOwner])]), "db2!");
        assert_eq!(check(Some(2), &[(0, stale), (60, stale)]), "db3");
    }

    #[test]
    fn an_ip_address_that_leads_here_displaces_the_saved_entry_at_once() {
        let now = Instant::now();
        let [saved, own] =
            [b"10.0.0.1:6379", b"10.0.0.2:6379"].map(|it| Address::parse_joined(it).unwrap());
        let mut identity = Identity::new(now, Some(saved.clone()), None);
        identity.update(now, &[(&saved, Pending), (&own, ThisServer)]);
        assert_eq!(identity.confirmed(), None);
        identity.update(now, &[(&saved, Neither), (&own, ThisServer)]);
        assert_eq!(identity.confirmed(), Some(&own));
    }

    #[test]
    fn an_entry_is_given_up_to_its_owner() {
        let healed = [ItsOwner, ThisServer, ItsOwner];
        assert_eq!(check(None, &[(0, [ItsOwner, Neither, ThisServer]), (5, healed)]), "db2");
        assert_eq!(check(Some(2), &[(0, [ItsOwner; 3])]), "?");
    }

    #[test]
    fn a_server_that_cannot_reach_itself_is_what_it_announces() {
        assert_eq!(check_announced(None, Some(2), &[(0, [ItsOwner, Neither, Neither])]), "db2!");
        assert_eq!(
            check_announced(Some(2), Some(2), &[(0, [ThisServer, Neither, Neither])]),
            "db2!"
        );
    }

    #[test]
    fn a_setting_that_was_copied_from_another_member_does_not_take_its_entry() {
        let check = |saved, sightings| check_announced(saved, Some(2), &[(0, sightings)]);
        assert_eq!(check(None, [ThisServer, ItsOwner, Pending]), "db1");
        assert_eq!(check(Some(1), [ThisServer, Neither, ItsOwner]), "db1!");
        assert_eq!(check(Some(1), [Pending, Neither, ItsOwner]), "db1?");
        assert_eq!(check(Some(2), [ItsOwner; 3]), "?");
    }

    #[test]
    fn of_two_new_entries_that_lead_here_it_takes_neither() {
        assert_eq!(check(None, &[(0, [ItsOwner, ThisServer, ThisServer])]), "?");
    }
}
