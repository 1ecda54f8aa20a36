//! One server's part in `durability quorum`. It is Raft, and `docs/durability.md` gives the protocol.
//!
//! [`Consensus`] decides, and knows nothing of connections or roles. The caller shows it the log and
//! the followers, and makes the changes of role that follow from its answers.
//!
//! | Module | Heading in the manual | In Raft |
//! |---|---|---|
//! | `persistence`, `storage` | State, Forgetting | Persistent state |
//! | `commit`, `rounds` | Commit | Advancing the commit index, and linearizable reads |
//! | `log`, `tail` | Commit | A follower's side of AppendEntries |
//! | `election` | Election, Handover | RequestVote with pre-vote, and leadership transfer |
//! | `membership`, `roster` | Membership, Levels | Single-server changes, with learners |
//! | `admission`, `founding` | Identity, Founding | Bootstrapping |
//! | `recovery`, `force` | Recovery | Outside Raft, which assumes that no disk forgets |
//!
//! The wire and the manual have older words for some things. A term is an *epoch* there, the current
//! term is what a server has *promised*, a vote is a *grant*, a log position is a *mark*, and a server
//! whose log is intact *vouches*.

mod admission;
mod commit;
mod election;
mod force;
mod founding;
mod log;
mod membership;
mod persistence;
mod recovery;
mod roster;
mod rounds;
mod storage;
mod tail;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use wire::quorum::{
    Configuration, LogPosition, MemberInfo, OWN_LEVEL, Offer, Rank, RelayedPosition, Status, Term,
    Voters,
};
use wire::{HostPort, Offset, ReplId};

pub(crate) use self::admission::{Application, Profile};
pub(crate) use self::commit::{Handover, Turn};
pub(crate) use self::election::Succession;
pub use self::force::Report;
use self::founding::Founding;
use self::rounds::Rounds;
use self::storage::Storage;
pub(crate) use self::tail::Tail;
pub use self::tail::Treatment;
use crate::config::Participation;
use crate::hard_state::HardState;
use crate::history::History;
use crate::unavailable::Unavailable;

#[derive(Debug)]
pub(crate) struct Consensus {
    settings: Settings,
    /// The time of the last [`Self::handle_timeout`].
    checked_at: Instant,

    /// What should be on disk. Nothing is acknowledged, and no vote counts, until it is.
    hard_state: HardState,
    storage: Storage,
    /// Who has the vote of the current term. A restart forgets that, and so withdraws the vote.
    voted_for: Option<ReplId>,
    /// A rank that the AOF must have from the next period of its proof on, and when it was chosen.
    next_proof: Option<(Rank, Instant)>,
    /// Its AOF has just been turned on. Until that has its base, the server holds writes as it did before.
    is_aof_starting: bool,

    /// The last record in this server's log, which is its data and then its tail.
    record: LogPosition,
    /// The last that the data itself has passed.
    applied_record: LogPosition,
    tail: Tail,
    /// The log still has all that this server has ever acknowledged, so its vote counts.
    is_intact: bool,
    committed: Offset,
    rounds: Rounds,

    /// While it catches up, where the other server stood when this one attached.
    goal: Option<Offer>,
    /// The offer that came with the snapshot that is being loaded.
    incoming: Option<Offer>,
    /// When a follower last saw its leader commit, or attached to it.
    progress_at: Option<Instant>,
    /// What the last acknowledgement said.
    acknowledged: Option<Offset>,
    /// It has caught up, in this run, with a primary that has no quorum.
    has_followed_outsider: bool,

