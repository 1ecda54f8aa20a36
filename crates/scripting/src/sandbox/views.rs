//! Read-only tables, which stock Lua lacks.
//!
//! A view is an empty table whose metatable sends reads to the real one and refuses writes. The
//! few functions that ignore metatables are guarded here, and none may hand out the real table.

use super::{push_natives, replace_natives};
use crate::run::Run;
use crate::vm::{Known, Raise, Return, Slot, Stack, Value};

/// Replaces the table on top of the stack with a view of it.
pub(super) fn wrap(lua: &mut Stack<'_>) {
    let real = lua.top();
    push_view(lua, real);
    let view = lua.top();

    // `getmetatable` gives a view of an empty table, whose own metatable is simply hidden.
    assert!(lua.push_metatable(view), "a view has a metatable");
    let metatable = lua.top();
    let empty = lua.push_table(0, 0);
    push_view(lua, empty);
    lua.set_field(metatable, "__metatable");

    lua.truncate(view);
    lua.replace(real);
}

/// Replaces `next` and `pairs` with versions that see through views.
pub(super) fn install_pairs(lua: &mut Stack<'_>, globals: Slot) {
    let iterators = lua.push_table(2, 0);
    lua.push_field(globals, "next");
    lua.set_element(iterators, STOCK_NEXT as usize);
    replace_natives(lua, globals, &[("next", read_through)]);
    lua.push_field(globals, "next");
    lua.set_element(iterators, GUARDED_NEXT as usize);
    lua.push_closure(pairs);
    lua.set_field(globals, "pairs");
}

/// Guards a function that writes to its first argument.
pub(super) fn refuse_view(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    if !push_real(lua) {
        return Ok(Return::Stock);
    }
    lua.push_bytes(READ_ONLY);
    Err(Raise::Top)
}

/// Guards a function that only reads the entries of its first argument.
pub(super) fn read_through(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    if push_real(lua) {
        lua.replace(1);
    }
    Ok(Return::Stock)
}

const READ_ONLY: &str = "Attempt to modify a readonly table";

const STOCK_NEXT: i32 = 1;
const GUARDED_NEXT: i32 = 2;

/// A loop over an ordinary table gets the stock `next`, and so pays nothing for the guard.
fn pairs(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    lua.expect_arg(1, Value::Table)?;
    let next = if push_real(lua) { GUARDED_NEXT } else { STOCK_NEXT };
    lua.push_captured();
    lua.push_element(lua.top(), next);
    lua.push_copy(1);
    lua.push_nil();
    Ok(Return::Values(3))
}

fn push_view(lua: &mut Stack<'_>, real: Slot) {
    let view = lua.push_table(0, 0);
    let metatable = push_natives(lua, &[("__newindex", |_, _| Err(Raise::message(READ_ONLY)))]);
    lua.push_copy(real);
    lua.set_field(metatable, "__index");
    lua.push_boolean(false);
    lua.set_field(metatable, "__metatable");
    lua.set_metatable(view);

    lua.push_known(Known::Views);
    lua.push_copy(view);
    lua.push_copy(real);
    lua.set_entry(view + 1).expect("a table is a valid key");
    lua.truncate(view);
}

/// Whether the first argument is a view. If so, the real table is left on top of the stack.
fn push_real(lua: &mut Stack<'_>) -> bool {
    if lua.arg(1) != Value::Table || !lua.push_metatable(1) {
        return false;
    }
    lua.push_known(Known::Views);
    lua.push_copy(1);
    lua.look_up(lua.top() - 1);
    lua.last() == Value::Table
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_errors};

    #[test]
    fn views_read_like_tables() {
        check(&[
            ("return type(rawget(_G, 'redis'))", "table"),
            ("return (next(os))", "clock"),
            ("return redis.missing == nil", "1"),
            ("return ('abc'):upper()", "ABC"),
            ("return getmetatable('').__index == string", "1"),
        ]);
    }

    #[test]
    fn ordinary_tables_stay_writable() {
        check(&[(
            "local t = setmetatable({}, {__index = redis})
             rawset(t, 'a', 1) table.insert(t, 2) t.b = 3
             local n = 0 for _, v in pairs(t) do n = n + v end return n",
            "6",
        )]);
    }

    #[test]
    fn a_write_names_its_line() {
        check_errors(&[("\nx = 1", "ERR user_script:2: Attempt to modify a readonly table")]);
    }
}
