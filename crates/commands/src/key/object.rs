//! `OBJECT`, which tells how a value is stored and used.

use keyspace::{Entry, UsagePolicy, ValueRef};
use resp_codec::{ReplyBuf, parse_i64};

use super::row;
use crate::spec::tips;
use crate::{Args, Command, Ctx, Error, Flags, KeyFlags, Result, Spec};

/// The longest string that the peers call `embstr`.
const MAX_EMBEDDED_LEN: usize = 44;

const SWITCH_NOTE: &[u8] = b" Please note that when switching between policies at runtime LRU and \
    LFU data will take some time to adjust.";

/// The name that `OBJECT ENCODING` gives to the form of a value.
pub fn encoding_of(entry: &Entry) -> &'static str {
    match entry.value() {
        ValueRef::String(_) if !entry.is_inline() => "raw",
        ValueRef::String(string) if parse_i64(string).is_some() => "int",
        ValueRef::String(string) if string.len() <= MAX_EMBEDDED_LEN => "embstr",
        value => value.encoding(),
    }
}

pub(super) fn commands() -> Vec<Command> {
    let query = |name, summary| {
        row(name, 3, "key", summary)
            .flags(Flags::READONLY)
            .key(2, KeyFlags::RO)
            .tips(&[tips::NONDETERMINISTIC])
    };
    vec![
        Spec::new("object", -2, "", "Tells how a value is stored and used.").container(),
        query("object|encoding", "Names the form that a value is stored in.").run(encoding),
        query("object|freq", "Returns a key's logarithmic count of uses.").run(freq),
        query("object|idletime", "Returns the seconds since a key was last used.").run(idletime),
        query("object|refcount", "Returns 1 for any key that exists.").run(refcount),
        row("object|help", 2, "", "Lists the subcommands of OBJECT.")
            .flags(Flags::ANY_TIME)
            .run(help),
    ]
}

fn encoding(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.reply.bulk_or_null(ctx.db.inspect_quietly(args[2]).map(encoding_of));
    Ok(())
}

fn refcount(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    integer_or_null(ctx.reply, ctx.db.inspect_quietly(args[2]).map(|_| Ok(1)))
}

fn idletime(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let policy = ctx.db.usage_policy();
    let now = ctx.db.now();
    let idle_secs = |entry: &Entry| match policy {
        UsagePolicy::Recency => Ok(entry.usage().idle_secs(now) as i64),
        UsagePolicy::Frequency { .. } => Err(Error::concat(&[
            b"ERR An LFU maxmemory policy is selected, idle time not tracked.",
            SWITCH_NOTE,
        ])),
    };
    integer_or_null(ctx.reply, ctx.db.inspect_quietly(args[2]).map(idle_secs))
}

fn freq(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let policy = ctx.db.usage_policy();
    let now = ctx.db.now();
    let frequency = |entry: &Entry| match policy {
        UsagePolicy::Frequency { decay_minutes, .. } => {
            Ok(entry.usage().frequency(decay_minutes, now).into())
        }
        UsagePolicy::Recency => Err(Error::concat(&[
            b"ERR An LFU maxmemory policy is not selected, access frequency not tracked.",
            SWITCH_NOTE,
        ])),
    };
    integer_or_null(ctx.reply, ctx.db.inspect_quietly(args[2]).map(frequency))
}

fn help(ctx: &mut Ctx<'_>, _: Args<'_>) -> Result {
    ctx.reply.help(&[
        "OBJECT <subcommand> <key> tells how a value is stored and used:",
        "ENCODING <key>  The form that the value is stored in.",
        "FREQ <key>      Its logarithmic count of uses, under an LFU policy.",
        "IDLETIME <key>  The seconds since its last use, under any other policy.",
        "REFCOUNT <key>  1, for any key that exists.",
        "HELP            This list.",
    ]);
    Ok(())
}

fn integer_or_null(reply: &mut ReplyBuf, value: Option<Result<i64>>) -> Result {
    match value {
        Some(value) => reply.integer(value?),
        None => reply.null(),
    }
    Ok(())
}