    leadership: Option<Leadership>,
    /// Since when a primary has gone without the commit, or the election, that it needs.
    waiting_since: Option<Instant>,
    /// Its disk and its data let it take writes.
    can_serve: bool,
    founding: Founding,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Settings {
    /// `quorum-timeout`
    pub timeout: Duration,
    /// `replica-priority`
    pub priority: u32,
    /// `appendonly yes` with `appendfsync always`
    pub syncs_every_write: bool,
    /// `quorum-voters`
    pub voters: usize,
    /// `quorum-auto-recovery`
    pub recovers: bool,
    pub participation: Participation,
}

/// Where this server's stream comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// It is a primary, though it may not lead.
    Own,
    Streaming,
    Syncing {
        heard_at: Instant,
    },
    Lost,
}

/// A member that takes its stream from this server.
#[derive(Debug, Clone)]
pub(crate) struct Follower<'a> {
    pub id: ReplId,
    pub address: &'a HostPort,
    /// The address by which it has reached this server.
    pub dialled: &'a HostPort,
    pub priority: u32,
    /// The highest protocol level that it offers.
    pub level: u32,
    /// It asks not to be given a vote.
    pub is_reader: bool,
    /// How far it counts towards a commit: Raft's match index.
    pub held: Option<Offset>,
    pub alive_at: Instant,
    /// It waits for a snapshot to begin, and has nothing to say.
    pub is_queued: bool,
    /// When it attached, if it has yet to be told that it will not vote.
    pub newcomer_since: Option<Instant>,
}

/// What only a leader knows.
#[derive(Debug)]
struct Leadership {
    began_at: Instant,
    /// The end of its first record. Nothing earlier can be committed by counting copies, since a
    /// server with a later term and a shorter log could still be elected.
    began: Offset,
    /// The voters that have yet to attach, while it is too early to give them up.
    expected: Vec<ReplId>,
    /// What must be committed before the configuration may change again.
    unsettled: Offset,
    /// The last change has removed a voter, so that a learner may take its place.
    has_freed_a_place: bool,
    /// `quorum-voters` has been set back to zero in this term.
    has_unset_size: bool,
    /// The commit that the followers were last told of.
    announced: Offset,
    probed_at: Instant,
    /// When a majority last waited for a voter's full sync, which an election would only start again.
    excused_at: Instant,
    /// The commit of a moment ago. A follower that holds it has caught up.
    recent_commit: Offset,
    recent_commit_at: Instant,
}

/// A follower shows every second that it is alive. One that has missed twice is as good as disconnected.
const SILENCE: Duration = Duration::from_secs(2);

impl Consensus {
    /// `has_aof` is whether a whole AOF is on disk.
    pub fn configure(&mut self, settings: Settings, has_aof: bool) {
        let former = std::mem::replace(&mut self.settings, settings);
        if settings.syncs_every_write && !former.syncs_every_write {
            self.is_aof_starting = !has_aof;
        }
        if let Some(leadership) = &mut self.leadership {
            leadership.has_unset_size |= former.voters != 0 && settings.voters == 0;
        }
    }

    #[inline]
    pub fn is_member(&self) -> bool {
        self.hard_state.group.is_some()
    }

    pub fn group(&self) -> Option<ReplId> {
        self.hard_state.group
    }

    #[inline]
    pub fn is_leader(&self) -> bool {
        self.leadership.is_some()
    }

    pub fn voters(&self) -> &Voters {
        &self.config().voters
    }

    pub fn committed(&self) -> Offset {
        self.committed
    }

    /// Why clients must not touch the data now, if they must not.
    #[inline]
    pub fn unavailability(&self, source: Source, history: &History) -> Option<Unavailable> {
        if source != Source::Own {
            let is_unconfirmed = self.is_member() && self.committed < log::to_confirm(history);
            return (is_unconfirmed && source != Source::Streaming)
                .then_some(Unavailable::Unconfirmed);
        }
        let is_overdue = |since| self.checked_at >= since + self.settings.timeout;
        match self.leadership {
            Some(_) if self.hard_state.is_interim => Some(Unavailable::Interim),
            Some(_) => self.waiting_since.is_some_and(is_overdue).then_some(Unavailable::Stalled),
            None if self.is_member() => Some(Unavailable::Fenced),
            None => Some(Unavailable::Unjoined),
        }
    }

