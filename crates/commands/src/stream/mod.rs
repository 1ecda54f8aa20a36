//! Streams and their consumer groups.

mod claim;
mod deliver;
mod group;
mod id;
mod idempotence;
mod info;
mod pending;
mod range;
mod read;
mod references;
mod replicate;
#[cfg(test)]
mod tests;
mod trim;
mod write;

use keyspace::Stream;
use keyspace::stream::{Group, StreamLog};
use resp_codec::c_text::until_nul;

use crate::{Categories, Command, Db, Error, Flags, KeyFlags, KeySpec, Result, Spec, tips};

pub(crate) fn commands() -> Vec<Command> {
    [entry_commands(), consumer_commands(), xgroup_commands(), xinfo_commands()]
        .into_iter()
        .flatten()
        .collect()
}

fn row(name: &'static str, arity: i32, syntax: &'static str, summary: &'static str) -> Spec {
    Spec::new(name, arity, syntax, summary).acl(Categories::STREAM)
}

/// The first half of what follows `STREAMS`.
fn keys_after_streams(from: isize) -> KeySpec {
    KeySpec::after_keyword("STREAMS", from, KeyFlags::READ).through(-1, 1, 2)
}

fn entry_commands() -> Vec<Command> {
    vec![
        row(
            "xadd",
            -5,
            "key [NOMKSTREAM] [KEEPREF | DELREF | ACKED] [IDMP producer message | IDMPAUTO producer] \
             [<MAXLEN | MINID> [= | ~] threshold [LIMIT count]] <* | id> \
             field value [field value ...]",
            "Puts an entry at the end of a stream.",
        )
        .stores(KeyFlags::CHANGE)
        .fast()
        .tips(&[tips::NONDETERMINISTIC])
        .run(write::xadd),
        row(
            "xtrim",
            -4,
            "key <MAXLEN | MINID> [= | ~] threshold [LIMIT count] [KEEPREF | DELREF | ACKED]",
            "Drops the oldest entries of a stream.",
        )
        .writes(KeyFlags::SHRINK)
        .tips(&[tips::NONDETERMINISTIC])
        .run(write::xtrim),
        row("xdel", -3, "key id [id ...]", "Removes entries from a stream.")
            .writes(KeyFlags::SHRINK)
            .fast()
            .run(write::xdel),
        row(
            "xdelex",
            -5,
            "key [KEEPREF | DELREF | ACKED] IDS count id [id ...]",
            "Removes entries, with regard to the groups that have them pending.",
        )
        .writes(KeyFlags::SHRINK)
        .fast()
        .run(references::xdelex),
        row(
            "xcfgset",
            -2,
            "key [IDMP-DURATION seconds] [IDMP-MAXSIZE count]",
            "Sets how long, and how many of, its producers' messages a stream remembers.",
        )
        .writes(KeyFlags::CHANGE)
        .fast()
        .run(idempotence::xcfgset),
        row("xidmprecord", 5, "key producer message id", "Records which message an entry was.")
            .stores(KeyFlags::CHANGE)
            .fast()
            .run(idempotence::xidmprecord),
        row(
            "xsetid",
            -3,
            "key last-id [ENTRIESADDED count] [MAXDELETEDID id]",
            "Sets a stream's last ID and its counters.",
        )
        .stores(KeyFlags::CHANGE)
        .fast()
        .run(write::xsetid),
        row("xlen", 2, "key", "Counts the entries of a stream.")
            .reads(KeyFlags::RO)
            .fast()
            .run(range::xlen),
        row("xrange", -4, "key start end [COUNT count]", "Returns the entries between two IDs.")
            .reads(KeyFlags::READ)
            .run(range::xrange),
        row("xrevrange", -4, "key end start [COUNT count]", "Like XRANGE, newest first.")
            .reads(KeyFlags::READ)
            .run(range::xrevrange),
        row(
            "xread",
            -4,
            "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]",
            "Returns the entries after an ID in each stream, and can wait for some.",
        )
        .flags(Flags::READONLY | Flags::BLOCKING)
        .keys(keys_after_streams(1))
        .run(read::xread),
    ]
}

