//! The difference between the rebuilt data and the target's.

use std::collections::BTreeMap;

use keyspace::{Entry, UnixMs};
use wire::Lineage;

use super::fetch::{fetch, fetch_libraries};
use super::journal::{Entries, Journal};
use super::request::Request;
use super::step::{KeyId, Old, Step};
use super::target::{Batch, Fault, Target, as_count};
use super::undo::Undo;
use crate::fingerprint::{Fingerprint, has_expired};
use crate::past::{Data, Libraries, Rebuilt, check_room};
use crate::progress::Progress;

#[derive(Default)]
pub struct Plan<'a> {
    /// In the order of their databases, and then of their methods.
    pub steps: Vec<Step<'a>>,
    pub libraries: Vec<LibraryStep<'a>>,
    /// The target has these as they were.
    pub same: Vec<KeyId>,
    /// The target has these in some form, and `--only-missing` leaves them.
    pub kept: Vec<KeyId>,
    /// With their databases.
    pub expired: Vec<(u32, &'a Entry)>,
    /// How many keys an earlier run has dealt with.
    pub settled: usize,
    /// How many of the steps an earlier run may have dealt with.
    pub doubted: usize,
    /// The writes that the target had when it was compared.
    pub position: Lineage,
}

pub struct LibraryStep<'a> {
    pub name: &'a [u8],
    pub source: &'a [u8],
    pub old: Option<Vec<u8>>,
}

/// What was in the plan, and has not been written.
#[derive(Default)]
pub struct Skips {
    /// By the index of their step.
    pub keys: BTreeMap<usize, Skip>,
    pub libraries: BTreeMap<usize, Skip>,
}

pub enum Skip {
    Changed,
    Expired,
    /// With the target's answer.
    Failed(String),
}

/// As many as one request may name without a noticeable pause.
pub const KEYS_PER_BATCH: usize = 1000;

impl<'a> Plan<'a> {
    /// `undo` is given all that the plan would overwrite.
    pub fn make(
        request: &Request,
        rebuilt: &'a Rebuilt,
        journal: &Journal,
        target: &mut Target,
        undo: &mut Undo,
    ) -> Result<Self, Fault> {
        let mut plan = Self { position: target.position(), ..Self::default() };
        if request.wants_libraries() && !rebuilt.data.libraries.is_empty() {
            plan.compare_libraries(request, &rebuilt.data.libraries, target)?;
            undo.save_libraries(plan.libraries.iter().filter_map(|it| it.old.clone()).collect());
        }
        for mut steps in plan.choose_keys(request, &rebuilt.data, journal, target.now())? {
            target.select(steps[0].db)?;
            if as_count(&target.call(&["DBSIZE"])?)? > 0 {
                plan.compare_keys(request, &mut steps, target, undo)?;
            }
            if !steps.is_sorted_by_key(Step::method) {
                steps.sort_unstable_by_key(Step::method);
            }
            // The first database's steps are moved, since a copy would double their memory.
            if plan.steps.is_empty() {
                plan.steps = steps;
            } else {
                plan.steps.append(&mut steps);
            }
        }
        plan.doubted = plan.steps.iter().filter(|step| journal.earlier().doubts(step.id)).count();
        Ok(plan)
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty() && self.libraries.is_empty()
    }

    /// Whether it would be another plan for an empty target.
    pub fn counts_on_targets_keys(&self) -> bool {
        let leaves_keys = !self.same.is_empty() || !self.kept.is_empty() || self.settled > 0;
        leaves_keys || self.steps.iter().any(|step| step.old.is_some())
    }

    pub fn by_database(&self) -> impl Iterator<Item = &[Step<'a>]> {
        self.steps.chunk_by(|one, other| one.db == other.db)
    }

