//! `FUNCTION`.

use std::time::Duration;

use commands::{Arg, Args, Categories, Cursor, Effect, Error, Flags, Result, Spec, excerpt, tips};
use persistence::dialect::Features;
use persistence::dump;
use resp_codec::{ReplyBuf, glob};
use scripting::{Libraries, Library, Limits, OnConflict};

use super::loader::Loader;
use super::{Ctx, Family, Handler, kill, limits, refusal, row};
use crate::handler::{Rows, Serve};
use crate::introspection::{help, help_spec};

/// No other client is served while a library loads.
const LOAD_TIMEOUT: Duration = Duration::from_millis(500);

pub(super) fn commands() -> Rows<Handler> {
    let write = |name, arity, syntax, summary| {
        row(name, arity, syntax, summary)
            .flags(Flags::WRITE)
            .tips(&[tips::ALL_SHARDS, tips::ALL_SUCCEEDED])
    };
    vec![
        Spec::new("function", -2, "", "Manages libraries of functions.").container(),
        write("function|delete", 3, "library", "Removes a library.").with_part(delete),
        row("function|dump", 2, "", "Returns all libraries as a payload for FUNCTION RESTORE.")
            .with_part(dump_all),
        write("function|flush", -2, "[ASYNC | SYNC]", "Removes all libraries.").with_part(flush),
        row("function|kill", 2, "", "Ends a long function that has not written.")
            .flags(Flags::ALLOW_BUSY | Flags::NO_DATA)
            .tips(&[tips::ALL_SHARDS, tips::ONE_SUCCEEDED])
            .with_part(|ctx, _| kill(ctx, Family::Function)),
        row("function|list", -2, "[LIBRARYNAME pattern] [WITHCODE]", "Describes libraries.")
            .tips(&[tips::NONDETERMINISTIC_ORDER])
            .with_part(list),
        write("function|load", -3, "[REPLACE] code", "Adds a library.")
            .flags(Flags::DENYOOM)
            .with_part(load),
        write(
            "function|restore",
            -3,
            "payload [FLUSH | APPEND | REPLACE]",
            "Adds the libraries of a payload.",
        )
        .flags(Flags::DENYOOM)
        .with_part(restore),
        row("function|stats", 2, "", "Describes the running function, and counts the rest.")
            .flags(Flags::ALLOW_BUSY | Flags::NO_DATA)
            .tips(&[tips::NONDETERMINISTIC, tips::ALL_SHARDS, tips::SPECIAL_RESPONSE])
            .with_part(stats),
        help_spec("function|help").acl(Categories::SCRIPTING).with_client(help),
    ]
}

fn load(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let (source, options) = args[2..].split_last().expect("the arity is checked");
    if let Some(option) = options.iter().find(|option| !option.is("REPLACE")) {
        return Err(Error::concat(&[b"ERR Unknown option given: ", excerpt(option)]));
    }
    require_functions(ctx)?;
    let on_conflict = if options.is_empty() { OnConflict::Refuse } else { OnConflict::Replace };
    let (mut loader, limits) = loader(ctx);
    let library = ctx.scripts.libraries.load(source, on_conflict, &mut loader, limits);
    ctx.client.reply().bulk(&library.map_err(refusal)?.name);
    count_change(ctx);
    Ok(())
}

