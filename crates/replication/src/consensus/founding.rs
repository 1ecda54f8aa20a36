//! Whether servers that belong to no group may found one.
//!
//! They could be old members that have lost their folders, whose group lives on elsewhere.

use std::time::{Duration, Instant};

use wire::quorum::{Term, Voter};
use wire::{HostPort, ReplId};

#[derive(Debug, Default)]
pub(super) struct Founding {
    pub known: Option<KnownGroup>,
    /// The blank replicas that have asked lately.
    applicants: Vec<(Voter, Instant)>,
}

/// What Sentinels, or other servers, have said of a group that exists already.
#[derive(Debug)]
pub(super) struct KnownGroup {
    pub id: ReplId,
    pub current_term: Term,
    pub members: Vec<HostPort>,
    /// A Sentinel has named it, and not only a replica.
    is_watched: bool,
}

/// A Sentinel dials again four times a second, and TCP sends a lost SYN again after one second.
const WAIT_FOR_WORD: Duration = Duration::from_millis(1400);
/// A replica that is refused asks again every second.
const APPLICATION_LIFETIME: Duration = Duration::from_secs(3);
/// Clients can make them up.
const MAX_LISTED: usize = 32;

impl Founding {
    pub fn known_group(&self) -> Option<ReplId> {
        self.known.as_ref().map(|known| known.id)
    }

    pub fn hear_from_sentinel(&mut self, id: ReplId, current_term: Term, members: Vec<HostPort>) {
        self.hear_of(id, current_term, members).is_watched = true;
    }

    /// A replica may be in a rival group, so its word does not replace a Sentinel's.
    pub fn hear_from_replica(&mut self, id: ReplId, current_term: Term, address: HostPort) {
        if self.known.as_ref().is_none_or(|known| known.id == id || !known.is_watched) {
            self.hear_of(id, current_term, vec![address]);
        }
    }

    fn hear_of(
        &mut self,
        id: ReplId,
        current_term: Term,
        members: Vec<HostPort>,
    ) -> &mut KnownGroup {
        self.known.take_if(|known| known.id != id);
        let new = KnownGroup { id, current_term, members: Vec::new(), is_watched: false };
        let known = self.known.get_or_insert(new);
        known.current_term = known.current_term.max(current_term);
        for address in members {
            if known.members.len() < MAX_LISTED && !known.members.contains(&address) {
                known.members.push(address);
            }
        }
        known
    }

    pub fn add_applicant(&mut self, now: Instant, applicant: Voter) {
        self.applicants.retain(|(old, at)| old.id != applicant.id && is_recent(*at, now));
        if self.applicants.len() < MAX_LISTED {
            self.applicants.push((applicant, now));
        }
    }

    /// Whether nothing but the wait for the Sentinels' word stands in the way. Alone, a server could
    /// be an old primary, so it takes two, and a majority of `size`.
    pub fn is_imminent(&self, now: Instant, size: usize) -> bool {
        self.known.is_none() && self.recent(now).count() >= replicas_needed(size)
    }

    /// The replicas to found the group with, once that may be done. The latest to ask comes first.
    pub fn founders(
        &self,
        now: Instant,
        waits_from: Option<Instant>,
        size: usize,
    ) -> Option<Vec<Voter>> {
        let has_waited = waits_from.is_none_or(|since| now >= since + WAIT_FOR_WORD);
        let may_found = self.is_imminent(now, size) && has_waited;
        may_found.then(|| self.recent(now).rev().take(replicas_needed(size)).cloned().collect())
    }

    fn recent(&self, now: Instant) -> impl DoubleEndedIterator<Item = &Voter> {
        self.applicants.iter().filter(move |(_, at)| is_recent(*at, now)).map(|(voter, _)| voter)
    }
}

fn replicas_needed(size: usize) -> usize {
    (size / 2).max(1)
}

fn is_recent(asked_at: Instant, now: Instant) -> bool {
    now < asked_at + APPLICATION_LIFETIME
}
