//! The memory of replies that wait for the AOF or the quorum, which is not the clients' doing.

use std::collections::BTreeMap;

use session::{ClientId, Clients};

/// As of the last count. Counting visits every client, so it is not done for each request.
#[derive(Default)]
pub(crate) struct HeldOutput {
    /// What each client had when it was last seen held. That stays exempt until it has been sent,
    /// or the end of a stall would evict what the stall itself did not.
    by_client: BTreeMap<ClientId, Held>,
    bytes: usize,
}

#[derive(Default)]
struct Held {
    bytes: usize,
    /// Its requests have had to wait. They run in a burst afterwards, so both of its buffers are
    /// exempt until it has caught up.
    is_behind: bool,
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
        if !clients.holds.is_active() {
            return 0;
        }
        clients.connected().saturating_sub(FEW_CLIENTS) * SLACK_BYTES_PER_CLIENT
    }

    /// Adds the clients that are held now.
    pub fn count(&mut self, clients: &Clients) {
        if clients.holds.is_active() {
            for client in clients.iter().filter(|client| client.output.is_held()) {
                let held = self.by_client.entry(client.id).or_default();
                held.bytes = client.output.capacity();
                held.is_behind |= client.has_much_held_output();
            }
        }
        self.measure(clients);
    }

    /// Notes who has caught up. It is for the end of a turn: a client whose requests are running
    /// has lent out its input, and so seems to have none.
    #[inline]
    pub fn follow_up(&mut self, clients: &Clients) {
        if self.by_client.is_empty() {
            return;
        }
        for (&id, held) in &mut self.by_client {
            held.is_behind &= clients.get(id).is_some_and(|client| {
                client.output.unsent_len() > 0 || !client.input.pending().is_empty()
            });
        }
        self.measure(clients);
    }

    /// Brings the figures of the clients that it knows up to date.
    fn measure(&mut self, clients: &Clients) {
        self.by_client.retain(|&id, held| {
            let Some(client) = clients.get(id) else { return false };
            held.bytes = if held.is_behind {
                client.output.capacity() + client.input.capacity()
            } else {
                client.output.capacity().min(held.bytes)
            };
            held.bytes > 0 || held.is_behind
        });
        self.bytes = self.by_client.values().map(|held| held.bytes).sum();
    }
}