fn restore(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let mut libraries: Libraries = ctx.scripts.libraries.clone();
    let (on_conflict, flushes) = match args[3..] {
        [] => (OnConflict::Refuse, false),
        [policy] if policy.is("APPEND") || policy.is("FLUSH") => {
            (OnConflict::Refuse, policy.is("FLUSH"))
        }
        [policy] if policy.is("REPLACE") => (OnConflict::Replace, false),
        [_] => {
            return Err(Error::new(
                "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
        _ => return Err(Error::subcommand_syntax(args)),
    };
    require_functions(ctx)?;
    if flushes {
        libraries.clear();
    }
    for source in dump::restore_functions(args[2]).map_err(|error| format!("ERR {error}"))? {
        let (mut loader, limits) = loader(ctx);
        let loaded = libraries.load(&source, on_conflict, &mut loader, limits);
        // Here the peers do not quote the name of a library that exists already.
        loaded.map_err(|error| match error.to_string() {
            text if text.ends_with("' already exists") => text.replace('\'', ""),
            text => text,
        })?;
    }
    if flushes {
        ctx.scripts.clear_libraries();
    }
    ctx.scripts.libraries = libraries;
    count_change(ctx);
    ctx.client.ok()
}

fn delete(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    if !ctx.scripts.libraries.remove(args[2]) {
        return Err(Error::new("ERR Library not found"));
    }
    count_change(ctx);
    ctx.client.ok()
}

fn flush(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    match args[2..] {
        [] => {}
        [mode] if mode.is("SYNC") || mode.is("ASYNC") => {}
        [_] => return Err(Error::new("ERR FUNCTION FLUSH only supports SYNC|ASYNC option")),
        _ => return Err(Error::subcommand_syntax(args)),
    }
    ctx.scripts.clear_libraries();
    count_change(ctx);
    ctx.client.ok()
}

fn dump_all(ctx: &mut Ctx<'_>, _: Args<'_>) -> Result {
    let payload =
        dump::dump_functions(ctx.scripts.library_sources(), ctx.store.settings.dump_format);
    ctx.client.reply().bulk(payload);
    Ok(())
}

fn list(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let mut options = Cursor::new(&args[2..]);
    let mut pattern = None;
    let mut with_code = false;
    while let Some(option) = options.rest().first() {
        if !with_code && options.take_flag("WITHCODE") {
            with_code = true;
        } else if pattern.is_none() && options.take_flag("LIBRARYNAME") {
            pattern = Some(
                options.value().or(Err(Error::new("ERR library name argument was not given")))?,
            );
        } else {
            return Err(Error::concat(&[b"ERR Unknown argument ", excerpt(option)]));
        }
    }
    let pattern = pattern.unwrap_or(b"*").pattern()?;
    let is_wanted = |library: &&Library| glob::matches_ignoring_case(pattern, &library.name);
    let libraries: Vec<_> = ctx.scripts.libraries.iter().filter(is_wanted).collect();
    let reply = ctx.client.reply();
    reply.array(libraries.len());
    libraries.into_iter().for_each(|library| describe(library, with_code, reply));
    Ok(())
}

fn describe(library: &Library, with_code: bool, reply: &mut ReplyBuf) {
    reply.map(3 + usize::from(with_code));
    for text in [&b"library_name"[..], &library.name, b"engine", b"LUA", b"functions"] {
        reply.bulk(text);
    }
    reply.array(library.functions.len());
    for function in &library.functions {
        reply.map(3);
        [b"name", function.script.name(), b"description"].iter().for_each(|text| reply.bulk(text));
        reply.bulk_or_null(function.description.as_ref());
        reply.bulk("flags");
        let flags = function.script.flags().unwrap_or_default();
        reply.set(flags.names().count());
        flags.names().for_each(|name| reply.simple(name));
    }
    if with_code {
        reply.bulk("library_code");
        reply.bulk(&library.source);
    }
}

fn stats(ctx: &mut Ctx<'_>, _: Args<'_>) -> Result {
    let scripts = &ctx.scripts;
    let reply = ctx.client.reply();
    reply.map(2);
    reply.bulk("running_script");
    match scripts.running.as_ref().and_then(|running| Some((running, running.busy_with.as_ref()?)))
    {
        Some((running, _)) if running.family == Family::Eval => {
            return Err(Family::Eval.busy());
        }
        Some((running, (name, request))) => {
            reply.map(3);
            [&b"name"[..], name, b"command"].iter().for_each(|text| reply.bulk(text));
            reply.bulks(request);
            reply.bulk("duration_ms");
            reply.count(platform::time::since(running.started).as_millis() as usize);
        }
        None => reply.null(),
    }
    reply.bulk("engines");
    reply.map(1);
    reply.bulk("LUA");
    reply.map(2);
    reply.bulk("libraries_count");
    reply.count(scripts.libraries.iter().len());
    reply.bulk("functions_count");
    reply.count(scripts.libraries.function_count());
    Ok(())
}

/// What a primary or an earlier run has accepted gets all the time that it needs.
fn loader(ctx: &Ctx<'_>) -> (Loader, Limits) {
    let deadline = (!ctx.client.is_replayed()).then(|| platform::time::now() + LOAD_TIMEOUT);
    (Loader { deadline }, limits(ctx.config))
}

/// Fails unless the replicas and the files can hold functions, and notes that the stream will.
fn require_functions(ctx: &Ctx<'_>) -> Result {
    if !ctx.client.is_replayed() {
        ctx.store.settings.check(Features::FUNCTIONS, None)?;
    }
    ctx.store.effects.in_db(ctx.client.db).record(Effect::Used(Features::FUNCTIONS), &[]);
    Ok(())
}

/// This is also what has the request replicated.
fn count_change(ctx: &Ctx<'_>) {
    ctx.store.effects.in_db(ctx.client.db).add_changes(1);
}
