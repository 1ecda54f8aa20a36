//! The primary and replica state machines.
