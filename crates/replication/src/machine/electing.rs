//! With `durability quorum`: how a server comes to lead, and stops.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use log::{info, warn};

use super::Replication;
use super::committing::PROBE_PERIOD;
use crate::downstream::SILENCE;
use crate::link::LinkState;
use crate::quorum::{Configuration, Epoch, Mandate, Quorum, Rank, Tail};
use crate::refusal::printable;
use crate::{Address, Offset, Refusal, ReplId};

/// A primary that has committed nothing for three probes is not serving.
const PATIENCE: Duration = PROBE_PERIOD.saturating_mul(3);

impl Replication {
    /// The arguments of `QUORUM`, as `docs/durability.md` gives them. `FORCE` asks no other server
    /// here: see [`Self::handle_force`].
    pub fn handle_quorum(&mut self, now: Instant, args: &[&[u8]]) -> Result<(), Refusal> {
        if self.quorum.is_none() {
            return Err(Refusal::QuorumOff);
        }
        let words: Vec<_> = args.iter().map(|word| printable(word).to_ascii_lowercase()).collect();
        let ballot =
            |word| Epoch::parse(word).filter(|epoch| epoch.handover == 0).ok_or(Refusal::Syntax);
        let id = |word: &str| ReplId::parse(word.as_bytes()).ok_or(Refusal::Syntax);
        match &words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["grant", epoch, candidate, manner @ ..] if matches!(manner, [] | ["asked"]) => {
                self.grant(now, ballot(epoch)?, id(candidate)?, !manner.is_empty())
            }
            ["lead", epoch, "recover", ..] => self.recover(now, ballot(epoch)?, &args[3..]),
            ["lead", epoch, grants @ ..] => self.lead_if_elected(now, ballot(epoch)?, grants),
            ["known", group, promised, members @ ..] => {
                let promised = Epoch::parse(promised).ok_or(Refusal::Syntax)?;
                let members = members.iter().map(|it| Address::parse(it)).collect::<Option<_>>();
                self.hear_of_group(id(group)?, promised, members.ok_or(Refusal::Syntax)?);
                Ok(())
            }
            ["remove", voter] => self.remove_voter(voter),
            ["forget"] => self.give_up_vote(now),
            ["force"] => self.handle_force(now, &[]),
            _ => Err(Refusal::Syntax),
        }
    }

    /// Whether the data and the stream must stand still, expiry and eviction included.
    #[inline]
    pub fn is_fenced(&self) -> bool {
        self.is_primary() && self.membership().is_some_and(|quorum| quorum.mandate.is_none())
    }

    /// Reports whether this server's disk and data let it take writes. A primary that cannot
    /// stands aside for an election.
    pub fn set_can_serve(&mut self, can_serve: bool) {
        self.can_serve = can_serve;
    }

    pub(super) fn leads(&self) -> bool {
        self.quorum.as_ref().is_some_and(|quorum| quorum.mandate.is_some())
    }

    /// Whether this server is, or follows, a primary that works. It then grants no epoch unless an
    /// operator has asked for one.
    pub(crate) fn hears_primary(&self, now: Instant) -> bool {
        let Some(quorum) = self.membership() else { return false };
        let Some(link) = &self.link else {
            return self.leads() && self.can_serve && self.quorum_wait(now) < PATIENCE;
        };
        match link.state() {
            LinkState::Connected => quorum.progress_at.is_some_and(|at| now < at + PATIENCE),
            LinkState::Sync => now < link.heard_at + SILENCE,
            LinkState::Connect | LinkState::Connecting => false,
        }
    }

    /// Takes over the epoch of a primary that has given it up. `heir` is the process that it chose.
    pub(super) fn inherit(
        &mut self,
        now: Instant,
        heir: Option<ReplId>,
        offset: Offset,
    ) -> Result<(), Refusal> {
        let quorum = self.membership().ok_or(Refusal::NotLeading)?;
        let is_current = quorum.vouches()
            && quorum.memory.promised == quorum.epoch()
            && offset == self.offset()
            && !self.has_tail();
        if heir != Some(self.node) || !is_current {
            return Err(Refusal::NotElected("the primary has not handed its epoch to this server"));
        }
        let epoch = Epoch { handover: quorum.epoch().handover + 1, ..quorum.epoch() };
        self.lead(now, epoch, quorum.config().clone());
        Ok(())
    }

    /// Gives up the mandate, if there is one. Only an election or a handover gives another.
    pub(super) fn resign(&mut self, now: Instant) {
        let Some(quorum) = &mut self.quorum else { return };
        if quorum.mandate.take().is_none() {
            return;
        }
        info!("No longer leading epoch {}", quorum.epoch());
        quorum.rounds.abandon(&mut self.actions);
        quorum.waiting_since = Some(now);
        self.has_unset_size = false;
        self.downstream.drop_all(&mut self.actions);
    }

    /// Acknowledges nothing more for an epoch below the promise.
    pub(super) fn fence(&mut self, now: Instant) {
        if self.is_failing_over() {
            self.abort_failover(now, "An election has begun");
        }
        self.resign(now);
        if let Some(link) = &mut self.link {
            link.start_over(now, &mut self.actions);
        }
    }

    /// The quorum, if this server has granted that epoch to itself and has not led it yet.
    pub(super) fn candidacy(&self, epoch: Epoch) -> Result<&Quorum, Refusal> {
        let quorum = self.membership().ok_or(Refusal::OtherGroup)?;
        let has_granted =
            quorum.memory.promised == epoch && self.shown_grantee() == Some(quorum.memory.id);
        if !has_granted || quorum.epoch() >= epoch {
            return Err(Refusal::NotElected("it does not stand in that epoch"));
        }
        Ok(quorum)
    }

    /// A grant counts once it is on disk, and the offset that goes with it is that of the whole log.
    pub(crate) fn shown_grantee(&self) -> Option<ReplId> {
        self.membership().filter(|quorum| quorum.is_saved() && quorum.tail.is_empty())?.grantee
    }

    pub(super) fn lead_after_election(
        &mut self,
        now: Instant,
        epoch: Epoch,
        config: Configuration,
    ) {
        let was_replica = !self.is_primary();
        let Some(quorum) = &mut self.quorum else { return };
        // A server that an operator has made the primary may stay one, whatever its priority.
        quorum.is_interim = self.config.priority == 0 && (was_replica || quorum.is_interim);
        if quorum.is_interim {
            warn!(
                "This server has replica-priority 0, so it serves no client, and leads only until it can hand over"
            );
        }
        self.lead(now, epoch, config);
    }

    pub(super) fn lead(&mut self, now: Instant, epoch: Epoch, config: Configuration) {
        assert!(!self.has_tail(), "a primary has applied its whole log");
        self.promote(now);
        self.history.branch();
        self.take_mandate(now, epoch, config);
    }

    pub(super) fn take_mandate(&mut self, now: Instant, epoch: Epoch, config: Configuration) {
        let Some(quorum) = &mut self.quorum else { return };
        info!("Leading epoch {epoch}");
        quorum.promise(epoch);
        quorum.vouch();
        quorum.tail = Tail::default();
        quorum.waiting_since = Some(now);
        self.history.start_recording();
        self.write_record(config);
        let began = self.offset();
        let Some(quorum) = &mut self.quorum else { return };
        quorum.mandate = Some(Mandate {
            began_at: now,
            began,
            expected: quorum.voters().iter().map(|voter| voter.id).collect(),
            // A handover carries on an epoch in which everything was committed.
            unsettled: if epoch.handover == 0 { began } else { Offset(0) },
            last_change: None,
            announced: Offset(0),
            probed_at: now,
            excused_at: now,
            recent_commit: (began, now),
        });
    }

    fn grant(
        &mut self,
        now: Instant,
        epoch: Epoch,
        candidate: ReplId,
        is_asked: bool,
    ) -> Result<(), Refusal> {
        let hears_primary = self.hears_primary(now);
        let quorum =
            self.quorum.as_mut().filter(|quorum| quorum.is_member()).ok_or(Refusal::OtherGroup)?;
        if epoch <= quorum.memory.promised {
            return Err(Refusal::EpochEnded);
        }
        if !quorum.is_plausible(epoch) {
            return Err(Refusal::ImplausibleEpoch);
        }
        if hears_primary && !is_asked {
            return Err(Refusal::PrimaryServes);
        }
        info!("Granting epoch {epoch} to {candidate}");
        quorum.promise(epoch);
        quorum.grantee = Some(candidate);
        self.fence(now);
        Ok(())
    }

    fn lead_if_elected(
        &mut self,
        now: Instant,
        epoch: Epoch,
        grants: &[&str],
    ) -> Result<(), Refusal> {
        let quorum = self.candidacy(epoch)?;
        if !quorum.vouches() {
            return Err(Refusal::NotElected("it cannot vouch for its data"));
        }
        let (grants, []) = grants.as_chunks() else { return Err(Refusal::Syntax) };
        // One that has the record of its own removal may be the only one that can win.
        let mut supporters = BTreeSet::from_iter(quorum.is_voter().then_some(quorum.memory.id));
        for [id, epoch, offset] in grants {
            let (id, rank) = parse_grant(id, epoch, offset)?;
            if quorum.voters().has(id) && rank <= (quorum.epoch(), self.offset()) {
                supporters.insert(id);
            }
        }
        if supporters.len() < quorum.voters().majority() {
            return Err(Refusal::NotElected("it lacks a majority of voters with no later data"));
        }
        self.lead_after_election(now, epoch, quorum.config().clone());
        Ok(())
    }
}

pub(super) fn parse_grant(id: &str, epoch: &str, offset: &str) -> Result<(ReplId, Rank), Refusal> {
    let rank = Epoch::parse(epoch).zip(Offset::parse(offset.as_bytes()));
    ReplId::parse(id.as_bytes()).zip(rank).ok_or(Refusal::Syntax)
}
