//! Building a huge key under another name, so that it appears whole and at once.

use keyspace::Entry;

use super::pieces;
use super::plan::KEYS_PER_BATCH;
use super::step::{HUGE_BYTES, Step, expiry_word};
use super::target::{Batch, Fault, Target};
use crate::progress::Progress;
use crate::text;

/// The key on the target in which the copy is built.
pub struct Staging {
    pub key: Vec<u8>,
}

/// So the copy goes after a day, if the restore was given up.
const LIFE_MS: &[u8] = b"86400000";

impl Staging {
    /// The key gets its expiry with its first piece. If it is deleted or evicted halfway, later
    /// pieces make it anew without one, which gives it away.
    pub fn build(
        &self,
        entry: &Entry,
        target: &mut Target,
        progress: &mut Progress,
    ) -> Result<(), Fault> {
        let now = target.now();
        let mut batch = Batch::default();
        batch.add(&[&b"UNLINK"[..], &self.key]);
        if !pieces::can_split(entry.value(), now) {
            batch.add(&[&b"RESTORE"[..], &self.key, LIFE_MS, &target.payload_of(entry, now)]);
            return target.send(&batch).map(drop);
        }
        let mut is_first = true;
        let mut sent_bytes = 0;
        pieces::split(entry.value(), &self.key, now, &mut |request| {
            batch.add(request);
            if std::mem::take(&mut is_first) {
                batch.add(&[&b"PEXPIRE"[..], &self.key, LIFE_MS]);
            }
            if batch.count() >= KEYS_PER_BATCH || batch.len_bytes() >= HUGE_BYTES / 4 {
                sent_bytes += batch.len_bytes() as u64;
                target.send(&std::mem::take(&mut batch))?;
                progress.show(|| {
                    format!("Sent {} of {}", text::megabytes(sent_bytes), text::word(entry.key()))
                });
            }
            Ok(())
        })?;
        target.send(&batch).map(drop)
    }

    /// Watches the copy, checks that it is whole, and adds the writes that put it in its place.
    pub fn add_move(
        &self,
        step: &Step<'_>,
        target: &mut Target,
        writes: &mut Batch,
    ) -> Result<(), Fault> {
        target.call(&[&b"WATCH"[..], &self.key])?;
        let expiry = target.call(&[&b"PEXPIRETIME"[..], &self.key])?;
        if expiry.as_integer().is_none_or(|time| time < 0) {
            let key = text::word(step.key());
            return Err(Fault::Fatal(format!(
                "The target has lost the copy of {key} as it was built"
            )));
        }
        // Unlike an overwrite, this frees the old value in the background on any server.
        writes.add(&[&b"UNLINK"[..], step.key()]);
        writes.add(&[&b"RENAME"[..], &self.key, step.key()]);
        if step.entry.expiry().is_some() {
            writes.add(&[&b"PEXPIREAT"[..], step.key(), expiry_word(step.entry).as_bytes()]);
        } else {
            writes.add(&[&b"PERSIST"[..], step.key()]);
        }
        Ok(())
    }

    pub fn remove(&self, target: &mut Target) -> Result<(), Fault> {
        target.call(&[&b"UNLINK"[..], &self.key]).map(drop)
    }
}
