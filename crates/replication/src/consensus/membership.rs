//! A leader keeps the list of voters, one committed change at a time.

use std::time::Instant;

use log::{info, warn};
use wire::quorum::{Configuration, LogPosition, Note, Voter};
use wire::{HostPort, ReplId};

use super::commit::{PROBE_PERIOD, Tasks, Turn};
use super::roster::{Change, Member, Progress, Roster};
use super::{Consensus, Follower, Leadership, SILENCE};
use crate::history::History;
use crate::refusal::Refusal;

/// Who wants a change of the configuration.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Author {
    Operator,
    /// The leader, by the rules of the [`Roster`].
    Leader,
}

impl Consensus {
    /// `QUORUM REMOVE`, by ID or address.
    pub fn remove_voter(
        &mut self,
        name: &str,
        followers: &[Follower<'_>],
        is_handing_over: bool,
        history: &mut History,
    ) -> Result<(), Refusal> {
        if !self.is_leader() {
            return Err(Refusal::NotLeading);
        }
        let address = HostPort::parse(name);
        let is_named = |voter: &&Voter| {
            voter.id.as_bytes() == name.as_bytes()
                || address.as_ref().is_some_and(|it| voter.is_at(it))
        };
        let id = self.voters().iter().find(is_named).ok_or(Refusal::NoSuchVoter)?.id;
        let is_attached = |id| {
            id == self.id()
                || followers.iter().any(|it| it.id == id && !it.is_silent(self.checked_at))
        };
        if is_attached(id) {
            return Err(Refusal::VoterAttached);
        }
        let attached = self.voters().iter().filter(|voter| is_attached(voter.id)).count();
        if 2 * attached < self.voters().count() {
            return Err(Refusal::RemovalWithoutMajority);
        }
        if !self.is_configuration_committed() || is_handing_over {
            return Err(Refusal::VotersChanging);
        }
        self.make_change(Change::Remove(id), Author::Operator, history);
        Ok(())
    }

    pub(super) fn write_record(&mut self, config: Configuration, history: &mut History) {
        let term = self.hard_state.current_term;
        info!("The voters of epoch {term} are {}", config.voters);
        history.write(None, &Note::Record(term, config.clone()).encode());
        let record = LogPosition { term, offset: history.offset(), config };
        self.applied_record = record.clone();
        self.append_record(record);
    }

    pub(super) fn tend_members(
        &mut self,
        turn: &mut Turn<'_>,
        read_until: Instant,
        tasks: &mut Tasks,
    ) {
        self.note_attendance(turn.now, turn.followers);
        self.hard_state.is_interim &= self.settings.priority == 0;
        if !self.is_configuration_committed() {
            return;
        }
        let Some(leadership) = &self.leadership else { return };
        let target = turn.handover.and_then(|handover| handover.target);
        let roster = self.roster(leadership, turn.followers, target, read_until);
        // A successor that votes already is waiting for the stream to stand still.
        let awaits_vote = roster.heir.is_some_and(|id| !roster.config.voters.has(id));
        if turn.handover.is_some() && !awaits_vote {
            return;
        }
        if let Some(change) = roster.next_change() {
            return self.make_change(change, Author::Leader, turn.history);
        }
        tasks.welcomed = unneeded_newcomer(&roster, turn.followers);
        if let Some(id) = tasks.welcomed {
            turn.history.write(None, &Note::Learner(id).encode());
        }
        if self.hard_state.is_interim && turn.handover.is_none() {
            tasks.successor = roster.best_successor().cloned();
        }
    }

    fn note_attendance(&mut self, now: Instant, followers: &[Follower<'_>]) {
        let Some(leadership) = &mut self.leadership else { return };
        if now >= leadership.recent_commit_at + PROBE_PERIOD {
            leadership.recent_commit = self.committed;
            leadership.recent_commit_at = now;
        }
        let is_early = now < leadership.began_at + SILENCE;
        leadership.expected.retain(|&id| is_early && followers.iter().all(|it| it.id != id));
    }

    /// One change at a time keeps every majority of the old voters in touch with every one of the
    /// new. An elected leader's first record counts as a change, which settles any of an earlier term.
    fn is_configuration_committed(&self) -> bool {
        self.leadership.as_ref().is_some_and(|leadership| self.committed >= leadership.unsettled)
    }

    fn make_change(&mut self, change: Change, author: Author, history: &mut History) {
        let mut config = self.config().clone();
        match &change {
            Change::Add(voter) => info!("{} becomes a voter", voter.name()),
            Change::Remove(id) => {
                let name = config.voters.get(*id).map(Voter::name).unwrap_or_default();
                warn!("{name} is no longer a voter. If it returns, it is a learner");
            }
            Change::RaiseLevel => warn!(
                "Every member offers protocol level 2, so the group takes it up. Release 0.1 can no longer be a member"
            ),
            Change::Move(_) | Change::Resize(_) => {}
        }
        change.apply(&mut config);
        self.write_record(config, history);
        if let Some(leadership) = &mut self.leadership {
            leadership.unsettled = history.offset();
            leadership.has_freed_a_place =
                author == Author::Leader && matches!(change, Change::Remove(_));
        }
    }

    /// Where the followers reach this leader, if the record should say so and does not.
    fn address_to_record(&self, followers: &[Follower<'_>]) -> Option<HostPort> {
        let dialled = followers.first()?.dialled;
        let Some(own) = self.voters().get(self.id()).filter(|it| it.address.is_some()) else {
            return Some(dialled.clone());
        };
        let has_moved = self.settings.participation.is_listed
            && !own.is_at(dialled)
            && followers.iter().all(|it| it.dialled == dialled);
        has_moved.then(|| dialled.clone())
    }

    fn roster<'a>(
        &'a self,
        leadership: &'a Leadership,
        followers: &'a [Follower<'a>],
        target: Option<&HostPort>,
        read_until: Instant,
    ) -> Roster<'a> {
        let member = |follower: &Follower<'a>| Member {
            id: follower.id,
            address: follower.address,
            priority: follower.priority,
            level: follower.level,
            is_reader: follower.is_reader,
            progress: match follower.held {
                _ if follower.is_silent(read_until) => Progress::Silent,
                Some(held) if held >= leadership.recent_commit => Progress::CaughtUp,
                _ => Progress::Behind,
            },
        };
        let heir = target.and_then(|target| followers.iter().find(|it| target.is_same(it.address)));
        Roster {
            config: self.config(),
            leader: Voter { id: self.id(), address: self.address_to_record(followers) },
            followers: followers.iter().map(member).collect(),
            // A leader without the setting keeps to what an earlier one has recorded.
            size: match self.settings.voters {
                0 if !leadership.has_unset_size => self.config().size,
                size => size,
            },
            heir: heir.map(|it| it.id),
            expected: &leadership.expected,
            has_freed_a_place: leadership.has_freed_a_place,
        }
    }
}

/// A newcomer is taken for ready once it is told, and the next server may then be stopped. So every
/// voter must have shown, since it came, that its own place is not the one to fill.
fn unneeded_newcomer(roster: &Roster<'_>, followers: &[Follower<'_>]) -> Option<ReplId> {
    let is_voter = |it: &&Follower| roster.config.voters.has(it.id);
    let have_voters_answered =
        |since| followers.iter().filter(is_voter).all(|voter| voter.alive_at > since);
    let mut learners = followers.iter().filter(|it| !is_voter(it));
    let is_unneeded = |learner: &Follower, since| {
        learner.is_reader || (have_voters_answered(since) && !roster.has_vacancy())
    };
    let unneeded = learners.find(|it| {
        it.newcomer_since.is_some_and(|since| is_unneeded(it, since)) && roster.is_caught_up(it.id)
    });
    unneeded.map(|it| it.id)
}
