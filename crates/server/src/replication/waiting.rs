//! `WAIT` and `WAITAOF`.

use commands::{Arg, Args, Error, Result, TimeoutArg, parse_timeout_ms};
use replication::{Offset, Replication};
use resp_codec::ReplyBuf;
use session::{ClientId, Reason, Replies};

use super::Ctx;
use crate::clients;

#[derive(Clone)]
pub(super) struct Waiter {
    id: ClientId,
    offset: Offset,
    replicas: i64,
    goal: Goal,
    /// Kept only for a client that may have to ask the next primary.
    request: Vec<Vec<u8>>,
}

/// Where a client's writes must have got to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    /// `WAIT`.
    Replicas,
    /// `WAITAOF 0`.
    ReplicaDisks,
    /// `WAITAOF 1`.
    OwnAndReplicaDisks,
}

pub(super) fn wait(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    check_is_primary(ctx, "WAIT")?;
    begin(ctx, id, Goal::Replicas, args[1].integer()?, args)
}

pub(super) fn waitaof(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    let needs_own_disk = args[1].integer_in(0..=1)? == 1;
    let replicas =
        args[2].integer_or(0..=i64::MAX, "ERR value is out of range, must be positive")?;
    check_is_primary(ctx, "WAITAOF")?;
    if needs_own_disk && !ctx.has_aof {
        return Err(NO_AOF);
    }
    let goal = if needs_own_disk { Goal::OwnAndReplicaDisks } else { Goal::ReplicaDisks };
    begin(ctx, id, goal, replicas, args)
}

pub(crate) fn poll(ctx: &mut Ctx<'_>) {
    let machine = &ctx.replication.machine;
    let has_aof = ctx.has_aof;
    let is_hopeless = |waiter: &Waiter| waiter.goal == Goal::OwnAndReplicaDisks && !has_aof;
    let ready = ctx
        .replication
        .waiters
        .iter()
        .filter(|waiter| waiter.is_satisfied(machine) || is_hopeless(waiter));
    for (id, is_hopeless) in ready.map(|it| (it.id, is_hopeless(it))).collect::<Vec<_>>() {
        let error = is_hopeless.then_some(NO_AOF);
        clients::cut_short(ctx.sessions, ctx.stats, &ctx.process.clock, id, error, |reply| {
            ctx.replication.end_wait(id, reply)
        });
    }
}

const NO_AOF: Error =
    Error::new("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

fn check_is_primary(ctx: &Ctx<'_>, command: &str) -> Result {
    if ctx.replication.is_replica() {
        return Err(Error::from(format!(
            "ERR {command} cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated."
        )));
    }
    Ok(())
}

/// The last argument is the timeout.
fn begin(ctx: &mut Ctx<'_>, id: ClientId, goal: Goal, replicas: i64, args: Args<'_>) -> Result {
    let deadline = parse_timeout_ms(args[args.len() - 1], ctx.process.clock.unix_ms())?
        .map(|timeout| ctx.process.clock.after(timeout));
    let client = &mut ctx.sessions.clients[id];
    let offset = client.written_offset;
    let mut waiter = Waiter { id, offset, replicas, goal, request: Vec::new() };
    let machine = &mut ctx.replication.machine;
    if waiter.is_satisfied(machine)
        || !client.may_block()
        || matches!(client.replies, Replies::Skipping(_))
    {
        waiter.answer(machine, client.reply());
        return Ok(());
    }
    if client.is_portable {
        waiter.request = args.iter().map(|arg| arg.to_vec()).collect();
    }
    machine.request_acks();
    ctx.sessions.clients.begin_wait(id, Reason::Acknowledgements, deadline);
    ctx.replication.waiters.push(waiter);
    Ok(())
}

impl super::ReplicationDriver {
    /// The reply is the same whether the wait has succeeded or timed out.
    pub fn end_wait(&mut self, id: ClientId, reply: &mut ReplyBuf) {
        self.forget_survey(id);
        for waiter in self.waiters.extract_if(.., |waiter| waiter.id == id) {
            waiter.answer(&self.machine, reply);
        }
    }

    /// Forgets the wait of a client of `primary-port`, if it has one, and returns its request.
    pub fn withdraw_wait(&mut self, id: ClientId) -> Option<(Vec<Vec<u8>>, TimeoutArg)> {
        let Waiter { request, .. } =
            self.waiters.extract_if(.., |waiter| waiter.id == id).next()?;
        let timeout_arg = TimeoutArg::Milliseconds(request.len() - 1);
        Some((request, timeout_arg))
    }
}

impl Waiter {
    fn replica_count(&self, machine: &Replication) -> usize {
        match self.goal {
            Goal::Replicas => machine.count_holding(self.offset),
            Goal::ReplicaDisks | Goal::OwnAndReplicaDisks => machine.count_fsynced(self.offset),
        }
    }

    fn is_on_own_disk(&self, machine: &Replication) -> bool {
        machine.fsynced_offset() >= Some(self.offset)
    }

    fn is_satisfied(&self, machine: &Replication) -> bool {
        self.replica_count(machine) as i64 >= self.replicas
            && (self.goal != Goal::OwnAndReplicaDisks || self.is_on_own_disk(machine))
    }

    fn answer(&self, machine: &Replication, reply: &mut ReplyBuf) {
        if self.goal != Goal::Replicas {
            reply.array(2);
            reply.integer(self.is_on_own_disk(machine).into());
        }
        reply.count(self.replica_count(machine));
    }
}
