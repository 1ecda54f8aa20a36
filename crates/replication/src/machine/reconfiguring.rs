//! With `durability quorum`: a primary keeps the list of voters, one committed change at a time.

use std::time::{Duration, Instant};

use log::{info, warn};

use super::committing::PROBE_PERIOD;
use super::{Asker, Replication};
use crate::downstream::SILENCE;
use crate::failover::{Failover, Order};
use crate::quorum::{Change, Configuration, Follower, Mark, Note, Progress, Quorum, Roll, Voter};
use crate::{Address, Refusal, ReplId, Replica};

/// A successor that has caught up needs two changes of the voters at the most, and a round trip.
const HANDOVER_TIME: Duration = Duration::from_secs(3);

impl Replication {
    /// `QUORUM REMOVE`, by ID or address.
    pub(super) fn remove_voter(&mut self, name: &str) -> Result<(), Refusal> {
        let quorum = self.membership().filter(|_| self.leads()).ok_or(Refusal::NotLeading)?;
        let address = Address::parse(name);
        let is_named = |voter: &&Voter| {
            voter.id.as_bytes() == name.as_bytes()
                || address.as_ref().is_some_and(|it| voter.is_at(it))
        };
        let id = quorum.voters().iter().find(is_named).ok_or(Refusal::NoSuchVoter)?.id;
        let is_attached = |id| {
            let mut live = self.replicas().iter().filter(|it| !it.is_silent(self.checked_at));
            id == quorum.memory.id || live.any(|it| it.member() == Some(id))
        };
        if is_attached(id) {
            return Err(Refusal::VoterAttached);
        }
        let attached = quorum.voters().iter().filter(|voter| is_attached(voter.id)).count();
        if 2 * attached < quorum.voters().count() {
            return Err(Refusal::RemovalWithoutMajority);
        }
        if !self.is_configuration_committed() || self.is_failing_over() {
            return Err(Refusal::VotersChanging);
        }
        self.make_change(Change::Remove(id));
        Ok(())
    }

    pub(super) fn write_record(&mut self, config: Configuration) {
        let Some(epoch) = self.quorum.as_ref().map(|quorum| quorum.memory.promised) else { return };
        info!("The voters of epoch {epoch} are {}", config.voters);
        self.write_note(&Note::Record(epoch, config.clone()));
        let record = Mark { epoch, offset: self.offset(), config };
        let Some(quorum) = &mut self.quorum else { return };
        quorum.applied_record = record.clone();
        quorum.append_record(record);
    }

    /// The replicas' answers have been read up to `read_until`, and perhaps no further.
    pub(super) fn tend_members(&mut self, now: Instant, read_until: Instant) {
        let Some(Quorum { mandate: Some(mandate), committed, is_interim, .. }) =
            self.quorum.as_deref_mut()
        else {
            return;
        };
        if now >= mandate.recent_commit.1 + PROBE_PERIOD {
            mandate.recent_commit = (*committed, now);
        }
        let is_attached = |id| self.downstream.replicas().iter().any(|it| it.member() == Some(id));
        mandate.expected.retain(|&id| now < mandate.began_at + SILENCE && !is_attached(id));
        *is_interim &= self.config.priority == 0;
        if !self.is_configuration_committed() {
            return;
        }
        let Some(roll) = self.roll(read_until) else { return };
        // A successor that votes already is waiting for the stream to stand still.
        let awaits_vote = roll.heir.is_some_and(|id| !roll.config.voters.has(id));
        if self.is_failing_over() && !awaits_vote {
            return;
        }
        if let Some(change) = roll.next_change() {
            return self.make_change(change);
        }
        let unneeded = self.unneeded_newcomer(&roll);
        let successor = self.successor_of_interim(&roll);
        if let Some(id) = unneeded {
            self.downstream.welcome(id);
            self.write_note(&Note::Learner(id));
        }
        if let Some(successor) = successor {
            let order = Order::to(successor, now + HANDOVER_TIME);
            if let Err(refusal) = self.begin_failover(order, Asker::Operator) {
                warn!("This server has replica-priority 0, and can't hand over: {refusal}");
            }
        }
    }

