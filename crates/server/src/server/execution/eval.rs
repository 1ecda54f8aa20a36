//! `EVAL` and `FCALL`.

use commands::{Arg, Args, Error, Flags, KeyFlags, KeySpec, Result};
use scripting::{Input, Sha};

use super::host::{self, Call};
use crate::front::client::ClientId;
use crate::scripts::{NO_DEBUGGER, NO_SCRIPT, Source, row};
use crate::server::Server;
use crate::table::{Serve, ServerCommand};

pub(super) fn commands() -> Vec<ServerCommand> {
    const SOURCE: &str = "script numkeys [key ...] [arg ...]";
    const SHA: &str = "sha1 numkeys [key ...] [arg ...]";
    const FUNCTION: &str = "function numkeys [key ...] [arg ...]";
    let runner = |name: &'static str, syntax, summary| {
        let (flags, keys) = match name.ends_with("_ro") {
            true => (Flags::READONLY, KeyFlags::RO | KeyFlags::ACCESS),
            false => (Flags::MAY_REPLICATE, KeyFlags::RW | KeyFlags::ACCESS | KeyFlags::UPDATE),
        };
        row(name, -3, syntax, summary)
            .flags(flags | Flags::STALE | Flags::SKIP_MONITOR | Flags::NO_MANDATORY_KEYS)
            .keys(KeySpec::counted(2, keys))
    };
    vec![
        runner("eval", SOURCE, "Runs a Lua script.")
            .with_server(|server, id, args| run(server, id, args, Source::Text, false)),
        runner("eval_ro", SOURCE, "Runs a Lua script that may not write.")
            .with_server(|server, id, args| run(server, id, args, Source::Text, true)),
        runner("evalsha", SHA, "Runs a cached script.")
            .with_server(|server, id, args| run(server, id, args, Source::Sha, false)),
        runner("evalsha_ro", SHA, "Runs a cached script that may not write.")
            .with_server(|server, id, args| run(server, id, args, Source::Sha, true)),
        runner("fcall", FUNCTION, "Runs a library's function.")
            .with_server(|server, id, args| run(server, id, args, Source::Function, false)),
        runner("fcall_ro", FUNCTION, "Runs a function that does not write.")
            .with_server(|server, id, args| run(server, id, args, Source::Function, true)),
    ]
}

fn run(
    server: &mut Server,
    id: ClientId,
    request: Args<'_>,
    source: Source,
    is_read_only: bool,
) -> Result {
    server.front.observation.show_script(
        &mut server.front.clients,
        &server.process.clock,
        id,
        request,
    );
    if source != Source::Function && server.front.clients[id].wants_debugger {
        return Err(NO_DEBUGGER);
    }
    if source == Source::Sha && Sha::parse(request[1]).is_none() {
        return Err(NO_SCRIPT);
    }
    let key_count = match request[2].integer() {
        Err(_) if source == Source::Function => {
            return Err(Error::new("ERR Bad number of keys provided"));
        }
        count => usize::try_from(count?),
    };
    let key_count = key_count.or(Err(Error::new("ERR Number of keys can't be negative")))?;
    let too_many = Error::new("ERR Number of keys can't be greater than number of args");
    let (keys, args) = request[3..].split_at_checked(key_count).ok_or(too_many)?;
    let (script, language) = server.scripts.find(source, request[1], &server.process.config)?;
    host::run(
        server,
        Call { caller: id, request, script: &script, language, is_read_only },
        Input { keys, args },
    )
}
