//! The tables of commands and settings, against Redict's.

use std::collections::BTreeMap;

use regent_tests::{Node, Program, Reply, show};

/// What `docs/compatibility.md` lists as missing.
const MISSING: [&str; 9] = [
    "eval",
    "eval_ro",
    "evalsha",
    "evalsha_ro",
    "fcall",
    "fcall_ro",
    "function",
    "latency",
    "lolwut",
];

#[test]
fn commands_have_redicts_arity_flags_keys_and_categories() {
    let [ours, mut theirs] = [Program::Regent, Program::Redict].map(|program| {
        let rows = Node::primary().program(program).start().call("COMMAND");
        let row = |row: &regent_tests::Frame| {
            (row.items()[0].text(), row.items()[1..7].iter().map(show).collect::<Vec<_>>())
        };
        rows.items().iter().map(row).collect::<BTreeMap<_, _>>()
    });
    theirs.retain(|name, _| !MISSING.contains(&name.as_str()));
    let differences: Vec<_> = theirs
        .iter()
        .filter(|(name, row)| ours.get(*name) != Some(row))
        .map(|(name, row)| (name, row, ours.get(name)))
        .collect();
    assert!(differences.is_empty(), "{differences:?}");
}

#[test]
fn settings_have_redicts_names_and_defaults() {
    let [ours, mut theirs] = [Program::Regent, Program::Redict]
        .map(|program| Node::server().program(program).start().call("CONFIG GET *").fields());
    theirs.retain(|name, _| !["dir", "port", "syslog-ident"].contains(&name.as_str()));
    let differences: Vec<_> =
        theirs.iter().filter(|(name, value)| ours.get(*name) != Some(value)).collect();
    assert!(differences.is_empty(), "{differences:?}");
}
