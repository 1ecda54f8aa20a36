//! With `durability quorum`: the ways on for a group in which no majority can vouch for its data.

use std::time::Instant;

use log::warn;

use super::Replication;
use super::electing::parse_grant;
use crate::quorum::{Configuration, Epoch, Mark, Quorum, Rank, Voter, Voters};
use crate::refusal::printable;
use crate::{Action, Address, Offset, Refusal, ReplId};

/// What another server has answered, when it was asked for its `INFO replication`.
#[derive(Debug, Clone)]
pub struct Report {
    pub address: Address,
    pub text: String,
}

impl Replication {
    /// The servers that `QUORUM FORCE` is to ask first.
    pub fn contacts(&self, now: Instant) -> Result<Vec<Address>, Refusal> {
        let quorum = self.quorum.as_ref().ok_or(Refusal::QuorumOff)?;
        let voters = quorum.voters().iter().filter(|voter| voter.id != quorum.memory.id);
        let all = voters
            .filter_map(|voter| voter.address.as_ref())
            .chain(self.primary())
            .chain(self.turned_away.current(now))
            .chain(quorum.founding.known.iter().flat_map(|known| &known.members));
        let mut contacts = Vec::<Address>::new();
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
        let quorum = self.quorum.as_ref().ok_or(Refusal::QuorumOff)?;
        let knows_group = quorum.is_member()
            || quorum.founding.known.is_some()
            || reports.iter().any(|it| it.group().is_some());
        if !knows_group && !self.is_primary() && self.history.latest_write().is_none() {
            let text = "This replica is blank, and reaches no member that would name its group";
            return Err(Refusal::BetterServer(text.into()));
        }
        let fellows = fellows(quorum, reports);
        let objection =
            (self.hears_primary(now).then(|| "The group has a primary that serves".into()))
                .or_else(|| better_server(&fellows, (quorum.epoch(), self.log_end())))
                .or_else(|| rival_majority(&fellows, quorum))
                .or_else(|| unknown_server(&fellows));
        objection.map_or(Ok(()), |text| Err(Refusal::BetterServer(text)))
    }

    /// `QUORUM FORCE`, whatever those have answered. The caller must have applied the tail.
    pub fn handle_force(&mut self, now: Instant, reports: &[Report]) -> Result<(), Refusal> {
        let quorum = self.quorum.as_ref().ok_or(Refusal::QuorumOff)?;
        if self.has_tail() {
            return Err(Refusal::NotElected("it has not applied all that it holds"));
        }
        let own_group = quorum.memory.group;
        let fellows = fellows(quorum, reports);
        // A blank server goes on with the old group, so that what is left of it can join.
        let known = quorum.founding.known.as_ref();
        let group = own_group
            .or_else(|| fellows.iter().find_map(|it| it.group()))
            .or(known.map(|known| known.id));
        let promised = fellows
            .iter()
            .filter_map(|it| it.epoch("quorum_promised"))
            .chain(known.map(|known| known.promised))
            .filter(|&epoch| quorum.is_plausible(epoch))
            .fold(quorum.memory.promised.max(quorum.epoch()), Epoch::max);
        self.force(now, group, Epoch::of_ballot(promised.ballot + 1));
        Ok(())
    }

    /// Whether this server would take part in an election that needs every voter, and no proof.
    pub(crate) fn can_recover(&self) -> bool {
        let has_own_files = |it: &Quorum| !it.memory.is_altered && it.memory.record.is_some();
        self.quorum_config.recovers && self.membership().is_some_and(has_own_files)
    }

    /// `QUORUM LEAD epoch RECOVER [member epoch offset record]...`
    ///
    /// No change of the voters is committed before a majority of them have it in their files. So if
    /// all those of the latest record that any of them remembers have granted, no other primary can
    /// be left, although writes may be missing.
    pub(super) fn recover(
        &mut self,
        now: Instant,
        epoch: Epoch,
        grants: &[&[u8]],
    ) -> Result<(), Refusal> {
        let quorum = self.candidacy(epoch)?;
        let Some(mut latest) = quorum.memory.record.clone().filter(|_| self.can_recover()) else {
            return Err(Refusal::NotElected("it is to wait for an operator"));
        };
        let (grants, []) = grants.as_chunks() else { return Err(Refusal::Syntax) };
        let mut supporters = vec![quorum.memory.id];
        for [id, epoch, offset, record] in grants {
            let (id, rank) = parse_grant(&printable(id), &printable(epoch), &printable(offset))?;
            let record = Mark::parse(&String::from_utf8_lossy(record)).ok_or(Refusal::Syntax)?;
            if rank > (quorum.epoch(), self.offset()) {
                return Err(Refusal::NotElected("another member has later data"));
            }
            if record.rank() > latest.rank() {
                latest = record;
            }
            supporters.push(id);
        }
        if !latest.config.voters.iter().all(|voter| supporters.contains(&voter.id)) {
            return Err(Refusal::NotElected("it lacks the grant of some voter"));
        }
        warn!(
            "No majority could prove that it has every write. All voters are back, and this server has the most, so it leads. Acknowledged writes may have been lost"
        );
        self.lead_after_election(
            now,
            epoch,
            Configuration { lossy_epoch: Some(epoch), ..latest.config },
        );
        Ok(())
    }

