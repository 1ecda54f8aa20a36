//! Why a server turns its clients away for a while.

/// Why commands must not touch the data now. It displays as the text of an error, without a code.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Unavailable {
    #[error(
        "This primary restarted without the data that a replica has, and waits to be replaced. To keep it and wipe the replicas, run REPLICAOF NO ONE here."
    )]
    Stale,
    #[error("With durability quorum, a new primary waits for its first replica.")]
    Unjoined,
    #[error("This server no longer leads its group, and waits for an election.")]
    Fenced,
    #[error("No majority of the group's voters is answering.")]
    Stalled,
    #[error("This replica has lost its primary, and holds writes that may not be committed.")]
    Unconfirmed,
    #[error("This server has replica-priority 0, and leads only until it can hand over.")]
    Interim,
}
