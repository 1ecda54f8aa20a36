//! With `durability quorum`: how a server comes to lead, and stops.

use std::collections::BTreeSet;
use std::time::Instant;

use log::{info, warn};

use super::Replication;
use crate::quorum::{Applicant, Epoch, Knowledge, Mandate, Offer, Quorum, Voter, Voters};
use crate::refusal::printable;
use crate::{Action, Address, ConnectionId, Offset, Refusal, ReplId};

impl Replication {
    /// `QUORUM GRANT epoch candidate`, `QUORUM LEAD epoch [voter epoch offset]...`,
    /// `QUORUM REMOVE voter` or `QUORUM FORCE`.
    pub fn handle_quorum(&mut self, now: Instant, args: &[&[u8]]) -> Result<(), Refusal> {
        if self.quorum.is_none() {
            return Err(Refusal::QuorumOff);
        }
        let words: Vec<_> = args.iter().map(|word| printable(word).to_ascii_lowercase()).collect();
        let ballot =
            |word| Epoch::parse(word).filter(|epoch| epoch.handover == 0).ok_or(Refusal::Syntax);
        match &words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["grant", epoch, candidate] => self.grant(
                now,
                ballot(epoch)?,
                ReplId::parse(candidate.as_bytes()).ok_or(Refusal::Syntax)?,
            ),
            ["lead", epoch, grants @ ..] => self.lead_if_elected(now, ballot(epoch)?, grants),
            ["remove", voter] => self.remove_voter(voter),
            ["force"] => {
                self.force(now);
                Ok(())
            }
            _ => Err(Refusal::Syntax),
        }
    }

    /// Whether the data and the stream must stand still, expiry and eviction included.
    #[inline]
    pub fn is_fenced(&self) -> bool {
        self.is_primary() && self.membership().is_some_and(|quorum| quorum.mandate.is_none())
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
            mark: quorum.mark(self.offset()),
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
        let (address, applicant) = (introduction.address(host), introduction.applicant.clone());
        let Some(quorum) = &mut self.quorum else { return Ok(()) };
        match (applicant, quorum.memory.group) {
            (Some(applicant @ Applicant { group: None, .. }), None) if self.link.is_none() => {
                self.found(now, applicant, address)
            }
            (Some(Applicant { group: Some(group), .. }), own) if own != Some(group) => {
                return Err(Refusal::OtherGroup);
            }
            (Some(Applicant { promised, .. }), Some(_)) if promised > quorum.epoch => {
                if quorum.mandate.is_some() {
                    warn!("Replica {address} has promised epoch {promised}");
                    quorum.promise(promised);
                    self.resign(now);
                    self.actions.push_back(Action::AlertSentinels);
                }
                return Err(Refusal::EpochEnded);
            }
            _ => {}
        }
        if self.is_fenced() { Err(Refusal::NotLeading) } else { Ok(()) }
    }

    /// Takes over the epoch of a primary that has given it up. `heir` is the process that it chose.
    pub(super) fn inherit(
        &mut self,
        now: Instant,
        heir: Option<ReplId>,
        offset: Offset,
    ) -> Result<(), Refusal> {
        let quorum = self.membership().ok_or(Refusal::NotLeading)?;
        let is_current =
            quorum.vouches() && quorum.memory.promised == quorum.epoch && offset == self.offset();
        if heir != Some(self.node) || !is_current {
            return Err(Refusal::NotElected("the primary has not handed its epoch to this server"));
        }
        let (epoch, voters) =
            (Epoch { handover: quorum.epoch.handover + 1, ..quorum.epoch }, quorum.voters.clone());
        self.lead(now, epoch, voters);
        Ok(())
    }

    /// Gives up the mandate, if there is one. Only an election or a handover gives another.
    pub(super) fn resign(&mut self, now: Instant) {
        let Some(quorum) = &mut self.quorum else { return };
        if quorum.mandate.take().is_none() {
            return;
        }
        info!("No longer leading epoch {}", quorum.epoch);
        quorum.rounds.abandon(&mut self.actions);
        quorum.waiting_since = Some(now);
        self.downstream.drop_all(&mut self.actions);
    }

    /// Alone, it could be an old primary that has lost its disk. So it takes two to found a group.
    fn found(&mut self, now: Instant, replica: Applicant, address: Address) {
        let group = self.history.draw_id();
        let Some(quorum) = &mut self.quorum else { return };
        info!("Founding group {group} with {address}");
        quorum.memory.group = Some(group);
        let founders = [(quorum.memory.id, replica.dialled), (replica.id, address)];
        let voters =
            Voters(founders.map(|(id, address)| Voter { id, address: Some(address) }).into());
        self.take_mandate(now, Epoch::of_ballot(1), voters);
    }

    fn grant(&mut self, now: Instant, epoch: Epoch, candidate: ReplId) -> Result<(), Refusal> {
        let quorum =
            self.quorum.as_mut().filter(|quorum| quorum.is_member()).ok_or(Refusal::OtherGroup)?;
        if epoch <= quorum.memory.promised {
            return Err(Refusal::EpochEnded);
        }
        info!("Granting epoch {epoch} to {candidate}");
        quorum.promise(epoch);
        quorum.grantee = Some(candidate);
        self.fence(now);
        Ok(())
    }

    /// Acknowledges nothing more for an epoch below the promise.
    fn fence(&mut self, now: Instant) {
        if self.is_failing_over() {
            self.abort_failover(now, "An election has begun");
        }
        self.resign(now);
        if let Some(link) = &mut self.link {
            link.start_over(now, &mut self.actions);
        }
    }

    fn lead_if_elected(
        &mut self,
        now: Instant,
        epoch: Epoch,
        grants: &[&str],
    ) -> Result<(), Refusal> {
        let quorum = self.membership().ok_or(Refusal::OtherGroup)?;
        let Quorum { memory, voters, .. } = quorum;
        let has_granted =
            memory.promised == epoch && quorum.grantee == Some(memory.id) && quorum.is_saved();
        if !has_granted || quorum.epoch >= epoch {
            return Err(Refusal::NotElected("it does not stand in that epoch"));
        }
        if !quorum.vouches() || !voters.has(memory.id) {
            return Err(Refusal::NotElected("it has no vote"));
        }
        let (grants, []) = grants.as_chunks() else { return Err(Refusal::Syntax) };
        let mut supporters = BTreeSet::from([memory.id]);
        for [id, epoch, offset] in grants {
            let rank = Epoch::parse(epoch).zip(Offset::parse(offset.as_bytes()));
            let (id, rank) = ReplId::parse(id.as_bytes()).zip(rank).ok_or(Refusal::Syntax)?;
            if voters.has(id) && rank <= (quorum.epoch, self.offset()) {
                supporters.insert(id);
            }
        }
        if supporters.len() < voters.majority() {
            return Err(Refusal::NotElected("it lacks a majority of voters with no later data"));
        }
        self.lead(now, epoch, voters.clone());
        Ok(())
    }

    fn force(&mut self, now: Instant) {
        let group = self.history.draw_id();
        let Some(Quorum { memory, voters, .. }) = self.quorum.as_deref_mut() else { return };
        warn!("QUORUM FORCE: this server now leads alone, and any write that it lacks is lost");
        memory.group.get_or_insert(group);
        let address =
            voters.0.iter().find(|voter| voter.id == memory.id).and_then(|own| own.address.clone());
        let (epoch, own) =
            (Epoch::of_ballot(memory.promised.ballot + 1), Voter { id: memory.id, address });
        self.fence(now);
        self.lead(now, epoch, Voters(vec![own]));
        self.actions.push_back(Action::AlertSentinels);
    }

    fn lead(&mut self, now: Instant, epoch: Epoch, voters: Voters) {
        self.promote(now);
        self.history.branch();
        self.take_mandate(now, epoch, voters);
    }

    fn take_mandate(&mut self, now: Instant, epoch: Epoch, voters: Voters) {
        let Some(quorum) = &mut self.quorum else { return };
        info!("Leading epoch {epoch}");
        quorum.promise(epoch);
        (quorum.epoch, quorum.knowledge, quorum.waiting_since) =
            (epoch, Knowledge::Whole, Some(now));
        self.history.start_recording();
        self.write_record(voters);
        let (Some(quorum), began) = (&mut self.quorum, self.history.offset()) else { return };
        quorum.mandate = Some(Mandate {
            began,
            changed: began,
            announced: Offset(0),
            probed_at: now,
            excused_at: now,
        });
    }
}
