//! `WAIT` and `WAITAOF`.

use commands::{Arg, Args, Error, Result, parse_timeout_ms};
use replication::{Offset, Replication};
use resp_codec::ReplyBuf;

use crate::client::{ClientId, Replies};
use crate::server::Server;
use crate::waits::{self, Reason, Wait};

#[derive(Clone, Copy)]
pub(super) struct Waiter {
    id: ClientId,
    offset: Offset,
    replicas: i64,
    /// For `WAITAOF`: whether this server's own AOF must have the write too.
    needs_local_sync: Option<bool>,
}

pub(super) fn wait(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    if server.replication.is_replica() {
        return Err(Error::new(
            "ERR WAIT cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    let waiter = Waiter {
        id,
        offset: server.clients[id].written_offset,
        replicas: args[1].integer()?,
        needs_local_sync: None,
    };
    begin(server, waiter, args[2])
}

pub(super) fn waitaof(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let needs_local_sync = args[1].integer_in(0..=1)? == 1;
    let replicas =
        args[2].integer_or(0..=i64::MAX, "ERR value is out of range, must be positive")?;
    if server.replication.is_replica() {
        return Err(Error::new(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    if needs_local_sync && !server.persistence.is_appending() {
        return Err(NO_AOF);
    }
    let offset = server.clients[id].written_offset;
    begin(
        server,
        Waiter { id, offset, replicas, needs_local_sync: Some(needs_local_sync) },
        args[3],
    )
}

pub(super) fn poll(server: &mut Server) {
    let (machine, has_aof) = (&server.replication.machine, server.persistence.is_appending());
    let is_hopeless = |waiter: &Waiter| waiter.needs_local_sync == Some(true) && !has_aof;
    let ready = server
        .replication
        .waiters
        .iter()
        .filter(|waiter| waiter.is_satisfied(machine) || is_hopeless(waiter));
    for waiter in ready.copied().collect::<Vec<_>>() {
        waits::cut_short(server, waiter.id, is_hopeless(&waiter).then_some(NO_AOF));
    }
}

const NO_AOF: Error =
    Error::new("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

fn begin(server: &mut Server, waiter: Waiter, timeout: &[u8]) -> Result {
    let deadline =
        parse_timeout_ms(timeout, server.store.now())?.map(|timeout| server.clock.after(timeout));
    let (client, machine) = (&mut server.clients[waiter.id], &mut server.replication.machine);
    if waiter.is_satisfied(machine)
        || !client.may_block()
        || matches!(client.replies, Replies::Skipping(_))
    {
        waiter.answer(machine, client.reply());
        return Ok(());
    }
    machine.request_acks();
    server.replication.waiters.push(waiter);
    waits::begin(
        server,
        waiter.id,
        Wait { reason: Reason::Acknowledgements, deadline, give_up: end },
    );
    Ok(())
}

/// The reply is the same whether the wait has succeeded or timed out.
fn end(server: &mut Server, id: ClientId) {
    let replication = &mut server.replication;
    for waiter in replication.waiters.extract_if(.., |waiter| waiter.id == id) {
        waiter.answer(&replication.machine, server.clients.reply(id));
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
