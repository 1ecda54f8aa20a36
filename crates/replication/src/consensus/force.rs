//! `QUORUM FORCE`: a server leads alone, on an operator's word, once it has asked the others.

use std::time::Instant;

use log::warn;
use wire::quorum::{Configuration, MemberInfo, Rank, Status, Term, Voter, Voters};
use wire::{HostPort, Offset, ReplId, info_field, info_fields, printable};

use super::{Consensus, Source, Succession};
use crate::config::{FoundingRule, Participation};
use crate::history::History;
use crate::refusal::Refusal;

/// What another server has answered, when it was asked for its `INFO replication`.
#[derive(Debug, Clone)]
pub struct Report {
    pub address: HostPort,
    pub text: String,
}

/// A server that has answered, and is not known to be of another group.
struct Fellow<'a> {
    report: &'a Report,
    member: Option<MemberInfo>,
}

/// How much a server has to offer. The greater claim should lead.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    rank: Rank,
    /// It would go on, should its voters return.
    is_stalled_leader: bool,
}

impl Report {
    /// More servers to ask. A voter's recorded address may be out of date, or shared with another.
    pub fn callers(&self) -> impl Iterator<Item = HostPort> {
        wire::turned_away(&self.text).map(|address| address.to_host_port())
    }
}

impl Consensus {
    /// Where the other voters were last seen.
    pub fn voter_addresses(&self) -> impl Iterator<Item = &HostPort> {
        let others = self.voters().iter().filter(|voter| voter.id != self.id());
        others.filter_map(|voter| voter.address.as_ref())
    }

    /// The members of the group that a blank server has been told of.
    pub fn rumoured_addresses(&self) -> impl Iterator<Item = &HostPort> {
        self.founding.known.iter().flat_map(|known| &known.members)
    }

    /// Refuses if a server that could be reached may have more, or if they would go on without this one.
    pub fn check_force(
        &self,
        now: Instant,
        reports: &[Report],
        source: Source,
        history: &History,
    ) -> Result<(), Refusal> {
        let fellows = self.fellows(reports);
        let knows_group = self.group_of(&fellows).is_some();
        let Participation { is_reader, founding, .. } = self.settings.participation;
        let is_replica = source != Source::Own || is_reader || founding == FoundingRule::Never;
        if !knows_group && is_replica && history.latest_write().is_none() {
            let text = "This replica is blank, and reaches no member that would name its group";
            return Err(Refusal::BetterServer(text.into()));
        }
        if self.hears_leader(now, source) && self.is_leader() {
            return Err(Refusal::AlreadyServing);
        }
        if self.hears_leader(now, source) {
            return Err(Refusal::BetterServer("The group has a primary that serves".into()));
        }
        let objection =
            better_server(&fellows, self.id(), (self.last_term(), self.log_end(history)))
                .or_else(|| self.rival_majority(&fellows))
                .or_else(|| self.rival_group(&fellows))
                .or_else(|| unknown_server(&fellows));
        objection.map_or(Ok(()), |text| Err(Refusal::BetterServer(text)))
    }

    /// Goes ahead, whatever those have answered. The caller must then step down from any earlier term.
    pub fn force(
        &mut self,
        reports: &[Report],
        history: &mut History,
    ) -> Result<Succession, Refusal> {
        if !self.tail.is_empty() {
            return Err(Refusal::NotElected("it has not applied all that it holds"));
        }
        let fellows = self.fellows(reports);
        let heard = fellows.iter().filter_map(|it| Some(it.member.as_ref()?.current_term));
        let latest = heard
            .chain(self.founding.known.as_ref().map(|known| known.current_term))
            .filter(|&term| self.is_plausible(term))
            .fold(self.hard_state.current_term.max(self.last_term()), Term::max);
        let term = Term::of_ballot(latest.ballot + 1);

        warn!("QUORUM FORCE: this server now leads alone, and any write that it lacks is lost");
        self.hard_state.group = Some(self.group_of(&fellows).unwrap_or_else(|| history.draw_id()));
        // A read replica passes its data on, and then the lead.
        self.hard_state.is_interim = self.settings.participation.is_reader;
        let id = self.id();
        let own = self.voters().get(id).cloned().unwrap_or(Voter { id, address: None });
        let config = Configuration {
            voters: Voters(vec![own]),
            lossy_term: Some(term),
            ..self.config().clone()
        };
        Ok(Succession { term, config })
    }

