//! With `durability quorum`, the stream passes through the machine's tail on its way to the data.

use commands::{Args, Error, Flags, Row, Traits};
use replication::{Treatment, Version};
use resp_codec::parse_u64;
use session::ClientId;

use super::checks::report_replay_error;
use super::{Ctx, ReplicationDriver, link};
use crate::admission::{Source, check_form};
use crate::process::Process;

impl ReplicationDriver {
    #[inline]
    pub fn holds_back_stream(&self) -> bool {
        self.machine.holds_back_stream()
    }

    pub fn has_tail(&self) -> bool {
        self.machine.has_tail()
    }

    #[inline]
    pub fn has_logged_tail(&self) -> bool {
        self.machine.has_logged_tail()
    }

    pub fn log_tail(&mut self, write: impl FnMut(Option<usize>, &[u8])) {
        self.machine.log_tail(write);
    }

    pub fn latest_held_write(&self) -> Option<Version> {
        self.machine.latest_held_write()
    }

    /// What is due to be applied although there is no link to do that, and its database.
    pub fn take_stranded(&mut self, takes_all: bool) -> Option<(usize, Vec<u8>)> {
        if !self.machine.has_tail() || self.link.client().is_some() {
            return None;
        }
        self.link.forget_transaction();
        let db = self.machine.recall_committed();
        let commands = self.machine.poll_committed(takes_all);
        (!commands.is_empty()).then(|| (db, commands.to_vec()))
    }
}

/// Takes what the link has read, and gives it whatever has become due.
pub(crate) fn hold_stream(ctx: &mut Ctx<'_>, id: ClientId, received: &[u8], takes_all: bool) {
    let now = ctx.process.clock.now();
    let mut failure = None;
    let treat = |args: &[&[u8]]| match examine(ctx.process, args) {
        Ok(row) if changes_data(row) => Treatment::Write,
        Ok(_) => Treatment::Other,
        Err((row, error)) => {
            let cause = error.to_string();
            failure = Some((row, error));
            Treatment::Unknown(cause)
        }
    };
    ctx.replication.machine.handle_stream(now, received, treat);
    if let Some((row, error)) = failure {
        report_replay_error(ctx, id, row, &error);
    }
    release(ctx, id, takes_all);
}

/// Gives the link what has become due by no news of its own.
pub(crate) fn release_to_link(ctx: &mut Ctx<'_>, takes_all: bool) {
    if let Some(id) = ctx.replication.link.client().filter(|_| ctx.replication.has_tail())
        && release(ctx, id, takes_all)
    {
        ctx.sessions.clients.schedule(id);
    }
}

/// Closes the link, so that the tail can be applied at once and grows no more.
pub(crate) fn leave_primary(ctx: &mut Ctx<'_>) {
    if ctx.replication.link.client().is_some() {
        link::close(ctx.replication, &mut ctx.sessions.clients);
        ctx.replication
            .machine
            .handle_link_closed(ctx.process.clock.now(), "it is no longer wanted");
    }
}

/// Returns whether there was anything.
fn release(ctx: &mut Ctx<'_>, id: ClientId, takes_all: bool) -> bool {
    let commands = ctx.replication.machine.poll_committed(takes_all);
    ctx.sessions.clients[id].input.append(commands);
    !commands.is_empty()
}

/// `PFCOUNT` is replicated for the estimate that it stores.
fn changes_data(row: &Row) -> bool {
    row.has(Flags::WRITE) || (row.has(Flags::MAY_REPLICATE) && !row.has(Flags::PUBSUB))
}

/// Finds the failures that do not depend on the data, so that such a command is never acknowledged.
fn examine(
    process: &Process,
    args: Args<'_>,
) -> Result<&'static Row, (Option<&'static Row>, Error)> {
    let found = process.commands.find_replayed(args);
    let row = check_form(process.commands, Source::Replay, found, args)
        .map_err(|error| (found, error))?;
    let is_beyond = |db: u64| db >= process.config.databases as u64;
    if row.is(Traits::SELECTS_DB) && parse_u64(args[1]).is_none_or(is_beyond) {
        return Err((Some(row), Error::new("ERR DB index is out of range")));
    }
    Ok(row)
}
