//! Tests that need more of the system than a Rust toolchain: namespaces, `mount`, `ip` or `openssl`.
//!
//! `cargo test --workspace --features system --test system` runs them, as root or where user
//! namespaces are allowed.
