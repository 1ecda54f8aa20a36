//! The world that scripts see: a list of what they may have, all of it read-only.

mod guards;
mod protected;
mod sort;
mod views;

use crate::libs::{bit, cjson, cmsgpack, patterns, random, structs};
use crate::run::Run;
use crate::vm::{Known, Native, Raise, Return, Slot, Stack, Value};
use crate::{Product, api, lossy, register};

/// Which commands an interpreter serves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Eval,
    Functions,
}

/// Replaces the stock globals of a new interpreter.
pub(crate) fn install(lua: &mut Stack<'_>, purpose: Purpose, product: Product) {
    lua.push_table(0, 0);
    lua.set_known(Known::Views);
    lua.push_native(protected::note_source_line);
    lua.set_known(Known::ErrorHandler);

    lua.push_globals();
    let stock = lua.top();
    let globals = lua.push_table(0, 0);
    for name in STOCK_GLOBALS {
        lua.push_field(stock, name);
        lua.set_field(globals, name);
    }
    replace_natives(lua, globals, GUARDED_GLOBALS);
    views::install_pairs(lua, globals);
    for (name, guarded) in STOCK_LIBRARIES {
        lua.push_field(stock, name);
        replace_natives(lua, lua.top(), guarded);
        publish(lua, globals, &[name]);
    }
    for (name, push_library) in OUR_LIBRARIES {
        push_library(lua);
        publish(lua, globals, &[name]);
    }
    api::push_table(lua, purpose, product);
    publish(lua, globals, API_NAMES);
    protect_string_metatable(lua, globals);

    lua.push_copy(globals);
    lua.set_known(Known::Globals);
    lua.push_copy(globals);
    forbid_missing_names(lua);
    publish(lua, globals, &["_G"]);
    lua.push_field(globals, "_G");
    lua.set_globals();

    if purpose == Purpose::Functions {
        install_loading_scope(lua, product);
    }
}

/// Pushes a table of natives, and gives its slot.
pub(crate) fn push_natives(lua: &mut Stack<'_>, natives: &[(&str, Native)]) -> Slot {
    let table = lua.push_table(0, natives.len());
    replace_natives(lua, table, natives);
    table
}

/// Sets fields of `table` to natives. Each captures the function that it replaces, if any.
pub(crate) fn replace_natives(lua: &mut Stack<'_>, table: Slot, natives: &[(&str, Native)]) {
    for &(name, native) in natives {
        lua.push_field(table, name);
        lua.push_closure(native);
        lua.set_field(table, name);
    }
}

type Natives = &'static [(&'static str, Native)];

const API_NAMES: &[&str] = &["redis", "redict", "server"];

/// Left out: `dofile`, `loadfile` and `print` reach outside; `getfenv` and `setfenv` reach other
/// scripts; `newproxy` makes finalizers, which would run during other scripts.
const STOCK_GLOBALS: [&str; 17] = [
    "_VERSION",
    "assert",
    "collectgarbage",
    "error",
    "gcinfo",
    "getmetatable",
    "ipairs",
    "next",
    "pairs",
    "rawequal",
    "rawget",
    "rawset",
    "select",
    "setmetatable",
    "tonumber",
    "tostring",
    "type",
];

const GUARDED_GLOBALS: Natives = &[
    ("collectgarbage", guards::collectgarbage),
    ("load", guards::load),
    ("loadstring", guards::loadstring),
    ("pcall", protected::pcall),
    ("rawget", views::read_through),
    ("rawset", views::refuse_view),
    ("setmetatable", views::refuse_view),
    ("unpack", guards::unpack),
    ("xpcall", protected::xpcall),
];

const STOCK_LIBRARIES: [(&str, Natives); 4] = [
    ("coroutine", &[("create", guards::new_coroutine), ("wrap", guards::new_coroutine)]),
    ("math", &[("random", random::random), ("randomseed", random::randomseed)]),
    (
        "string",
        &[
            ("find", patterns::find),
            ("gfind", patterns::gmatch),
            ("gmatch", patterns::gmatch),
            ("gsub", patterns::gsub),
            ("match", patterns::match_once),
            ("rep", guards::repeat),
        ],
    ),
    (
        "table",
        &[
            ("foreach", views::read_through),
            ("foreachi", guards::walk),
            ("insert", guards::insert),
            ("remove", guards::remove),
            ("sort", sort::sort),
        ],
    ),
];

