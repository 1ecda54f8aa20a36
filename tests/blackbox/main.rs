//! Regent as its users see it: real processes, with no peer installed.

mod access;
mod aof;
mod clients;
mod crashes;
mod data;
mod replication;
mod scripts;
mod sentinel;
mod snapshots;
mod start;
