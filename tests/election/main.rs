//! Small models of the protocol in `docs/durability.md`, checked in every reachable state.

mod grants;
mod membership;
