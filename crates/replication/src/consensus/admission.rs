//! Who may have the stream, and under which ID.

use std::time::{Duration, Instant};

use log::{info, warn};
use wire::quorum::{Applicant, Configuration, OWN_LEVEL, Term, Voter, Voters};
use wire::{HostPort, ReplId};

use super::{Consensus, Follower, SILENCE, Succession};
use crate::config::FoundingRule;
use crate::history::History;
use crate::refusal::Refusal;

/// What this server says of itself, as it asks another for the stream.
#[derive(Debug)]
pub(crate) struct Profile {
    pub applicant: Applicant,
    pub is_intact: bool,
    pub is_newcomer: bool,
    pub known_group: Option<ReplId>,
}

/// What another server has said, as it asks for this one's.
#[derive(Debug)]
pub(crate) struct Application {
    pub applicant: Applicant,
    pub address: HostPort,
    pub level: u32,
    pub is_reader: bool,
    pub known_group: Option<ReplId>,
}

/// Whatever a process sent before it ended has arrived this long after its successor's first call.
const FLIGHT_TIME: Duration = Duration::from_millis(500);

impl Consensus {
    /// Whether a replica must not be taken for ready: it has never voted, nor caught up as a learner.
    #[inline]
    pub fn is_newcomer(&self) -> bool {
        self.hard_state.is_newcomer && !self.has_followed_outsider
    }

    pub fn profile(&self, dialled: &HostPort) -> Profile {
        Profile {
            applicant: Applicant {
                id: self.id(),
                group: self.hard_state.group,
                current_term: self.hard_state.current_term,
                dialled: dialled.clone(),
            },
            is_intact: self.is_intact,
            is_newcomer: self.hard_state.is_newcomer,
            known_group: self.founding.known_group(),
        }
    }

    /// Checks the applicant's group, term and level. A leader may find that it [`Self::is_deposed`].
    pub fn check_application(&mut self, application: &Application) -> Result<(), Refusal> {
        let Application { applicant, address, level, .. } = application;
        if applicant.group.is_some() && applicant.group != self.hard_state.group {
            return Err(Refusal::OtherGroup);
        }
        let is_made_up = applicant.group.is_none() && applicant.current_term != Term::default();
        if is_made_up || !self.is_plausible(applicant.current_term) {
            return Err(Refusal::ImplausibleEpoch);
        }
        if applicant.current_term > self.last_term() {
            if self.is_leader() {
                warn!(
                    "Replica {address} has voted in the later epoch {}, so this server stops leading",
                    applicant.current_term
                );
                self.advance_term(applicant.current_term);
            }
            return Err(Refusal::EpochEnded);
        }
        if *level < self.config().level {
            return Err(Refusal::LevelTooLow(self.config().level));
        }
        Ok(())
    }

    /// For an applicant without the group's secret, whose word must neither depose a leader nor count
    /// as a listed voter's. A voter from before the `group` line counts until it is relieved.
    pub fn check_outsider(
        &self,
        applicant: &Applicant,
        listed: &[HostPort],
    ) -> Result<(), Refusal> {
        let is_listed = |voter: &Voter| listed.iter().any(|address| voter.is_at(address));
        let claims_vote = self.voters().get(applicant.id).is_some_and(is_listed);
        let could_depose = self.is_leader() && applicant.current_term > self.last_term();
        if claims_vote || could_depose {
            return Err(Refusal::NeedsSecret);
        }
        Ok(())
    }

    /// A vote belongs to one process at a time. `holder` is another that is attached with the
    /// applicant's ID, and since when that is contested. The applicant is either its next run, or was
    /// started on a copy of its folder. Only the holder can show which.
    pub fn check_identity(
        &self,
        now: Instant,
        application: &Application,
        holder: Option<(Follower<'_>, Instant)>,
    ) -> Result<(), Refusal> {
        let mut is_clone = application.applicant.id == self.id();
        if let Some((holder, since)) = holder {
            let has_answered = holder.alive_at >= since + FLIGHT_TIME;
            // The holder may be the copy, and must have all that the applicant has acknowledged.
            let recent_commit = self.leadership.as_ref().map(|it| it.recent_commit);
            is_clone |= has_answered && holder.held >= recent_commit;
            if !is_clone && now < since.max(holder.alive_at) + SILENCE {
                return Err(Refusal::IdInUse);
            }
        }
        if is_clone {
            warn!(
                "Replica {} has the ID of another running server, and is told to take a new one",
                application.address
            );
            return Err(Refusal::Cloned);
        }
        Ok(())
    }

    /// Becomes a learner that nobody has counted on. The old ID's vote is not this server's to cast.
    pub fn take_new_id(&mut self, id: ReplId, reason: &str) {
        warn!("{reason}, so it gives up the ID {} and is a learner as {id}", self.id());
        self.hard_state.id = id;
        self.hard_state.is_newcomer = true;
        self.voted_for = None;
    }

    /// `QUORUM KNOWN`
    pub fn hear_of_group(
        &mut self,
        group: ReplId,
        term: Term,
        members: Vec<HostPort>,
        is_primary: bool,
    ) {
        if self.is_member() {
            return;
        }
        let would_found = is_primary && self.settings.participation.founding != FoundingRule::Never;
        if self.founding.known.is_none() && would_found {
            warn!(
                "This server is blank, and a Sentinel knows it as a member of group {group}, so it founds no new one. If that group's data is gone for good, run QUORUM FORCE here"
            );
        }
        self.founding.hear_from_sentinel(group, term, members);
    }

    /// Has a blank primary found a group with its applicants, and lead it, if that may be done now.
    pub fn found(
        &mut self,
        now: Instant,
        started_at: Instant,
        application: Application,
        history: &mut History,
    ) -> Result<(), Refusal> {
        let Application { applicant, address, known_group, is_reader, level } = application;
        if let Some(group) = applicant.group.or(known_group) {
            self.founding.hear_from_replica(group, applicant.current_term, address.clone());
        }
        if let Some(group) = self.founding.known_group() {
            return Err(Refusal::GroupExists(group));
        }
        if applicant.id == self.id() {
            return Err(Refusal::Cloned);
        }
        let rule = self.settings.participation.founding;
        if rule == FoundingRule::Never || is_reader {
            return Err(Refusal::NotLeading);
        }
        if rule == FoundingRule::AtOnce && level < OWN_LEVEL {
            return Err(Refusal::LevelTooLow(OWN_LEVEL));
        }
        self.founding.add_applicant(now, Voter { id: applicant.id, address: Some(address) });
        let size = self.settings.voters;
        let waits_from = (rule == FoundingRule::AfterWaiting).then_some(started_at);
        let Some(mut voters) = self.founding.founders(now, waits_from, size) else {
            return Err(match self.founding.is_imminent(now, size) {
                true => Refusal::FoundingSoon,
                false => Refusal::TooFewFounders(size),
            });
        };
        let group = history.draw_id();
        let names: Vec<_> = voters.iter().map(Voter::name).collect();
        info!("Founding group {group} with {}", names.join(", "));
        self.hard_state.group = Some(group);
        voters.insert(0, Voter { id: self.id(), address: Some(applicant.dialled) });
        let mut config = Configuration { voters: Voters(voters), ..Configuration::default() };
        // No release with a `group` line offers less, so clients need not wait to use all of it.
        if rule == FoundingRule::AtOnce {
            config.level = OWN_LEVEL;
            config.size = size;
        }
        self.become_leader(now, Succession { term: Term::of_ballot(1), config }, history);
        Ok(())
    }
}
