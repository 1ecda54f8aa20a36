//! The servers of one group.

use std::ops::{Deref, DerefMut};

use super::members::Server;
use crate::Address;
use crate::context::Context;
use crate::ids::NodeId;

/// The place of the primary. The others are in no order.
pub(super) const PRIMARY: usize = 0;
pub(super) const FIRST_REPLICA: usize = PRIMARY + 1;

/// It is empty only while its group is being made or closed.
#[derive(Debug, Default)]
pub(super) struct Servers(Vec<Server>);

impl Servers {
    /// The one that this Sentinel names, whatever that says of itself.
    pub fn primary(&self) -> &Server {
        &self[PRIMARY]
    }

    pub fn primary_mut(&mut self) -> &mut Server {
        &mut self[PRIMARY]
    }

    pub fn replicas(&self) -> &[Server] {
        &self[FIRST_REPLICA..]
    }

    pub fn replica_places(&self) -> std::ops::Range<usize> {
        FIRST_REPLICA..self.len()
    }

    pub fn index_at(&self, address: &Address, cx: &Context) -> Option<usize> {
        self.iter().position(|server| server.is_at(address, cx))
    }

    pub fn index_of(&self, id: NodeId) -> Option<usize> {
        self.iter().position(|server| server.id == id)
    }
}

impl Deref for Servers {
    type Target = Vec<Server>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Servers {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
