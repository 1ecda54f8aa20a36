//! The top-level modules of a crate are in layers: no circle of `crate::` paths joins them.

#![allow(clippy::disallowed_methods)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// Folders of `crates`.
const CRATES: &[&str] =
    &["observe", "replication", "sentinel", "server", "session", "tools", "wire"];

/// For each top-level module, the others that it names.
type Graph = BTreeMap<String, BTreeSet<String>>;

#[test]
fn no_circle_joins_the_modules_of_a_crate() {
    for name in CRATES {
        let graph = graph_of(name);
        assert!(graph.values().any(|named| !named.is_empty()), "{name} was not understood");
        if let Some(circle) = find_circle(&graph) {
            panic!("modules of {name} import each other: {}", circle.join(" -> "));
        }
    }
}

#[test]
fn no_part_of_the_server_names_its_top() {
    for (module, named) in graph_of("server") {
        assert!(!named.contains("server"), "{module} names crate::server");
    }
}

#[test]
fn every_form_of_path_is_read() {
    let source = "
        use crate::a::{B, c::D};
        use crate::{e, f::{self, G}, h};
        // crate::comment
        use super::super::i;
        use super::sibling;
        fn run() { crate::j::run(other_crate::k) }
        #[cfg(test)]
        mod tests { use crate::l; }";
    assert_eq!(Vec::from_iter(roots_named(source, 2)), ["a", "e", "f", "h", "i", "j"]);
}

#[test]
fn a_circle_is_found_and_a_diamond_is_not() {
    let circle_in = |edges: &str| {
        let mut graph = Graph::new();
        for (from, to) in edges.split(' ').map(|edge| edge.split_at(1)) {
            graph.entry(from.into()).or_default().insert(to.into());
        }
        find_circle(&graph).map(|circle| circle.concat())
    };
    assert_eq!(circle_in("ab ac bd cd"), None);
    assert_eq!(circle_in("ab bc cd db").as_deref(), Some("bcdb"));
}

fn graph_of(name: &str) -> Graph {
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src");
    let mut graph = Graph::new();
    for entry in fs::read_dir(&sources).unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap().to_owned();
        if !["lib", "testing", "tests"].contains(&module.as_str()) {
            collect(&path, 1, graph.entry(module).or_default());
        }
    }
    // What `lib.rs` re-exports is named without its module.
    let root = fs::read_to_string(sources.join("lib.rs")).unwrap();
    let modules: BTreeSet<_> = graph.keys().cloned().collect();
    let homes = reexports(&root);
    for (module, named) in &mut graph {
        let resolved = named.iter().map(|name| homes.get(name).unwrap_or(name));
        *named =
            resolved.filter(|&name| name != module && modules.contains(name)).cloned().collect();
    }
    graph
}

/// `depth` is how many `super`s lead from this file or folder to the crate's root.
fn collect(path: &Path, depth: usize, named: &mut BTreeSet<String>) {
    if path.is_dir() {
        for entry in fs::read_dir(path).unwrap() {
            let inner = entry.unwrap().path();
            collect(&inner, depth + usize::from(!inner.ends_with("mod.rs")), named);
        }
    } else if path.extension().is_some_and(|it| it == "rs") && !path.ends_with("tests.rs") {
        named.extend(roots_named(&fs::read_to_string(path).unwrap(), depth));
    }
}

/// The first segment of each path from the crate's root. Comments and tests do not count.
fn roots_named(source: &str, depth: usize) -> BTreeSet<String> {
    let code = source.split("mod tests {").next().unwrap();
    let code: Vec<_> = code.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let code = code.join("\n").replace(&"super::".repeat(depth), "crate::");
    let mut roots = BTreeSet::new();
    for (at, prefix) in code.match_indices("crate::") {
        if !code[..at].ends_with(is_in_name) {
            roots.extend(first_segments(&code[at + prefix.len()..]));
        }
    }
    roots
}

/// That of a path such as `a::b`, or those of a group such as `{a::b, c}`.
fn first_segments(path: &str) -> Vec<String> {
    let first_name =
        |text: &str| text.trim_start().chars().take_while(|&c| is_in_name(c)).collect();
    if !path.starts_with('{') {
        return vec![first_name(path)];
    }
    let mut segments = Vec::new();
    let mut nesting = 0;
    for (at, character) in path.char_indices() {
        nesting += i32::from(character == '{') - i32::from(character == '}');
        match (nesting, character) {
            (0, _) => break,
            (1, '{' | ',') => segments.push(first_name(&path[at + 1..])),
            _ => {}
        }
    }
    segments
}

/// For each name in a `use` of the crate's root, the module that it comes from.
fn reexports(root: &str) -> BTreeMap<String, String> {
    let code: String = root.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let mut homes = BTreeMap::new();
    for (_, path) in code.split(';').filter_map(|statement| statement.split_once("use ")) {
        let path = path.trim_start_matches("self::").trim_start_matches("crate::");
        let Some((module, _)) = path.split_once("::") else { continue };
        for item in path.split(',') {
            let name = item.split(|c| !is_in_name(c)).rfind(|word| !word.is_empty());
            homes.extend(name.map(|name| (name.to_owned(), module.to_owned())));
        }
    }
    homes
}

fn is_in_name(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// The modules of a circle, with the first one again at the end.
fn find_circle(graph: &Graph) -> Option<Vec<&str>> {
    let mut cleared = BTreeSet::new();
    graph.keys().find_map(|module| search(graph, module, &mut Vec::new(), &mut cleared))
}

fn search<'a>(
    graph: &'a Graph,
    module: &'a str,
    trail: &mut Vec<&'a str>,
    cleared: &mut BTreeSet<&'a str>,
) -> Option<Vec<&'a str>> {
    if let Some(start) = trail.iter().position(|&earlier| earlier == module) {
        return Some([&trail[start..], &[module]].concat());
    }
    if cleared.contains(module) {
        return None;
    }
    trail.push(module);
    let mut named = graph.get(module).into_iter().flatten();
    let circle = named.find_map(|next| search(graph, next, trail, cleared));
    trail.pop();
    cleared.insert(module);
    circle
}
