//! What a Regent replica adds to `REPLCONF capa`, and what a Regent primary answers to it.
//!
//! These facts travel as capabilities, since the peers skip those that they do not know.

/// Followed by an ID that the replica's process drew.
pub(crate) const NODE: &str = "regent-node:";
/// Followed by the offset since which the replica's data has been the same.
pub(crate) const IDLE_SINCE: &str = "regent-idle-since:";

/// The replica would refuse a stale primary's data.
pub(crate) const GUARD: &str = "regent-guard";
/// Followed by the replica's lineage, if it is guarded or may be in a moment.
pub(crate) const LINEAGE: &str = "regent-lineage:";
/// A primary's answer to either, if it is sure that the replica must take its data.
pub(crate) const VETTED: &str = "vetted";
/// The replica wants to be told, as it resumes under a new ID, where the writes of its old one end.
pub(crate) const FORKS: &str = "regent-forks";
/// The answer to that, followed by the last such write as a [`wire::Lineage`].
pub(crate) const AFTER: &str = "after ";
/// Followed by an [`wire::quorum::Applicant`].
pub(crate) const QUORUM: &str = "regent-quorum:";
/// The replica has all that it ever acknowledged, so its vote would count in an election.
pub(crate) const VOUCHES: &str = "regent-vouches";
/// Followed by the highest level of the quorum's protocol that the replica speaks.
pub(crate) const LEVEL: &str = "regent-level:";
/// The replica waits to hear whether it will vote, before it serves clients.
pub(crate) const NEWCOMER: &str = "regent-newcomer";
/// The replica asks not to be given a vote.
pub(crate) const READER: &str = "regent-reader";
/// Followed by the group that a Sentinel has told a blank replica of.
pub(crate) const KNOWN_GROUP: &str = "regent-known-group:";
/// Followed by the process that a `FAILOVER` has waited for, or by zeros if that gave no ID.
pub(crate) const HEIR: &str = "regent-heir:";
