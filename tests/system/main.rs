//! Tests that need namespaces, or programs that the build does not. `docs/contributing.md` lists those.

mod backups;
mod disk;
mod disk_budget;
mod fixtures;
mod full_disk;
mod group_hosts;
mod in_place;
mod network;
mod process_one;
mod protected_mode;
mod syslog;
mod tls;
mod units;