fn consumer_commands() -> Vec<Command> {
    vec![
        row(
            "xreadgroup",
            -7,
            "GROUP group consumer [COUNT count] [BLOCK milliseconds] [CLAIM min-idle-time] [NOACK] \
             STREAMS key [key ...] id [id ...]",
            "Like XREAD, with each entry going to one consumer of a group.",
        )
        .flags(Flags::WRITE | Flags::BLOCKING)
        .keys(keys_after_streams(4))
        .find_keys_with(read::find_group_keys)
        .run(read::xreadgroup),
        row("xack", -4, "key group id [id ...]", "Marks entries as handled by a group.")
            .writes(KeyFlags::CHANGE)
            .fast()
            .run(pending::xack),
        row(
            "xackdel",
            -6,
            "key group [KEEPREF | DELREF | ACKED] IDS count id [id ...]",
            "Acknowledges entries and removes them.",
        )
        .writes(KeyFlags::CHANGE | KeyFlags::DELETE)
        .fast()
        .run(references::xackdel),
        row(
            "xnack",
            -7,
            "key group <SILENT | FAIL | FATAL> IDS count id [id ...] [RETRYCOUNT count] [FORCE]",
            "Releases pending entries, for any consumer to claim at once.",
        )
        .writes(KeyFlags::CHANGE)
        .fast()
        .run(pending::xnack),
        row(
            "xpending",
            -3,
            "key group [[IDLE min-idle-time] start end count [consumer]]",
            "Shows the entries that were delivered and not acknowledged.",
        )
        .reads(KeyFlags::READ)
        .tips(&[tips::NONDETERMINISTIC])
        .run(pending::xpending),
        row(
            "xclaim",
            -6,
            "key group consumer min-idle-time id [id ...] [IDLE milliseconds] \
             [TIME unix-time-milliseconds] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]",
            "Takes over the named pending entries.",
        )
        .writes(KeyFlags::CHANGE)
        .fast()
        .tips(&[tips::NONDETERMINISTIC])
        .run(claim::xclaim),
        row(
            "xautoclaim",
            -6,
            "key group consumer min-idle-time start [COUNT count] [JUSTID]",
            "Takes over the next pending entries that have waited long enough.",
        )
        .writes(KeyFlags::SHRINK)
        .fast()
        .tips(&[tips::NONDETERMINISTIC])
        .run(claim::xautoclaim),
    ]
}

fn xgroup_commands() -> Vec<Command> {
    vec![
        Spec::new("xgroup", -2, "", "Manages consumer groups.").container(),
        row(
            "xgroup|create",
            -5,
            "key group <id | $> [MKSTREAM] [ENTRIESREAD count]",
            "Starts a consumer group after an ID.",
        )
        .flags(Flags::STORE)
        .key(2, KeyFlags::ADD)
        .run(group::create),
        row(
            "xgroup|setid",
            -5,
            "key group <id | $> [ENTRIESREAD count]",
            "Moves a group's place in its stream.",
        )
        .flags(Flags::WRITE)
        .key(2, KeyFlags::CHANGE)
        .run(group::set_id),
        row("xgroup|destroy", 4, "key group", "Removes a consumer group.")
            .flags(Flags::WRITE)
            .key(2, KeyFlags::SHRINK)
            .run(group::destroy),
        row("xgroup|createconsumer", 5, "key group consumer", "Adds a consumer to a group.")
            .flags(Flags::STORE)
            .key(2, KeyFlags::ADD)
            .run(group::create_consumer),
        row(
            "xgroup|delconsumer",
            5,
            "key group consumer",
            "Removes a consumer and its pending entries.",
        )
        .flags(Flags::WRITE)
        .key(2, KeyFlags::SHRINK)
        .run(group::delete_consumer),
        row("xgroup|help", 2, "", "Lists the subcommands.")
            .flags(Flags::ANY_TIME)
            .run(|ctx, _| help(ctx.reply, &xgroup_commands())),
    ]
}

fn xinfo_commands() -> Vec<Command> {
    vec![
        Spec::new("xinfo", -2, "", "Inspects streams.").container(),
        row("xinfo|stream", -3, "key [FULL [COUNT count]]", "Describes a stream.")
            .flags(Flags::READONLY)
            .key(2, KeyFlags::READ)
            .run(info::stream),
        row("xinfo|groups", 3, "key", "Describes each group of a stream.")
            .flags(Flags::READONLY)
            .key(2, KeyFlags::READ)
            .run(info::groups),
        row("xinfo|consumers", 4, "key group", "Describes each consumer of a group.")
            .flags(Flags::READONLY)
            .key(2, KeyFlags::READ)
            .tips(&[tips::NONDETERMINISTIC])
            .run(info::consumers),
        row("xinfo|help", 2, "", "Lists the subcommands.")
            .flags(Flags::ANY_TIME)
            .run(|ctx, _| help(ctx.reply, &xinfo_commands())),
    ]
}

fn help(reply: &mut resp_codec::ReplyBuf, rows: &[Command]) -> Result {
    crate::reply_help(reply, rows.iter().map(|row| &row.spec));
    Ok(())
}

/// A group that is about to change, beside its stream's entries. The peers count this lookup as a
/// read, with its hit or miss.
fn group_for_update<'a>(
    db: &'a mut Db<'_>,
    key: &[u8],
    name: &[u8],
) -> Result<Option<(&'a StreamLog, &'a mut Group)>> {
    let key = db.key(key);
    if db.inspect(key).is_none() {
        return Ok(None);
    }
    let Some(Stream { log, groups }) = db.write_as(key)? else { return Ok(None) };
    Ok(groups.get_mut(name).map(|group| (&*log, group)))
}

fn no_key_or_group(key: &[u8], group: &[u8]) -> Error {
    let key = until_nul(key);
    let group = until_nul(group);
    Error::concat(&[b"NOGROUP No such key '", key, b"' or consumer group '", group, b"'"])
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    let key = until_nul(key);
    let group = until_nul(group);
    Error::concat(&[b"NOGROUP No such consumer group '", group, b"' for key name '", key, b"'"])
}

/// A `COUNT` in which 0, or less, means no limit.
fn count_or_all(count: i64) -> usize {
    usize::try_from(count).ok().filter(|&count| count > 0).unwrap_or(usize::MAX)
}
