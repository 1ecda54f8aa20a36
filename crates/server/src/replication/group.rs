//! What a `group` line needs of replication.

use std::time::Instant;

use commands::{Args, CommandTable};
use replication::{HostPort, LinkState, ReplId, Unavailable};
use session::Client;
use wire::quorum::{MemberInfo, Voter};

use super::{ReplicationDriver, quorum};
use crate::process::Process;

impl ReplicationDriver {
    /// Whether the saved data is loaded, and the role taken up.
    pub fn has_started(&self) -> bool {
        self.has_started
    }

    pub fn is_linked(&self) -> bool {
        self.machine.link_state() == Some(LinkState::Connected)
    }

    /// Since when a replica has had neither a stream nor a snapshot coming.
    pub fn unlinked_since(&self) -> Option<Instant> {
        self.machine.unlinked_since()
    }

    pub fn quorum_id(&self) -> Option<ReplId> {
        self.machine.quorum_id()
    }

    /// Its part in the quorum, once it has joined one.
    pub fn membership_info(&self, process: &Process) -> Option<MemberInfo> {
        self.machine.member_info(process.clock.now()).filter(|own| own.group.is_some())
    }

    pub fn voters(&self) -> impl Iterator<Item = &Voter> {
        self.machine.voters()
    }

    /// Whether it is a primary whose quorum has yet to be founded, or found.
    pub fn awaits_quorum(&self) -> bool {
        matches!(self.machine.unavailability(), Some(Unavailable::Unjoined))
    }

    /// Whether it is a primary that knows itself to be out of date.
    pub fn is_deposed(&self) -> bool {
        matches!(self.machine.unavailability(), Some(Unavailable::Fenced | Unavailable::Stale))
    }

    /// The replication ID.
    #[inline]
    pub fn history_id(&self) -> ReplId {
        self.machine.id()
    }

    /// The replica that has all of this server's writes, while it is being told to take over.
    pub fn successor(&self) -> Option<&HostPort> {
        self.machine.successor()
    }

    pub fn begin_quorum(&mut self, process: &Process) {
        quorum::start_keeper(self, process);
        self.machine.begin_quorum(process.clock.now());
    }

    pub fn introduce_again(&mut self, now: Instant) {
        self.machine.introduce_again(now);
    }

    pub fn follow_member(&mut self, now: Instant, primary: HostPort) {
        self.machine.follow_member(now, primary);
    }
}

/// A client that calls itself a Sentinel is believed only if it could do what one does.
pub(crate) fn may_promote(client: &Client, commands: &CommandTable) -> bool {
    const REQUEST: Args<'static> = &[b"SLAVEOF", b"NO", b"ONE"];
    let row = commands.find_replayed(REQUEST);
    !client.is_portable && row.is_some_and(|row| client.login.permits(row, REQUEST))
}
