//! Requests that hand data to another server, as `MIGRATE` does.
//!
//! What they send cannot be held like a reply. So writes pause until all earlier ones are safe, and
//! then such a request runs first.

use std::time::Instant;

use session::pause::{Purpose, Scope};
use session::{ClientId, Kind, Sessions};

/// How far an export has got, in the turn in which its data has become safe.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Export {
    #[default]
    None,
    /// This client's next request may run.
    Cleared(ClientId),
    /// The next one begins in a later turn, so that the writers who were paused get a share.
    Done,
}

impl Export {
    /// Whether the client's request may run. If not, it is offered again.
    #[cold]
    pub fn clear(&mut self, sessions: &mut Sessions, id: ClientId) -> bool {
        let Sessions { clients, pauses, .. } = sessions;
        if !clients.holds.is_active() || clients[id].kind != Kind::Normal {
            return true;
        }
        match *self {
            Self::Cleared(cleared) if cleared == id => {
                *self = Self::Done;
                return true;
            }
            Self::Cleared(_) | Self::Done => clients.schedule(id),
            Self::None => {
                clients.holds.exporter = Some(id);
                clients.hold_next(id);
                pauses.begin(Purpose::Export, Scope::Writes, None);
                pauses.postpone(clients, id);
            }
        }
        false
    }

    /// Ends the pause for an export that is due. Returns its client, which must be served at once.
    pub fn poll(&mut self, sessions: &mut Sessions, now: Instant) -> Option<ClientId> {
        *self = Self::None;
        let Sessions { clients, pauses, .. } = sessions;
        if !clients.is_export_due() {
            return None;
        }
        pauses.end(Purpose::Export, clients, now);
        let id = clients.holds.exporter.take().filter(|&id| clients.get(id).is_some())?;
        *self = Self::Cleared(id);
        Some(id)
    }
}
