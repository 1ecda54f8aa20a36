//! Writing the plan, one transaction after another.

use std::ops::Range;
use std::time::Instant;

use keyspace::{Entry, UnixMs};
use persistence::dialect::{Dialect, Features};
use persistence::dump::{self, Format};
use resp_codec::Frame;

use super::fetch::fetch;
use super::fingerprint::Fingerprint;
use super::journal::{Journal, Marker};
use super::pieces;
use super::plan::{KEYS_PER_BATCH, Plan, Skip, Skips, fetch_libraries};
use super::step::{HUGE_BYTES, Method, Step, expiry_word, has_expired};
use super::target::{Batch, Fault, PATIENCE, Target, accept};
use crate::dial::printable;
use crate::progress::Progress;
use crate::text;

pub struct Run<'a> {
    plan: &'a Plan<'a>,
    marker: Marker,
    target: &'a mut Target,
    journal: &'a mut Journal,
    /// How many steps have been written or skipped.
    done: usize,
    skips: Skips,
    progress: Progress,
}

/// The more keys are watched together, the likelier it is that one of them spoils the batch.
const WATCHED_KEYS_PER_BATCH: usize = 128;
/// So the keys of a restore that was given up go by themselves: a month, and a day.
const MARKER_LIFE_MS: &[u8] = b"2592000000";
const STAGING_LIFE_MS: &[u8] = b"86400000";

impl<'a> Run<'a> {
    pub fn new(
        plan: &'a Plan<'a>,
        marker: Marker,
        target: &'a mut Target,
        journal: &'a mut Journal,
    ) -> Self {
        let progress = Progress::start();
        Self { plan, marker, target, journal, done: 0, skips: Skips::default(), progress }
    }

    pub fn finish(&mut self) -> Result<(), Fault> {
        self.through_failovers(Self::write_all)?;
        self.journal.end_run(self.done)?;
        self.through_failovers(|run, _| run.marker.remove(run.target))
    }

    pub fn into_skips(self) -> Skips {
        self.skips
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
            // The last batch may have run, and without a quorum, earlier ones may be lost.
            self.done = self.marker.read(self.target)?.min(total);
            self.skips.keys.split_off(&self.done);
        }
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
            match self.target.call(request) {
                Err(Fault::Fatal(cause)) => {
                    drop(self.skips.libraries.insert(index, Skip::Failed(cause)))
                }
                outcome => drop(outcome?),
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
        batch.add(&[&b"PEXPIRE"[..], &self.marker.key, MARKER_LIFE_MS]);
        batch.add(&["EXEC"]);
        let replies = self.target.send(&batch)?;
        match replies.last().and_then(Frame::as_array) {
            Some([Frame::Integer(1), ..]) => Ok(()),
            _ => self.add(range),
        }
    }

    fn add(&mut self, range: Range<usize>) -> Result<(), Fault> {
        let indexes = self.unexpired(range.clone());
        self.restore_together(&indexes, range.end).map(drop)
    }

