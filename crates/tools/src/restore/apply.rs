//! Writing the plan, one transaction after another.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Instant;

use resp_codec::Frame;
use wire::Lineage;

use super::checks::check_plan_is_current;
use super::fetch::{fetch, fetch_libraries};
use super::journal::Journal;
use super::marker::{Marker, Trail};

use super::plan::{KEYS_PER_BATCH, Plan, Skip, Skips};
use super::position::Fate;
use super::record::Record;
use super::staging::Staging;
use super::step::{HUGE_BYTES, Method, Step, expiry_word};
use super::target::{Batch, Fault, PATIENCE, Target, accept};
use super::undo::Untouched;
use crate::dial::printable;
use crate::fingerprint::{Fingerprint, has_expired};
use crate::progress::Progress;
use crate::text;

pub struct Run<'a> {
    plan: &'a Plan<'a>,
    marker: Marker,
    target: &'a mut Target,
    journal: &'a mut Journal,
    /// How many steps have been written or skipped.
    done: usize,
    trail: Trail,
    /// No write has been sent for any step from here on, even before a failover.
    ever_sent: usize,
    /// A step before this may have been written before the last interruption.
    redone_until: usize,
    /// The overwrites that were skipped without ever having been made.
    spared: BTreeSet<usize>,
    sent_libraries: BTreeSet<usize>,
    skips: Skips,
    progress: Progress,
}

/// The more keys are watched together, the likelier it is that one of them spoils the batch.
const WATCHED_KEYS_PER_BATCH: usize = 128;

impl<'a> Run<'a> {
    pub fn new(
        plan: &'a Plan<'a>,
        marker: Marker,
        target: &'a mut Target,
        journal: &'a mut Journal,
    ) -> Self {
        Self {
            plan,
            marker,
            target,
            journal,
            done: 0,
            trail: Trail::default(),
            ever_sent: 0,
            redone_until: 0,
            spared: BTreeSet::new(),
            sent_libraries: BTreeSet::new(),
            skips: Skips::default(),
            progress: Progress::start(),
        }
    }

    pub fn write(&mut self) -> Result<(), Fault> {
        self.through_failovers(Self::write_all)
    }

