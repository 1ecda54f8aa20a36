//! A cache at its limit, through snapshots, syncs and the AOF.
