//! What `http-port` serves. `docs/monitoring.md` describes it.
//!
//! | Module | Its job |
//! |---|---|
//! | `verdict` | What the probes answer |
//! | `window` | Asking a node's loop a question from another thread |
//! | `vantage` | Where a survey of the group starts, and how it logs in |
//! | `metrics` | From the fields of `INFO` to Prometheus's text, by a table |
//! | `page` | The page at `/` |
//! | `desks` | The threads that wait for a loop, or for the network |
//! | `http` | The port's own loop, which waits for neither |
//!
//! Nothing here changes a node. A node's loop does no work for the port until it is asked, and then
//! only copies its facts out. The port's threads are in no server's ledger, so their memory never
//! causes eviction.

#![forbid(unsafe_code)]
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod desks;
mod http;
mod metrics;
mod page;
mod vantage;
mod verdict;
mod window;

pub use http::{HttpPort, MAX_DESCRIPTORS};
pub use vantage::{Login, Membership, NewSurveyor, Subject, Survey, Surveyor, Vantage};
pub use verdict::{Probes, Verdict};
pub use window::{Mailbox, Window, Windows};