    /// Returns those of each database that has any.
    fn choose_keys(
        &mut self,
        request: &Request,
        data: &'a Data,
        journal: &Journal,
        now: UnixMs,
    ) -> Result<Vec<Vec<Step<'a>>>, Fault> {
        let bytes_per_key = 2 * size_of::<Step<'_>>() + KeyId::LEN;
        let mut chosen = Vec::new();
        let mut sources = Vec::new();
        let databases = (0..).zip(data.keyspace.databases());
        for (index, database) in databases.filter(|(it, _)| request.db.is_none_or(|db| db == *it)) {
            let db = request.into_db.unwrap_or(index);
            let mut steps = Vec::new();
            for entry in database.table().iter().filter(|entry| request.wants_key(entry.key())) {
                if steps.len() == steps.capacity() && steps.len() >= KEYS_PER_BATCH {
                    check_room((steps.len() * bytes_per_key) as u64)
                        .map_err(|cause| Fault::Fatal(format!("Can't make a plan: {cause}")))?;
                }
                let step = Step::new(entry, db);
                if has_expired(entry, now) {
                    self.expired.push((db, entry));
                } else if journal.earlier().has_settled(step.id) {
                    self.settled += 1;
                } else {
                    steps.push(step);
                }
            }
            if !steps.is_empty() {
                chosen.push(steps);
                sources.push(index.to_string());
            }
        }
        if request.into_db.is_some() && sources.len() > 1 {
            return Err(Fault::Fatal(format!(
                "--into-db takes the keys of one database, and these are in {}. Choose with --db",
                sources.join(", ")
            )));
        }
        Ok(chosen)
    }

    /// Keeps the steps that are needed, and notes what they would overwrite.
    fn compare_keys(
        &mut self,
        request: &Request,
        steps: &mut Vec<Step<'a>>,
        target: &mut Target,
        undo: &mut Undo,
    ) -> Result<(), Fault> {
        let mut progress = Progress::start();
        let total = steps.len();
        let mut is_needed = vec![true; total];
        let batches = steps.chunks_mut(KEYS_PER_BATCH).zip(is_needed.chunks_mut(KEYS_PER_BATCH));
        for (number, (steps, is_needed)) in batches.enumerate() {
            progress.show_share("Comparing", (number * KEYS_PER_BATCH) as u64, total as u64);
            let words: Vec<_> =
                [&b"EXISTS"[..]].into_iter().chain(steps.iter().map(Step::key)).collect();
            if as_count(&target.call(&words)?)? == 0 {
                continue;
            }
            if request.only_missing {
                self.keep_existing(steps, is_needed, target)?;
                continue;
            }
            let now = target.now();
            fetch(target, &words[1..], |index, found| {
                let step = &mut steps[index];
                let fingerprint = Fingerprint::of(&found.entry, now);
                if fingerprint == Fingerprint::of(step.entry, now) {
                    self.same.push(step.id);
                    is_needed[index] = false;
                    return Ok(());
                }
                step.old = Some(Box::new(Old { fingerprint, bytes: found.bytes }));
                undo.save_key(step.db, &found.entry).map_err(Fault::Fatal)
            })?;
        }
        let mut is_needed = is_needed.into_iter();
        steps.retain(|_| is_needed.next() == Some(true));
        Ok(())
    }

    fn keep_existing(
        &mut self,
        steps: &[Step<'_>],
        is_needed: &mut [bool],
        target: &mut Target,
    ) -> Result<(), Fault> {
        let mut batch = Batch::default();
        steps.iter().for_each(|step| batch.add(&[&b"EXISTS"[..], step.key()]));
        for (index, count) in target.send(&batch)?.iter().enumerate() {
            if as_count(count)? > 0 {
                self.kept.push(steps[index].id);
                is_needed[index] = false;
            }
        }
        Ok(())
    }

    fn compare_libraries(
        &mut self,
        request: &Request,
        wanted: &'a Libraries,
        target: &mut Target,
    ) -> Result<(), Fault> {
        let mut present = fetch_libraries(target)?;
        for (name, source) in wanted {
            let old = present.remove(name);
            if old.as_ref().is_none_or(|old| old != source && !request.only_missing) {
                self.libraries.push(LibraryStep { name, source, old });
            }
        }
        Ok(())
    }

    pub fn entries(&self) -> Entries<'_, impl Iterator<Item = KeyId>> {
        Entries {
            same: &self.same,
            kept: &self.kept,
            databases: self.by_database().map(|steps| steps[0].db).collect(),
            planned: self.steps.iter().map(|step| step.id),
        }
    }
}

impl Skips {
    pub fn has_failure(&self) -> bool {
        self.keys.values().chain(self.libraries.values()).any(|it| matches!(it, Skip::Failed(_)))
    }
}
