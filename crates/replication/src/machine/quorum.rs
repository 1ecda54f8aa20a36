//! With `durability quorum`: the calls that go to the consensus, and the changes of role that follow
//! from what it decides.

use std::time::{Duration, Instant};

use log::warn;
use wire::quorum::Request;

use super::{Asker, Replication};
use crate::consensus::{Application, Consensus, Handover, Settings, Source, Succession, Turn};
use crate::failover::FailoverRequest;
use crate::link::Link;
use crate::{Action, ConnectionId, HostPort, Offset, Refusal, ReplId, Report};

/// A successor that has caught up needs two changes of the voters at the most, and a round trip.
const HANDOVER_TIME: Duration = Duration::from_secs(3);

impl Replication {
    /// The arguments of `QUORUM`, as `docs/durability.md` gives them. `FORCE` asks no other server
    /// here: see [`Self::handle_force`].
    pub fn handle_quorum(&mut self, now: Instant, args: &[&[u8]]) -> Result<(), Refusal> {
        let source = self.source();
        let is_handing_over = self.is_failing_over();
        let consensus = self.consensus.as_mut().ok_or(Refusal::QuorumOff)?;
        match Request::parse(args).ok_or(Refusal::Syntax)? {
            Request::Vote { term, candidate, is_asked } => {
                let is_content = consensus.hears_leader(now, source) && !is_asked;
                consensus.vote(term, candidate, is_content)?;
                self.fence(now);
            }
            Request::Lead { term, votes } => {
                let succession = consensus.count_votes(term, votes, source, &self.history)?;
                self.lead(now, succession);
            }
            Request::Recover { term, votes } => {
                let succession =
                    consensus.count_recovery_votes(term, &votes, source, &self.history)?;
                self.lead(now, succession);
            }
            Request::Known { group, current_term, members } => {
                consensus.hear_of_group(group, current_term, members, source == Source::Own);
            }
            Request::Remove(voter) => {
                if let Some(link) = &self.link {
                    return Err(Refusal::LeaderIsElsewhere(link.primary.to_string()));
                }
                let followers = self.downstream.followers();
                consensus.remove_voter(&voter, &followers, is_handing_over, &mut self.history)?;
            }
            Request::Forget if consensus.is_leader() || is_handing_over => {
                return Err(Refusal::StillLeading);
            }
            Request::Forget => {
                self.take_new_id("An operator has cleared this server's vote");
                self.fence(now);
            }
            Request::Force => self.handle_force(now, &[])?,
        }
        Ok(())
    }

    /// The servers that `QUORUM FORCE` is to ask first.
    pub fn contacts(&self, now: Instant) -> Result<Vec<HostPort>, Refusal> {
        let consensus = self.consensus.as_ref().ok_or(Refusal::QuorumOff)?;
        let all = consensus
            .voter_addresses()
            .chain(self.primary())
            .chain(self.turned_away.current(now))
            .chain(consensus.rumoured_addresses());
        let mut contacts = Vec::<HostPort>::new();
        for address in all {
            if !contacts.iter().any(|listed| listed.is_same(address)) {
                contacts.push(address.clone());
            }
        }
        Ok(contacts)
    }

    /// Refuses `QUORUM FORCE` if one of the [`Self::contacts`] that could be reached may have more, or if
    /// they would go on without this server.
    pub fn check_force(&self, now: Instant, reports: &[Report]) -> Result<(), Refusal> {
        let consensus = self.consensus.as_ref().ok_or(Refusal::QuorumOff)?;
        consensus.check_force(now, reports, self.source(), &self.history)
    }

    /// `QUORUM FORCE`, whatever those have answered. The caller must have applied the tail.
    pub fn handle_force(&mut self, now: Instant, reports: &[Report]) -> Result<(), Refusal> {
        let consensus = self.consensus.as_mut().ok_or(Refusal::QuorumOff)?;
        let succession = consensus.force(reports, &mut self.history)?;
        self.fence(now);
        self.lead(now, succession);
        self.actions.push_back(Action::AlertSentinels);
        Ok(())
    }

    /// Whether the data and the stream must stand still, expiry and eviction included.
    #[inline]
    pub fn is_fenced(&self) -> bool {
        self.is_primary() && self.membership().is_some_and(|consensus| !consensus.is_leader())
    }

    /// Whether this is a replica that must not be taken for ready: it has never voted, nor caught up
    /// as a learner.
    #[inline]
    pub fn is_newcomer(&self) -> bool {
        self.consensus.as_ref().is_some_and(|it| it.is_newcomer()) && !self.is_primary()
    }

    /// Reports, at each turn, whether this server's disk and data let it take writes. A primary that
    /// cannot stands aside for an election.
    pub fn set_can_serve(&mut self, can_serve: bool) {
        if let Some(consensus) = &mut self.consensus {
            consensus.set_can_serve(can_serve);
        }
    }

    /// The round that a reply must join if it shows the data, unless replies need not wait.
    pub fn round(&self) -> Option<u64> {
        self.membership().map(Consensus::round)
    }

    /// Reports that a reply has joined the [`Self::round`].
    pub fn handle_round_used(&mut self) {
        if let Some(consensus) = &mut self.consensus {
            consensus.handle_round_used();
        }
    }

