//! Tables, value types, expiry, eviction and point-in-time snapshots.
