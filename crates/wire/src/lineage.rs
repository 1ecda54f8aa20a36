//! Which writes a copy of the data holds.
//!
//! Each primary writes under a history ID of its own, so a write is named by that ID and an offset.
//! Say A leads up to offset 900, and B takes over and writes up to 1200. Their replica then has the
//! lineage `B@1200,A@900`. That extends a backup at `A@500`. Beside a copy at `A@950`, each has
//! writes that the other lacks, and no offset says which is better.

use std::fmt;

use crate::{Offset, ReplId};

/// The data as it was at an offset of one history.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Version {
    pub history: ReplId,
    pub offset: Offset,
}

/// The last write of each history that the data came through, newest first. A history that wrote
/// nothing is left out, so a restart or a failover alone changes no lineage.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Lineage(Vec<Version>);

/// What a file says of the data in it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Provenance {
    pub lineage: Lineage,
    /// This server took the last write as a primary, so no other may have it.
    pub is_own: bool,
}

/// An AOF notes a lineage on one line, and the peers refuse a note of 1,024 bytes or more.
const MAX_HISTORIES: usize = 12;

impl Lineage {
    pub fn of(version: Version) -> Self {
        Self(vec![version])
    }

    /// Reads what it displays as.
    pub fn parse(text: &str) -> Option<Self> {
        let versions = text.split_terminator(',').take(MAX_HISTORIES).map(Version::parse);
        versions.collect::<Option<_>>().map(Self)
    }

    /// `None` if the data was never written to.
    pub fn latest(&self) -> Option<Version> {
        self.0.first().copied()
    }

    /// The last write whose place is known.
    pub fn latest_placed(&self) -> Option<Version> {
        self.0.iter().copied().find(Version::is_placed)
    }

    /// Whether it has a last write, and the place of that is known.
    pub fn is_placed(&self) -> bool {
        self.0.first().is_some_and(Version::is_placed)
    }

    pub fn histories(&self) -> impl Iterator<Item = ReplId> {
        self.0.iter().map(|version| version.history)
    }

    /// The last write under one ID.
    pub fn last_write_in(&self, history: ReplId) -> Option<Version> {
        self.0.iter().copied().find(|version| version.history == history)
    }

    pub fn has_history(&self, history: ReplId) -> bool {
        self.last_write_in(history).is_some()
    }

    /// Adds a write that follows all the others.
    pub fn record(&mut self, version: Version) {
        self.0.retain(|earlier| earlier.history != version.history);
        self.0.insert(0, version);
        self.0.truncate(MAX_HISTORIES);
    }

    /// Whether it is known to have every write of the other.
    pub fn includes(&self, other: &Self) -> bool {
        other.latest().is_none_or(|version| self.holds(version))
    }

    /// Whether it is known to have every write of the other, and more.
    pub fn extends(&self, other: &Self) -> bool {
        self.includes(other) && self.latest() != other.latest()
    }

    fn holds(&self, version: Version) -> bool {
        self.last_write_in(version.history).is_some_and(|own| own.offset >= version.offset)
    }
}

impl Version {
    /// Writes that a crash left unnoted, and data of unknown origin, have the offset 0.
    fn is_placed(&self) -> bool {
        self.offset != Offset(0)
    }

    fn parse(text: &str) -> Option<Self> {
        let (history, offset) = text.split_once('@')?;
        Some(Self {
            history: ReplId::parse(history.as_bytes())?,
            offset: Offset::parse(offset.as_bytes())?,
        })
    }
}

impl Provenance {
    /// Reads what it displays as.
    pub fn parse(text: &str) -> Option<Self> {
        let (source, lineage) = text.split_once('=')?;
        Some(Self { lineage: Lineage::parse(lineage)?, is_own: source == "own" })
    }
}

impl fmt::Display for Lineage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Version { history, offset }) in self.0.iter().enumerate() {
            let separator = if index == 0 { "" } else { "," };
            write!(f, "{separator}{history}@{offset}")?;
        }
        Ok(())
    }
}

impl fmt::Display for Provenance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let source = if self.is_own { "own" } else { "copied" };
        write!(f, "{source}={}", self.lineage)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One digit stands for each ID.
    fn abbreviated(text: &str) -> Lineage {
        let version = |text: &str| Version::parse(&(text[..1].repeat(ReplId::LEN) + &text[1..]));
        Lineage(text.split_terminator(',').filter_map(version).collect())
    }

    #[test]
    fn only_writes_of_a_shared_history_are_compared() {
        let replica = abbreviated("b@1200,a@900");
        for (other, includes, extends) in [
            ("", true, true),
            ("a@500", true, true),
            ("a@900", true, true),
            ("b@1200,a@900", true, false),
            ("a@950", false, false),
            ("c@1,a@500", false, false),
            ("f@1", false, false),
        ] {
            let other = abbreviated(other);
            assert_eq!((replica.includes(&other), replica.extends(&other)), (includes, extends));
        }
    }

    #[test]
    fn the_longest_reads_back_and_fits_a_note_that_the_peers_accept() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut stored = Provenance::default();
        assert_eq!(Provenance::parse(&stored.to_string()).as_ref(), Some(&stored));
        for _ in 0..100 {
            let history = ReplId::random(&mut rng);
            stored.lineage.record(Version { history, offset: Offset(i64::MAX as u64) });
        }
        assert!(stored.to_string().len() < 1000);
        assert_eq!(Provenance::parse(&stored.to_string()), Some(stored));
    }
}
