//! With `durability quorum`: finding out what is committed, and keeping the list of voters.

use std::time::{Duration, Instant};

use log::{info, warn};
use resp_codec::encode_request;

use super::Replication;
use crate::quorum::{Epoch, Knowledge, Quorum, Recall, Voter, Voters};
use crate::{Address, Mark, Memory, Offset, Position, Refusal, Replica};

/// An idle primary probes this often, so that it notices a lost majority before a client does, and
/// so that a replica that has just attached learns what is committed.
const PROBE_PERIOD: Duration = Duration::from_millis(250);

impl Replication {
    /// Turns `durability quorum` on. Call it just before [`Self::start`], with the same position, the
    /// last [`crate::Action::SaveMemory`], and the AOF's last [`Self::mark_to_note`].
    pub fn require_quorum(
        &mut self,
        memory: Option<Memory>,
        saved: Option<Position>,
        noted: Option<Mark>,
    ) {
        let offset = noted.as_ref().map(|mark| mark.offset);
        let quorum = Quorum::new(memory, self.history.draw_id(), saved, noted);
        // The AOF goes on past its last note. That is more of the same stream, at an unknown offset.
        if let (None, Some(offset), true) = (saved, offset, quorum.vouches()) {
            let id = self.history.draw_id();
            self.history.adopt(Position { id, offset, db: 0 });
        }
        self.quorum = Some(Box::new(quorum));
    }

    /// The round that a reply must join if it shows the data, unless replies need not wait.
    pub fn round(&self) -> Option<u64> {
        Some(self.membership()?.rounds.current)
    }

    /// Reports that a reply has joined the [`Self::round`].
    pub fn handle_round_used(&mut self) {
        if let Some(quorum) = &mut self.quorum {
            quorum.rounds.is_used = true;
        }
    }

    pub fn handle_memory_saved(&mut self, now: Instant, outcome: Result<(), String>) {
        if let Some(quorum) = &mut self.quorum {
            quorum.handle_saved(now, outcome);
        }
    }

    /// Reports the arguments of a `REPLCONF` in the stream.
    pub fn handle_stream_note(&mut self, args: &[&[u8]]) {
        self.handle_getack();
        let Some(quorum) = &mut self.quorum else { return };
        match args {
            [_, offset] => {
                quorum.committed = quorum.committed.max(Offset::parse(offset).unwrap_or_default())
            }
            [_, _, b"EPOCH", epoch, b"VOTERS", voters] => {
                let [epoch, voters] = [epoch, voters].map(|word| String::from_utf8_lossy(word));
                match Epoch::parse(&epoch).zip(Voters::parse(&voters)) {
                    Some(record) => (quorum.epoch, quorum.voters) = record,
                    None => quorum.forget(&mut self.actions),
                }
            }
            _ => {}
        }
    }

    /// Changes whenever the AOF needs a new [`Self::mark_to_note`], and is `None` if it needs none.
    pub fn noted_progress(&self) -> Option<Position> {
        self.membership().filter(|quorum| quorum.vouches() && self.config.syncs_every_write)?;
        Some(Position { id: self.id(), offset: self.history.idle_since(), db: 0 })
    }

    pub fn mark_to_note(&self) -> Option<Mark> {
        Some(self.membership()?.mark(self.offset()))
    }

    /// What to save as the process exits, after the data. Nothing may be applied afterwards.
    pub fn sealed_memory(&self) -> Option<Memory> {
        let quorum = self.membership().filter(|quorum| quorum.vouches())?;
        let recall = Recall::Sealed { history: self.id(), mark: quorum.mark(self.offset()) };
        Some(Memory { recall, ..quorum.memory.clone() })
    }

    /// The voters that hold nothing beyond the last commit, each by its address if it has one.
    pub fn awaited_voters(&self) -> Vec<String> {
        let Some(quorum) = self.membership() else { return Vec::new() };
        let is_ahead = |voter: &Voter| {
            let attached = self.replicas().iter().filter(|it| it.voter() == Some(voter.id));
            let own = self.held_offset().filter(|_| voter.id == quorum.memory.id);
            attached.filter_map(Replica::held).chain(own).any(|held| held > quorum.committed)
        };
        let name = |it: &Voter| it.address.as_ref().map_or(it.id.to_string(), Address::to_string);
        quorum.voters.0.iter().filter(|voter| !is_ahead(voter)).map(name).collect()
    }

