//! What a `group` line asks of replication. It has no connection of its own to give orders on.

use std::time::Instant;

use log::info;
use wire::quorum::Voter;

use super::Replication;
use super::commands::orders_takeover;
use crate::consensus::Consensus;
use crate::link::Order;
use crate::{ConnectionId, HostPort, LinkState, Participation, Refusal, ReplId, Saved};

impl Replication {
    pub fn set_participation(&mut self, participation: Participation) {
        self.participation = participation;
        self.configure_consensus();
    }

    /// The quorum that this server is a member of.
    pub fn quorum_id(&self) -> Option<ReplId> {
        self.consensus.as_deref().and_then(Consensus::group)
    }

    /// Those of the last record that it has heard of.
    pub fn voters(&self) -> impl Iterator<Item = &Voter> {
        self.membership().into_iter().flat_map(|it| it.voters().iter())
    }

    /// Since when a replica has had neither a stream nor a snapshot coming.
    pub fn unlinked_since(&self) -> Option<Instant> {
        let link = self.link.as_ref()?;
        let is_lost = !link.is_up() && link.state() != LinkState::Sync;
        is_lost.then(|| link.down_since.unwrap_or(self.guard.started_at))
    }

    /// Turns `durability quorum` on in a server that has started without it.
    pub fn begin_quorum(&mut self, now: Instant) {
        self.start_quorum(None, &Saved::default());
        if let Some(consensus) = self.consensus.as_mut().filter(|_| self.link.is_none()) {
            consensus.await_election(now);
        }
        self.introduce_again(now);
    }

    /// Has this server and its replicas say anew who they are, since its place in the group has changed.
    pub fn introduce_again(&mut self, now: Instant) {
        if self.is_failing_over() {
            return;
        }
        match &mut self.link {
            Some(link) => link.start_over(now, &mut self.actions),
            None => self.downstream.drop_all(&mut self.actions),
        }
    }

    /// Reports, before [`Self::handle_sync`], that the request comes from a replica that has not proven
    /// itself a member. The members would not follow it, so it is to be a reader. It may not change
    /// this server's role, nor speak for one of the `listed` servers.
    pub fn handle_outsider(
        &mut self,
        connection: ConnectionId,
        args: &[&[u8]],
        listed: &[HostPort],
    ) -> Result<(), Refusal> {
        if self.downstream.get(connection).is_some() {
            return Ok(());
        }
        if orders_takeover(args) {
            return Err(Refusal::NeedsSecret);
        }
        let introduction = self.downstream.introduction(connection);
        introduction.is_reader = true;
        match (&self.consensus, &introduction.applicant) {
            (Some(consensus), Some(applicant)) => consensus.check_outsider(applicant, listed),
            _ => Ok(()),
        }
    }

    /// Like a Sentinel's `REPLICAOF`, so the guard holds if that server has lost its data since.
    pub fn follow_member(&mut self, now: Instant, primary: HostPort) {
        if self.is_failing_over() || self.primary().is_some_and(|own| own.is_same(&primary)) {
            return;
        }
        info!("REPLICAOF {primary} enabled (it is the group's primary)");
        let order = if self.is_primary() { Order::Binding } else { Order::UnlessRestarted };
        self.follow(now, primary);
        self.note_order(order);
    }
}