    /// `QUORUM KNOWN`
    pub(super) fn hear_of_group(&mut self, group: ReplId, promised: Epoch, members: Vec<Address>) {
        let Some(quorum) = self.quorum.as_mut().filter(|quorum| !quorum.is_member()) else {
            return;
        };
        if quorum.founding.known.is_none() && self.link.is_none() {
            warn!(
                "This server is blank, and a Sentinel knows it as a member of group {group}, so it founds no new one. If that group's data is gone for good, run QUORUM FORCE here"
            );
        }
        quorum.founding.hear_of(group, promised, members);
    }

    /// `QUORUM FORGET`
    pub(super) fn give_up_vote(&mut self, now: Instant) -> Result<(), Refusal> {
        if self.leads() || self.is_failing_over() {
            return Err(Refusal::StillLeading);
        }
        self.take_new_id("An operator has cleared this server's vote");
        self.fence(now);
        Ok(())
    }

    pub(super) fn take_new_id(&mut self, reason: &str) {
        let id = self.history.draw_id();
        let Some(quorum) = &mut self.quorum else { return };
        warn!("{reason}, so it gives up the ID {} and is a learner as {id}", quorum.memory.id);
        quorum.start_anew(id);
    }

    fn force(&mut self, now: Instant, group: Option<ReplId>, epoch: Epoch) {
        let group = group.unwrap_or_else(|| self.history.draw_id());
        let Some(quorum) = &mut self.quorum else { return };
        warn!("QUORUM FORCE: this server now leads alone, and any write that it lacks is lost");
        quorum.memory.group = Some(group);
        quorum.is_interim = false;
        let id = quorum.memory.id;
        let own = quorum.voters().get(id).cloned().unwrap_or(Voter { id, address: None });
        let config = Configuration {
            voters: Voters(vec![own]),
            lossy_epoch: Some(epoch),
            ..quorum.config().clone()
        };
        self.fence(now);
        self.lead(now, epoch, config);
        self.actions.push_back(Action::AlertSentinels);
    }
}

/// All but those that are known to be of another group.
fn fellows<'a>(quorum: &Quorum, reports: &'a [Report]) -> Vec<&'a Report> {
    let own = quorum.memory.group.or(quorum.founding.known.as_ref().map(|known| known.id));
    let is_foreign = |it: &Report| own.zip(it.group()).is_some_and(|(own, other)| own != other);
    reports.iter().filter(|it| !is_foreign(it)).collect()
}

fn better_server(reports: &[&Report], own: Rank) -> Option<String> {
    if let Some(leader) = reports.iter().find(|it| it.has_status(&["leading", "interim"])) {
        return Some(format!("{} leads the group, and has its majority", leader.address));
    }
    // A stalled primary would go on, should its voters return.
    let ranked =
        reports.iter().filter_map(|it| Some(((it.rank()?, it.has_status(&["stalled"])), it)));
    let (claim, report) = ranked.max_by_key(|(claim, _)| *claim)?;
    let ((epoch, offset), _) = Some(claim).filter(|claim| *claim > (own, false))?;
    Some(format!(
        "{} has {}: it is at epoch {epoch}, offset {offset}, and this server at epoch {}, offset {}. Run QUORUM FORCE there",
        report.address,
        if (epoch, offset) > own { "more" } else { "as much, and is the primary" },
        own.0,
        own.1
    ))
}

fn rival_majority(reports: &[&Report], quorum: &Quorum) -> Option<String> {
    let vouches = |voter: &&Voter| {
        let id = voter.id.to_string();
        reports
            .iter()
            .any(|it| it.field("quorum_id") == Some(&id) && it.field("quorum_vouches") == Some("1"))
    };
    let others = quorum.voters().iter().filter(|voter| voter.id != quorum.memory.id);
    let names: Vec<_> = others.filter(vouches).map(Voter::name).collect();
    (names.len() >= quorum.voters().majority()).then(|| {
        format!("{} are a majority, and can elect a primary of their own", names.join(", "))
    })
}

fn unknown_server(reports: &[&Report]) -> Option<String> {
    let unknown =
        reports.iter().find(|it| it.field("role").is_none() || it.field("loading") == Some("1"))?;
    let error =
        unknown.text.lines().find_map(|line| line.strip_prefix('-')).unwrap_or("it is busy");
    Some(format!(
        "{} may have more, and has not told its position ({})",
        unknown.address,
        printable(error.as_bytes())
    ))
}

impl Report {
    fn field(&self, name: &str) -> Option<&str> {
        self.text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }

    fn has_status(&self, names: &[&str]) -> bool {
        self.field("quorum_status").is_some_and(|status| names.contains(&status))
    }

    fn group(&self) -> Option<ReplId> {
        ReplId::parse(self.field("quorum_group")?.as_bytes())
    }

    fn epoch(&self, name: &str) -> Option<Epoch> {
        Epoch::parse(self.field(name)?)
    }

    fn rank(&self) -> Option<Rank> {
        let offset = self.field("quorum_offset").or(self.field("master_repl_offset"))?;
        self.epoch("quorum_epoch").zip(Offset::parse(offset.as_bytes()))
    }
}