    /// The voters that hold nothing beyond the last commit, each by its address if it has one.
    pub fn awaited_voters(&self) -> Vec<String> {
        let Some(consensus) = self.membership() else { return Vec::new() };
        consensus.awaited_voters(&self.history, &self.downstream.followers())
    }

    /// The consensus, once this server has joined a group.
    #[inline]
    pub(super) fn membership(&self) -> Option<&Consensus> {
        self.consensus.as_deref().filter(|consensus| consensus.is_member())
    }

    #[inline]
    pub(super) fn source(&self) -> Source {
        self.link.as_ref().map_or(Source::Own, Link::as_source)
    }

    pub(super) fn consensus_settings(&self) -> Settings {
        Settings {
            timeout: self.config.quorum_timeout,
            priority: self.config.priority,
            syncs_every_write: self.config.syncs_every_write,
            voters: self.quorum_config.voters,
            recovers: self.quorum_config.recovers,
            participation: self.participation,
        }
    }

    pub(super) fn configure_consensus(&mut self) {
        let settings = self.consensus_settings();
        if let Some(consensus) = &mut self.consensus {
            consensus.configure(settings, self.history.has_fsynced());
        }
    }

    pub(super) fn tend_consensus(&mut self, now: Instant) {
        let source = self.source();
        let Some(consensus) = &mut self.consensus else { return };
        let followers =
            if consensus.is_leader() { self.downstream.followers() } else { Vec::new() };
        let tasks = consensus.handle_timeout(Turn {
            now,
            source,
            history: &mut self.history,
            followers: &followers,
            handover: self.failover.as_ref().map(|it| Handover { target: it.awaited() }),
            actions: &mut self.actions,
        });
        if tasks.wants_ack {
            self.handle_getack();
        }
        if let Some(id) = tasks.welcomed {
            self.downstream.welcome(id);
        }
        if let Some(successor) = tasks.successor {
            let request = FailoverRequest::to(successor, now + HANDOVER_TIME);
            if let Err(refusal) = self.begin_failover(request, Asker::Operator) {
                warn!("This server has replica-priority 0, and can't hand over: {refusal}");
            }
        }
    }

    /// Decides whether a replica may have the stream. It may found the group, or end this term.
    pub(super) fn admit_applicant(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        host: &str,
    ) -> Result<(), Refusal> {
        let is_primary = self.is_primary();
        let was_fenced = self.is_fenced();
        let application = self.downstream.introduction(connection).application(host);
        let (Some(application), Some(consensus)) = (application, &mut self.consensus) else {
            return if was_fenced { Err(Refusal::NotLeading) } else { Ok(()) };
        };
        if is_primary && !consensus.is_member() {
            return consensus.found(now, self.guard.started_at, application, &mut self.history);
        }
        let checked = consensus.check_application(&application);
        if consensus.is_deposed() {
            self.step_down(now);
            self.actions.push_back(Action::AlertSentinels);
        }
        checked?;
        if was_fenced {
            return Err(Refusal::NotLeading);
        }
        self.admit_id(now, connection, &application)
    }

    /// Takes over the term of a leader that has given it up. `heir` is the process that it chose.
    pub(super) fn inherit(
        &mut self,
        now: Instant,
        heir: Option<ReplId>,
        offset: Offset,
    ) -> Result<(), Refusal> {
        let consensus = self.membership().ok_or(Refusal::NotLeading)?;
        let succession = consensus
            .inherit(offset, &self.history)
            .filter(|_| heir == Some(self.node))
            .ok_or(Refusal::NotElected("the primary has not handed its epoch to this server"))?;
        self.lead(now, succession);
        Ok(())
    }

    pub(super) fn step_down(&mut self, now: Instant) {
        if self.consensus.as_mut().is_some_and(|it| it.step_down(now, &mut self.actions)) {
            self.downstream.drop_all(&mut self.actions);
        }
    }

    pub(super) fn take_new_id(&mut self, reason: &str) {
        if let Some(consensus) = &mut self.consensus {
            consensus.take_new_id(self.history.draw_id(), reason);
        }
    }

    fn admit_id(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        application: &Application,
    ) -> Result<(), Refusal> {
        let Some(consensus) = &self.consensus else { return Ok(()) };
        let id = application.applicant.id;
        let holder = self.downstream.contest(now, connection, id);
        consensus.check_identity(now, application, holder)?;
        self.downstream.drop_member(id, &mut self.actions);
        Ok(())
    }

    /// Acknowledges nothing more for a term below the current one.
    fn fence(&mut self, now: Instant) {
        if self.is_failing_over() {
            self.abort_failover(now, "An election has begun");
        }
        self.step_down(now);
        if let Some(link) = &mut self.link {
            link.start_over(now, &mut self.actions);
        }
    }

    fn lead(&mut self, now: Instant, succession: Succession) {
        assert!(!self.has_tail(), "a primary has applied its whole log");
        self.promote(now);
        self.history.branch();
        if let Some(consensus) = &mut self.consensus {
            consensus.become_leader(now, succession, &mut self.history);
        }
    }
}
