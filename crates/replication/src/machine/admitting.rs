//! With `durability quorum`: who may have the stream, and how a group is founded.

use std::time::{Duration, Instant};

use log::{info, warn};

use super::Replication;
use crate::downstream::SILENCE;
use crate::quorum::{Applicant, Configuration, Epoch, Offer, Voter, Voters};
use crate::{Action, Address, ConnectionId, Refusal};

/// Whatever a process sent before it ended has arrived this long after its successor's first call.
const FLIGHT_TIME: Duration = Duration::from_millis(500);

impl Replication {
    /// Whether this is a replica that must not be taken for ready: it has never voted, nor caught up
    /// as a learner.
    #[inline]
    pub fn is_newcomer(&self) -> bool {
        let Some(quorum) = &self.quorum else { return false };
        quorum.memory.is_newcomer && !quorum.has_followed_outsider && !self.is_primary()
    }

    pub(super) fn application(&self) -> Option<Applicant> {
        let memory = &self.quorum.as_ref()?.memory;
        Some(Applicant {
            id: memory.id,
            group: memory.group,
            promised: memory.promised,
            dialled: self.primary()?.clone(),
        })
    }

    pub(super) fn offer(&self) -> Option<Offer> {
        let quorum = self.quorum.as_ref()?;
        Some(Offer {
            group: quorum.memory.group?,
            leads: quorum.mandate.is_some(),
            mark: quorum.applied_record.at(self.offset()),
        })
    }

    /// Decides whether a replica may have the stream. It may found the group, or end this epoch.
    pub(super) fn admit_applicant(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        host: &str,
    ) -> Result<(), Refusal> {
        let introduction = self.downstream.introduction(connection);
        let address = introduction.address(host);
        let level = introduction.level();
        let known_group = introduction.known_group;
        let (Some(applicant), Some(quorum)) = (introduction.applicant.clone(), &mut self.quorum)
        else {
            return if self.is_fenced() { Err(Refusal::NotLeading) } else { Ok(()) };
        };
        if !quorum.is_member() && self.link.is_none() {
            if let Some(group) = applicant.group.or(known_group) {
                quorum.founding.hear_of(group, applicant.promised, vec![address.clone()]);
            }
            return self.found(now, applicant, address);
        }
        if applicant.group.is_some() && applicant.group != quorum.memory.group {
            return Err(Refusal::OtherGroup);
        }
        let is_made_up = applicant.group.is_none() && applicant.promised != Epoch::default();
        if is_made_up || !quorum.is_plausible(applicant.promised) {
            return Err(Refusal::ImplausibleEpoch);
        }
        if applicant.promised > quorum.epoch() {
            if quorum.mandate.is_some() {
                warn!("Replica {address} has promised epoch {}", applicant.promised);
                quorum.promise(applicant.promised);
                self.resign(now);
                self.actions.push_back(Action::AlertSentinels);
            }
            return Err(Refusal::EpochEnded);
        }
        if level < quorum.config().level {
            return Err(Refusal::LevelTooLow(quorum.config().level));
        }
        if self.is_fenced() {
            return Err(Refusal::NotLeading);
        }
        self.admit_id(now, connection, &applicant, &address)
    }

    /// A vote belongs to one process at a time. If another is attached with this ID, the applicant is
    /// either its next run or was started on a copy of its folder. Only the first can show which.
    fn admit_id(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        applicant: &Applicant,
        address: &Address,
    ) -> Result<(), Refusal> {
        let id = applicant.id;
        let Some(quorum) = self.quorum.as_deref() else { return Ok(()) };
        let mut is_clone = quorum.memory.id == id;
        let recent_commit = quorum.mandate.as_ref().map(|mandate| mandate.recent_commit.0);
        if let Some((holder, since)) = self.downstream.contest(now, connection, id) {
            let has_answered = holder.alive_at() >= since + FLIGHT_TIME;
            // The first may be the copy, and must have all that the second has acknowledged.
            is_clone |= has_answered && holder.held() >= recent_commit;
            if !is_clone && now < since.max(holder.alive_at()) + SILENCE {
                return Err(Refusal::IdInUse);
            }
        }
        if is_clone {
            warn!(
                "Replica {address} has the ID of another running server, and is told to take a new one"
            );
            return Err(Refusal::Cloned);
        }
        self.downstream.drop_member(id, &mut self.actions);
        Ok(())
    }

    fn found(
        &mut self,
        now: Instant,
        applicant: Applicant,
        address: Address,
    ) -> Result<(), Refusal> {
        let size = self.quorum_config.voters;
        let Some(quorum) = &mut self.quorum else { return Ok(()) };
        if let Some(known) = &quorum.founding.known {
            return Err(Refusal::GroupExists(known.id));
        }
        if applicant.id == quorum.memory.id {
            return Err(Refusal::Cloned);
        }
        quorum.founding.add_applicant(now, Voter { id: applicant.id, address: Some(address) });
        let Some(mut voters) = quorum.founding.founders(now, self.guard.started_at, size) else {
            let is_imminent = quorum.founding.is_imminent(now, size);
            return Err(if is_imminent {
                Refusal::FoundingSoon
            } else {
                Refusal::TooFewFounders(size)
            });
        };
        let group = self.history.draw_id();
        let names: Vec<_> = voters.iter().map(Voter::name).collect();
        info!("Founding group {group} with {}", names.join(", "));
        quorum.memory.group = Some(group);
        voters.insert(0, Voter { id: quorum.memory.id, address: Some(applicant.dialled) });
        let config = Configuration { voters: Voters(voters), ..Configuration::default() };
        self.take_mandate(now, Epoch::of_ballot(1), config);
        Ok(())
    }
}