    pub fn untouched(&self) -> Untouched<'a> {
        let Plan { steps, libraries, .. } = self.plan;
        let spared = self.spared.iter().map(|&index| &steps[index]);
        let unreached = steps[self.ever_sent..].iter().filter(|step| step.old.is_some());
        let unsent = (0..libraries.len()).filter(|index| !self.sent_libraries.contains(index));
        Untouched {
            keys: spared.chain(unreached).map(|step| step.id).collect(),
            libraries: unsent.filter_map(|index| libraries[index].old.as_deref()).collect(),
        }
    }

    /// Ends a run that has written all of its plan.
    pub fn finish(mut self) -> Result<Skips, Fault> {
        self.journal.commit(&[Record::End])?;
        self.through_failovers(|run, _| run.marker.remove(run.target))?;
        Ok(self.skips)
    }

    /// `work` is told whether it has been interrupted before.
    fn through_failovers(
        &mut self,
        work: fn(&mut Self, bool) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let mut stuck: Option<(usize, Instant)> = None;
        loop {
            let cause = match work(self, stuck.is_some()) {
                Err(Fault::Interrupted(cause)) => cause,
                outcome => return outcome,
            };
            self.progress.clear();
            let deadline = match stuck {
                Some((done, deadline)) if done >= self.done => deadline,
                _ => {
                    eprintln!("Waiting for a primary, after: {cause}");
                    Instant::now() + PATIENCE
                }
            };
            stuck = Some((self.done, deadline));
            self.target.reconnect(deadline).map_err(|fault| {
                Fault::Fatal(format!("{fault}. The last that was heard of it: {cause}"))
            })?;
        }
    }

    fn write_all(&mut self, was_interrupted: bool) -> Result<(), Fault> {
        let total = self.plan.steps.len();
        if was_interrupted {
            self.find_place()?;
        }
        self.marker.set(self.done, self.target)?;
        let (_, position) = self.target.send_and_locate(Batch::default())?;
        self.announce(self.done)?;
        self.confirm(self.done, position)?;
        // Workers may call them as soon as their keys are back.
        self.write_libraries()?;
        while let Some(first) = self.plan.steps.get(self.done) {
            self.progress.show(|| format!("Restored {} of {}", self.done, text::keys(total)));
            self.target.select(first.db)?;
            let range = self.next_batch();
            match first.method() {
                Method::AddPlain => self.add_plain(range.clone())?,
                Method::Add => self.add(range.clone())?,
                Method::Overwrite => self.overwrite(range.clone())?,
                Method::Alone => self.write_alone(range.start)?,
            }
            self.note_failures(range.clone())?;
            self.done = range.end;
        }
        Ok(())
    }

    /// The last batch may have run, and without a quorum, earlier ones may be lost.
    fn find_place(&mut self) -> Result<(), Fault> {
        let reach = self.marker.reach(&self.trail, self.target)?;
        if reach.start != Fate::Held {
            check_plan_is_current(self.plan, self.target)?;
        }
        if reach.unsure_until > reach.done {
            return Err(Fault::Fatal(format!(
                "The target has lost the key {}, so nothing shows whether it got the last {}",
                text::word(&self.marker.key),
                text::keys(reach.unsure_until - reach.done)
            )));
        }
        self.done = reach.done.min(self.plan.steps.len());
        self.redone_until = self.ever_sent;
        self.skips.keys.retain(|index, _| *index < self.done || self.spared.contains(index));
        Ok(())
    }

    /// Sends a transaction that takes the marker to `reached`, unless `has_run` says otherwise of
    /// the reply to `EXEC`. Returns that reply if it has run.
    fn send_batch(
        &mut self,
        batch: Batch,
        reached: usize,
        has_run: fn(&Frame) -> bool,
    ) -> Result<Option<Frame>, Fault> {
        self.announce(reached)?;
        let (mut replies, position) = self.target.send_and_locate(batch)?;
        let reply = replies.pop().filter(has_run);
        if reply.is_some() {
            self.confirm(reached, position)?;
        }
        Ok(reply)
    }

    fn announce(&mut self, end: usize) -> Result<(), Fault> {
        self.journal.note(&[Record::Sending(end)])?;
        self.trail.sent = end;
        self.ever_sent = self.ever_sent.max(end);
        Ok(())
    }

    fn confirm(&mut self, count: usize, position: Lineage) -> Result<(), Fault> {
        self.trail.confirmed.push((count, position.clone()));
        self.journal.note(&[Record::Confirmed(count, position)])
    }

    /// Skips a step that this pass has not written. An earlier pass may have, and its own write
    /// would then look like a change, so only a step that had none leaves the undo file.
    fn spare(&mut self, index: usize, skip: Skip) -> Result<(), Fault> {
        self.skips.keys.entry(index).or_insert(skip);
        let step = &self.plan.steps[index];
        if step.old.is_some() && index >= self.redone_until && self.spared.insert(index) {
            self.journal.note(&[Record::Spared(&[step.id.0])])?;
        }
        Ok(())
    }

    fn write_libraries(&mut self) -> Result<(), Fault> {
        for (index, library) in self.plan.libraries.iter().enumerate() {
            let present = fetch_libraries(self.target)?.remove(library.name);
            let request: &[&[u8]] = match present {
                Some(source) if source == library.source => continue,
                _ if present != library.old => {
                    self.skips.libraries.insert(index, Skip::Changed);
                    continue;
                }
                Some(_) => &[b"FUNCTION", b"LOAD", b"REPLACE", library.source],
                None => &[b"FUNCTION", b"LOAD", library.source],
            };
            self.sent_libraries.insert(index);
            match self.target.call(request) {
                Ok(_) => {}
                Err(Fault::Fatal(cause)) => {
                    self.skips.libraries.insert(index, Skip::Failed(cause));
                }
                Err(interruption) => return Err(interruption),
            }
        }
        Ok(())
    }

    fn next_batch(&self) -> Range<usize> {
        let steps = &self.plan.steps[self.done..];
        let method = steps[0].method();
        let max_len = match method {
            Method::AddPlain | Method::Add => KEYS_PER_BATCH,
            Method::Overwrite => WATCHED_KEYS_PER_BATCH,
            Method::Alone => 1,
        };
        let mut bytes = 0;
        let fits = |step: &&Step<'_>| {
            bytes += step.bytes;
            step.db == steps[0].db && step.method() == method && bytes <= HUGE_BYTES
        };
        self.done..self.done + steps.iter().take(max_len).take_while(fits).count().max(1)
    }

    /// `MSETNX` writes all or nothing. It brings the marker's next value along under another name,
    /// so the marker moves only if the keys were written.
    fn add_plain(&mut self, range: Range<usize>) -> Result<(), Fault> {
        let next_marker = [&self.marker.key[..], b":next"].concat();
        let reached = range.end.to_string();
        let mut words = vec![&b"MSETNX"[..], &next_marker, reached.as_bytes()];
        for step in &self.plan.steps[range.clone()] {
            words.extend([step.key(), step.entry.string().expect("it is plain")]);
        }
        let mut batch = Batch::default();
        batch.add(&["MULTI"]);
        batch.add(&words);
        batch.add(&[&b"RENAME"[..], &next_marker, &self.marker.key]);
        batch.add(&["EXEC"]);
        let has_run = |reply: &Frame| matches!(reply.as_array(), Some([Frame::Integer(1), ..]));
        match self.send_batch(batch, range.end, has_run)? {
            Some(_) => Ok(()),
            None => self.add(range),
        }
    }

    fn add(&mut self, range: Range<usize>) -> Result<(), Fault> {
        let indexes = self.unexpired(range.clone())?;
        self.restore_together(&indexes, range.end).map(drop)
    }

    /// A batch that is spoilt is halved, so that only the keys that keep changing are skipped.
    fn overwrite(&mut self, range: Range<usize>) -> Result<(), Fault> {
        let indexes = self.unexpired(range.clone())?;
        let indexes = self.watch_unchanged(&indexes)?;
        if self.restore_together(&indexes, range.end)? {
            return Ok(());
        }
        if range.len() == 1 {
            return self.spare(range.start, Skip::Changed);
        }
        let middle = range.start + range.len() / 2;
        self.overwrite(range.start..middle)?;
        self.overwrite(middle..range.end)
    }

    /// Returns whether the transaction has run.
    fn restore_together(&mut self, indexes: &[usize], reached: usize) -> Result<bool, Fault> {
        let mut writes = Batch::default();
        indexes.iter().for_each(|&index| self.add_restore(&self.plan.steps[index], &mut writes));
        let Some(replies) = self.transact(&writes, reached)? else { return Ok(false) };
        indexes.iter().zip(replies).for_each(|(&index, reply)| self.judge(index, &reply));
        Ok(true)
    }

    fn write_alone(&mut self, index: usize) -> Result<(), Fault> {
        let step = &self.plan.steps[index];
        let staging = Staging { key: self.marker.staging_key() };
        if step.is_huge()
            && let Err(fault) = staging.build(step.entry, self.target, &mut self.progress)
        {
            let Fault::Fatal(cause) = fault else { return Err(fault) };
            self.spare(index, Skip::Failed(cause))?;
            return staging.remove(self.target);
        }
        let indexes = self.unexpired(index..index + 1)?;
        let mut writes = Batch::default();
        let is_unchanged = !self.watch_unchanged(&indexes)?.is_empty();
        if is_unchanged && step.is_huge() {
            staging.add_move(step, self.target, &mut writes)?;
        } else if is_unchanged {
            self.add_restore(step, &mut writes);
        }
        match self.transact(&writes, index + 1)? {
            Some(replies) => replies.iter().for_each(|reply| self.judge(index, reply)),
            None => self.spare(index, Skip::Changed)?,
        }
        staging.remove(self.target)
    }

    fn add_restore(&self, step: &Step<'_>, writes: &mut Batch) {
        let payload = self.target.payload_of(step.entry, self.target.now());
        let expiry = expiry_word(step.entry);
        let mut words = vec![&b"RESTORE"[..], step.key(), expiry.as_bytes(), &payload, b"ABSTTL"];
        if step.old.is_some() {
            words.push(b"REPLACE");
        }
        writes.add(&words);
    }

    /// Skips the others.
    fn unexpired(&mut self, range: Range<usize>) -> Result<Vec<usize>, Fault> {
        let now = self.target.now();
        let (expired, unexpired): (Vec<_>, Vec<_>) =
            range.partition(|&index| has_expired(self.plan.steps[index].entry, now));
        expired.into_iter().try_for_each(|index| self.spare(index, Skip::Expired))?;
        Ok(unexpired)
    }

    /// Watches the keys that are as the plan found them, and skips the others.
    fn watch_unchanged(&mut self, indexes: &[usize]) -> Result<Vec<usize>, Fault> {
        let mut indexes = indexes.to_vec();
        indexes.retain(|index| !self.skips.keys.contains_key(index));
        if indexes.is_empty() {
            return Ok(indexes);
        }
        let keys = indexes.iter().map(|&index| self.plan.steps[index].key());
        let words: Vec<_> = [&b"WATCH"[..]].into_iter().chain(keys).collect();
        self.target.call(&words)?;
        let now = self.target.now();
        let mut present = vec![None; indexes.len()];
        fetch(self.target, &words[1..], |place, found| {
            present[place] = Some(Fingerprint::of(&found.entry, now));
            Ok(())
        })?;
        let mut unchanged = Vec::new();
        for (index, present) in indexes.into_iter().zip(present) {
            if present == self.plan.steps[index].old.as_ref().map(|old| old.fingerprint) {
                unchanged.push(index);
            } else {
                self.spare(index, Skip::Changed)?;
            }
        }
        Ok(unchanged)
    }

    /// Returns the replies to `writes`, or `None` if a watched key has changed.
    fn transact(&mut self, writes: &Batch, reached: usize) -> Result<Option<Vec<Frame>>, Fault> {
        // Were this refused within the batch, the writes would run whatever has changed.
        self.target.call(&["MULTI"])?;
        let mut batch = Batch::default();
        batch.append(writes);
        batch.add(&[&b"SET"[..], &self.marker.key, reached.to_string().as_bytes()]);
        batch.add(&["EXEC"]);
        let has_run = |reply: &Frame| reply.as_array().is_some();
        let Some(Frame::Array(mut replies)) = self.send_batch(batch, reached, has_run)? else {
            return Ok(None);
        };
        replies.pop().map(accept).transpose()?;
        Ok(Some(replies))
    }

    fn judge(&mut self, index: usize, reply: &Frame) {
        let skip = match reply.as_error() {
            None => return,
            Some(error) if error.starts_with(b"BUSYKEY") => Skip::Changed,
            Some(error) => Skip::Failed(printable(error)),
        };
        self.skips.keys.insert(index, skip);
    }

    fn note_failures(&mut self, range: Range<usize>) -> Result<(), Fault> {
        let failed =
            self.skips.keys.range(range).filter(|(_, skip)| matches!(skip, Skip::Failed(_)));
        let ids: Vec<_> = failed.map(|(&index, _)| self.plan.steps[index].id.0).collect();
        if ids.is_empty() {
            return Ok(());
        }
        // The next run will try these again.
        self.journal.commit(&[Record::Failed(&ids)])
    }
}
