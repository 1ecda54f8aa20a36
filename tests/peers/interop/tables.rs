//! The tables of commands, settings and `INFO` fields, against the peers'.

use std::collections::{BTreeMap, BTreeSet};

use regent_tests::{Frame, Node, Program, Reply, show};

/// Arity, flags, key positions and categories, by name.
fn commands(program: Program) -> BTreeMap<String, Vec<String>> {
    let rows = Node::primary().program(program).start().call("COMMAND");
    let rows = rows.items().iter().flat_map(|row| [row].into_iter().chain(row.items()[9].items()));
    let describe =
        |row: &Frame| (row.items()[0].text(), row.items()[1..7].iter().map(show).collect());
    rows.map(describe).collect()
}

#[test]
fn commands_have_redicts_arity_flags_keys_and_categories() {
    let [ours, theirs] = [Program::Regent, Program::Redict].map(commands);
    let differences: Vec<_> = theirs
        .iter()
        .filter(|(name, row)| ours.get(*name) != Some(row))
        .map(|(name, row)| (name, row, ours.get(name)))
        .collect();
    assert!(differences.is_empty(), "{differences:?}");
}

#[test]
fn only_the_listed_commands_of_the_newest_peers_are_missing() {
    let ours = commands(Program::Regent);
    let missing = Program::NEWEST.into_iter().flat_map(commands).filter(|(name, row)| {
        let is_out_of_scope = row[5].contains("@array") || row[1].contains("module");
        !ours.contains_key(name) && !is_out_of_scope
    });
    let parents: BTreeSet<_> =
        missing.map(|(name, _)| name.split('|').next().unwrap().to_owned()).collect();
    assert_eq!(Vec::from_iter(parents), ["clusterscan", "hotkeys", "trimslots"]);
}

#[test]
fn no_setting_of_the_newest_peers_is_missing() {
    let ours = Node::server().start();
    for peer in Program::NEWEST {
        let theirs = Node::server().program(peer).start().call("CONFIG GET *").fields();
        // A module's settings have its name and a dot in front.
        for name in theirs.keys().filter(|name| !name.contains('.')) {
            assert_eq!(ours.call(["CONFIG", "GET", name]).items().len(), 2, "{peer:?}: {name}");
        }
    }
}

#[test]
fn acl_rules_may_name_whatever_a_peer_has() {
    let ours = Node::primary().start();
    let mut client = ours.client();
    for name in Program::PEERS
        .into_iter()
        .chain(Program::NEWEST)
        .flat_map(|peer| commands(peer).into_keys())
    {
        client.check(&format!("ACL SETUSER app +{name} -{name} => OK"));
    }
}

#[test]
fn settings_have_redicts_names_and_defaults_and_valkeys_names() {
    let [ours, mut redict, valkey] = [Program::Regent, Program::Redict, Program::Valkey]
        .map(|program| Node::server().program(program).start().call("CONFIG GET *").fields());
    redict.retain(|name, _| !["dir", "port", "syslog-ident"].contains(&name.as_str()));
    let differences: Vec<_> =
        redict.iter().filter(|(name, value)| ours.get(*name) != Some(value)).collect();
    assert!(differences.is_empty(), "{differences:?}");
    let unknown: Vec<_> = valkey.keys().filter(|name| !ours.contains_key(*name)).collect();
    assert!(unknown.is_empty(), "{unknown:?}");
}

#[test]
fn info_has_redicts_sections_and_fields_but_for_those_about_its_build() {
    let [ours, theirs] = [Program::Regent, Program::Redict].map(|program| {
        let primary = Node::primary().program(program).start();
        let replica = Node::replica(&primary).program(program).start();
        replica.wait_in_sync_with(&primary);
        let sentinel = Node::sentinel("").program(program).start();
        let text = [primary, replica, sentinel].map(|node| node.call("INFO").text()).concat();
        text.lines()
            .filter_map(|line| line.split(':').next())
            .map(str::to_owned)
            .collect::<BTreeSet<_>>()
    });
    let missing: Vec<_> = theirs.difference(&ours).collect();
    let about_its_build = [
        "atomicvar_api",
        "gcc_version",
        "redict_build_id",
        "redict_git_dirty",
        "redict_git_sha1",
        "redict_version",
    ];
    assert_eq!(missing, about_its_build);
}
