//! Replicas that are fed under heavy load, or are slow.