type PushLibrary = fn(&mut Stack<'_>);

const OUR_LIBRARIES: [(&str, PushLibrary); 5] = [
    ("bit", bit::push_library),
    ("cjson", cjson::push_library),
    ("cmsgpack", cmsgpack::push_library),
    ("os", push_os_library),
    ("struct", structs::push_library),
];

fn push_os_library(lua: &mut Stack<'_>) {
    let clock: Native = |lua, run| {
        lua.push_number(run.host().cpu_time().as_secs_f64());
        Ok(Return::Values(1))
    };
    push_natives(lua, &[("clock", clock)]);
}

/// Pops a table, and puts a read-only view of it in `scope` under each name.
fn publish(lua: &mut Stack<'_>, scope: Slot, names: &[&str]) {
    views::wrap(lua);
    for name in names {
        lua.push_copy(lua.top());
        lua.set_field(scope, name);
    }
    lua.pop();
}

/// Strings keep the real table for their methods, but `getmetatable` shows only a view.
fn protect_string_metatable(lua: &mut Stack<'_>, globals: Slot) {
    let base = lua.top();
    lua.push_bytes("");
    assert!(lua.push_metatable(base + 1), "the string library sets a metatable");
    let shown = lua.push_table(0, 1);
    lua.push_field(globals, "string");
    lua.set_field(shown, "__index");
    publish(lua, base + 2, &["__metatable"]);
    lua.truncate(base);
}

fn install_loading_scope(lua: &mut Stack<'_>, product: Product) {
    let scope = lua.push_table(0, API_NAMES.len());
    register::push_table(lua, product);
    forbid_missing_names(lua);
    publish(lua, scope, API_NAMES);
    forbid_missing_names(lua);
    views::wrap(lua);
    assert!(lua.push_metatable(scope), "a view has a metatable");
    lua.set_known(Known::LoadingScope);
}

/// Makes it an error to read a name that the table on top of the stack lacks.
fn forbid_missing_names(lua: &mut Stack<'_>) {
    let table = lua.top();
    push_natives(lua, &[("__index", missing_name)]);
    lua.set_metatable(table);
}

fn missing_name(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    let kind = Value::type_name(lua.arg(2));
    let name = lossy(lua.optional_string(2).unwrap_or(kind.as_bytes()));
    Err(Raise::message(format!("Script attempted to access nonexistent global variable '{name}'")))
}

#[cfg(test)]
mod tests {
    use crate::testing::{Rig, check, check_errors};

    #[test]
    fn scripts_see_exactly_these_globals() {
        let names = "local t = {} for k in pairs(_G) do t[#t+1] = k end
                     table.sort(t) return table.concat(t, ' ')";
        check(&[(
            names,
            "ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error \
             gcinfo getmetatable ipairs load loadstring math next os pairs pcall rawequal rawget \
             rawset redict redis select server setmetatable string struct table tonumber tostring \
             type unpack xpcall",
        )]);
        check_errors(&[("return io", "nonexistent global variable 'io'")]);
    }

    #[test]
    fn nothing_that_a_script_can_reach_is_writable() {
        let walk = "
            local seen, count = {[KEYS] = true, [ARGV] = true}, 0
            local function visit(t)
                if type(t) ~= 'table' or seen[t] then return end
                seen[t], count = true, count + 1
                assert(not pcall(function() t.x = 1 end))
                assert(not pcall(rawset, t, 'x', 1))
                assert(not pcall(setmetatable, t, {}))
                assert(not pcall(table.insert, t, 1))
                visit(getmetatable(t))
                visit((select(2, pairs(t))))
                for k, v in pairs(t) do
                    assert(not pcall(function() t[k] = v end))
                    visit(v)
                end
                table.foreach(t, function(_, v) visit(v) end)
            end
            visit(_G) visit(getmetatable(''))
            return count > 12";
        check(&[(walk, "1")]);
    }

    #[test]
    fn long_keys_come_in_the_order_that_the_peers_give() {
        let order = "local t, k, order = {}, string.rep('k', 50), {}
                     for i = 1, 12 do t[k .. i .. k] = i end
                     for _, i in pairs(t) do order[#order + 1] = i end
                     return table.concat(order, ' ')";
        check(&[(order, "5 2 4 1 8 7 11 6 12 10 3 9")]);
    }

    #[test]
    fn settings_end_with_the_script_that_made_them() {
        let mut rig = Rig::new();
        rig.eval("cjson.encode_max_depth(1) redis.setresp(3) math.randomseed(1) KEYS[1] = 'x'");
        assert_eq!(rig.eval("return cjson.encode({{1}})"), "[[1]]");
        assert_eq!(rig.eval("return #KEYS"), "0");
        assert_ne!(rig.eval("return tostring(math.random())"), "0.041630344484761");
        rig.eval("collectgarbage('setpause', 9999)");
        assert_eq!(rig.eval("return collectgarbage('setpause', 200)"), "200");
    }
}
