//! Regent with Redict, Valkey, Redis and their clients.

mod clients;
mod files;
mod migration;
mod recipes;
mod replication;
mod sentinel;
mod tables;
mod tls;
