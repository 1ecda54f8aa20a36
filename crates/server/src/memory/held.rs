//! The memory of replies that wait for the AOF or the quorum, which is not the clients' doing.

use std::collections::BTreeMap;

use crate::front::client::{ClientId, Clients};

/// As of the last count. Counting visits every client, so it is not done for each request.
#[derive(Default)]
pub(crate) struct HeldOutput {
    /// What each client had when it was last seen held. That stays exempt until it has been sent,
    /// or the end of a stall would evict what the stall itself did not.
    by_client: BTreeMap<ClientId, usize>,
    bytes: usize,
}

/// Visiting so many clients costs less than evicting a key.
const FEW_CLIENTS: usize = 32;
/// Visiting one more costs little beside evicting this much.
const SLACK_BYTES_PER_CLIENT: usize = 256;

impl HeldOutput {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// By how much memory may pass its limit before that is worth a count.
    #[inline]
    pub fn slack_bytes(clients: &Clients) -> usize {
        if !clients.gate.is_active() {
            return 0;
        }
        clients.connected().saturating_sub(FEW_CLIENTS) * SLACK_BYTES_PER_CLIENT
    }

    /// Adds the clients that are held now.
    pub fn count(&mut self, clients: &Clients) {
        if clients.gate.is_active() {
            for client in clients.iter().filter(|client| client.output.is_held()) {
                let bytes = client.waiting_bytes();
                self.bytes += bytes;
                self.bytes -= self.by_client.insert(client.id, bytes).unwrap_or(0);
            }
        }
    }

    /// Takes off what has been sent since.
    #[inline]
    pub fn forget_sent(&mut self, clients: &Clients) {
        if self.by_client.is_empty() {
            return;
        }
        self.by_client.retain(|&id, bytes| {
            *bytes = clients.get(id).map_or(0, |client| client.waiting_bytes()).min(*bytes);
            *bytes > 0
        });
        self.bytes = self.by_client.values().sum();
    }
}
