//! What each data command means.

pub mod extended;
