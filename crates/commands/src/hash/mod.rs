//! Hashes.
//!
//! A field that has expired is hidden from reads. It is removed by a write that names it, or by
//! [`remove_due_fields`] soon after. Until then `HLEN` counts it, as it does in the peers.

mod change;
mod expiry;
mod fields;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub use change::remove_due_fields;
pub(crate) use change::replicate_expiry;

use self::read::{hexists, hget, hgetall, hlen, hmget, hrandfield, hscan, hstrlen, list};
use self::write::{hdel, hincrby, hincrbyfloat, hmset, hset, hsetnx};
use crate::expiry::TimeFormat;
use crate::spec::tips;
use crate::{Categories, Command, KeyFlags, Spec};

pub(crate) fn commands() -> Vec<Command> {
    [value_commands(), expiry_commands()].into_iter().flatten().collect()
}

fn row(name: &'static str, arity: i32, syntax: &'static str, summary: &'static str) -> Spec {
    Spec::new(name, arity, syntax, summary).acl(Categories::HASH)
}

fn value_commands() -> Vec<Command> {
    let whole = |name, summary| {
        row(name, 2, "key", summary).reads(KeyFlags::READ).tips(&[tips::NONDETERMINISTIC_ORDER])
    };
    let pairs = "key field value [field value ...]";
    let fields = "key field [field ...]";
    vec![
        row("hset", -4, pairs, "Sets fields, and counts the new ones.")
            .stores(KeyFlags::CHANGE)
            .fast()
            .run(hset),
        row("hmset", -4, pairs, "HSET, answering OK.").stores(KeyFlags::CHANGE).fast().run(hmset),
        row("hsetnx", 4, "key field value", "Sets a field, unless it exists.")
            .stores(KeyFlags::ADD)
            .fast()
            .run(hsetnx),
        row("hincrby", 4, "key field amount", "Adds to an integer field.")
            .stores(KeyFlags::REVISE)
            .fast()
            .run(hincrby),
        row("hincrbyfloat", 4, "key field amount", "Adds to a field that may have a fraction.")
            .stores(KeyFlags::REVISE)
            .fast()
            .run(hincrbyfloat),
        row("hdel", -3, fields, "Removes fields.").writes(KeyFlags::SHRINK).fast().run(hdel),
        row("hget", 3, "key field", "Returns a field's value.")
            .reads(KeyFlags::READ)
            .fast()
            .run(hget),
        row("hmget", -3, fields, "Returns several fields' values.")
            .reads(KeyFlags::READ)
            .fast()
            .run(hmget),
        row("hexists", 3, "key field", "Says whether a field exists.")
            .reads(KeyFlags::RO)
            .fast()
            .run(hexists),
        row("hstrlen", 3, "key field", "Counts the bytes of a field's value.")
            .reads(KeyFlags::RO)
            .fast()
            .run(hstrlen),
        row("hlen", 2, "key", "Counts a hash's fields.").reads(KeyFlags::RO).fast().run(hlen),
        whole("hgetall", "Returns every field with its value.").run(hgetall),
        whole("hkeys", "Returns every field.")
            .run(|ctx, args| list(ctx, args[1], |(field, _)| field)),
        whole("hvals", "Returns every value.")
            .run(|ctx, args| list(ctx, args[1], |(_, value)| value)),
        row("hrandfield", -2, "key [count [WITHVALUES]]", "Picks fields at random.")
            .reads(KeyFlags::READ)
            .tips(&[tips::NONDETERMINISTIC])
            .run(hrandfield),
        row(
            "hscan",
            -3,
            "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
            "Lists the fields a few at a time.",
        )
        .reads(KeyFlags::READ)
        .tips(&[tips::NONDETERMINISTIC])
        .run(hscan),
    ]
}

fn expiry_commands() -> Vec<Command> {
    const FIELDS: &str = "key FIELDS count field [field ...]";
    const SETTER: &str = "key time [NX | XX | GT | LT] FIELDS count field [field ...]";
    const HGETEX: &str = "key [EX seconds | PX milliseconds | EXAT unix-seconds | \
        PXAT unix-milliseconds | PERSIST] FIELDS count field [field ...]";
    const HSETEX: &str = "key [NX | XX] [FNX | FXX] [EX seconds | PX milliseconds | \
        EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL] FIELDS count field value [field value ...]";
    let setter = |name, summary| row(name, -6, SETTER, summary).writes(KeyFlags::CHANGE).fast();
    let reader = |name, summary| row(name, -5, FIELDS, summary).reads(KeyFlags::READ).fast();
    vec![
        setter("hexpire", "Gives fields some seconds to live.")
            .run(|ctx, args| expiry::hexpire(ctx, args, TimeFormat::Secs, "hexpire")),
        setter("hpexpire", "HEXPIRE, in milliseconds.")
            .run(|ctx, args| expiry::hexpire(ctx, args, TimeFormat::Ms, "hpexpire")),
        setter("hexpireat", "Sets when fields expire, in Unix seconds.")
            .run(|ctx, args| expiry::hexpire(ctx, args, TimeFormat::UnixSecs, "hexpireat")),
        setter("hpexpireat", "Sets when fields expire, in Unix milliseconds.")
            .run(|ctx, args| expiry::hexpire(ctx, args, TimeFormat::UnixMs, "hpexpireat")),
        row("hpersist", -5, FIELDS, "Stops fields from expiring.")
            .writes(KeyFlags::CHANGE)
            .fast()
            .run(expiry::hpersist),
        reader("httl", "Returns the seconds that fields have left.")
            .tips(&[tips::NONDETERMINISTIC])
            .run(|ctx, args| expiry::report(ctx, args, TimeFormat::Secs)),
        reader("hpttl", "Returns the milliseconds that fields have left.")
            .tips(&[tips::NONDETERMINISTIC])
            .run(|ctx, args| expiry::report(ctx, args, TimeFormat::Ms)),
        reader("hexpiretime", "Returns when fields expire, in Unix seconds.")
            .run(|ctx, args| expiry::report(ctx, args, TimeFormat::UnixSecs)),
        reader("hpexpiretime", "Returns when fields expire, in Unix milliseconds.")
            .run(|ctx, args| expiry::report(ctx, args, TimeFormat::UnixMs)),
        row("hgetex", -5, HGETEX, "Returns fields' values and changes their expiry.")
            .writes(KeyFlags::REVISE)
            .fast()
            .run(expiry::hgetex),
        row("hsetex", -6, HSETEX, "Sets fields together with their expiry.")
            .stores(KeyFlags::CHANGE)
            .fast()
            .run(expiry::hsetex),
        row("hgetdel", -5, FIELDS, "Returns fields' values and removes the fields.")
            .writes(KeyFlags::TAKE)
            .fast()
            .run(write::hgetdel),
    ]
}
