//! One server's part in `durability quorum`. `docs/durability.md` gives the protocol.
//!
//! This module has the state. The steps that also touch the stream are in `machine`.

mod memory;
mod record;
mod rounds;

use std::time::{Duration, Instant};

use log::{info, warn};

pub use self::memory::Memory;
pub(crate) use self::memory::Recall;
pub use self::record::Mark;
pub(crate) use self::record::{Applicant, Epoch, Offer, Voter, Voters};
pub(crate) use self::rounds::Rounds;
use crate::action::Actions;
use crate::{Action, Offset, Position, ReplId};

#[derive(Debug)]
pub(crate) struct Quorum {
    /// What should be on disk. Nothing is acknowledged or testified until it is.
    pub(crate) memory: Memory,
    saved: Option<Memory>,
    saving: Saving,
    /// These two are as of the last record in this server's stream.
    pub(crate) epoch: Epoch,
    pub(crate) voters: Voters,
    pub(crate) knowledge: Knowledge,
    /// Who was granted the promised epoch. A restart forgets that, and so withdraws the grant.
    pub(crate) grantee: Option<ReplId>,
    pub(crate) mandate: Option<Mandate>,
    /// The offer that came with the snapshot that is being loaded.
    pub(crate) incoming: Option<Offer>,
    pub(crate) committed: Offset,
    /// Since when a primary has gone without the commit, or the mandate, that it needs.
    pub(crate) waiting_since: Option<Instant>,
    pub(crate) rounds: Rounds,
    /// What the last acknowledgement said.
    pub(crate) reported: Option<Offset>,
}

/// Whether a server still has all that it has ever acknowledged.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Knowledge {
    Whole,
    Lost,
    /// It will once it reaches this offset, where a primary stood when it attached.
    RegainedAt(Offset),
}

/// The right to add to the stream.
#[derive(Debug)]
pub(crate) struct Mandate {
    /// The end of its first record. Nothing earlier can be committed by counting copies, since a
    /// server with a later epoch and a shorter stream could still be elected.
    pub(crate) began: Offset,
    /// The end of its latest record.
    pub(crate) changed: Offset,
    /// The commit that the replicas were last told of.
    pub(crate) announced: Offset,
    pub(crate) probed_at: Instant,
    /// When a voter was last in a full sync, which an election would only start again.
    pub(crate) excused_at: Instant,
}

#[derive(Debug)]
enum Saving {
    Idle,
    Writing(Memory),
    Failed { retry_at: Instant },
}

/// Soon enough that freeing the disk seems to help at once.
const SAVE_RETRY: Duration = Duration::from_millis(500);

impl Quorum {
    /// `position` and `noted` are what came with the loaded data.
    pub(crate) fn new(
        saved: Option<Memory>,
        new_id: ReplId,
        position: Option<Position>,
        noted: Option<Mark>,
    ) -> Self {
        let memory = saved.clone().unwrap_or(Memory::blank(new_id));
        let mark = memory.recall.prove(position, noted);
        if memory.group.is_some() && mark.is_none() {
            warn!(
                "This server may have lost writes that it acknowledged, and has no vote until it catches up"
            );
        }
        let knowledge = if mark.is_some() { Knowledge::Whole } else { Knowledge::Lost };
        let Mark { epoch, voters, .. } = mark.unwrap_or_default();
        Self {
            memory,
            saved,
            saving: Saving::Idle,
            epoch,
            voters,
            knowledge,
            grantee: None,
            mandate: None,
            incoming: None,
            committed: Offset(0),
            waiting_since: None,
            rounds: Rounds::default(),
            reported: None,
        }
    }

    #[inline]
    pub(crate) fn is_member(&self) -> bool {
        self.memory.group.is_some()
    }

    pub(crate) fn vouches(&self) -> bool {
        self.knowledge == Knowledge::Whole
    }

    pub(crate) fn is_saved(&self) -> bool {
        matches!(self.saving, Saving::Idle) && self.saved.as_ref() == Some(&self.memory)
    }

    pub(crate) fn mark(&self, offset: Offset) -> Mark {
        Mark { epoch: self.epoch, offset, voters: self.voters.clone() }
    }

    pub(crate) fn promise(&mut self, epoch: Epoch) {
        if epoch > self.memory.promised {
            (self.memory.promised, self.grantee) = (epoch, None);
        }
    }

    /// Keeps the file true to how a restart could tell that the data is whole. `written` is the
    /// offset of the last change to the data.
    pub(crate) fn update_recall(&mut self, syncs_every_write: bool, written: Offset) {
        match (&self.memory.recall, syncs_every_write && self.vouches()) {
            (Recall::Aof { .. }, true) => {}
            (_, true) => self.memory.recall = Recall::Aof { at_least: (self.epoch, written) },
            (_, false) => self.memory.recall = Recall::Nothing,
        }
    }

    pub(crate) fn save_if_due(&mut self, now: Instant, actions: &mut Actions) {
        let is_due = match self.saving {
            Saving::Idle => !self.is_saved(),
            Saving::Writing(_) => false,
            Saving::Failed { retry_at } => now >= retry_at,
        };
        if is_due {
            self.saving = Saving::Writing(self.memory.clone());
            actions.push_back(Action::SaveMemory(Box::new(self.memory.clone())));
        }
    }

    pub(crate) fn handle_saved(&mut self, now: Instant, outcome: Result<(), String>) {
        let Saving::Writing(memory) = std::mem::replace(&mut self.saving, Saving::Idle) else {
            return;
        };
        match outcome {
            Ok(()) => self.saved = Some(memory),
            Err(cause) => {
                warn!("This server has no vote until it can save its promises: {cause}");
                (self.saved, self.saving) = (None, Saving::Failed { retry_at: now + SAVE_RETRY });
            }
        }
    }

    pub(crate) fn save_deadline(&self) -> Option<Instant> {
        match self.saving {
            Saving::Failed { retry_at } => Some(retry_at),
            _ => None,
        }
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
            Some(offer)
                if is_full_sync
                    && !offer.leads
                    && self.vouches()
                    && self.voters.has(self.memory.id) =>
            {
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
    }

    /// Takes a stream's word for what this server no longer knows. The primary has all that this
    /// server can have acknowledged, since its epoch is not below the promise.
    pub(crate) fn relearn(&mut self, offer: Offer) {
        self.knowledge =
            if offer.leads { Knowledge::RegainedAt(offer.mark.offset) } else { Knowledge::Lost };
        (self.epoch, self.voters) = (offer.mark.epoch, offer.mark.voters);
    }

    pub(crate) fn forget(&mut self, actions: &mut Actions) {
        (self.knowledge, self.epoch, self.committed) =
            (Knowledge::Lost, Epoch::default(), Offset(0));
        self.rounds.abandon(actions);
    }
}