    /// One change at a time keeps every majority of the old voters in touch with every one of the
    /// new. An elected primary's first record counts as a change, which settles any of an earlier epoch.
    fn is_configuration_committed(&self) -> bool {
        let Some(Quorum { mandate: Some(mandate), committed, .. }) = self.membership() else {
            return false;
        };
        *committed >= mandate.unsettled
    }

    fn make_change(&mut self, change: Change) {
        let Some(quorum) = &self.quorum else { return };
        let mut config = quorum.config().clone();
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
        self.write_record(config);
        if let Some(mandate) = self.quorum.as_mut().and_then(|quorum| quorum.mandate.as_mut()) {
            mandate.unsettled = self.history.offset();
            mandate.last_change = Some(change);
        }
    }

    fn roll(&self, read_until: Instant) -> Option<Roll<'_>> {
        let quorum = self.membership()?;
        let mandate = quorum.mandate.as_ref()?;
        let progress = |replica: &Replica| match replica.held() {
            _ if replica.is_silent(read_until) => Progress::Silent,
            Some(held) if held >= mandate.recent_commit.0 => Progress::CaughtUp,
            _ => Progress::Behind,
        };
        let followers = self.replicas().iter().filter_map(|replica| {
            Some(Follower {
                id: replica.member()?,
                address: replica.address(),
                priority: replica.priority().unwrap_or(0),
                level: replica.level(),
                progress: progress(replica),
            })
        });
        let followers: Vec<_> = followers.collect();
        let heir = match &self.failover {
            Some(Failover::WaitingForSync(order)) => {
                followers.iter().find(|it| order.names(it.address)).map(|it| it.id)
            }
            _ => None,
        };
        let own_address = || self.replicas().iter().find_map(Replica::dialled).cloned();
        let lacks_address =
            quorum.voters().get(quorum.memory.id).is_none_or(|it| it.address.is_none());
        Some(Roll {
            config: quorum.config(),
            primary: Voter {
                id: quorum.memory.id,
                address: lacks_address.then(own_address).flatten(),
            },
            followers,
            size: self.wanted_size(quorum.config()),
            heir,
            expected: &mandate.expected,
            has_just_removed: matches!(mandate.last_change, Some(Change::Remove(_))),
        })
    }

    /// A primary without the setting keeps to what an earlier one has recorded.
    fn wanted_size(&self, config: &Configuration) -> usize {
        match self.quorum_config.voters {
            0 if !self.has_unset_size => config.size,
            size => size,
        }
    }

    /// A newcomer is taken for ready once it is told, and the next server may then be stopped. So
    /// every voter must have shown, since it came, that its own place is not the one to fill.
    fn unneeded_newcomer(&self, roll: &Roll) -> Option<ReplId> {
        let is_voter = |it: &&Replica| it.member().is_some_and(|id| roll.config.voters.has(id));
        let have_voters_answered =
            |since| self.replicas().iter().filter(is_voter).all(|voter| voter.alive_at() > since);
        let is_caught_up =
            |id| roll.followers.iter().any(|it| it.id == id && it.progress == Progress::CaughtUp);
        let mut learners = self.replicas().iter().filter(|it| !is_voter(it));
        let unneeded = learners.find(|it| {
            it.newcomer_since().is_some_and(have_voters_answered)
                && it.member().is_some_and(is_caught_up)
        });
        unneeded.filter(|_| !roll.has_vacancy())?.member()
    }

    fn successor_of_interim(&self, roll: &Roll) -> Option<Address> {
        self.membership().filter(|quorum| quorum.is_interim && !self.is_failing_over())?;
        let willing = roll
            .followers
            .iter()
            .filter(|it| it.priority != 0 && it.progress == Progress::CaughtUp);
        let best = willing.min_by_key(|it| (it.priority, !roll.config.voters.has(it.id)))?;
        Some(best.address.clone())
    }
}
