//! What clients have been told, in a group with `durability quorum`: none of it may be lost.

use std::collections::HashMap;

use crate::network::Host;
use crate::referee::Verdict;
use crate::server::Data;

#[derive(Default)]
pub struct Ledger {
    pub replies: u64,
    /// For each state of the data, the one before its last write.
    parents: HashMap<Data, Data>,
    /// The latest state that any client has been shown.
    shown: Data,
}

/// A reply that shows the data, for a read or a write.
#[derive(Clone, Copy)]
pub struct Reply {
    pub data: Data,
    /// On a primary, what clients had been shown when the request ran.
    pub must_include: Data,
}

impl Ledger {
    pub fn shown(&self) -> Data {
        self.shown
    }

    pub fn handle_write(&mut self, before: Data, after: Data) {
        self.parents.insert(after, before);
    }

    /// An operator has chosen to go on from whatever one server has.
    pub fn write_off(&mut self) {
        self.shown = 0;
    }

    pub fn check_reply(&mut self, host: Host, reply: Reply) -> Verdict {
        self.replies += 1;
        if !self.includes(reply.data, reply.must_include) {
            return Err(format!(
                "server {host} answers as primary, and has lost or missed an acknowledged write"
            ));
        }
        if self.includes(reply.data, self.shown) {
            self.shown = reply.data;
        } else if !self.includes(self.shown, reply.data) {
            return Err(format!(
                "server {host} shows a write that conflicts with an acknowledged write"
            ));
        }
        Ok(())
    }

    pub fn check_survivor(&self, host: Host, data: Data) -> Verdict {
        match self.includes(data, self.shown) {
            true => Ok(()),
            false => {
                Err(format!("server {host} ends as primary, and has lost an acknowledged write"))
            }
        }
    }

    fn includes(&self, later: Data, earlier: Data) -> bool {
        std::iter::successors(Some(later), |data| self.parents.get(data).copied())
            .any(|data| data == earlier)
    }
}
