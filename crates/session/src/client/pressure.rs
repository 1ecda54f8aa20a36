//! How much a client may have unread, before its requests wait.

use config::Config;

use super::{Client, Closing};
use crate::Users;

/// With this much unsent, a client's requests wait until it has read some. Its input is still
/// taken, since many clients write a whole pipeline before they read anything.
const BACK_PRESSURE_BYTES: usize = 16 * 1024 * 1024;

/// The same while some of it waits for the AOF or the quorum.
const HELD_OUTPUT_BYTES: usize = 1024 * 1024;

/// The same for a client that has not logged in.
const STRANGER_OUTPUT_BYTES: usize = 1024;

impl Client {
    /// Whether its next request may run now.
    #[inline]
    pub fn may_run(&self, users: &Users, config: &Config) -> bool {
        let unsent_len = self.output.unsent_len();
        self.is_runnable()
            && (unsent_len < STRANGER_OUTPUT_BYTES
                || users.is_authenticated(&self.login)
                    && (unsent_len < self.max_unsent_len() || self.is_within_limit(config)))
    }

    /// Whether serving it would get anywhere.
    pub fn has_input_to_run(&self, users: &Users) -> bool {
        let input = &self.input;
        let pending_len = self.input.pending().len();
        let may_hold_request = pending_len > 0 && pending_len >= input.decoder.needed_len();
        let max_unsent = if users.is_authenticated(&self.login) {
            self.max_unsent_len()
        } else {
            STRANGER_OUTPUT_BYTES
        };
        self.is_runnable()
            && (input.is_ended || may_hold_request)
            && self.output.unsent_len() < max_unsent
    }

    /// Whether so much waits for the AOF or the quorum that its requests wait too.
    #[inline]
    pub fn has_much_held_output(&self) -> bool {
        self.output.unsent_len() >= HELD_OUTPUT_BYTES && self.output.is_held()
    }

    #[inline]
    fn max_unsent_len(&self) -> usize {
        if self.has_much_held_output() { HELD_OUTPUT_BYTES } else { BACK_PRESSURE_BYTES }
    }

    #[inline]
    fn is_runnable(&self) -> bool {
        self.closing == Closing::No && self.wait.is_none() && !self.output.has_gaps()
    }

    /// An output limit that the operator has set takes the place of back-pressure, until it is passed.
    #[cold]
    fn is_within_limit(&self, config: &Config) -> bool {
        let for_all = config.maxmemory_clients.bytes(config.maxmemory);
        self.output.unsent_len() < self.output_limit(config).hard_bytes.max(for_all)
    }
}
