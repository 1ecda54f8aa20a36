//! `FAILOVER`: a primary hands its role to a replica, losing nothing.
//!
//! Writes are paused until a replica has acknowledged the whole stream. The primary then becomes
//! that replica's replica, and only then, with `PSYNC ... FAILOVER`, tells it to take over. So there
//! are never two primaries.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use log::info;

use crate::refusal::integer;
use crate::{HostPort, Refusal, ReplId, Replica};

#[derive(Debug)]
pub(crate) enum Failover {
    WaitingForSync(FailoverRequest),
    /// This server is a replica now, and awaits the answer to its `PSYNC`. There is no deadline,
    /// since the other server may have taken over without being heard.
    InProgress {
        /// The successor's process, or zeros if it gave no ID. `None` if the failover is forced.
        heir: Option<ReplId>,
    },
}

/// The command's arguments.
#[derive(Debug, Default)]
pub(crate) struct FailoverRequest {
    /// Any replica will do, if there is none.
    target: Option<HostPort>,
    pub(crate) deadline: Option<Instant>,
    /// At the deadline, go ahead instead of giving up.
    pub(crate) is_forced: bool,
}

pub(crate) enum Decision {
    Wait,
    HandOverTo(HostPort, Option<ReplId>),
    GiveUp,
}

impl Failover {
    /// The successor that it waits for, if it has named one.
    pub(crate) fn awaited(&self) -> Option<&HostPort> {
        match self {
            Self::WaitingForSync(request) => request.target.as_ref(),
            Self::InProgress { .. } => None,
        }
    }
}

impl FailoverRequest {
    /// Reads `[TO host port] [TIMEOUT milliseconds] [FORCE]`, in any order.
    pub(crate) fn parse(now: Instant, mut args: &[&[u8]]) -> Result<FailoverRequest, Refusal> {
        let mut request = FailoverRequest::default();
        while let Some((word, rest)) = args.split_first() {
            args = match (&word.to_ascii_lowercase()[..], rest) {
                (b"to", [host, port, rest @ ..]) if request.target.is_none() => {
                    let port = integer(port)?.try_into().or(Err(Refusal::FailoverTargetUnknown))?;
                    request.target =
                        Some(HostPort { host: String::from_utf8_lossy(host).into(), port });
                    rest
                }
                (b"timeout", [ms, rest @ ..]) if request.deadline.is_none() => {
                    let ms = u64::try_from(integer(ms)?).ok().filter(|&ms| ms > 0);
                    let timeout = Duration::from_millis(ms.ok_or(Refusal::FailoverTimeout)?);
                    request.deadline = Some(now.checked_add(timeout).ok_or(Refusal::NotAnInteger)?);
                    rest
                }
                (b"force", rest) if !request.is_forced => {
                    request.is_forced = true;
                    rest
                }
                _ => return Err(Refusal::Syntax),
            };
        }
        Ok(request)
    }

    /// Goes to the replica that a Sentinel would choose. A peer keeps its priority to itself, so
    /// it comes last.
    pub(crate) fn to_best<'a>(
        replicas: impl Iterator<Item = &'a Replica>,
        deadline: Instant,
    ) -> Option<FailoverRequest> {
        let willing = replicas
            .filter(|it| it.is_real() && it.address().port != 0 && it.priority() != Some(0))
            .filter(|it| !it.is_reader());
        let best = willing
            .min_by_key(|it| (it.priority().unwrap_or(u32::MAX), Reverse(it.acknowledged())))?;
        Some(FailoverRequest::to(best.address().clone(), deadline))
    }

    pub(crate) fn to(target: HostPort, deadline: Instant) -> FailoverRequest {
        FailoverRequest { target: Some(target), deadline: Some(deadline), is_forced: false }
    }

    /// Checks that the request can be carried out, and logs it.
    pub(crate) fn accept(&self, replicas: &[Replica]) -> Result<(), Refusal> {
        if replicas.is_empty() {
            return Err(Refusal::FailoverWithoutReplicas);
        }
        if self.is_forced && (self.deadline.is_none() || self.target.is_none()) {
            return Err(Refusal::FailoverForce);
        }
        let Some(target) = &self.target else {
            info!("FAILOVER requested to any replica.");
            return Ok(());
        };
        if self.candidates(replicas).next().is_none() {
            return Err(Refusal::FailoverTargetUnknown);
        }
        if !self.candidates(replicas).any(Replica::is_online) {
            return Err(Refusal::FailoverTargetOffline);
        }
        info!("FAILOVER requested to {target}.");
        Ok(())
    }

    pub(crate) fn decide(
        &self,
        now: Instant,
        replicas: &[Replica],
        is_ready: impl Fn(&Replica) -> bool,
    ) -> Decision {
        if let Some(successor) = self.candidates(replicas).find(|replica| is_ready(replica)) {
            info!("Failover target {} is synced, failing over.", successor.address());
            let heir = successor.node().unwrap_or(ReplId::NONE);
            return Decision::HandOverTo(successor.address().clone(), Some(heir));
        }
        match &self.target {
            _ if self.deadline.is_none_or(|deadline| now < deadline) => Decision::Wait,
            Some(target) if self.is_forced => {
                info!("FAILOVER to {target} time out exceeded, failing over.");
                Decision::HandOverTo(target.clone(), None)
            }
            _ => Decision::GiveUp,
        }
    }

    fn candidates<'a>(&self, replicas: &'a [Replica]) -> impl Iterator<Item = &'a Replica> {
        replicas.iter().filter(|replica| match &self.target {
            Some(target) => target.is_same(replica.address()),
            None => replica.address().port != 0 && !replica.is_reader(),
        })
    }
}
