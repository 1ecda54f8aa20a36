//! With `durability quorum`, whatever shows the data waits here until that data is committed.

use log::debug;

use super::output::Barrier;
use super::{ClientId, Clients};

#[derive(Default)]
pub(crate) struct Gate {
    /// The round that replies join. With `None`, nothing waits.
    pub round: Option<u64>,
    /// One has joined it since replication was last told.
    pub is_used: bool,
    /// The running unit has read or written data.
    pub has_seen_data: bool,
    held: Vec<ClientId>,
}

impl Clients {
    /// Holds a client's output back from offset `from` on, if it must wait.
    #[inline]
    pub fn hold_for_quorum(&mut self, id: ClientId, from: usize) {
        let Some(round) = self.gate.round.filter(|_| self[id].kind == super::Kind::Normal) else {
            return;
        };
        self.gate.is_used = true;
        if self[id].output.hold(Barrier::Quorum, round, from) {
            self.gate.held.push(id);
        }
    }

    /// Like [`Clients::push`], for a message that may tell of a write.
    #[inline(always)]
    pub fn notify(&mut self, id: ClientId, encoded: &[u8]) {
        if self.gate.round.is_some() {
            self.hold_for_quorum(id, self[id].output.end());
        }
        self.push(id, encoded);
    }

    pub fn release_rounds(&mut self, through: u64) {
        let mut held = std::mem::take(&mut self.gate.held);
        held.retain(|&id| {
            let Some(client) = self.get_mut(id) else { return false };
            let is_free = client.output.release(Barrier::Quorum, through);
            self.schedule_write(id);
            !is_free
        });
        self.gate.held = held;
    }

    /// The writes may yet be committed, so their clients must not be told that they failed.
    pub fn abandon_rounds(&mut self, through: u64) {
        for id in self.gate.held.clone() {
            if let Some(client) =
                self.get(id).filter(|client| client.output.awaits(Barrier::Quorum, through))
            {
                debug!("Closing client {}, whose reply no quorum has confirmed", client.describe());
                self.close(id);
            }
        }
    }
}