    #[inline]
    pub(crate) fn membership(&self) -> Option<&Quorum> {
        self.quorum.as_deref().filter(|quorum| quorum.is_member())
    }

    /// How far this server holds the stream, in the sense that a commit needs.
    pub(super) fn held_offset(&self) -> Option<Offset> {
        self.membership().filter(|quorum| quorum.is_saved())?;
        if !self.config.syncs_every_write {
            return Some(self.offset());
        }
        // Probes need no place in the AOF.
        self.fsynced_offset()
            .map(|synced| if synced >= self.history.idle_since() { self.offset() } else { synced })
    }

    pub(super) fn tend_quorum(&mut self, now: Instant) {
        let Some(quorum) = &mut self.quorum else { return };
        if matches!(quorum.knowledge, Knowledge::RegainedAt(offset) if self.history.offset() >= offset)
        {
            info!("Caught up with the primary, so this server's vote counts");
            quorum.knowledge = Knowledge::Whole;
        }
        quorum.update_recall(self.config.syncs_every_write, self.history.idle_since());
        quorum.save_if_due(now, &mut self.actions);

        let needs =
            if quorum.mandate.is_some() { self.lead_stream(now) } else { self.offset_to_confirm() };
        let held = self.held_offset();
        let Some(quorum) = &mut self.quorum else { return };
        quorum.rounds.close(now, needs);
        quorum.rounds.settle(now, quorum.committed, self.config.quorum_timeout, &mut self.actions);
        if std::mem::replace(&mut quorum.reported, held) != held {
            self.handle_getack();
        }
    }

