//! Which servers with `durability quorum` could win an election, by what they have said.

use std::cmp::Reverse;

use wire::quorum::{MemberInfo, Rank, Term, Voter};
use wire::{Info, Offset, ReplId};

use super::failover::Kind;
use super::members::Server;
use super::selection::Premise;
use super::servers::Servers;
use crate::Time;
use crate::context::Context;

/// What an election rests on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Basis {
    /// A majority of the voters have intact logs.
    Proof,
    /// No majority can, and every voter is back with its own files.
    Recovery,
}

impl Servers {
    pub fn has_quorum(&self) -> bool {
        self.iter().any(|server| !server.is_stranger && server.membership().is_some())
    }

    /// Whether the primary needs it for a majority, so that it must not wait its turn to sync.
    pub fn is_voter(&self, server: &Server) -> bool {
        server.membership().is_some_and(|own| {
            let leader = self.primary().membership().unwrap_or(own);
            leader.voters.has(own.id)
        })
    }

    /// Whether the voters would elect this one, whatever its priority.
    pub fn check_electable(
        &self,
        server: &Server,
        premise: Premise,
    ) -> Result<Basis, &'static str> {
        if let Err(reason) = self.check_proof(server, premise) {
            let is_chosen = self.recovery_candidate(premise).is_some_and(|it| it.id == server.id);
            return if is_chosen { Ok(Basis::Recovery) } else { Err(reason) };
        }
        let is_unasked = premise.kind == Kind::Automatic && !premise.supposes_loss;
        if is_unasked && !self.would_voters_grant(server, premise) {
            return Err("the voters still hear a primary that serves");
        }
        Ok(Basis::Proof)
    }

    /// A server with `replica-priority 0` that leads or can win, for when no other can. It is to
    /// hand over to one that is wanted.
    pub fn select_interim(&self, since: Time, kind: Kind, cx: &Context) -> Option<usize> {
        self.primary().down_since.filter(|_| self.has_quorum())?;
        let premise = Premise::actual(since, kind);
        let answers = |server: &Server| {
            server.info_since(since).is_some() && cx.links[server.commands].is_open()
        };
        let is_wanted =
            |server: &Server| server.priority != 0 && answers(server) && !server.is_stranger;
        let takes_part = |server: &&Server| server.info().is_some_and(|it| it.quorum.is_some());
        self.iter().filter(takes_part).find(|server| is_wanted(server))?;
        let claim = |index: usize| {
            let server = Some(&self[index]).filter(|it| it.priority == 0 && answers(it))?;
            let leads = self.is_leader(server);
            (leads || self.check_electable(server, premise).is_ok())
                .then(|| (leads, server.rank(), index))
        };
        (0..self.len()).filter_map(claim).max().map(|(.., index)| index)
    }

    /// Whether it leads already, and nobody is known to have reached a later term.
    pub fn is_leader(&self, server: &Server) -> bool {
        server.membership().is_some_and(|own| own.is_leader() && own.term >= self.latest_term(own))
    }

    /// Whether it has said that it leads since another began to, in a later term.
    pub fn is_superseded(&self, server: &Server, cx: &Context) -> bool {
        let Some(own) = server.membership() else { return false };
        self.fellows(own).any(|other| {
            other.membership().is_some_and(|it| it.is_leader() && it.term > own.term)
                && other.is_reachable(cx)
                && server.info_since(other.role_since).is_some()
        })
    }

    pub fn fellows<'a>(&'a self, member: &'a MemberInfo) -> impl Iterator<Item = &'a Server> {
        self.iter().filter(|server| server.membership().is_some_and(|it| it.group == member.group))
    }

    pub fn latest_term(&self, member: &MemberInfo) -> Term {
        self.fellows(member)
            .filter_map(Server::membership)
            .map(|it| it.current_term)
            .max()
            .unwrap_or_default()
    }

    /// One server for each voter whose log is intact, and has no later data.
    pub fn supporters<'a>(
        &'a self,
        candidate: &'a Server,
        premise: Premise,
    ) -> impl Iterator<Item = &'a Server> {
        // While the stream runs, the reports are of different moments, and their offsets say nothing.
        let keeps_up = premise.supposes_loss && candidate.info().is_some_and(Info::is_linked);
        let voters = candidate.membership().into_iter().flat_map(|own| own.voters.iter());
        voters.filter_map(move |&Voter { id, .. }| {
            // There are two if one was started on a copy of the other's folder.
            let holders = || self.answering(premise).filter(move |server| server.has_id(id));
            let objects = holders().any(|server| !keeps_up && server.rank() > candidate.rank());
            holders()
                .filter(|server| server.is_intact() && !objects)
                .max_by_key(|it| it.id == candidate.id)
        })
    }

    /// The members that take part in a recovery, if every voter is among them.
    pub fn recovering(&self, premise: Premise) -> Option<Vec<&Server>> {
        let record = |server: &'_ Server| server.membership()?.recovers_with.clone();
        let members: Vec<_> =
            self.answering(premise).filter(|server| record(server).is_some()).collect();
        let latest = members.iter().filter_map(|server| record(server)).max_by_key(|it| it.rank)?;
        let group = members.first()?.membership()?.group;
        let is_one_group =
            members.iter().all(|it| it.membership().is_some_and(|it| it.group == group));
        let are_all_back =
            latest.voters.iter().all(|&id| members.iter().any(|server| server.has_id(id)));
        (is_one_group && are_all_back).then_some(members)
    }

    fn check_proof(&self, server: &Server, premise: Premise) -> Result<(), &'static str> {
        let own = server.membership().ok_or("it is no member of the quorum")?;
        if !own.is_intact {
            return Err(
                "it may lack writes that it acknowledged, until it catches up. If no primary is left to copy, see QUORUM FORCE",
            );
        }
        // One that has the record of its own removal may be the only one that can win.
        let can_win =
            |other: &Server| other.lists_itself() && self.check_proof(other, premise).is_ok();
        if !server.lists_itself() && self.answering(premise).any(can_win) {
            return Err("it is a learner, and a voter can win");
        }
        let supporters: Vec<_> = self.supporters(server, premise).collect();
        let has_own_vote = !server.lists_itself() || supporters.iter().any(|it| it.id == server.id);
        match own.voters.is_majority(supporters.len()) && has_own_vote {
            true => Ok(()),
            // The primary still serves, so the cure is to bring a voter back, and not to force one.
            false if premise.supposes_loss => {
                Err("without the primary, too few voters could elect it")
            }
            false => Err(
                "too few voters answer, still have their data and are not ahead of it. Bring the others back, or if most are gone for good, see QUORUM FORCE",
            ),
        }
    }

    /// A grant to too few would only depose a primary that works. One that has no wish to go on
    /// closes its links as it grants, after which the others do.
    fn would_voters_grant(&self, candidate: &Server, premise: Premise) -> bool {
        let is_willing = |server: &&Server| {
            server.membership().is_some_and(|member| member.hears_leader != Some(true))
        };
        let mut leaders = self.answering(premise).filter(|server| self.is_leader(server));
        let willing = self.supporters(candidate, premise).filter(is_willing);
        let has_majority =
            candidate.membership().is_some_and(|own| own.voters.is_majority(willing.count()));
        leaders.any(|server| is_willing(&server)) || (has_majority && is_willing(&candidate))
    }

    fn recovery_candidate(&self, premise: Premise) -> Option<&Server> {
        let members = self.recovering(premise).filter(|_| !premise.supposes_loss)?;
        let can_do_better =
            |server: &Server| self.is_leader(server) || self.check_proof(server, premise).is_ok();
        if self.answering(premise).any(can_do_better) {
            return None;
        }
        let preference = |server: &Server| {
            Reverse((server.priority == 0, server.priority, !self.is_voter(server)))
        };
        members.into_iter().max_by_key(|server| (server.rank(), preference(server)))
    }

    fn answering(&self, premise: Premise) -> impl Iterator<Item = &Server> {
        let servers = self.iter().skip(premise.supposes_loss.into());
        // A forecast may rest on reports of any age, so a report does not show that its server lives.
        let is_gone = move |server: &Server| premise.supposes_loss && server.down_since.is_some();
        servers.filter(move |server| {
            !server.is_stranger && !is_gone(server) && server.info_since(premise.since).is_some()
        })
    }
}

impl Server {
    pub(super) fn membership(&self) -> Option<&MemberInfo> {
        self.info()?.membership()
    }

    /// Whether it reports being a primary that may take writes.
    pub(super) fn has_role(&self) -> bool {
        self.info().is_some_and(|info| {
            info.is_primary() && info.membership().is_none_or(MemberInfo::is_leader)
        })
    }

    pub(super) fn is_interim(&self) -> bool {
        self.membership().is_some_and(|own| own.is_interim == Some(true))
    }

    pub(super) fn rank(&self) -> Option<Rank> {
        let own = self.membership()?;
        Some((own.term, own.log_end.unwrap_or(Offset(self.info()?.offset))))
    }

    pub(super) fn is_intact(&self) -> bool {
        self.membership().is_some_and(|own| own.is_intact)
    }

    fn lists_itself(&self) -> bool {
        self.membership().is_some_and(MemberInfo::is_voter)
    }

    fn has_id(&self, id: ReplId) -> bool {
        self.membership().is_some_and(|own| own.id == id)
    }
}
