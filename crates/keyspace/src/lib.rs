//! Tables, value types, expiry, eviction and point-in-time snapshots.

pub mod intset;
mod limits;
pub mod listpack;

pub use intset::Intset;
pub use limits::Limits;
pub use listpack::{Item, Listpack};
