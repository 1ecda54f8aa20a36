//! The commands that steer replication. Each takes the arguments after the command's name.

use std::time::Instant;

use log::info;

use super::{Replication, Role};
use crate::acknowledgement::Acknowledgement;
use crate::downstream::SyncRequest;
use crate::failover::{Failover, FailoverRequest};
use crate::link::Order;
use crate::refusal::integer;
use crate::{ConnectionId, HostPort, Offset, Refusal, ReplId};

/// The reply to a command that was accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    Status(&'static str),
    /// No reply is sent.
    Silence,
}

/// Who has asked for a `FAILOVER`. The Sentinels must be alerted to one that is not their own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Asker {
    Sentinel,
    Operator,
}

const OK: Answer = Answer::Status("OK");

impl Replication {
    /// `REPLICAOF host port` or `REPLICAOF NO ONE`. `is_own` says whether an address is known,
    /// without asking the network, to be this server's.
    pub fn handle_replicaof(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        [host, port]: [&[u8]; 2],
        is_own: impl FnOnce(&HostPort) -> bool,
    ) -> Result<Answer, Refusal> {
        if self.is_failing_over() {
            return Err(Refusal::ReplicaOfDuringFailover);
        }
        if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
            if self.membership().is_some_and(|it| !it.is_leader()) {
                return Err(Refusal::PromotionWithoutElection);
            }
            self.guard.restart = None;
            if !self.is_primary() {
                self.promote(now);
                info!("MASTER MODE enabled (user request from 'id={}')", connection.0);
            }
            return Ok(OK);
        }
        if self.downstream.get(connection).is_some() {
            return Err(Refusal::AskedByReplica);
        }
        let port = integer(port).ok().and_then(|port| port.try_into().ok());
        let primary = HostPort {
            port: port.ok_or(Refusal::InvalidPort)?,
            host: HostPort::parse_host(host).ok_or(Refusal::InvalidHost)?,
        };
        if let Some(link) = self.link.as_mut().filter(|link| link.primary.is_same(&primary)) {
            if !link.is_up() {
                link.order = Some(Order::Binding);
            }
            return Ok(Answer::Status("OK Already connected to specified master"));
        }
        if is_own(&primary) {
            return Err(Refusal::FollowingItself);
        }
        info!("REPLICAOF {primary} enabled (user request from 'id={}')", connection.0);
        let role = self.primary().cloned().map_or(Role::Primary, Role::ReplicaOf);
        self.follow(now, primary);
        self.fallback = Some(role);
        self.note_order(Order::Binding);
        Ok(OK)
    }

    /// Reports that the `REPLICAOF` which has just moved this replica to another primary was a
    /// Sentinel's. The guard then holds, in case that primary has lost its data since it was chosen.
    pub fn handle_reassignment(&mut self) {
        self.note_order(Order::UnlessRestarted);
    }

    /// `REPLCONF option value ...`, from any connection but the link to the primary.
    pub fn handle_replconf(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        args: &[&[u8]],
    ) -> Result<Answer, Refusal> {
        let (pairs, []) = args.as_chunks() else { return Err(Refusal::Syntax) };
        for (index, [option, value]) in pairs.iter().enumerate() {
            if option.eq_ignore_ascii_case(b"ack") {
                if let Some(acknowledgement) = Acknowledgement::parse(&pairs[index..]) {
                    self.downstream.handle_ack(now, connection, acknowledgement);
                }
                return Ok(Answer::Silence);
            }
            if option.eq_ignore_ascii_case(b"getack") {
                self.handle_getack();
                return Ok(Answer::Silence);
            }
            self.downstream.introduction(connection).set(option, value, self.node)?;
        }
        Ok(OK)
    }

    /// `PSYNC id offset [FAILOVER]`, or `SYNC` if there are no arguments. If it is accepted, the
    /// connection is a replica from now on, and its reply comes as an action.
    pub fn handle_sync(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        remote_host: &str,
        args: &[&[u8]],
    ) -> Result<(), Refusal> {
        if self.downstream.get(connection).is_some() {
            return Ok(());
        }
        let request = parse_sync(args).inspect_err(|_| {
            info!("Replica {remote_host} asks for synchronization but with a wrong offset");
        })?;
        if orders_takeover(args) {
            self.take_over(now, connection, request)?;
        }
        if self.is_failing_over() {
            return Err(Refusal::SyncDuringFailover);
        }
        if self.link.as_ref().is_some_and(|link| !link.is_up()) {
            return Err(Refusal::SyncWhileLinkDown);
        }
        let admitted = self
            .vet_own_data(now, connection, request)
            .and_then(|()| self.admit_applicant(now, connection, remote_host));
        let is_unfit = self.unavailability().is_some()
            || matches!(admitted, Err(Refusal::StalePrimary | Refusal::BlankPrimary(_)));
        if admitted.is_err() && self.is_primary() && is_unfit {
            let introduction = self.downstream.introduction(connection);
            self.turned_away.add(now, introduction.address(remote_host), introduction.is_intact);
        }
        admitted?;
        self.downstream.offer = self.offer();
        let Replication { downstream, config, history, actions, .. } = self;
        downstream.attach(now, (connection, remote_host), request, config, history, actions)
    }

    /// `FAILOVER [TO host port] [TIMEOUT milliseconds] [FORCE]` or `FAILOVER ABORT`.
    pub fn handle_failover(
        &mut self,
        now: Instant,
        asker: Asker,
        args: &[&[u8]],
    ) -> Result<Answer, Refusal> {
        if matches!(args, [word] if word.eq_ignore_ascii_case(b"abort")) {
            if !self.is_failing_over() {
                return Err(Refusal::NoFailover);
            }
            self.abort_failover(now, "Failover manually aborted");
            return Ok(OK);
        }
        self.begin_failover(FailoverRequest::parse(now, args)?, asker)?;
        Ok(OK)
    }

    /// The replica that holds all of this former primary's writes, while it is being told to take over.
    pub fn successor(&self) -> Option<&HostPort> {
        let is_in_step = matches!(self.failover, Some(Failover::InProgress { heir: Some(_) }));
        self.primary().filter(|_| is_in_step)
    }

    /// Whether the connection is from a primary that is about to send `PSYNC ... FAILOVER`.
    pub fn is_handing_over(&self, connection: ConnectionId) -> bool {
        self.downstream.names_heir(connection)
    }

    /// Starts a `FAILOVER` to the best replica, before a shutdown.
    pub fn hand_over(&mut self, deadline: Instant) -> Result<(), Refusal> {
        let voters = self.replicas().iter().filter(|replica| self.may_inherit(replica));
        let learners = self.replicas().iter().filter(|replica| replica.member().is_some());
        let request = FailoverRequest::to_best(voters, deadline)
            .or_else(|| FailoverRequest::to_best(learners, deadline));
        self.begin_failover(request.ok_or(Refusal::FailoverWithoutReplicas)?, Asker::Operator)
    }

    pub(super) fn begin_failover(
        &mut self,
        request: FailoverRequest,
        asker: Asker,
    ) -> Result<(), Refusal> {
        if self.is_failing_over() {
            return Err(Refusal::FailoverInProgress);
        }
        if !self.is_primary() {
            return Err(Refusal::FailoverOnReplica);
        }
        if request.is_forced && self.membership().is_some() {
            return Err(Refusal::FailoverForceWithQuorum);
        }
        request.accept(self.replicas())?;
        self.failover_asker = asker;
        // Writes stay paused until an acknowledgement comes, so do not wait for a routine one.
        self.wants_acks = true;
        self.failover = Some(Failover::WaitingForSync(request));
        Ok(())
    }

    fn take_over(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        request: SyncRequest,
    ) -> Result<(), Refusal> {
        let asks_for = |own: ReplId| matches!(request, SyncRequest::Resume(id, _) if id == own);
        // A primary that names an heir has waited for some replica at this address. That need not
        // have been this one.
        let introduction = self.downstream.introduction(connection);
        let heir = introduction.heir;
        let needed = heir.and(introduction.idle_since).unwrap_or_default();
        if self.is_primary() {
            // The old primary asks again if it missed the answer. A refusal would have it take its
            // role back, and make two primaries.
            let has_taken_over =
                self.history.fork().is_some_and(|fork| asks_for(fork.id) && fork.offset >= needed);
            return if has_taken_over { Ok(()) } else { Err(Refusal::TakeoverByPrimary) };
        }
        if self.is_failing_over() {
            return Err(Refusal::SyncDuringFailover);
        }
        if !asks_for(self.id()) {
            return Err(Refusal::TakeoverOfOtherHistory);
        }
        if self.offset() < needed {
            return Err(Refusal::TakeoverWithoutData);
        }
        match request {
            SyncRequest::Resume(_, offset) if self.membership().is_some() => {
                self.inherit(now, heir, offset)?;
            }
            _ => self.promote(now),
        }
        info!("MASTER MODE enabled (failover request from its primary)");
        Ok(())
    }
}

/// Whether these arguments of `PSYNC` tell this server to become the primary.
pub(super) fn orders_takeover(args: &[&[u8]]) -> bool {
    args.get(2).is_some_and(|word| word.eq_ignore_ascii_case(b"failover"))
}

fn parse_sync(args: &[&[u8]]) -> Result<SyncRequest, Refusal> {
    let [id, next_byte, ..] = args else { return Ok(SyncRequest::Legacy) };
    let offset = u64::try_from(integer(next_byte)?).ok().and_then(|next| next.checked_sub(1));
    Ok(match ReplId::parse(id).zip(offset) {
        Some((id, offset)) => SyncRequest::Resume(id, Offset(offset)),
        None if id.starts_with(b"?") => SyncRequest::Fresh,
        None => SyncRequest::Unusable,
    })
}
