//! Names that are not in the settings table.

use crate::setting::Setting;

/// Settings that Redis once had. Old files still name them, and none of them guarded anything.
const RETIRED: [&str; 16] = [
    "glueoutputbuf",
    "gopher-enabled",
    "hash-max-zipmap-entries",
    "hash-max-zipmap-value",
    "list-max-ziplist-entries",
    "list-max-ziplist-value",
    "lua-replicate-commands",
    "really-use-vm",
    "shareobjects",
    "shareobjectspoolsize",
    "vm-enabled",
    "vm-max-memory",
    "vm-max-threads",
    "vm-page-size",
    "vm-pages",
    "vm-swap-file",
];

/// How the settings of the modules that come with Redis 8 begin.
const MODULE_PREFIXES: [&str; 5] = ["search-", "ts-", "bf-", "cf-", "json-"];
/// Those modules, which its stock config and its container image load whether or not they are used.
const BUNDLED_MODULES: [&str; 4] =
    ["redisbloom.so", "redisearch.so", "redistimeseries.so", "rejson.so"];

pub(crate) fn is_bundled_module(path: &[u8]) -> bool {
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    BUNDLED_MODULES.iter().any(|bundled| bundled.as_bytes() == name)
}

/// What to say of a name that is passed over, rather than refused.
pub(crate) fn why_ignored(name: &str) -> Option<&'static str> {
    if RETIRED.contains(&name) {
        return Some("is retired and has no effect");
    }
    let is_of_module = MODULE_PREFIXES.iter().any(|prefix| name.starts_with(prefix));
    is_of_module.then_some("is a module's setting, and has no effect")
}

/// The known name that is fewest edits away, if it is near enough to be what was meant.
pub(crate) fn closest_name(unknown: &str) -> Option<&'static str> {
    // `name=value` and `name: value` are habits from other formats.
    let unknown = unknown.split(['=', ':']).next()?;
    let directives = ["include", "rename-command", "sentinel", "user"];
    let names = Setting::all().iter().flat_map(Setting::names).chain(directives);
    // The length check keeps the quadratic comparison away from a huge word.
    let candidates = names.filter(|name| name.len().abs_diff(unknown.len()) <= name.len() / 3);
    let (edits, name) = candidates.map(|name| (strsim::osa_distance(unknown, name), name)).min()?;
    (edits <= name.len() / 3).then_some(name)
}
