//! Whether a command may run.
//!
//! Every command passes [`admit`], whoever sent it. Its row says what it does, its [`Source`] says
//! which checks are still owed, and a [`Node`] answers for the state of the server. The checks come
//! in the peers' order, so that the same error wins.

mod node;
mod state;
#[cfg(test)]
mod tests;

use commands::{Args, CommandTable, Error, Flags, Result, Row, Traits};
use scripting::Flags as Declared;
use session::transaction::Intent;
use session::{ClientId, Modes};

pub(crate) use self::node::Node;

/// Where a request comes from.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Source {
    /// A connection. It owes every check.
    Client,
    /// A transaction that is running. The command was admitted when it was queued, and again as a
    /// part of `EXEC`.
    Exec,
    /// A command that was admitted, has waited for a key, and is about to run again.
    Unblocked,
    /// A script, which runs with the rights of its caller.
    Script(ScriptRules),
    /// A primary's stream, or the AOF. The request has run once, so it must not be refused.
    Replay,
}

/// What a running script is bound by.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ScriptRules {
    /// `None` if it has no `#!` line.
    pub declared: Option<Declared>,
    /// It was started by an `_RO` form.
    pub is_read_only: bool,
    pub has_written: bool,
}

/// Only a request from [`Source::Client`] or [`Source::Replay`] is ever queued or postponed.
pub(crate) enum Admission {
    Run(&'static Row),
    /// The client is inside `MULTI`.
    Queue(&'static Row),
    /// The client now waits, and offers the request again when it resumes.
    Postpone,
}

/// What the checks look at.
#[derive(Clone, Copy)]
struct Request<'a> {
    id: ClientId,
    source: Source,
    row: &'static Row,
    args: Args<'a>,
    intent: Intent,
    in_multi: bool,
}

pub(crate) const DENIED: &str = "DENIED Regent is running in protected mode: it has no password, so \
    it serves only clients on its own host. From there, set a password with 'CONFIG SET requirepass', \
    or, if only trusted hosts can reach this port, run 'CONFIG SET protected-mode no'.";

const UNCONFIRMED_EXPORT: Error = Error::new(
    "ERR With durability quorum, MIGRATE can't run in a script, or after a write in a \
     transaction. Send it as a request of its own.",
);

/// `id` is the client that sent the request, or that runs the script that did. `row` is what the
/// command table found for it.
///
/// It is inlined so that each caller keeps only the checks of its own source.
#[inline(always)]
pub(crate) fn admit(
    node: &mut impl Node,
    id: ClientId,
    source: Source,
    row: Option<&'static Row>,
    args: Args<'_>,
) -> Result<Admission> {
    let row = check_form(node.commands(), source, row, args)?;
    let transaction = &node.sessions().clients[id].transaction;
    let intent = transaction.intent(row);
    let in_multi = transaction.is_open();
    let request = Request { id, source, row, args, intent, in_multi };

    check_script_can_run(node, request)?;
    check_user(node, request)?;
    check_place(node, request)?;
    if state::awaits_transition(node, request)? {
        return Ok(Admission::Postpone);
    }
    check_redirect(node, request)?;
    check_write(node, request)?;
    if state::awaits_load(node, request)? {
        return Ok(Admission::Postpone);
    }
    Ok(schedule(node, request))
}

/// Whether the request names a command, and has the right number of arguments. This much is known
/// before its turn has come.
#[inline(always)]
pub(crate) fn check_form(
    commands: &CommandTable,
    source: Source,
    row: Option<&'static Row>,
    args: Args<'_>,
) -> Result<&'static Row> {
    match (row, source) {
        (Some(row), Source::Exec | Source::Unblocked) => Ok(row),
        (Some(row), _) if row.spec.accepts_arg_count(args.len()) => Ok(row),
        (Some(_), Source::Script(_)) => {
            Err(Error::new("ERR Wrong number of args calling Redis command from script"))
        }
        (Some(row), _) => Err(Error::wrong_arity(row.spec.name)),
        (None, Source::Script(_)) => {
            Err(Error::new("ERR Unknown Redis command called from script"))
        }
        (None, _) => Err(commands.unknown(args)),
    }
}

