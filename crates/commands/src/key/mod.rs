//! Commands for keys of any type, and for whole databases.

mod basic;
mod database;
mod object;
mod relocate;
#[cfg(test)]
mod tests;

pub use object::encoding_of;

use crate::{Categories, Command, Databases, Flags, KeyFlags, KeySpec, Spec, tips};

const KEYS_SYNTAX: &str = "key [key ...]";
const COPY_SYNTAX: &str = "source destination [DB index] [REPLACE]";
const SCAN_SYNTAX: &str = "cursor [MATCH pattern] [COUNT count] [TYPE type]";

pub(crate) fn commands() -> Vec<Command> {
    [named_keys(), relocations(), searches(), object::commands()].into_iter().flatten().collect()
}

/// The peers file these under `server`, though they are data commands like the rest.
pub(crate) fn database_commands() -> Vec<Command> {
    let flush = |name, summary| {
        row(name, -1, "[ASYNC | SYNC]", summary)
            .flags(Flags::WRITE)
            .acl(Categories::DANGEROUS)
            .tips(&[tips::ALL_SHARDS, tips::ALL_SUCCEEDED])
    };
    vec![
        row("dbsize", 1, "", "Counts the keys in this database.")
            .flags(Flags::READONLY | Flags::FAST)
            .tips(&[tips::ALL_SHARDS, tips::SUM])
            .run(database::dbsize),
        flush("flushdb", "Empties this database.").run(database::flushdb),
        flush("flushall", "Empties every database.")
            .databases(Databases::All)
            .run(database::flushall),
        row("swapdb", 3, "index1 index2", "Trades the contents of two databases.")
            .flags(Flags::WRITE | Flags::FAST)
            .acl(Categories::DANGEROUS)
            .databases(Databases::Arguments)
            .run(database::swapdb),
    ]
}

fn row(name: &'static str, arity: i32, syntax: &'static str, summary: &'static str) -> Spec {
    Spec::new(name, arity, syntax, summary).acl(Categories::KEYSPACE)
}

fn named_keys() -> Vec<Command> {
    let counting = |name, summary, key_flags| {
        row(name, -2, KEYS_SYNTAX, summary)
            .keys(KeySpec::at(1, key_flags).to_end())
            .tips(&[tips::MULTI_SHARD, tips::SUM])
    };
    let removed = KeyFlags::RM | KeyFlags::DELETE;
    vec![
        counting("del", "Removes keys. Large values are freed in the background.", removed)
            .flags(Flags::WRITE)
            .run(basic::del),
        counting("unlink", "The same as DEL.", removed)
            .flags(Flags::WRITE | Flags::FAST)
            .run(basic::del),
        counting("exists", "Counts how many of the keys exist.", KeyFlags::RO)
            .flags(Flags::READONLY | Flags::FAST)
            .run(basic::exists),
        counting("touch", "Marks keys as just used, and counts those that exist.", KeyFlags::RO)
            .flags(Flags::READONLY | Flags::FAST)
            .run(basic::touch),
        row("type", 2, "key", "Names the type of a key's value.")
            .reads(KeyFlags::RO)
            .fast()
            .run(basic::type_of),
    ]
}

fn relocations() -> Vec<Command> {
    let taken = KeyFlags::TAKE;
    vec![
        row("rename", 3, "key new-key", "Gives a key a new name, replacing any key of that name.")
            .flags(Flags::WRITE)
            .key(1, taken)
            .key(2, KeyFlags::REPLACE)
            .run(relocate::rename),
        row("renamenx", 3, "key new-key", "Gives a key a new name, unless that is taken.")
            .flags(Flags::WRITE | Flags::FAST)
            .key(1, taken)
            .key(2, KeyFlags::OW | KeyFlags::INSERT)
            .run(relocate::renamenx),
        row("copy", -3, COPY_SYNTAX, "Stores a key's value and expiry under a second key.")
            .stores(KeyFlags::READ)
            .key(2, KeyFlags::REPLACE)
            .databases(Databases::SelectedAnd(relocate::find_copy_targets))
            .run(relocate::copy),
        row("move", 3, "key index", "Takes a key to another database, unless it exists there.")
            .flags(Flags::WRITE | Flags::FAST)
            .key(1, KeyFlags::REVISE)
            .databases(Databases::SelectedAnd(|args| vec![args[2]]))
            .run(relocate::move_to_db),
    ]
}

fn searches() -> Vec<Command> {
    vec![
        row("keys", 2, "pattern", "Lists every key that fits a pattern, in one go.")
            .flags(Flags::READONLY)
            .acl(Categories::DANGEROUS)
            .tips(&[tips::ALL_SHARDS, tips::NONDETERMINISTIC_ORDER])
            .run(database::keys),
        row("scan", -2, SCAN_SYNTAX, "Lists the keys a few at a time.")
            .flags(Flags::READONLY | Flags::ARBITRARY_KEYS)
            .tips(&[tips::NONDETERMINISTIC, tips::SPECIAL_REQUEST, tips::SPECIAL_RESPONSE])
            .run(database::scan),
        row("randomkey", 1, "", "Picks a key at random.")
            .flags(Flags::READONLY | Flags::ARBITRARY_KEYS)
            .tips(&[tips::ALL_SHARDS, tips::SPECIAL_RESPONSE, tips::NONDETERMINISTIC])
            .run(database::randomkey),
    ]
}
