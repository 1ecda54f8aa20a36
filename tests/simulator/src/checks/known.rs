//! Faults of the product that are known and not mended yet.

use super::Breach;

/// The fault that explains a breach, if there is one.
pub fn known_fault(_: Breach) -> Option<&'static str> {
    None
}