    /// When that began, on a primary.
    pub fn unavailable_since(&self) -> Option<Instant> {
        match &self.leadership {
            Some(leadership) if self.hard_state.is_interim => Some(leadership.began_at),
            _ => self.waiting_since,
        }
    }

    /// Whether a primary is unavailable although a majority is there: it has yet to hold an election
    /// or a handover, or a voter is in a full sync. `waiting` other servers have lately asked for its
    /// stream in vain, and `intact` of them could vote.
    pub fn is_recovering(&self, waiting: usize, intact: usize) -> bool {
        let now = self.checked_at;
        if !self.is_member() {
            return self.founding.is_imminent(now, self.settings.voters)
                || (self.founding.known.is_some() && intact >= 2);
        }
        if let Some(leadership) = &self.leadership {
            let excused_at = leadership.excused_at;
            let awaits_full_sync = self.waiting_since.is_some_and(|since| excused_at > since)
                && now < excused_at + self.settings.timeout;
            return self.hard_state.is_interim || awaits_full_sync;
        }
        let votes = intact + usize::from(self.is_intact);
        match self.voters().count() {
            // It does not know the voters. No group that can do without it has under two others.
            0 => votes >= 2,
            all => self.voters().is_majority(votes) || (self.can_recover() && waiting + 1 >= all),
        }
    }

    pub fn info(&self, now: Instant, source: Source, history: &History) -> MemberInfo {
        let is_primary = source == Source::Own;
        let status = match self.unavailability(source, history) {
            _ if !self.is_member() => Status::Unjoined,
            Some(Unavailable::Fenced) => Status::Fenced,
            Some(Unavailable::Stalled) => Status::Stalled,
            Some(Unavailable::Interim) => Status::Interim,
            _ if is_primary => Status::Leading,
            _ if self.is_intact => Status::Following,
            _ => Status::CatchingUp,
        };
        let config = self.config();
        let remembered = self.hard_state.record.as_ref().filter(|_| self.can_recover());
        MemberInfo {
            status: Some(status),
            id: self.id(),
            term: self.last_term(),
            log_end: Some(self.log_end(history)),
            offered_level: Some(OWN_LEVEL),
            known_group: self.founding.known_group().filter(|_| !self.is_member()),
            group: self.hard_state.group,
            current_term: self.hard_state.current_term,
            is_intact: self.is_intact,
            voters: config.voters.clone(),
            size: config.size,
            level: config.level,
            committed: self.committed,
            hears_leader: Some(self.hears_leader(now, source)),
            recovers_with: remembered.map(RelayedPosition::from),
            lossy_term: config.lossy_term,
            voted_for: self.shown_vote(),
            is_interim: is_primary.then_some(self.hard_state.is_interim),
            wait_ms: is_primary.then(|| self.waited(now).as_millis() as u64),
        }
    }

    fn id(&self) -> ReplId {
        self.hard_state.id
    }

    /// That of the last record in the log. The current term may be later.
    fn last_term(&self) -> Term {
        self.record.term
    }

    /// The other voters, unless the group's level vouches for what they understand.
    pub fn unproven_voters(&self) -> impl Iterator<Item = ReplId> {
        let config = self.config();
        let others = config.voters.iter().map(|voter| voter.id).filter(|&id| id != self.id());
        others.filter(|_| config.level < OWN_LEVEL)
    }

    /// That of the log. A server whose log is not intact may have heard of a later one.
    fn config(&self) -> &Configuration {
        match &self.hard_state.record {
            Some(heard) if !self.is_intact => &heard.config,
            _ => &self.record.config,
        }
    }

    fn is_voter(&self) -> bool {
        self.voters().has(self.id())
    }
}

impl Follower<'_> {
    fn is_silent(&self, now: Instant) -> bool {
        !self.is_queued && now >= self.alive_at + SILENCE
    }
}
