//! One server's part in `durability quorum`. `docs/durability.md` gives the protocol.
//!
//! This module has the state, and the rules that need nothing else. The steps that also touch the
//! stream are in `machine`.

mod configuration;
mod founding;
mod membership;
mod memory;
mod record;
mod rounds;
mod storage;
mod tail;

use std::time::{Duration, Instant};

use log::{info, warn};

pub(crate) use self::configuration::{Configuration, FIRST_LEVEL, OWN_LEVEL, Voter, Voters};
pub(crate) use self::founding::Founding;
pub(crate) use self::membership::{Change, Follower, Progress, Roll};
pub use self::memory::Memory;
pub(crate) use self::memory::Recall;
pub use self::record::Mark;
pub(crate) use self::record::{Applicant, Epoch, Note, Offer, Rank};
pub(crate) use self::rounds::Rounds;
use self::storage::Storage;
pub(crate) use self::tail::Tail;
pub use self::tail::Treatment;
use crate::action::Actions;
use crate::{Offset, ReplId, Saved};

#[derive(Debug)]
pub(crate) struct Quorum {
    /// What should be on disk. Nothing is acknowledged or granted until it is.
    pub(crate) memory: Memory,
    storage: Storage,
    /// The last record in this server's log, which is its data and then its tail.
    pub(crate) record: Mark,
    /// The last that the data itself has passed.
    pub(crate) applied_record: Mark,
    pub(crate) tail: Tail,
    /// It still has all that it has ever acknowledged, so its grant counts.
    vouches: bool,
    /// While it catches up, where the other server stood when this one attached.
    goal: Option<Offer>,
    /// The offer that came with the snapshot that is being loaded.
    pub(crate) incoming: Option<Offer>,
    /// Who was granted the promised epoch. A restart forgets that, and so withdraws the grant.
    pub(crate) grantee: Option<ReplId>,
    pub(crate) mandate: Option<Mandate>,
    /// It was elected with `replica-priority 0`, and leads only until it can hand over.
    pub(crate) is_interim: bool,
    pub(crate) founding: Founding,
    /// It has caught up, in this run, with a primary that has no quorum.
    pub(crate) has_followed_outsider: bool,
    /// Its AOF has just been turned on. Until that has its base, the server holds writes as it did before.
    pub(crate) is_aof_starting: bool,
    pub(crate) committed: Offset,
    /// When a replica last saw its primary commit, or attached to it.
    pub(crate) progress_at: Option<Instant>,
    /// Since when a primary has gone without the commit, or the mandate, that it needs.
    pub(crate) waiting_since: Option<Instant>,
    pub(crate) rounds: Rounds,
    /// What the last acknowledgement said.
    pub(crate) reported: Option<Offset>,
    /// A rank that the AOF must have from the next [`RECALL_PERIOD`] on, and when it was chosen.
    next_recall: Option<(Rank, Instant)>,
}

/// The right to add to the stream.
#[derive(Debug)]
pub(crate) struct Mandate {
    pub(crate) began_at: Instant,
    /// The end of its first record. Nothing earlier can be committed by counting copies, since a
    /// server with a later epoch and a shorter stream could still be elected.
    pub(crate) began: Offset,
    /// The voters that have yet to attach, while it is too early to give them up.
    pub(crate) expected: Vec<ReplId>,
    /// What must be committed before the configuration may change again.
    pub(crate) unsettled: Offset,
    pub(crate) last_change: Option<Change>,
    /// The commit that the replicas were last told of.
    pub(crate) announced: Offset,
    pub(crate) probed_at: Instant,
    /// When a majority last waited for a voter's full sync, which an election would only start again.
    pub(crate) excused_at: Instant,
    /// The commit of a moment ago, and when that was. A replica that holds it has caught up.
    pub(crate) recent_commit: (Offset, Instant),
}

/// An AOF that is cut by more than twice this is noticed, whatever cut it. Each period costs one
/// small synced write, off the loop.
const RECALL_PERIOD: Duration = Duration::from_secs(1);

impl Quorum {
    pub(crate) fn new(stored: Option<Memory>, new_id: ReplId, saved: &Saved) -> Self {
        let mut memory = stored.clone().unwrap_or(Memory::blank(new_id));
        let proven = memory.recall.prove(saved.position, saved.noted_mark.clone());
        let proven = proven.filter(|_| !saved.is_repaired);
        let vouches = proven.is_some();
        if memory.group.is_some() && !vouches {
            warn!(
                "This server may have lost writes that it acknowledged, and has no vote until it catches up"
            );
            memory.is_altered |= saved.is_repaired || memory.recall != Recall::Nothing;
            memory.recall = Recall::Nothing;
        }
        let record = proven.or(saved.noted_mark.clone()).or(saved.snapshot_mark.clone());
        let record = record.unwrap_or_default();
        if vouches {
            memory.remember(&record);
        }
        Self {
            memory,
            storage: Storage::new(stored),
            applied_record: record.clone(),
            record,
            tail: Tail::default(),
            vouches,
            goal: None,
            incoming: None,
            grantee: None,
            mandate: None,
            is_interim: false,
            founding: Founding::default(),
            has_followed_outsider: false,
            is_aof_starting: false,
            committed: Offset(0),
            progress_at: None,
            waiting_since: None,
            rounds: Rounds::default(),
            reported: None,
            next_recall: None,
        }
    }

    #[inline]
    pub(crate) fn is_member(&self) -> bool {
        self.memory.group.is_some()
    }

    pub(crate) fn vouches(&self) -> bool {
        self.vouches
    }

    pub(crate) fn is_saved(&self) -> bool {
        self.storage.holds(&self.memory)
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.record.epoch
    }

