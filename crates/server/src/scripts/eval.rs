//! `EVAL`, `FCALL` and `SCRIPT`.

use commands::{Arg, Args, Error, Flags, KeyFlags, KeySpec, Result, Spec, tips};
use scripting::{Input, Retention, Script, Sha};

use super::host::{self, Call};
use super::{Language, kill, limits, refusal, row};
use crate::client::ClientId;
use crate::introspection::help_row;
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
    let everywhere = &[tips::ALL_NODES, tips::ALL_SUCCEEDED];
    vec![
        runner("eval", SOURCE, "Runs a Lua script.")
            .serve(|server, id, args| run(server, id, args, compile, false)),
        runner("eval_ro", SOURCE, "Runs a Lua script that may not write.")
            .serve(|server, id, args| run(server, id, args, compile, true)),
        runner("evalsha", SHA, "Runs a cached script.")
            .serve(|server, id, args| run(server, id, args, cached, false)),
        runner("evalsha_ro", SHA, "Runs a cached script that may not write.")
            .serve(|server, id, args| run(server, id, args, cached, true)),
        runner("fcall", FUNCTION, "Runs a library's function.")
            .serve(|server, id, args| run(server, id, args, function, false)),
        runner("fcall_ro", FUNCTION, "Runs a function that does not write.")
            .serve(|server, id, args| run(server, id, args, function, true)),
        Spec::new("script", -2, "", "Manages scripts.").container(),
        row("script|debug", 3, "YES | SYNC | NO", "Accepts only NO, since there is no debugger.")
            .serve(debug),
        row("script|exists", -3, "sha1 [sha1 ...]", "Tells which scripts are cached.")
            .tips(&[tips::ALL_SHARDS, tips::ALL_TRUE])
            .serve(exists),
        row("script|flush", -2, "[ASYNC | SYNC]", "Empties the script cache.")
            .tips(everywhere)
            .serve(flush),
        row("script|kill", 2, "", "Ends a long script that has not written.")
            .flags(Flags::ALLOW_BUSY)
            .tips(&[tips::ALL_SHARDS, tips::ONE_SUCCEEDED])
            .serve(|server, id, _| kill(server, id, Language::Eval)),
        row("script|load", 3, "script", "Caches a script for good, and returns its SHA-1.")
            .flags(Flags::STALE)
            .tips(everywhere)
            .serve(load),
        help_row("script|help"),
    ]
}

const NO_SCRIPT: Error = Error::new("NOSCRIPT No matching script. Please use EVAL.");

type Find = fn(&mut Server, &[u8]) -> Result<(Script, Language)>;

fn run(
    server: &mut Server,
    id: ClientId,
    request: Args<'_>,
    find: Find,
    is_read_only: bool,
) -> Result {
    crate::observation::show_script(server, id, request);
    if request[0].get(4..7).is_some_and(|suffix| suffix.is("SHA"))
        && Sha::parse(request[1]).is_none()
    {
        return Err(NO_SCRIPT);
    }
    let key_count = match request[2].integer() {
        Err(_) if request[0].to_ascii_lowercase().starts_with(b"fcall") => {
            return Err(Error::new("ERR Bad number of keys provided"));
        }
        count => usize::try_from(count?),
    };
    let key_count = key_count.or(Err(Error::new("ERR Number of keys can't be negative")))?;
    let too_many = Error::new("ERR Number of keys can't be greater than number of args");
    let (keys, args) = request[3..].split_at_checked(key_count).ok_or(too_many)?;
    let (script, language) = find(server, request[1])?;
    host::run(
        server,
        Call { caller: id, request, script: &script, language, is_read_only },
        Input { keys, args },
    )
}

fn compile(server: &mut Server, source: &[u8]) -> Result<(Script, Language)> {
    let script = server.scripts.cache.add(source, Retention::Evictable, limits(&server.config));
    Ok((script.map_err(refusal)?, Language::Eval))
}

fn cached(server: &mut Server, sha: &[u8]) -> Result<(Script, Language)> {
    let script = Sha::parse(sha).and_then(|sha| server.scripts.cache.get(sha));
    Ok((script.ok_or(NO_SCRIPT)?, Language::Eval))
}

fn function(server: &mut Server, name: &[u8]) -> Result<(Script, Language)> {
    let script = server.scripts.libraries.function(name);
    Ok((script.ok_or(Error::new("ERR Function not found"))?, Language::Function))
}

fn debug(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    if !args[2].is("NO") {
        return Err(Error::new(
            "ERR Regent has no Lua debugger, so only SCRIPT DEBUG NO is accepted",
        ));
    }
    server.ok(id)
}

fn exists(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let reply = server.clients[id].reply();
    reply.array(args.len() - 2);
    for sha in &args[2..] {
        reply.integer(
            Sha::parse(sha).and_then(|sha| server.scripts.cache.get(sha)).is_some().into(),
        );
    }
    Ok(())
}

fn flush(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    if args.len() > 3 || args.get(2).is_some_and(|mode| !mode.is("SYNC") && !mode.is("ASYNC")) {
        return Err(Error::new("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    server.scripts.cache.clear();
    server.ok(id)
}

fn load(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let script = server.scripts.cache.add(args[2], Retention::Kept, limits(&server.config));
    server.clients[id].reply().bulk(script.map_err(refusal)?.name());
    Ok(())
}