    /// A batch that is spoilt is halved, so that only the keys that keep changing are skipped.
    fn overwrite(&mut self, range: Range<usize>) -> Result<(), Fault> {
        let indexes = self.unexpired(range.clone());
        let indexes = self.watch_unchanged(&indexes)?;
        if self.restore_together(&indexes, range.end)? {
            return Ok(());
        }
        if range.len() == 1 {
            self.skips.keys.entry(range.start).or_insert(Skip::Changed);
            return Ok(());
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
        let staging = self.marker.staging_key();
        if step.is_huge()
            && let Err(fault) = self.build(step.entry, &staging)
        {
            let Fault::Fatal(cause) = fault else { return Err(fault) };
            self.skips.keys.insert(index, Skip::Failed(cause));
            return self.target.call(&[&b"UNLINK"[..], &staging]).map(drop);
        }
        let indexes = self.unexpired(index..index + 1);
        let mut writes = Batch::default();
        if !self.watch_unchanged(&indexes)?.is_empty() {
            match step.is_huge() {
                true => self.add_move(step, &staging, &mut writes)?,
                false => self.add_restore(step, &mut writes),
            }
        }
        match self.transact(&writes, index + 1)? {
            Some(replies) => replies.iter().for_each(|reply| self.judge(index, reply)),
            None => drop(self.skips.keys.entry(index).or_insert(Skip::Changed)),
        }
        self.target.call(&[&b"UNLINK"[..], &staging]).map(drop)
    }

    /// The key gets its expiry with its first piece. If it is deleted or evicted halfway, later
    /// pieces make it anew without one, which gives it away.
    fn build(&mut self, entry: &Entry, staging: &[u8]) -> Result<(), Fault> {
        let now = self.target.now();
        let mut batch = Batch::default();
        batch.add(&[&b"UNLINK"[..], staging]);
        if !pieces::can_split(entry.value(), now) {
            batch.add(&[&b"RESTORE"[..], staging, STAGING_LIFE_MS, &self.payload_of(entry, now)]);
            return self.target.send(&batch).map(drop);
        }
        let mut is_first = true;
        let mut sent_bytes = 0;
        pieces::split(entry.value(), staging, now, &mut |request| {
            batch.add(request);
            if std::mem::take(&mut is_first) {
                batch.add(&[&b"PEXPIRE"[..], staging, STAGING_LIFE_MS]);
            }
            if batch.count() >= KEYS_PER_BATCH || batch.len_bytes() >= HUGE_BYTES / 4 {
                sent_bytes += batch.len_bytes() as u64;
                self.target.send(&std::mem::take(&mut batch))?;
                self.progress.show(|| {
                    format!("Sent {} of {}", text::megabytes(sent_bytes), text::word(entry.key()))
                });
            }
            Ok(())
        })?;
        self.target.send(&batch).map(drop)
    }

    fn add_move(
        &mut self,
        step: &Step<'_>,
        staging: &[u8],
        writes: &mut Batch,
    ) -> Result<(), Fault> {
        self.target.call(&[&b"WATCH"[..], staging])?;
        if self.target.call(&[&b"PEXPIRETIME"[..], staging])?.as_integer() < Some(0) {
            let key = text::word(step.key());
            return Err(Fault::Fatal(format!(
                "The target has lost the copy of {key} as it was built"
            )));
        }
        // Unlike an overwrite, this frees the old value in the background on any server.
        writes.add(&[&b"UNLINK"[..], step.key()]);
        writes.add(&[&b"RENAME"[..], staging, step.key()]);
        match step.entry.expiry() {
            Some(_) => {
                writes.add(&[&b"PEXPIREAT"[..], step.key(), expiry_word(step.entry).as_bytes()])
            }
            None => writes.add(&[&b"PERSIST"[..], step.key()]),
        }
        Ok(())
    }

    fn add_restore(&self, step: &Step<'_>, writes: &mut Batch) {
        let payload = self.payload_of(step.entry, self.target.now());
        let expiry = expiry_word(step.entry);
        let words =
            [&b"RESTORE"[..], step.key(), expiry.as_bytes(), &payload, b"ABSTTL", b"REPLACE"];
        writes.add(&words[..5 + usize::from(step.old.is_some())]);
    }

    fn payload_of(&self, entry: &Entry, now: UnixMs) -> Vec<u8> {
        let features = Features::of(entry.value(), now);
        let version = Dialect::Following(self.target.peer()).version_for(features);
        dump::dump_at(entry.value(), Format { version, compress: false }, now)
    }

    /// Skips the others.
    fn unexpired(&mut self, range: Range<usize>) -> Vec<usize> {
        let now = self.target.now();
        let (expired, unexpired): (Vec<_>, Vec<_>) =
            range.partition(|&index| has_expired(self.plan.steps[index].entry, now));
        self.skips.keys.extend(expired.into_iter().map(|index| (index, Skip::Expired)));
        unexpired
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
                self.skips.keys.insert(index, Skip::Changed);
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
        let reached = reached.to_string();
        batch.add(&[&b"SET"[..], &self.marker.key, reached.as_bytes(), b"PX", MARKER_LIFE_MS]);
        batch.add(&["EXEC"]);
        let Some(Frame::Array(mut replies)) = self.target.send(&batch)?.pop() else {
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
        let mut ids = failed.map(|(&index, _)| self.plan.steps[index].id).peekable();
        if ids.peek().is_none() {
            return Ok(());
        }
        self.journal.note_failures(ids)
    }
}
