//! Clients, the execution path, and the drivers for replication, persistence and Sentinel.