/// A script that declares its flags is refused before it starts, and never halfway. So its commands
/// are spared the checks that are made here.
pub(crate) fn check_declaration(node: &impl Node, caller: ClientId, script: ScriptRules) -> Result {
    if is_replayed(node, caller) {
        return Ok(());
    }
    let Some(declared) = script.declared else { return node.check_link() };
    if !declared.contains(Declared::ALLOW_STALE) {
        node.check_link()?;
    }
    if declared.contains(Declared::NO_WRITES) {
        return Ok(());
    }
    if script.is_read_only {
        return Err(Error::new("ERR Can not execute a script with write flag using *_ro command."));
    }
    if node.sessions().clients[caller].modes.contains(Modes::REDIRECT) {
        check_is_destination(node)?;
    }
    if !declared.contains(Declared::ALLOW_OOM) {
        node.check_memory()?;
    }
    node.check_disk()?;
    node.check_role()
}

/// What no script may do, whoever calls it.
#[inline(always)]
fn check_script_can_run(node: &impl Node, request: Request<'_>) -> Result {
    let Request { source: Source::Script(_), row, args, .. } = request else { return Ok(()) };
    let is_harmless = || row.spec.harmless_test.is_some_and(|test| test(args));
    if row.has(Flags::NOSCRIPT) && !(node.frees_scripts() && is_harmless()) {
        return Err(Error::new("ERR This Redis command is not allowed from script"));
    }
    if !row.has(Flags::STALE) && node.check_link().is_err() {
        return Err(Error::new("ERR Can not execute the command on a stale replica"));
    }
    if row.has(Flags::EXPORTS) && has_quorum(node) {
        return Err(UNCONFIRMED_EXPORT);
    }
    Ok(())
}

/// Rights are checked each time that a command runs, since they may have changed while it waited.
#[inline(always)]
fn check_user(node: &mut impl Node, request: Request<'_>) -> Result {
    let Request { id, source, row, args, .. } = request;
    let (must_log_in, preface): (_, &[u8]) = match source {
        Source::Client | Source::Unblocked => (true, b"NOPERM "),
        Source::Exec => (
            false,
            b"NOPERM ACLs rules changed between the moment the transaction was accumulated \
              and the EXEC call. This command is no longer allowed for the following reason: ",
        ),
        Source::Script(_) => (false, b"ERR ACL failure in script: "),
        Source::Replay => return Ok(()),
    };
    let login = &node.sessions().clients[id].login;
    if must_log_in && !node.users().is_authenticated(login) {
        if login.is_shut_out() && !row.is(Traits::PROVES_MEMBERSHIP) {
            return Err(Error::new(DENIED));
        }
        if !row.has(Flags::NO_AUTH) {
            return Err(Error::new("NOAUTH Authentication required."));
        }
    }
    if login.restrictions().is_none() {
        return Ok(());
    }
    let is_scripted = matches!(source, Source::Script(_));
    node.check_rights(id, is_scripted, row, args).map_err(|why| Error::concat(&[preface, &why]))
}

/// Whether the command fits the connection, transaction or script that it is in.
#[inline(always)]
fn check_place(node: &impl Node, request: Request<'_>) -> Result {
    let Request { id, source, row, in_multi, .. } = request;
    let client = || &node.sessions().clients[id];
    match source {
        Source::Client => {
            if row.has(Flags::PROTECTED) && !client().passes(node.config().enable_debug_command) {
                return Err(Error::new(
                    "ERR DEBUG command not allowed. Set enable-debug-command to \"local\" or \
                     \"yes\" in the config file, and restart.",
                ));
            }
            if row.has(Flags::OWN_PORT) && client().is_portable {
                return Err(Error::new(
                    "ERR This command is not allowed on primary-port. Send it to a server's own port",
                ));
            }
            if in_multi && row.has(Flags::NO_MULTI) {
                return Err(Error::new("ERR Command not allowed inside a transaction"));
            }
        }
        Source::Exec => {
            let exports = row.has(Flags::EXPORTS) && has_quorum(node) && !is_replayed(node, id);
            if exports && node.has_unit_written() {
                return Err(UNCONFIRMED_EXPORT);
            }
        }
        Source::Script(ScriptRules { declared, is_read_only, .. }) => {
            let has_promised = declared.is_some_and(|flags| flags.contains(Declared::NO_WRITES));
            if (is_read_only || has_promised) && row.has(Flags::WRITE | Flags::MAY_REPLICATE) {
                let text = "ERR Write commands are not allowed from read-only scripts.";
                return Err(Error::new(text));
            }
        }
        Source::Unblocked | Source::Replay => {}
    }
    Ok(())
}

