//! Replies that must wait for the disk or the quorum.
