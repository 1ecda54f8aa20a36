//! Tests that need more of the system than a Rust toolchain: namespaces, `mount`, `ip` or `openssl`.
//!
//! `cargo test --workspace --features system --test system` runs them, as root or where user
//! namespaces are allowed.

mod backups;
mod disk;
mod disk_budget;
mod full_disk;
mod protected_mode;
mod syslog;
