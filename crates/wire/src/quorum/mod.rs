//! The messages of `durability quorum`. `docs/durability.md` gives the protocol.

mod configuration;
mod handshake;
mod info;
mod note;
mod position;
mod request;

pub use configuration::{Configuration, FIRST_LEVEL, OWN_LEVEL, Voter, Voters};
pub use handshake::{Applicant, Offer};
pub use info::{MemberInfo, Status};
pub use note::Note;
pub use position::{LogPosition, Rank, RelayedPosition, Term};
pub use request::{Request, Vote};
