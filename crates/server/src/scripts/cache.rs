//! `SCRIPT`.

use commands::{Arg, Args, Categories, Error, Flags, Result, Spec, tips};
use scripting::{Retention, Sha};

use super::{Ctx, Family, Handler, NO_DEBUGGER, kill, limits, refusal, row};
use crate::handler::{Rows, Serve};
use crate::introspection::{help, help_spec};

pub(super) fn commands() -> Rows<Handler> {
    let everywhere = &[tips::ALL_NODES, tips::ALL_SUCCEEDED];
    // The cache is neither saved nor replicated.
    let row =
        |name, arity, syntax, summary| row(name, arity, syntax, summary).flags(Flags::NO_DATA);
    vec![
        Spec::new("script", -2, "", "Manages scripts.").container(),
        row(
            "script|debug",
            3,
            "YES | SYNC | NO",
            "There is no debugger. After YES or SYNC, refuses EVAL until NO.",
        )
        .with_part(debug),
        row("script|exists", -3, "sha1 [sha1 ...]", "Tells which scripts are cached.")
            .tips(&[tips::ALL_SHARDS, tips::ALL_TRUE])
            .with_part(exists),
        row("script|flush", -2, "[ASYNC | SYNC]", "Empties the script cache.")
            .tips(everywhere)
            .with_part(flush),
        row("script|kill", 2, "", "Ends a long script that has not written.")
            .flags(Flags::ALLOW_BUSY)
            .tips(&[tips::ALL_SHARDS, tips::ONE_SUCCEEDED])
            .with_part(|ctx, _| kill(ctx, Family::Eval)),
        row("script|load", 3, "script", "Caches a script for good, and returns its SHA-1.")
            .flags(Flags::STALE)
            .tips(everywhere)
            .with_part(load),
        row("script|show", 3, "sha1", "Returns the source of a cached script.")
            .flags(Flags::STALE)
            .with_part(show),
        help_spec("script|help").acl(Categories::SCRIPTING).with_client(help),
    ]
}

/// `redis-cli --ldb` ignores the refusal, and sends the script that it means to dry-run.
fn debug(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    if !["YES", "SYNC", "NO"].iter().any(|mode| args[2].is(mode)) {
        return Err(Error::new("ERR Use SCRIPT DEBUG YES/SYNC/NO"));
    }
    ctx.client.wants_debugger = !args[2].is("NO");
    if ctx.client.wants_debugger {
        return Err(NO_DEBUGGER);
    }
    ctx.client.ok()
}

fn exists(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let reply = ctx.client.reply();
    reply.array(args.len() - 2);
    for sha in &args[2..] {
        reply.integer(Sha::parse(sha).and_then(|sha| ctx.scripts.cache.get(sha)).is_some().into());
    }
    Ok(())
}

fn show(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let source = Sha::parse(args[2]).and_then(|sha| ctx.scripts.cache.source(sha));
    ctx.client.reply().bulk(source.ok_or(Error::new("NOSCRIPT No matching script."))?);
    Ok(())
}

fn flush(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    if args.len() > 3 || args.get(2).is_some_and(|mode| !mode.is("SYNC") && !mode.is("ASYNC")) {
        return Err(Error::new("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    ctx.scripts.cache.clear();
    ctx.client.ok()
}

fn load(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let script = ctx.scripts.cache.add(args[2], Retention::Kept, limits(ctx.config));
    ctx.client.reply().bulk(script.map_err(refusal)?.name());
    Ok(())
}
