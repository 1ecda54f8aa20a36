//! `EVAL` and `FCALL`.

use commands::{Arg, Args, Error, Flags, KeyFlags, KeySpec, Result, ScriptRef};
use scripting::{Input, Sha};
use session::ClientId;

use super::host::{self, Call};
use crate::handler::Rows;
use crate::scripts::{NO_DEBUGGER, NO_SCRIPT, row};
use crate::server::Server;
use crate::server::dispatch::{Handler, WithServer};

/// The form of the command that runs a script.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Plain,
    /// Its name ends in `_RO`.
    ReadOnly,
}

pub(super) fn commands() -> Rows<Handler> {
    use ScriptRef::{Function, Sha, Text};
    let runner = |name, script, summary| {
        let syntax = match script {
            Text => "script numkeys [key ...] [arg ...]",
            Sha => "sha1 numkeys [key ...] [arg ...]",
            Function => "function numkeys [key ...] [arg ...]",
        };
        row(name, -3, syntax, summary)
            .flags(Flags::STALE | Flags::SKIP_MONITOR | Flags::NO_MANDATORY_KEYS)
            .runs_script(script)
    };
    let writer = |name, script, summary| {
        let keys = KeySpec::counted(2, KeyFlags::RW | KeyFlags::ACCESS | KeyFlags::UPDATE);
        runner(name, script, summary).flags(Flags::MAY_REPLICATE).keys(keys)
    };
    let reader = |name, script, summary| {
        let keys = KeySpec::counted(2, KeyFlags::RO | KeyFlags::ACCESS);
        runner(name, script, summary).flags(Flags::READONLY).keys(keys)
    };
    vec![
        writer("eval", Text, "Runs a Lua script.")
            .with_server(|server, id, args| run(server, id, args, Text, Form::Plain)),
        reader("eval_ro", Text, "Runs a Lua script that may not write.")
            .with_server(|server, id, args| run(server, id, args, Text, Form::ReadOnly)),
        writer("evalsha", Sha, "Runs a cached script.")
            .with_server(|server, id, args| run(server, id, args, Sha, Form::Plain)),
        reader("evalsha_ro", Sha, "Runs a cached script that may not write.")
            .with_server(|server, id, args| run(server, id, args, Sha, Form::ReadOnly)),
        writer("fcall", Function, "Runs a library's function.")
            .with_server(|server, id, args| run(server, id, args, Function, Form::Plain)),
        reader("fcall_ro", Function, "Runs a function that does not write.")
            .with_server(|server, id, args| run(server, id, args, Function, Form::ReadOnly)),
    ]
}

fn run(
    server: &mut Server,
    id: ClientId,
    request: Args<'_>,
    source: ScriptRef,
    form: Form,
) -> Result {
    server.sessions.monitors.show_script(
        &mut server.sessions.clients,
        server.process.clock.unix_us(),
        id,
        request,
    );
    if source != ScriptRef::Function && server.sessions.clients[id].wants_debugger {
        return Err(NO_DEBUGGER);
    }
    if source == ScriptRef::Sha && Sha::parse(request[1]).is_none() {
        return Err(NO_SCRIPT);
    }
    let key_count = match request[2].integer() {
        Err(_) if source == ScriptRef::Function => {
            return Err(Error::new("ERR Bad number of keys provided"));
        }
        count => usize::try_from(count?),
    };
    let key_count = key_count.or(Err(Error::new("ERR Number of keys can't be negative")))?;
    let too_many = Error::new("ERR Number of keys can't be greater than number of args");
    let (keys, args) = request[3..].split_at_checked(key_count).ok_or(too_many)?;
    let (script, family) = server.scripts.find(source, request[1], &server.process.config)?;
    let is_read_only = form == Form::ReadOnly;
    host::run(
        server,
        Call { caller: id, request, script: &script, family, is_read_only },
        Input { keys, args },
    )
}
