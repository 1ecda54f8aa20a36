//! Stock functions that are unsafe or unbounded in Lua 5.1.5, replaced or checked first.

use super::views;
use crate::run::Run;
use crate::vm::{Raise, Return, Stack, Value};

/// The stock `unpack` overflows an `int` when it counts its range.
pub(super) fn unpack(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    const TOO_MANY: &str = "too many results to unpack";
    lua.expect_arg(1, Value::Table)?;
    let first = lua.integer_arg_or(2, 1)?;
    let last = lua.integer_arg_or(3, lua.table_len(1) as i64)?;
    if first > last {
        return Ok(Return::Values(0));
    }
    let (Ok(first), Ok(last)) = (i32::try_from(first), i32::try_from(last)) else {
        return Err(Raise::message(TOO_MANY));
    };
    lua.need_room((last.abs_diff(first) as usize).saturating_add(1), TOO_MANY)?;
    for index in first..=last {
        lua.push_element(1, index);
    }
    Ok(Return::Values(lua.pushed()))
}

/// The stock `table.insert` moves every index between its position and the table's end.
pub(super) fn insert(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    if let Some(position) = lua.optional_number(2).filter(|_| lua.arg_count() == 3) {
        // C turns a number that fits no `int` into any other.
        if position.is_nan() || position.abs() > f64::from(i32::MAX) {
            return Err(Raise::argument(2, "position out of bounds"));
        }
        check_span(lua, position as i64)?;
    }
    views::refuse_view(lua, run)
}

/// For a function that visits every index up to the table's length.
pub(super) fn walk(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    check_span(lua, 1).map(|()| Return::Stock)
}

/// Removing the last element moves nothing.
pub(super) fn remove(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    if lua.arg(2).is_nil() { Ok(Return::Stock) } else { walk(lua, run) }
}

/// The stock `string.rep` would append nothing, as often as it is told.
pub(super) fn repeat(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    if lua.arg(1) != Value::String(b"") {
        return Ok(Return::Stock);
    }
    lua.number_arg(2)?;
    lua.push_bytes("");
    Ok(Return::Values(1))
}

pub(super) fn loadstring(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    let source = lua.string_arg(1)?;
    let name = if lua.arg(2).is_nil() { source } else { lua.string_arg(2)? };
    Ok(compile(lua, source, name))
}

/// Reads the whole text first, so that no script runs, and no garbage is collected, mid-parse.
pub(super) fn load(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    lua.expect_arg(1, Value::Function)?;
    let name = if lua.arg(2).is_nil() { b"=(load)" } else { lua.string_arg(2)? };
    let piece = lua.top() + 1;
    let mut source = Vec::new();
    loop {
        lua.push_copy(1);
        if lua.call(piece, None).is_err() {
            run.check_interrupt()?;
            return Ok(nil_and_message(lua));
        }
        if lua.top() < piece {
            break;
        }
        lua.truncate(piece);
        lua.stringify_number(piece);
        match lua.last() {
            Value::Nil | Value::String(b"") => break,
            Value::String(text) => source.extend_from_slice(text),
            _ => {
                lua.push_bytes("reader function must return a string");
                return Ok(nil_and_message(lua));
            }
        }
        lua.pop();
        run.step(source.len())?;
    }
    Ok(compile(lua, &source, name))
}

/// Each coroutine counts its own instructions, so a tree of short ones would never meet the hook.
pub(super) fn new_coroutine(_: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    run.tick().map(|()| Return::Stock)
}

pub(super) fn collectgarbage(_: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    run.touched_gc.set(true);
    Ok(Return::Stock)
}

/// A few keys at powers of two give a table a length of a billion, and nothing interrupts a stock
/// function that walks it. Real elements take memory, so that bounds an honest walk.
fn check_span(lua: &Stack<'_>, first: i64) -> Result<(), Raise> {
    const ELEMENT_BYTES: usize = 16;
    /// Takes a few milliseconds.
    const ANY_TABLE: usize = 1 << 18;

    let len = if lua.arg(1) == Value::Table { lua.table_len(1) } else { 0 };
    if len as i64 - first > ANY_TABLE.max(lua.used_bytes() / ELEMENT_BYTES) as i64 {
        return Err(Raise::message("too many missing elements in the table"));
    }
    Ok(())
}

fn compile(lua: &mut Stack<'_>, source: &[u8], name: &[u8]) -> Return {
    match lua.compile(source, name) {
        Ok(()) => Return::Values(1),
        Err(_) => nil_and_message(lua),
    }
}

fn nil_and_message(lua: &mut Stack<'_>) -> Return {
    let message = lua.top();
    lua.push_nil();
    lua.push_copy(message);
    Return::Values(2)
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_errors};

    #[test]
    fn unpack_bounds_its_range() {
        check(&[
            ("return {unpack({1, 2, 3})}", "[1, 2, 3]"),
            ("return {unpack({1, 2, 3}, 2, 2)}", "[2]"),
            ("return select('#', unpack({}, 2, 1))", "0"),
            ("return select('#', unpack({}, 2^31 - 2, 2^31 - 1))", "2"),
            ("return select('#', unpack({}, 1, 7990))", "7990"),
        ]);
        check_errors(&[
            ("return unpack({}, -2^31, 2^31 - 1)", "too many results to unpack"),
            ("return unpack({}, 0, 2^31 - 1)", "too many results to unpack"),
            ("return unpack({}, 1, 2^60)", "too many results to unpack"),
        ]);
    }

    #[test]
    fn the_lowest_and_highest_indexes_are_keys_like_any_other() {
        check(&[
            ("local t = {1, 2, 3} return {t[-2^31] == nil, t[2^31 - 1] == nil}", "[1, 1]"),
            ("local t = {1, 2, 3} t[-2^31] = 4 return {t[-2^31], #t}", "[4, 3]"),
            ("return {unpack({1, [-2^31] = 2, [1 - 2^31] = 3}, -2^31, 1 - 2^31)}", "[2, 3]"),
            ("return table.concat({1, [-2^31] = 'a'}, '', -2^31, -2^31)", "a"),
        ]);
    }

    #[test]
    fn a_long_chunk_keeps_its_name_while_garbage_is_due() {
        check(&[(
            "local lines = {}
             for i = 1, 5000 do lines[i] = ('t = \"%d\"'):format(i) end
             local source = 'local t ' .. table.concat(lines, ' ') .. ' error(\"end\")'
             collectgarbage('setpause', 0) collectgarbage()
             return (select(2, pcall(loadstring(source, '=name\\0 cut off'))))",
            "name:1: end",
        )]);
    }

    #[test]
    fn only_source_text_loads() {
        let refused = "attempt to load a binary chunk";
        check(&[
            ("return loadstring('return ...')(4)", "4"),
            ("return (select(2, loadstring(string.dump(function() end))))", refused),
            (
                "local code = string.dump(function() end)
                 return (select(2, load(function() local c = code code = nil return c end)))",
                refused,
            ),
            ("return (select(2, loadstring('x x', '=n')))", "n:1: '=' expected near 'x'"),
            ("return (select(2, load(function() error('no', 0) end)))", "no"),
        ]);
        check_errors(&[("\x1bLua", refused), ("loadstring('x = 1')()", "readonly table")]);
    }

    #[test]
    fn a_reader_may_collect_garbage() {
        check(&[(
            "local pieces, i = {'local function f() ', 'return 5 end ', 'return f()'}, 0
             return load(function() collectgarbage() i = i + 1 return pieces[i] end)()",
            "5",
        )]);
    }
}