/// A replica sends a client to its primary, if the client has said that it would follow.
#[inline(always)]
fn check_redirect(node: &impl Node, request: Request<'_>) -> Result {
    let Request { id, source: Source::Client, intent, .. } = request else { return Ok(()) };
    let modes = node.sessions().clients[id].modes;
    if !modes.contains(Modes::REDIRECT) {
        return Ok(());
    }
    let is_for_primary = intent.any.contains(Flags::WRITE)
        || (intent.any.contains(Flags::READONLY) && !modes.contains(Modes::READONLY));
    if is_for_primary { check_is_destination(node) } else { Ok(()) }
}

fn check_is_destination(node: &impl Node) -> Result {
    node.redirection().map_or(Ok(()), |primary| Err(format!("REDIRECT {primary}").into()))
}

/// Whether the memory, the disk and the server's role can take what the command may write.
#[inline(always)]
fn check_write(node: &mut impl Node, request: Request<'_>) -> Result {
    let Request { id, source, row, intent, in_multi, .. } = request;
    let writes = intent.any.contains(Flags::WRITE);
    let grows = intent.any.contains(Flags::DENYOOM);
    match source {
        // Eviction must not run in the middle of a script.
        Source::Client if !node.is_running_script() => {
            if !node.make_room()
                && (grows || is_queued(row, in_multi))
                && !node.sessions().clients[id].was_blocked
            {
                node.check_memory()?;
            }
            // A server that cannot save fails its health check too, so that monitoring finds out.
            if writes || row.is(Traits::PROBE) {
                node.check_disk()?;
            }
            if writes {
                node.check_role()?;
            }
        }
        // After a `REPLICAOF` in the same transaction, a write would be in no stream.
        Source::Exec
            if writes && has_quorum(node) && node.is_replica() && !is_replayed(node, id) =>
        {
            return Err(Error::new("READONLY You can't write against a read only replica."));
        }
        Source::Unblocked if writes => node.check_disk()?,
        // After its first write a script is let finish, so that it is never half applied.
        Source::Script(ScriptRules { declared: None, has_written: false, .. })
            if writes && !is_replayed(node, id) =>
        {
            node.check_disk()?;
            node.check_role()?;
            if grows {
                node.check_memory()?;
            }
        }
        _ => {}
    }
    Ok(())
}

/// Decides when a request runs that nothing has refused. A unit that has begun cannot wait.
#[inline(always)]
fn schedule(node: &mut impl Node, request: Request<'_>) -> Admission {
    let Request { id, source, row, intent, in_multi, .. } = request;
    if !matches!(source, Source::Client | Source::Replay) {
        return Admission::Run(row);
    }
    if state::awaits_pause(node, request) {
        return Admission::Postpone;
    }
    if is_queued(row, in_multi) {
        return Admission::Queue(row);
    }
    if intent.any.contains(Flags::EXPORTS) && !node.clear_export(id) {
        return Admission::Postpone;
    }
    Admission::Run(row)
}

#[inline]
fn is_queued(row: &Row, in_multi: bool) -> bool {
    in_multi && !row.has(Flags::NOT_QUEUED)
}

fn has_quorum(node: &impl Node) -> bool {
    node.sessions().clients.holds.quorum_round.is_some()
}

/// Whether the transaction or script that the client runs is itself being replayed.
fn is_replayed(node: &impl Node, id: ClientId) -> bool {
    node.sessions().clients[id].is_replayed()
}
