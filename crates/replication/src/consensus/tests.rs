//! Members that are joined by hand, on a clock that the test moves.

use std::time::{Duration, Instant};

use wire::quorum::{Status, Term, Vote};
use wire::{HostPort, Offset, ReplId};

use super::*;
use crate::FoundingRule;
use crate::action::Actions;
use crate::refusal::Refusal;
use crate::saved::Saved;

struct Member {
    consensus: Consensus,
    history: History,
    address: HostPort,
    now: Instant,
}

const SETTINGS: Settings = Settings {
    timeout: Duration::from_secs(2),
    priority: 100,
    syncs_every_write: false,
    voters: 0,
    recovers: true,
    participation: Participation {
        is_reader: false,
        is_listed: false,
        founding: FoundingRule::AfterWaiting,
    },
};
const WRITE: &[u8] = b"*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n";

impl Member {
    fn blank(port: u16, now: Instant) -> Self {
        let mut history = History::new(fastrand::Rng::with_seed(port.into()));
        let consensus = Consensus::new(now, SETTINGS, None, history.draw_id(), &Saved::default());
        Self { consensus, history, address: HostPort { host: "db".into(), port }, now }
    }

    fn id(&self) -> ReplId {
        self.consensus.id()
    }

    fn source(&self) -> Source {
        if self.consensus.is_leader() { Source::Own } else { Source::Streaming }
    }

    fn application(&self, leader: &Self) -> Application {
        let Profile { applicant, known_group, .. } = self.consensus.profile(&leader.address);
        let address = self.address.clone();
        Application { applicant, address, level: OWN_LEVEL, is_reader: false, known_group }
    }

    fn as_follower<'a>(&'a self, dialled: &'a HostPort, now: Instant) -> Follower<'a> {
        Follower {
            id: self.id(),
            address: &self.address,
            dialled,
            priority: 100,
            level: OWN_LEVEL,
            is_reader: false,
            held: self.consensus.held_offset(&self.history),
            alive_at: now,
            is_queued: false,
            newcomer_since: None,
        }
    }

    /// Its disk saves at once.
    fn turn(&mut self, followers: &[&Self]) {
        self.now += Duration::from_millis(1);
        let dialled = self.address.clone();
        let followers: Vec<_> =
            followers.iter().map(|it| it.as_follower(&dialled, self.now)).collect();
        let source = self.source();
        self.consensus.handle_timeout(Turn {
            now: self.now,
            source,
            history: &mut self.history,
            followers: &followers,
            handover: None,
            actions: &mut Actions::new(),
        });
        self.consensus.handle_saved(self.now, Ok(()));
    }

    fn copy(&mut self, leader: &Self) {
        self.consensus.handle_full_sync(leader.consensus.offer(&leader.history));
        self.history.adopt(leader.history.position().unwrap());
        self.consensus.handle_snapshot_loaded(&mut Actions::new());
        self.consensus.handle_stream_started(self.now, self.history.offset(), &self.history);
        self.turn(&[]);
    }

    /// Both sides take turns until the leader has no more to say.
    fn lead(&mut self, followers: &mut [&mut Self]) {
        for _ in 0..10 {
            followers.iter_mut().for_each(|follower| follower.copy(self));
            self.turn(&followers.iter().map(|it| &**it).collect::<Vec<_>>());
        }
    }

    fn vote(&mut self, ballot: u64, candidate: ReplId) -> Vote {
        self.consensus.vote(Term::of_ballot(ballot), candidate, false).unwrap();
        self.consensus.step_down(self.now, &mut Actions::new());
        self.turn(&[]);
        Vote { voter: self.id(), rank: (self.consensus.last_term(), self.history.offset()) }
    }

    fn count_votes(&mut self, ballot: u64, votes: &[Vote]) -> Result<Succession, Refusal> {
        self.consensus.count_votes(
            Term::of_ballot(ballot),
            votes.into(),
            Source::Lost,
            &self.history,
        )
    }

    fn write(&mut self) -> Offset {
        self.history.write(Some(0), WRITE);
        self.history.offset()
    }

    fn voter_ports(&self) -> Vec<u16> {
        let addresses = self.consensus.voters().iter().filter_map(|it| it.address.as_ref());
        addresses.map(|address| address.port).collect()
    }
}

/// The first leads.
fn group_of_three() -> [Member; 3] {
    let started_at = Instant::now();
    let now = started_at + Duration::from_secs(2);
    let [mut a, mut b, mut c] = [1, 2, 3].map(|port| Member::blank(port, now));
    a.consensus.found(now, started_at, b.application(&a), &mut a.history).unwrap();
    a.lead(&mut [&mut b, &mut c]);
    assert_eq!(a.voter_ports(), [1, 2, 3]);
    [a, b, c]
}