    fn fellows<'a>(&self, reports: &'a [Report]) -> Vec<Fellow<'a>> {
        let own = self.hard_state.group.or(self.founding.known_group());
        let read = |report: &'a Report| Fellow {
            report,
            member: MemberInfo::read(info_fields(&report.text)),
        };
        let is_foreign = |it: &Fellow| own.zip(it.group()).is_some_and(|(own, other)| own != other);
        reports.iter().map(read).filter(|it| !is_foreign(it)).collect()
    }

    /// A blank server goes on with the old group, so that what is left of it can join.
    fn group_of(&self, fellows: &[Fellow<'_>]) -> Option<ReplId> {
        let named = || fellows.iter().find_map(Fellow::group);
        self.hard_state.group.or_else(named).or(self.founding.known_group())
    }

    /// Blank servers may have founded this server's group while the Sentinels, who keep to theirs, were away.
    fn rival_group(&self, fellows: &[Fellow<'_>]) -> Option<String> {
        let own = self.hard_state.group?;
        fellows.iter().find_map(|fellow| {
            let known = fellow.member.as_ref()?.known_group.filter(|&known| known != own)?;
            Some(format!(
                "{} knows of another group, {known}. If the Sentinels watch that one, they will not follow this server, so run QUORUM FORCE on a member of it",
                fellow.report.address
            ))
        })
    }

    fn rival_majority(&self, fellows: &[Fellow<'_>]) -> Option<String> {
        let can_vote = |voter: &&Voter| {
            let mut members = fellows.iter().filter_map(|it| it.member.as_ref());
            voter.id != self.id() && members.any(|it| it.id == voter.id && it.is_intact)
        };
        let names: Vec<_> = self.voters().iter().filter(can_vote).map(Voter::name).collect();
        self.voters().is_majority(names.len()).then(|| {
            format!("{} are a majority, and can elect a primary of their own", names.join(", "))
        })
    }
}

impl Fellow<'_> {
    fn field(&self, name: &str) -> Option<&str> {
        info_field(&self.report.text, name)
    }

    fn group(&self) -> Option<ReplId> {
        self.member.as_ref()?.group
    }

    /// The `asker` may have reached itself, and is no rival of its own.
    fn claim(&self, asker: ReplId) -> Option<Claim> {
        let member = self.member.as_ref()?;
        let applied = || Offset::parse(self.field("master_repl_offset")?.as_bytes());
        let rank = (member.term, member.log_end.or_else(applied)?);
        let is_stalled_leader = member.status == Some(Status::Stalled) && member.id != asker;
        Some(Claim { rank, is_stalled_leader })
    }
}

fn better_server(fellows: &[Fellow<'_>], own_id: ReplId, own: Rank) -> Option<String> {
    let leads = |it: &&Fellow| it.member.as_ref().is_some_and(MemberInfo::has_majority);
    if let Some(leader) = fellows.iter().find(leads) {
        return Some(format!("{} leads the group, and has its majority", leader.report.address));
    }
    let claims = fellows.iter().filter_map(|it| Some((it.claim(own_id)?, it.report)));
    let (claim, report) = claims.max_by_key(|(claim, _)| *claim)?;
    let own_claim = Claim { rank: own, is_stalled_leader: false };
    if claim <= own_claim {
        return None;
    }
    let describe = |(term, offset): Rank| format!("epoch {term}, offset {offset}");
    Some(format!(
        "{} has {}: it is at {}, and this server at {}. Run QUORUM FORCE there",
        report.address,
        if claim.rank > own { "more" } else { "as much, and is the primary" },
        describe(claim.rank),
        describe(own),
    ))
}

fn unknown_server(fellows: &[Fellow<'_>]) -> Option<String> {
    let is_unknown = |it: &&Fellow| it.field("role").is_none() || it.field("loading") == Some("1");
    let Report { address, text } = fellows.iter().find(is_unknown)?.report;
    let error = text.lines().find_map(|line| line.strip_prefix('-')).unwrap_or("it is busy");
    Some(format!(
        "{address} may have more, and has not told its position ({})",
        printable(error.as_bytes())
    ))
}
