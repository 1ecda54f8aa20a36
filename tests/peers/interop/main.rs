//! Regent with Redict, Valkey, Redis and their clients.

mod files;
mod replication;
mod sentinel;
mod tables;
mod tls;
