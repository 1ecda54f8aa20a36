//! `table.sort`. The stock one is a quicksort with fixed pivots, so an order built against it takes
//! the square of its length, and only a comparison that is written in Lua meets the hook.

use super::guards;
use crate::run::Run;
use crate::vm::{Raise, Return, Slot, Stack, Value};

const TABLE: Slot = 1;
const COMPARISON: Slot = 2;

/// At worst this takes about as many comparisons as the hook allows instructions.
const MAX_SHORT_TABLE_LEN: usize = 64;
/// Comparing two such strings takes some tens of nanoseconds.
const MAX_PLAIN_STRING_LEN: usize = 1024;

/// Shuffles the table first, where nobody can tell. Otherwise each comparison may be interrupted.
pub(super) fn sort(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    guards::walk(lua, run)?;
    let len = if lua.arg(TABLE) == Value::Table { lua.table_len(TABLE) } else { 0 };
    if len <= MAX_SHORT_TABLE_LEN {
        return Ok(Return::Stock);
    }
    match lua.arg(COMPARISON) {
        Value::Absent | Value::Nil if is_plain(lua, len) => shuffle(lua, len),
        Value::Absent => {
            lua.push_nil();
            lua.make_interruptible_comparison();
            lua.keep_as_args();
        }
        Value::Nil | Value::Function if !lua.is_lua_function(COMPARISON) => {
            lua.push_copy(COMPARISON);
            lua.make_interruptible_comparison();
            lua.replace(COMPARISON);
        }
        _ => {}
    }
    Ok(Return::Stock)
}

/// Whether the elements have just one sorted order, and each comparison is quick.
fn is_plain(lua: &mut Stack<'_>, len: usize) -> bool {
    if len > Stack::MAX_TABLE_LEN {
        return false;
    }
    let mut numbers = 0;
    let mut strings = 0;
    for index in 1..=len {
        match lua.push_element(TABLE, index as Slot) {
            // NaN has no place in the order, and the two zeros share one.
            Value::Number(number) if number.is_nan() || number.total_cmp(&-0.0).is_eq() => {}
            Value::Number(_) => numbers += 1,
            Value::String(text) if text.len() <= MAX_PLAIN_STRING_LEN => strings += 1,
            _ => {}
        }
        lua.pop();
    }
    numbers == len || strings == len
}

fn shuffle(lua: &mut Stack<'_>, len: usize) {
    for index in 2..=len {
        let other = fastrand::usize(1..=index);
        lua.push_element(TABLE, index as Slot);
        lua.push_element(TABLE, other as Slot);
        lua.set_element(TABLE, index);
        lua.set_element(TABLE, other);
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{Rig, check, check_errors};

    /// A script that fills `t` with `element` for each `i` up to 200, and then runs `rest`.
    fn on_table(element: &str, rest: &str) -> String {
        format!("local t = {{}} for i = 1, 200 do t[i] = {element} end\n{rest}")
    }

    #[test]
    fn the_order_is_that_of_a_comparison_in_lua() {
        let agrees = "local u = {unpack(t)}
                      table.sort(t) table.sort(u, function(a, b) return a < b end)
                      for i = 1, 200 do assert(tostring(t[i]) == tostring(u[i])) end return #t";
        for element in [
            "i * 37 % 50",
            "tostring(i * 37 % 50)",
            "string.rep('a', i * 37 % 50 * 40)",
            "(i % 3 - 1) * (i % 2)",
            "setmetatable({i % 7}, getmetatable(t[1]) or {__lt = function(a, b) return a[1] < b[1] end})",
        ] {
            check(&[(&on_table(element, agrees), "200")]);
        }
    }

    #[test]
    fn errors_are_those_of_the_stock_function() {
        let caught = |call: &str| on_table("i", &format!("return (select(2, pcall({call})))"));
        check(&[
            (
                &caught("function() t[1] = 'a' table.sort(t) end"),
                "attempt to compare number with string",
            ),
            (&caught("table.sort, t, 1"), "bad argument #2 to '?' (function expected, got number)"),
            (&caught("table.sort, t, next"), "bad argument #1 to '?' (table expected, got number)"),
        ]);
        check_errors(&[(&on_table("{}", "table.sort(t)"), "on @user_script:2")]);
    }

    #[test]
    fn a_sort_that_may_be_slow_can_be_interrupted() {
        for (element, call) in [
            ("-(i - i)", "table.sort(t)"),
            ("string.rep('a', 2000)", "table.sort(t, nil)"),
            ("i", "table.sort(t, rawequal)"),
        ] {
            let mut rig = Rig::new();
            rig.host.ticks_left = 100;
            assert_eq!(rig.eval(&on_table(element, "return 1")), "1");
            let reply = rig.eval(&on_table(element, call));
            assert!(reply.starts_with("-ERR interrupted"), "{call}: {reply}");
        }
    }
}
