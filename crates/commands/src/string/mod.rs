//! Strings.

mod condition;
mod counter;
mod get;
mod increx;
mod lcs;
mod range;
mod set;
#[cfg(test)]
mod tests;

pub(crate) use range::{clamp_range, grow, is_backwards};

use crate::{Categories, Command, Flags, KeyFlags, KeySpec, Spec, tips};

const SET_SYNTAX: &str = "key value [NX | XX | IFEQ value | IFNE value | IFDEQ digest | \
    IFDNE digest] [GET] [EX seconds | PX milliseconds | \
    EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]";
const GETEX_SYNTAX: &str =
    "key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST]";
const MSETEX_SYNTAX: &str = "numkeys key value [key value ...] [NX | XX] [EX seconds | \
    PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]";
const DELEX_SYNTAX: &str = "key [IFEQ value | IFNE value | IFDEQ digest | IFDNE digest]";
const INCREX_SYNTAX: &str = "key [BYINT amount | BYFLOAT amount] [LBOUND lowest] [UBOUND highest] \
    [SATURATE] [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST] [ENX]";
const LCS_SYNTAX: &str = "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]";
const PAIRS_SYNTAX: &str = "key value [key value ...]";

pub(crate) fn commands() -> Vec<Command> {
    [reads(), writes(), counters()].into_iter().flatten().collect()
}

fn row(name: &'static str, arity: i32, syntax: &'static str, summary: &'static str) -> Spec {
    Spec::new(name, arity, syntax, summary).acl(Categories::STRING)
}

fn reads() -> Vec<Command> {
    vec![
        row("get", 2, "key", "Returns the string at a key.")
            .reads(KeyFlags::READ)
            .fast()
            .run(get::get),
        row("mget", -2, "key [key ...]", "Returns the strings at several keys.")
            .flags(Flags::READONLY | Flags::FAST)
            .keys(KeySpec::at(1, KeyFlags::READ).to_end())
            .tips(&[tips::MULTI_SHARD])
            .run(get::mget),
        row("getdel", 2, "key", "Returns a string and removes its key.")
            .writes(KeyFlags::TAKE)
            .fast()
            .run(get::getdel),
        row("getex", -2, GETEX_SYNTAX, "Returns a string and changes its expiry.")
            .writes(KeyFlags::REVISE)
            .fast()
            .run(get::getex),
        row("strlen", 2, "key", "Counts the bytes of a string.")
            .reads(KeyFlags::RO)
            .fast()
            .run(range::strlen),
        row("digest", 2, "key", "Returns a string's XXH3 hash, for IFDEQ and IFDNE.")
            .reads(KeyFlags::READ)
            .fast()
            .run(condition::digest),
        row("getrange", 4, "key start end", "Returns the bytes between two offsets, inclusive.")
            .reads(KeyFlags::READ)
            .run(range::getrange),
        row("substr", 4, "key start end", "An old name for GETRANGE.")
            .reads(KeyFlags::READ)
            .run(range::getrange),
        row("lcs", -3, LCS_SYNTAX, "Finds the longest subsequence that two strings share.")
            .flags(Flags::READONLY)
            .keys(KeySpec::at(1, KeyFlags::READ).through(1, 1, 0))
            .run(lcs::lcs),
    ]
}

fn writes() -> Vec<Command> {
    vec![
        row("set", -3, SET_SYNTAX, "Stores a string, whatever the key held.")
            .stores(KeyFlags::REVISE | KeyFlags::VARIABLE_FLAGS)
            .find_keys_with(set::find_keys)
            .run(set::set),
        row("setnx", 3, "key value", "Stores a string, unless the key exists.")
            .stores(KeyFlags::OW | KeyFlags::INSERT)
            .fast()
            .run(set::setnx),
        row("setex", 4, "key seconds value", "Stores a string that lasts some seconds.")
            .stores(KeyFlags::REPLACE)
            .run(set::setex),
        row("psetex", 4, "key milliseconds value", "Stores a string that lasts some milliseconds.")
            .stores(KeyFlags::REPLACE)
            .run(set::psetex),
        row("getset", 3, "key value", "Stores a string and returns the one that it replaces.")
            .stores(KeyFlags::REVISE)
            .fast()
            .run(set::getset),
        row("mset", -3, PAIRS_SYNTAX, "Stores several strings at once.")
            .flags(Flags::STORE)
            .keys(KeySpec::at(1, KeyFlags::REPLACE).through(-1, 2, 0))
            .tips(&[tips::MULTI_SHARD, tips::ALL_SUCCEEDED])
            .run(set::mset),
        row("msetnx", -3, PAIRS_SYNTAX, "Stores several strings, or none if any key exists.")
            .flags(Flags::STORE)
            .keys(KeySpec::at(1, KeyFlags::OW | KeyFlags::INSERT).through(-1, 2, 0))
            .run(set::msetnx),
        row("msetex", -4, MSETEX_SYNTAX, "Stores several strings with one expiry.")
            .flags(Flags::STORE)
            .keys(KeySpec::counted_pairs(1, KeyFlags::REPLACE))
            .tips(&[tips::MULTI_SHARD, tips::ALL_SUCCEEDED])
            .run(set::msetex),
        row("delifeq", 3, "key value", "Removes a string if it has this value.")
            .writes(KeyFlags::RM | KeyFlags::DELETE)
            .fast()
            .run(condition::delifeq),
        row("delex", -2, DELEX_SYNTAX, "Removes a key, if its string meets a condition.")
            .writes(KeyFlags::SHRINK)
            .fast()
            .run(condition::delex),
        row("append", 3, "key value", "Adds bytes to the end of a string.")
            .stores(KeyFlags::ADD)
            .fast()
            .run(range::append),
        row("setrange", 4, "key offset value", "Writes bytes at an offset, padding with zeros.")
            .stores(KeyFlags::CHANGE)
            .run(range::setrange),
    ]
}

fn counters() -> Vec<Command> {
    let counter = |name, arity, syntax, summary| {
        row(name, arity, syntax, summary).stores(KeyFlags::REVISE).fast()
    };
    vec![
        counter("incr", 2, "key", "Adds one to an integer.").run(counter::incr),
        counter("decr", 2, "key", "Takes one from an integer.").run(counter::decr),
        counter("incrby", 3, "key amount", "Adds to an integer.").run(counter::incrby),
        counter("decrby", 3, "key amount", "Takes from an integer.").run(counter::decrby),
        counter("incrbyfloat", 3, "key amount", "Adds to a number that may have a fraction.")
            .run(counter::incrbyfloat),
        counter(
            "increx",
            -2,
            INCREX_SYNTAX,
            "Adds to a number within bounds, and sets its expiry.",
        )
        .run(increx::increx),
    ]
}
