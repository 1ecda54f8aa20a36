//! `FAILOVER`: a primary hands its role to a replica, losing nothing.
//!
//! Writes are paused until a replica has acknowledged the whole stream. The primary then becomes
//! that replica's replica, and only then, with `PSYNC ... FAILOVER`, tells it to take over. So there
//! are never two primaries.

use std::time::{Duration, Instant};

use log::info;

use crate::refusal::integer;
use crate::{Address, Offset, Refusal, Replica};

#[derive(Debug)]
pub(crate) enum Failover {
    WaitingForSync(Order),
    /// This server is a replica now, and awaits the answer to its `PSYNC`. There is no deadline,
    /// since the other server may have taken over without being heard.
    InProgress,
}

/// The command's arguments.
#[derive(Debug, Default)]
pub(crate) struct Order {
    /// Any replica will do, if there is none.
    target: Option<Address>,
    pub(crate) deadline: Option<Instant>,
    /// At the deadline, go ahead instead of giving up.
    is_forced: bool,
}

pub(crate) enum Decision {
    Wait,
    HandOverTo(Address),
    GiveUp,
}

impl Order {
    /// Reads `[TO host port] [TIMEOUT milliseconds] [FORCE]`, in any order.
    pub(crate) fn parse(now: Instant, mut args: &[&[u8]]) -> Result<Order, Refusal> {
        let mut order = Order::default();
        while let Some((word, rest)) = args.split_first() {
            args = match (&word.to_ascii_lowercase()[..], rest) {
                (b"to", [host, port, rest @ ..]) if order.target.is_none() => {
                    let port = integer(port)?.try_into().or(Err(Refusal::FailoverTargetUnknown))?;
                    order.target =
                        Some(Address { host: String::from_utf8_lossy(host).into(), port });
                    rest
                }
                (b"timeout", [ms, rest @ ..]) if order.deadline.is_none() => {
                    let ms = u64::try_from(integer(ms)?).ok().filter(|&ms| ms > 0);
                    let timeout = Duration::from_millis(ms.ok_or(Refusal::FailoverTimeout)?);
                    order.deadline = Some(now.checked_add(timeout).ok_or(Refusal::NotAnInteger)?);
                    rest
                }
                (b"force", rest) if !order.is_forced => {
                    order.is_forced = true;
                    rest
                }
                _ => return Err(Refusal::Syntax),
            };
        }
        Ok(order)
    }

    /// Checks that the order can be carried out, and logs it.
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

    /// A replica that may take over and holds the stream up to `end`.
    pub(crate) fn successor<'a>(
        &self,
        replicas: &'a [Replica],
        end: Offset,
    ) -> Option<&'a Address> {
        self.candidates(replicas).find(|replica| replica.holds(end)).map(Replica::address)
    }

    pub(crate) fn decide(&self, now: Instant, replicas: &[Replica], end: Offset) -> Decision {
        if let Some(successor) = self.successor(replicas, end) {
            info!("Failover target {successor} is synced, failing over.");
            return Decision::HandOverTo(successor.clone());
        }
        match &self.target {
            _ if self.deadline.is_none_or(|deadline| now < deadline) => Decision::Wait,
            Some(target) if self.is_forced => {
                info!("FAILOVER to {target} time out exceeded, failing over.");
                Decision::HandOverTo(target.clone())
            }
            _ => Decision::GiveUp,
        }
    }

    fn candidates<'a>(&self, replicas: &'a [Replica]) -> impl Iterator<Item = &'a Replica> {
        replicas.iter().filter(|replica| match &self.target {
            Some(target) => target.is_same(replica.address()),
            None => replica.address().port != 0,
        })
    }
}
