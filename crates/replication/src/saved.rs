//! What a server starts from.

use wire::Provenance;
use wire::quorum::LogPosition;

use crate::ids::Position;

/// What the files say of the data that a server starts with.
#[derive(Debug, Clone, Default)]
pub struct Saved {
    /// The [`crate::Replication::position`] that was stored with exactly this data.
    pub position: Option<Position>,
    /// The last [`crate::Replication::provenance`] that was stored.
    pub provenance: Option<Provenance>,
    /// The data has writes that neither accounts for.
    pub has_more: bool,
    /// If so, a number that is the same whenever the same data is loaded.
    pub fingerprint: Option<u64>,
    /// The AOF's last [`crate::Replication::mark_to_note`].
    pub noted_mark: Option<LogPosition>,
    /// The [`crate::Replication::snapshot_mark`], if the data is from a snapshot.
    pub snapshot_mark: Option<LogPosition>,
    /// Writes that may have been acknowledged were cut from the AOF.
    pub is_repaired: bool,
}