    pub(super) fn quorum_deadline(&self) -> Option<Instant> {
        let (quorum, timeout) = (self.quorum.as_ref()?, self.config.quorum_timeout);
        let of_mandate = quorum.mandate.as_ref().and_then(|mandate| match quorum.waiting_since {
            Some(since) => Some(since + timeout).filter(|&at| at > self.checked_at),
            None => Some(mandate.probed_at + PROBE_PERIOD).filter(|_| !self.is_failing_over()),
        });
        [of_mandate, quorum.rounds.deadline(timeout), quorum.save_deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    /// `QUORUM REMOVE`, by ID or address.
    pub(super) fn remove_voter(&mut self, name: &str) -> Result<(), Refusal> {
        let quorum = self
            .membership()
            .filter(|quorum| quorum.mandate.is_some())
            .ok_or(Refusal::NotLeading)?;
        let address = Address::parse(name);
        let is_named = |voter: &&Voter| {
            voter.id.as_bytes() == name.as_bytes()
                || address.as_ref().is_some_and(|it| voter.is_at(it))
        };
        let id = quorum.voters.0.iter().find(is_named).ok_or(Refusal::NoSuchVoter)?.id;
        if id == quorum.memory.id
            || self.replicas().iter().any(|replica| replica.voter() == Some(id))
        {
            return Err(Refusal::VoterAttached);
        }
        if !self.may_change_voters() {
            return Err(Refusal::VotersChanging);
        }
        let mut voters = quorum.voters.clone();
        voters.0.retain(|voter| voter.id != id);
        self.write_record(voters);
        Ok(())
    }

    /// It has the form of `REPLCONF GETACK`, which a peer that follows this stream takes in its stride.
    pub(super) fn write_record(&mut self, voters: Voters) {
        let Some(quorum) = &mut self.quorum else { return };
        info!("The voters of epoch {} are {voters}", quorum.epoch);
        let (epoch, mut record) = (quorum.epoch.to_string(), Vec::new());
        encode_request(
            &mut record,
            &["REPLCONF", "GETACK", "*", "EPOCH", &epoch, "VOTERS", &voters.to_string()],
        );
        self.history.write(None, &record);
        quorum.voters = voters;
        if let Some(mandate) = &mut quorum.mandate {
            mandate.changed = self.history.offset();
        }
    }

    /// Returns the offset that this turn's replies wait for.
    fn lead_stream(&mut self, now: Instant) -> Offset {
        if let Some(voters) = self.may_change_voters().then(|| self.next_voters()).flatten() {
            self.write_record(voters);
        }
        self.probe_if_due(now);
        let needs = self.offset();
        self.count_copies(now);
        self.announce_commit(now);
        needs
    }

    /// A probe follows a turn's reads too: whoever acknowledges it was not yet fenced when they ran.
    fn probe_if_due(&mut self, now: Instant) {
        let Some(Quorum { mandate: Some(mandate), rounds, waiting_since, .. }) =
            self.quorum.as_deref()
        else {
            return;
        };
        let is_idle = waiting_since.is_none() && now >= mandate.probed_at + PROBE_PERIOD;
        if rounds.is_used || (is_idle && !self.is_failing_over()) {
            self.probe(now);
        }
    }

    /// Replicas hold their replies until they hear. Under load, the next turn's probe tells them.
    fn announce_commit(&mut self, now: Instant) {
        let Some(Quorum { mandate: Some(mandate), committed, .. }) = self.quorum.as_deref() else {
            return;
        };
        let is_news =
            mandate.announced < *committed && mandate.announced < self.history.idle_since();
        if is_news && mandate.probed_at != now {
            self.probe(now);
        }
    }

    fn probe(&mut self, now: Instant) {
        let Some(Quorum { mandate: Some(mandate), committed, waiting_since, .. }) =
            self.quorum.as_deref_mut()
        else {
            return;
        };
        let mut probe = Vec::with_capacity(64);
        encode_request(&mut probe, &["REPLCONF", "GETACK", &committed.to_string()]);
        self.history.write(None, &probe);
        (mandate.announced, mandate.probed_at) = (*committed, now);
        waiting_since.get_or_insert(now);
    }

    fn count_copies(&mut self, now: Instant) {
        let (own, replicas) = (self.held_offset(), self.downstream.replicas());
        let Some(Quorum {
            mandate: Some(mandate), memory, voters, committed, waiting_since, ..
        }) = self.quorum.as_deref_mut()
        else {
            return;
        };
        let held_by = |voter: &Voter| match voter.id == memory.id {
            true => own,
            false => replicas
                .iter()
                .filter(|it| it.voter() == Some(voter.id))
                .filter_map(Replica::held)
                .max(),
        };
        let mut held: Vec<_> = voters.0.iter().map(held_by).collect();
        held.sort_unstable();
        let by_majority = held[held.len() - voters.majority()];
        if let Some(offset) =
            by_majority.filter(|&offset| offset >= mandate.began && offset > *committed)
        {
            (*committed, *waiting_since) = (offset, None);
        }
        if *committed < self.history.offset() {
            waiting_since.get_or_insert(now);
        }
        if replicas
            .iter()
            .any(|it| it.held().is_none() && it.voter().is_some_and(|id| voters.has(id)))
        {
            mandate.excused_at = now;
        }
    }

    /// One change at a time keeps every majority of the old voters in touch with every one of the new.
    fn may_change_voters(&self) -> bool {
        let Some(Quorum { mandate: Some(mandate), committed, .. }) = self.quorum.as_deref() else {
            return false;
        };
        *committed >= mandate.changed && !self.is_failing_over()
    }

    fn next_voters(&self) -> Option<Voters> {
        let quorum = self.membership()?;
        let is_present =
            |id| id == quorum.memory.id || self.replicas().iter().any(|it| it.voter() == Some(id));
        let is_listed =
            |replica: &Replica| {
                quorum.voters.0.iter().any(|voter| {
                    Some(voter.id) == replica.voter() && voter.is_at(replica.address())
                })
            };
        // Two replicas with one ID have been given copies of one file.
        let is_unique = |replica: &Replica| {
            let mut others =
                self.replicas().iter().filter(|other| other.connection() != replica.connection());
            replica.voter() != Some(quorum.memory.id)
                && others.all(|other| other.voter() != replica.voter())
        };
        let is_due =
            |it: &&Replica| it.held() >= Some(quorum.committed) && !is_listed(it) && is_unique(it);
        let newcomer = self.replicas().iter().find(is_due)?;
        let (id, address, mut voters) =
            (newcomer.voter()?, newcomer.address(), quorum.voters.clone());

        if let Some(moved) = voters.0.iter_mut().find(|voter| voter.id == id) {
            moved.address = Some(address.clone());
        } else if let Some(index) =
            voters.0.iter().position(|voter| voter.is_at(address) && !is_present(voter.id))
        {
            warn!(
                "A blank server at {address} takes the place of voter {}",
                voters.0.remove(index).id
            );
        } else {
            voters.0.push(Voter { id, address: Some(address.clone()) });
        }
        Some(voters)
    }
}

impl Voter {
    fn is_at(&self, address: &Address) -> bool {
        self.address.as_ref().is_some_and(|own| own.is_same(address))
    }
}
