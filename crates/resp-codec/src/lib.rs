//! RESP2, RESP3 and inline commands.

pub mod float;
