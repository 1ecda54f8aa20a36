//! Compiles the Lua 5.1 of the `lua-src` crate, with a few changes to its text.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "no node runs this")]

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

// Only its files are used.
use lua_src as _;
use serde_json::Value;

/// Each is a file, a text that it has once, and what replaces that text.
const CHANGES: [(&str, &str, &str); 8] = [
    // Lua hashes at most 32 bytes of a string, so long values that differ in a few bytes, such as
    // JSON records, all collide. The peers hash every byte too, as the order of `pairs` shows.
    ("lstring.c", "step = (l>>5)+1;", "step = 1;"),
    // The compiler joins two lists of jumps by walking the first, so a chain of `or` or `elseif`
    // takes the square of its length. A list's order does not matter, so this walks both, and
    // appends to the second if that ends sooner.
    (
        "lcode.c",
        "int list = *l1;",
        "int first = *l1, second = l2, list = *l1;
         for (; (first = getjump(fs, first)) != NO_JUMP; second = getjump(fs, second)) {
           if (getjump(fs, second) == NO_JUMP) { fixjump(fs, second, *l1); *l1 = l2; return; }
         }",
    ),
    // CVE-2025-46817. For the lowest `int`, subtracting before the cast overflows, and a compiler
    // may then take the key for one within the array.
    ("ltable.c", "cast(unsigned int, key-1)", "cast(unsigned int, key) - 1u"),
    // A table that is a key is hashed by its address, so the order of `pairs` and the memory in use
    // would differ from run to run. It gets a serial number instead, in what was padding.
    (
        "lobject.h",
        "struct Table *metatable;\n  TValue *array;",
        "unsigned serial; struct Table *metatable; TValue *array;",
    ),
    ("lstate.h", "lu_byte currentwhite;", "unsigned tablecount; lu_byte currentwhite;"),
    ("lstate.c", "g->currentwhite = bit2mask(", "g->tablecount = 0; g->currentwhite = bit2mask("),
    ("ltable.c", "t->metatable = NULL;", "t->metatable = NULL; t->serial = G(L)->tablecount++;"),
    (
        "ltable.c",
        "case LUA_TLIGHTUSERDATA:",
        "case LUA_TTABLE: return hashmod(t, hvalue(key)->serial); case LUA_TLIGHTUSERDATA:",
    ),
];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    let sources = find_sources(&out.join("probe"));

    let mut build = cc::Build::new();
    for path in files_in(&sources, "h").chain(files_in(&sources, "c")) {
        let mut text = fs::read_to_string(&path).expect("reading Lua's source");
        for (file, old, new) in CHANGES.iter().filter(|(file, ..)| path.ends_with(file)) {
            assert_eq!(text.matches(old).count(), 1, "{file} is not that of Lua 5.1.5");
            text = text.replace(old, new);
        }
        let copy = out.join(path.file_name().expect("a file has a name"));
        fs::write(&copy, text).expect("writing Lua's source");
        if path.extension().is_some_and(|extension| extension == "c") {
            build.file(copy);
        }
    }
    if env::var_os("CARGO_CFG_DEBUG_ASSERTIONS").is_some() {
        build.define("LUA_USE_APICHECK", None).opt_level(1);
    }
    // Lua's libraries check some sums only after they have overflowed, which C leaves undefined.
    build.flag("-fwrapv");
    // `mlua-sys` calls Lua too, and comes after this crate on the linker's command line.
    build.link_lib_modifier("+whole-archive");
    build.define("LUA_USE_LINUX", None).warnings(false).compile("lua");
}

/// `lua-src` does not say where its files are, so this asks Cargo. It asks about a package that
/// depends on nothing else: for the workspace, Cargo would download what only the tests need.
fn find_sources(probe: &Path) -> PathBuf {
    const MANIFEST: &str = r#"
        package = { name = "probe", edition = "2024" }
        lib = { path = "absent.rs" }
        dependencies = { lua-src = "*" }
        workspace = {}
    "#;
    let manifest = probe.join("Cargo.toml");
    fs::create_dir_all(probe).expect("making a folder");
    fs::write(&manifest, MANIFEST).expect("writing a manifest");
    // The lock file selects the version. The current folder, this crate's, selects Cargo's settings.
    let lock = fs::read("../../Cargo.lock").expect("reading the workspace's lock file");
    fs::write(probe.join("Cargo.lock"), lock).expect("writing a lock file");

    let output = Command::new(env::var_os("CARGO").expect("Cargo sets CARGO"))
        .args(["metadata", "--format-version=1", "--offline", "--manifest-path"])
        .arg(manifest)
        .output()
        .expect("running Cargo");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let metadata: Value = serde_json::from_slice(&output.stdout).expect("Cargo prints JSON");
    let mut packages = metadata["packages"].as_array().into_iter().flatten();
    let package = packages.find(|package| package["name"] == "lua-src");
    let path = package.and_then(|package| package["manifest_path"].as_str());
    Path::new(path.expect("Cargo lists lua-src")).with_file_name("lua-5.1.5")
}

fn files_in(folder: &Path, extension: &str) -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(folder).expect("listing a folder");
    let mut paths: Vec<_> = entries.map(|entry| entry.expect("listing a folder").path()).collect();
    paths.retain(|path| path.extension().is_some_and(|found| found == extension));
    paths.sort();
    paths.into_iter()
}
