//! How far a run has come, by its key on the target and by what the target has confirmed.

use wire::Lineage;

use super::position::Fate;
use super::target::{Fault, Target, as_count};

/// A key on the target that holds how many steps of a run are done. A transaction stays within one
/// database, so each has its own, and the highest counts.
///
/// It has no expiry, which would make it the first key that a `volatile-*` policy evicts. Other
/// policies and a flush can still take it, so it is created before the first batch: a missing one
/// never means that nothing is done.
pub struct Marker {
    pub key: Vec<u8>,
    pub databases: Vec<u32>,
}

/// What a run has seen of its own progress.
#[derive(Default)]
pub struct Trail {
    /// How many steps were done, and the target's position just after them. Oldest first.
    pub confirmed: Vec<(usize, Lineage)>,
    /// The end of the last batch that was sent.
    pub sent: usize,
}

/// The target has the steps before `done`, and none from `unsure_until` on.
#[derive(Clone, Copy)]
pub struct Reach {
    pub done: usize,
    pub unsure_until: usize,
    /// Whether the target has what it had when the run began.
    pub start: Fate,
    /// The marker is there, in every database.
    pub is_marked: bool,
}

impl Marker {
    pub fn set(&self, done: usize, target: &mut Target) -> Result<(), Fault> {
        for &db in &self.databases {
            target.select(db)?;
            target.call(&[&b"SET"[..], &self.key, done.to_string().as_bytes()])?;
        }
        Ok(())
    }

    pub fn reach(&self, trail: &Trail, target: &mut Target) -> Result<Reach, Fault> {
        let mut counts = Vec::new();
        for &db in &self.databases {
            target.select(db)?;
            counts.extend(as_count(&target.call(&[&b"GET"[..], &self.key])?).ok());
        }
        let reach = trail.reach(target);
        let Some(marked) = counts.iter().max().map(|&count| count as usize) else {
            return Ok(reach);
        };
        let is_marked = counts.len() == self.databases.len();
        let done = if is_marked { marked } else { marked.max(reach.done) };
        let unsure_until = if is_marked { done } else { done.max(reach.unsure_until) };
        Ok(Reach { done, unsure_until, start: Fate::Held, is_marked })
    }

    /// Where a huge key is built.
    pub fn staging_key(&self) -> Vec<u8> {
        [&self.key[..], b":building"].concat()
    }

    pub fn remove(&self, target: &mut Target) -> Result<(), Fault> {
        for &db in &self.databases {
            target.select(db)?;
            target.call(&[&b"UNLINK"[..], &self.key, &self.staging_key()])?;
        }
        Ok(())
    }
}

impl Trail {
    fn reach(&self, target: &Target) -> Reach {
        let heritage = target.heritage();
        let mut reach = Reach { done: 0, unsure_until: 0, start: Fate::Lost, is_marked: false };
        for (index, (count, position)) in self.confirmed.iter().enumerate() {
            match heritage.fate_of(position) {
                Fate::Lost => continue,
                Fate::Held => {
                    reach.done = *count;
                    reach.start = Fate::Held;
                }
                Fate::Unknown if reach.start == Fate::Held => {}
                Fate::Unknown => reach.start = Fate::Unknown,
            }
            // A batch may have followed the last confirmation, and have run.
            let is_last = index + 1 == self.confirmed.len();
            reach.unsure_until = if is_last { self.sent.max(*count) } else { *count };
        }
        reach
    }
}
