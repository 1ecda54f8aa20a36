//! The tools that verify files without a server.

mod aof;
mod rdb;

pub use aof::{Repair, check_aof};
pub use rdb::check_rdb;
