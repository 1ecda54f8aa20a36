//! Regent with Redict, Valkey, Redis and their clients.

mod backups;
mod clients;
mod files;
mod forecast;
mod manual;
mod migration;
mod monitoring;
mod newer;
mod primary_port;
mod recipes;
mod replication;
mod sentinel;
mod tables;
mod tls;
mod workers;