#[test]
fn a_write_is_committed_by_a_majority_and_not_by_the_leader_alone() {
    let [mut a, mut b, _] = group_of_three();
    let end = a.write();
    a.lead(&mut []);
    assert!(a.consensus.committed() < end);
    a.lead(&mut [&mut b]);
    assert!(a.consensus.committed() >= end);
}

#[test]
fn a_leader_stalls_without_a_majority_but_not_for_its_own_delay() {
    let [mut a, ..] = group_of_three();
    let status = |a: &Member| a.consensus.info(a.now, Source::Own, &a.history).status;
    a.write();
    a.turn(&[]);
    a.now += 10 * SETTINGS.timeout;
    a.turn(&[]);
    assert_eq!(status(&a), Some(Status::Leading));
    (0..SETTINGS.timeout.as_millis()).for_each(|_| a.turn(&[]));
    assert_eq!(status(&a), Some(Status::Stalled));
}

#[test]
fn a_candidate_that_lacks_a_voters_write_does_not_win() {
    let [mut a, mut b, mut c] = group_of_three();
    a.write();
    a.lead(&mut [&mut b]);
    let votes = [b.vote(2, c.id()), c.vote(2, c.id())];
    assert!(c.count_votes(2, &votes).is_err());
    let votes = [b.vote(3, b.id()), c.vote(3, b.id())];
    assert!(b.count_votes(3, &votes).is_ok());
}

#[test]
fn a_term_gets_one_vote_which_ends_every_earlier_term() {
    let [a, mut b, c] = group_of_three();
    b.vote(2, c.id());
    assert_eq!(b.consensus.vote(Term::of_ballot(2), b.id(), false), Err(Refusal::EpochEnded));
    assert!(b.consensus.objection(a.consensus.offer(&a.history).as_ref(), false).is_some());
}

#[test]
fn a_leader_that_meets_a_later_term_is_deposed() {
    let [mut a, mut b, c] = group_of_three();
    assert_eq!(a.consensus.check_application(&b.application(&a)), Ok(()));
    assert!(!a.consensus.is_deposed());
    b.vote(2, c.id());
    assert_eq!(a.consensus.check_application(&b.application(&a)), Err(Refusal::EpochEnded));
    assert!(a.consensus.is_deposed());
}

#[test]
fn a_restart_without_proof_takes_a_servers_vote_until_it_has_caught_up() {
    let [a, mut b, _] = group_of_three();
    let stored = Some(b.consensus.hard_state.clone());
    b.consensus = Consensus::new(b.now, SETTINGS, stored, ReplId::NONE, &Saved::default());
    assert!(!b.consensus.is_intact);
    b.copy(&a);
    assert!(b.consensus.is_intact && b.consensus.is_voter());
}

#[test]
fn a_learner_replaces_a_dead_voter_even_just_after_an_operator_has_removed_another() {
    let [mut a, mut b, _] = group_of_three();
    a.now += 2 * SILENCE;
    a.lead(&mut [&mut b]);
    let attached = b.as_follower(&a.address, a.now);
    a.consensus.remove_voter("db:3", &[attached], false, &mut a.history).unwrap();
    a.lead(&mut [&mut b]);
    assert_eq!(a.voter_ports(), [1, 2]);
    a.lead(&mut [&mut Member::blank(4, a.now)]);
    assert_eq!(a.voter_ports(), [1, 4]);
}

#[test]
fn a_reader_that_is_forced_leads_only_until_it_can_hand_over() {
    for is_reader in [false, true] {
        let [_, mut forced, _] = group_of_three();
        forced.consensus.settings.participation.is_reader = is_reader;
        assert!(forced.consensus.force(&[], &mut forced.history).is_ok());
        assert_eq!(forced.consensus.hard_state.is_interim, is_reader);
    }
}

#[test]
fn a_blank_reader_is_not_forced_to_found_a_quorum() {
    let Member { mut consensus, history, now, .. } = Member::blank(1, Instant::now());
    assert!(consensus.check_force(now, &[], Source::Own, &history).is_ok());
    consensus.settings.participation.is_reader = true;
    assert!(consensus.check_force(now, &[], Source::Own, &history).is_err());
}

#[test]
fn the_quorum_of_a_group_line_starts_at_the_latest_level() {
    let now = Instant::now();
    let [mut a, b] = [1, 2].map(|port| Member::blank(port, now));
    a.consensus.settings.participation.founding = FoundingRule::AtOnce;
    let old = Application { level: OWN_LEVEL - 1, ..b.application(&a) };
    assert!(a.consensus.found(now, now, old, &mut a.history).is_err());
    a.consensus.found(now, now, b.application(&a), &mut a.history).unwrap();
    assert_eq!(a.consensus.unproven_voters().count(), 0);
}
