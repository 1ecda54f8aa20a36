//! A Sentinel's vote.

use crate::{Epoch, RunId};

/// A Sentinel's latest vote in one group.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Vote {
    pub epoch: Epoch,
    /// Unknown after a restart: the file keeps only the epoch.
    pub leader: Option<RunId>,
}

impl Vote {
    pub fn is_for(&self, leader: &RunId, epoch: Epoch) -> bool {
        self.epoch == epoch && self.leader.as_ref() == Some(leader)
    }
}
