//! The guard against a stale primary: when it acts, and when it must not.