    /// That of its log. A server that cannot vouch for its log may have heard of a later one.
    pub(crate) fn config(&self) -> &Configuration {
        match &self.memory.record {
            Some(heard) if !self.vouches => &heard.config,
            _ => &self.record.config,
        }
    }

    pub(crate) fn voters(&self) -> &Voters {
        &self.config().voters
    }

    pub(crate) fn is_voter(&self) -> bool {
        self.voters().has(self.memory.id)
    }

    /// Whether elections can have led there. One that is made up must not use up the numbers.
    pub(crate) fn is_plausible(&self, epoch: Epoch) -> bool {
        epoch.ballot.saturating_sub(self.memory.promised.ballot) <= u32::MAX.into()
            && epoch.handover <= u32::MAX.into()
    }

    pub(crate) fn promise(&mut self, epoch: Epoch) {
        if epoch > self.memory.promised {
            self.memory.promised = epoch;
            self.grantee = None;
        }
    }

    /// Takes a record that has joined the log. It counts at once, committed or not.
    pub(crate) fn append_record(&mut self, record: Mark) {
        self.memory.remember(&record);
        self.record = record;
    }

    /// Keeps the file true to how a restart could tell that the data is whole. `changed` is the
    /// offset of the log's last change, and `synced` is how far a whole AOF has it on disk.
    pub(crate) fn update_recall(
        &mut self,
        now: Instant,
        syncs_every_write: bool,
        changed: Offset,
        synced: Option<Offset>,
    ) {
        let rank = (self.epoch(), changed);
        match &mut self.memory.recall {
            recall if !syncs_every_write => *recall = Recall::Nothing,
            // Through a full sync, the old AOF stays until one with a later mark replaces it.
            Recall::Aof { .. } if !self.vouches => self.next_recall = None,
            Recall::Aof { at_least } => {
                let (next, chosen_at) = *self.next_recall.get_or_insert((rank, now));
                if now >= chosen_at + RECALL_PERIOD && synced >= Some(next.1) {
                    *at_least = next.max(*at_least);
                    self.next_recall = None;
                }
            }
            // Until there is an AOF, nothing is acknowledged.
            _ if synced.is_none() => {}
            recall if self.vouches => *recall = Recall::Aof { at_least: rank },
            recall => *recall = Recall::Nothing,
        }
    }

    pub(crate) fn save_if_due(&mut self, now: Instant, actions: &mut Actions) {
        self.storage.save_if_due(now, &self.memory, actions);
    }

    pub(crate) fn handle_saved(&mut self, now: Instant, outcome: Result<(), String>) {
        self.storage.handle_saved(now, outcome);
    }

    pub(crate) fn save_deadline(&self) -> Option<Instant> {
        self.storage.deadline()
    }

    /// Why this server must not take a stream that is offered so, if it must not.
    pub(crate) fn objection(
        &self,
        offer: Option<&Offer>,
        is_full_sync: bool,
    ) -> Option<&'static str> {
        let group = self.memory.group?;
        match offer {
            None => Some("it is no member of a group with durability quorum"),
            Some(offer) if offer.group != group => Some("it is a member of another group"),
            Some(offer) if offer.mark.epoch < self.memory.promised => Some("its epoch has ended"),
            Some(offer) if is_full_sync && !offer.leads && self.vouches && self.is_voter() => {
                Some("a voter takes a full sync only from the primary")
            }
            Some(_) => None,
        }
    }

    /// Joins the group of a stream that has been accepted, and leaves every earlier epoch.
    pub(crate) fn accept(&mut self, offer: &Offer) {
        if self.memory.group.replace(offer.group).is_none() {
            info!("Joining group {} as {}", offer.group, self.memory.id);
        }
        self.promise(offer.mark.epoch);
        self.memory.remember(&offer.mark);
        self.is_interim = false;
    }

    /// Sets out to learn from a stream what this server no longer knows.
    pub(crate) fn relearn(&mut self, offer: Offer) {
        self.goal = Some(offer).filter(|offer| !self.vouches || !offer.leads);
    }

    /// Reports how far the log has come. A primary has all that this server can have acknowledged,
    /// since its epoch is not below the promise.
    pub(crate) fn handle_progress(&mut self, log_end: Offset) {
        let Some(goal) = self.goal.take_if(|goal| log_end >= goal.mark.offset) else { return };
        for record in [&mut self.record, &mut self.applied_record] {
            if !self.vouches && record.offset <= goal.mark.offset {
                record.clone_from(&goal.mark);
            }
        }
        if goal.leads {
            info!("Caught up with the primary, so this server's vote counts");
            self.vouch();
        } else {
            // The primary does not know of a replica's replica, and gives it no vote.
            self.memory.is_newcomer = false;
        }
    }

    pub(crate) fn vouch(&mut self) {
        self.vouches = true;
        self.goal = None;
        self.memory.is_altered = false;
    }

    /// For when the data is no longer that of the log. The files may still be.
    pub(crate) fn forget(&mut self, actions: &mut Actions) {
        self.vouches = false;
        self.goal = None;
        self.record = Mark::default();
        self.applied_record = Mark::default();
        self.tail = Tail::default();
        self.committed = Offset(0);
        self.rounds.abandon(actions);
    }

    /// For when a write that was held cannot be applied. The data stays, and so does its epoch.
    pub(crate) fn disavow(&mut self, actions: &mut Actions) {
        let applied = self.applied_record.clone();
        self.forget(actions);
        self.record = applied.clone();
        self.applied_record = applied;
        self.memory.recall = Recall::Nothing;
        self.memory.is_altered = true;
    }

    /// Becomes a learner that nobody has counted on. The old ID's vote is not this server's to cast.
    pub(crate) fn start_anew(&mut self, id: ReplId) {
        self.memory.id = id;
        self.memory.is_newcomer = true;
        self.grantee = None;
    }
}
