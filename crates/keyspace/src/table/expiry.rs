//! Finding the elements that have an expiry, at a cost that the others do not add to.
//!
//! Each bucket knows which of its lanes have one. Each segment that has any has a [`Schedule`],
//! which knows the buckets, and which of those hold an element that is due soon.

use std::mem;

use fastrand::Rng;

use super::bucket::set_bits;
use super::buckets::MAX_BUCKETS;
use super::{Element, Slot, Table};
use crate::UnixMs;

/// Where [`Table::sweep`] resumes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sweep {
    /// It goes backwards, since the last schedule takes the place of one that is no longer needed.
    end: Option<usize>,
}

/// Removals leave the times too early, and `soon` too large, until the next sweep.
#[derive(Clone, Copy)]
pub(super) struct Schedule {
    segment: u32,
    /// The buckets that hold an element with an expiry. There is at least one.
    buckets: BucketSet,
    /// Those that may hold an element which expires before `later`.
    soon: BucketSet,
    later: UnixMs,
    /// No element expires before this.
    earliest: UnixMs,
}

type BucketSet = u128;
const _: () = assert!(MAX_BUCKETS <= BucketSet::BITS as usize);

/// An element that lives on for longer than this is not looked at again for as long.
const SOON_MS: i64 = 10_000;

impl<T: Element> Table<T> {
    /// Must follow any change in place to an element's expiry.
    #[inline]
    pub fn note_expiry(&mut self, slot: Slot) {
        let expiry = self[slot].expiry();
        let segment = &mut self.segments[slot.segment];
        segment.buckets_mut()[slot.position.bucket]
            .set_expiring(slot.position.lane, expiry.is_some());
        match expiry {
            Some(expiry) => self.schedule(slot, expiry),
            None => self.unschedule(slot),
        }
    }

    /// An element with an expiry, chosen roughly at random.
    pub fn random_expiring(&self, rng: &mut Rng) -> Option<&T> {
        let schedule = self.schedules.get(rng.usize(..self.schedules.len().max(1)))?;
        let nth = rng.u32(..schedule.buckets.count_ones()) as usize;
        let index = set_bits(schedule.buckets).nth(nth)?;
        let bucket = &self.segments[schedule.segment as usize].buckets()[index];
        bucket.expiring_elements().nth(rng.usize(..bucket.expiring_len()))
    }

    /// No element expires before this.
    pub fn earliest_expiry(&self) -> UnixMs {
        self.schedules.iter().map(|schedule| schedule.earliest).min().unwrap_or(UnixMs::MAX)
    }

    /// Reports what expired before `now` in the next segment that may hold any. Returns how many
    /// elements it examined, or `None` if no such segment is left; the call after that starts again.
    ///
    /// The caller must remove what is reported, or else note its expiry again.
    pub fn sweep(
        &mut self,
        sweep: &mut Sweep,
        now: UnixMs,
        mut expired: impl FnMut(&T),
    ) -> Option<usize> {
        let end = sweep.end.unwrap_or(usize::MAX).min(self.schedules.len());
        sweep.end = self.schedules[..end].iter().rposition(|schedule| schedule.earliest < now);
        let schedule = &mut self.schedules[sweep.end?];
        let mut due = mem::take(&mut schedule.soon);
        if schedule.later < now {
            due = schedule.buckets;
            schedule.later = UnixMs::MAX;
        }

        let buckets = self.segments[schedule.segment as usize].buckets();
        let indexes = set_bits(due & schedule.buckets);
        indexes
            .clone()
            .flat_map(|index| buckets[index].expiring_elements())
            .for_each(T::prefetch_key);
        let mut examined = 0;
        let mut earliest = UnixMs::MAX;
        for index in indexes {
            for element in buckets[index].expiring_elements() {
                examined += 1;
                let expiry = element.expiry().expect("every change of an expiry is noted");
                if expiry < now {
                    expired(element);
                } else if expiry.0 < now.0.saturating_add(SOON_MS) {
                    schedule.soon |= 1 << index;
                    earliest = earliest.min(expiry);
                } else {
                    schedule.later = schedule.later.min(expiry);
                }
            }
        }
        schedule.earliest = earliest.min(schedule.later);
        Some(examined)
    }

    /// The element's lane has been marked.
    #[inline]
    pub(super) fn schedule(&mut self, slot: Slot, expiry: UnixMs) {
        let bucket = 1 << slot.position.bucket;
        let Some(index) = self.segments[slot.segment].schedule else {
            return self.add_schedule(slot.segment, bucket, expiry);
        };
        let schedule = &mut self.schedules[index as usize];
        schedule.buckets |= bucket;
        schedule.earliest = schedule.earliest.min(expiry);
        if expiry < schedule.later {
            schedule.soon |= bucket;
        }
    }

    /// The lane's mark has been cleared.
    #[inline]
    pub(super) fn unschedule(&mut self, slot: Slot) {
        let segment = &self.segments[slot.segment];
        let Some(index) = segment.schedule else { return };
        if segment.buckets()[slot.position.bucket].has_expiring() {
            return;
        }
        let schedule = &mut self.schedules[index as usize];
        schedule.buckets &= !(1 << slot.position.bucket);
        if schedule.buckets == 0 {
            self.take_schedule(slot.segment);
        }
    }

    /// For a segment that is about to be rebuilt. Returns a time before which nothing in it expires.
    pub(super) fn take_schedule(&mut self, segment: usize) -> UnixMs {
        let Some(index) = self.segments[segment].schedule.take() else { return UnixMs::MAX };
        let taken = self.schedules.swap_remove(index as usize);
        if let Some(moved) = self.schedules.get(index as usize) {
            self.segments[moved.segment as usize].schedule = Some(index);
        }
        if self.schedules.len() <= self.schedules.capacity() / 4 {
            self.schedules.shrink_to(self.schedules.len() * 2);
        }
        taken.earliest
    }

    /// For a segment that has been rebuilt, and in which nothing expires before `earliest`.
    pub(super) fn restore_schedule(&mut self, segment: usize, earliest: UnixMs) {
        let all = self.segments[segment].buckets();
        let expiring = (0..all.len()).filter(|&index| all[index].has_expiring());
        let buckets = expiring.fold(0, |set, index| set | 1 << index);
        if buckets != 0 {
            self.add_schedule(segment, buckets, earliest);
        }
    }

    /// For a segment that now has another index.
    pub(super) fn redirect_schedule(&mut self, segment: usize) {
        if let Some(index) = self.segments[segment].schedule {
            self.schedules[index as usize].segment = segment as u32;
        }
    }

    #[cold]
    fn add_schedule(&mut self, segment: usize, buckets: BucketSet, earliest: UnixMs) {
        if self.schedules.is_empty() {
            // Most tables have one segment.
            self.schedules.reserve_exact(1);
        }
        self.segments[segment].schedule = Some(self.schedules.len() as u32);
        let segment = segment as u32;
        self.schedules.push(Schedule {
            segment,
            buckets,
            soon: buckets,
            later: UnixMs::MAX,
            earliest,
        });
    }
}
