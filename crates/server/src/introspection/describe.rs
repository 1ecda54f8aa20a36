//! A row of the command table, as `COMMAND INFO` and `COMMAND DOCS` give it.

use commands::{KeySpec, KeysBegin, KeysExtent, Row};
use resp_codec::ReplyBuf;

use super::syntax;

pub(super) fn info(reply: &mut ReplyBuf, row: &Row) {
    let spec = &row.spec;
    let keys = row.spec.fixed_keys();
    reply.array(10);
    reply.bulk(spec.name);
    reply.integer(spec.arity.into());
    status_set(reply, spec.flags.public_names());
    reply.count(keys.first);
    reply.integer(keys.last as i64);
    reply.count(keys.step);
    status_set(reply, spec.categories.names().map(|name| format!("@{name}")));
    reply.set(spec.tips.len());
    spec.tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(spec.key_specs.len());
    spec.key_specs.iter().for_each(|keys| key_spec(reply, keys));
    reply.set(row.subcommands.len());
    row.subcommands.iter().for_each(|row| info(reply, row));
}

pub(super) fn docs(reply: &mut ReplyBuf, rows: &[&Row]) {
    reply.map(rows.len());
    for row in rows {
        reply.bulk(row.spec.name);
        let arguments = syntax::parse(row.spec.syntax);
        reply
            .map(2 + usize::from(!arguments.is_empty()) + usize::from(!row.subcommands.is_empty()));
        for word in ["summary", row.spec.summary, "group", row.spec.group] {
            reply.bulk(word);
        }
        if !arguments.is_empty() {
            reply.bulk("arguments");
            syntax::describe(reply, &arguments);
        }
        if !row.subcommands.is_empty() {
            reply.bulk("subcommands");
            docs(reply, &row.subcommands.iter().collect::<Vec<_>>());
        }
    }
}

pub(super) fn status_set(reply: &mut ReplyBuf, names: impl Iterator<Item = String>) {
    let names: Vec<_> = names.collect();
    reply.set(names.len());
    names.iter().for_each(|name| reply.simple(name));
}

fn key_spec(reply: &mut ReplyBuf, keys: &KeySpec) {
    reply.map(3);
    reply.bulk("flags");
    status_set(reply, keys.flags.names());
    reply.bulk("begin_search");
    match keys.begin {
        KeysBegin::Index(index) => step(reply, "index", None, &[("index", index.cast_signed())]),
        KeysBegin::Keyword { word, from } => {
            step(reply, "keyword", Some(word), &[("startfrom", from)])
        }
        KeysBegin::Unknown => step(reply, "unknown", None, &[]),
    }
    reply.bulk("find_keys");
    match keys.extent {
        KeysExtent::Range { last, step: stride, limit } => {
            let fields =
                [("lastkey", last), ("keystep", stride as isize), ("limit", limit as isize)];
            step(reply, "range", None, &fields);
        }
        KeysExtent::Counted => {
            step(reply, "keynum", None, &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)])
        }
        KeysExtent::CountedPairs => {
            step(reply, "keynum", None, &[("keynumidx", 0), ("firstkey", 1), ("keystep", 2)])
        }
        KeysExtent::Unknown => step(reply, "unknown", None, &[]),
    }
}

fn step(reply: &mut ReplyBuf, kind: &str, keyword: Option<&str>, fields: &[(&str, isize)]) {
    reply.map(2);
    for word in ["type", kind, "spec"] {
        reply.bulk(word);
    }
    reply.map(fields.len() + usize::from(keyword.is_some()));
    if let Some(keyword) = keyword {
        reply.bulk("keyword");
        reply.bulk(keyword);
    }
    for &(name, value) in fields {
        reply.bulk(name);
        reply.integer(value as i64);
    }
}
