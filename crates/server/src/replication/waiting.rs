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
    /// For `WAITAOF`: whether this server's own AOF must have the write too.
    needs_local_sync: Option<bool>,
    /// Kept only for a client that may have to ask the next primary.
    request: Vec<Vec<u8>>,
}

pub(super) fn wait(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    if ctx.replication.is_replica() {
        return Err(Error::new(
            "ERR WAIT cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    let waiter = Waiter {
        id,
        offset: ctx.sessions.clients[id].written_offset,
        replicas: args[1].integer()?,
        needs_local_sync: None,
        request: Vec::new(),
    };
    begin(ctx, waiter, args)
}

pub(super) fn waitaof(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    let needs_local_sync = args[1].integer_in(0..=1)? == 1;
    let replicas =
        args[2].integer_or(0..=i64::MAX, "ERR value is out of range, must be positive")?;
    if ctx.replication.is_replica() {
        return Err(Error::new(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    if needs_local_sync && !ctx.has_aof {
        return Err(NO_AOF);
    }
    let offset = ctx.sessions.clients[id].written_offset;
    let needs_local_sync = Some(needs_local_sync);
    begin(ctx, Waiter { id, offset, replicas, needs_local_sync, request: Vec::new() }, args)
}

pub(crate) fn poll(ctx: &mut Ctx<'_>) {
    let machine = &ctx.replication.machine;
    let has_aof = ctx.has_aof;
    let is_hopeless = |waiter: &Waiter| waiter.needs_local_sync == Some(true) && !has_aof;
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

/// The last argument is the timeout.
fn begin(ctx: &mut Ctx<'_>, mut waiter: Waiter, args: Args<'_>) -> Result {
    let deadline = parse_timeout_ms(args[args.len() - 1], ctx.process.clock.unix_ms())?
        .map(|timeout| ctx.process.clock.after(timeout));
    let client = &mut ctx.sessions.clients[waiter.id];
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
    ctx.sessions.clients.begin_wait(waiter.id, Reason::Acknowledgements, deadline);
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
    fn counts(&self, machine: &Replication) -> (bool, usize) {
        let replicas = match self.needs_local_sync {
            None => machine.count_holding(self.offset),
            Some(_) => machine.count_fsynced(self.offset),
        };
        (machine.fsynced_offset() >= Some(self.offset), replicas)
    }

    fn is_satisfied(&self, machine: &Replication) -> bool {
        let (is_synced, replicas) = self.counts(machine);
        replicas as i64 >= self.replicas && (is_synced || self.needs_local_sync != Some(true))
    }

    fn answer(&self, machine: &Replication, reply: &mut ReplyBuf) {
        let (is_synced, replicas) = self.counts(machine);
        if self.needs_local_sync.is_some() {
            reply.array(2);
            reply.integer(is_synced.into());
        }
        reply.count(replicas);
    }
}
