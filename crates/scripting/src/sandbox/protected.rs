//! Catching errors. An interrupt from the host cannot be caught.

use crate::run::Run;
use crate::vm::{Raise, Return, Slot, Stack, Value};

/// Lua's `pcall`, except that an error table gives way to its text, as the peers' scripts expect.
pub(super) fn pcall(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    if lua.arg_count() == 0 {
        return Err(Raise::argument(1, "value expected"));
    }
    Ok(Return::Consume(call_protected))
}

fn call_protected(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    let has_succeeded = lua.call(1, None).is_ok();
    run.check_interrupt()?;
    lua.need_room(2, "too many results")?;
    if !has_succeeded && let Some(text) = crate::convert::error_in(lua, 1) {
        lua.pop();
        lua.push_bytes(text);
    }
    lua.push_boolean(has_succeeded);
    lua.insert(1);
    Ok(Return::Values(lua.pushed()))
}

pub(super) fn xpcall(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    if lua.arg_count() < 2 {
        return Err(Raise::argument(2, "value expected"));
    }
    lua.push_copy(2);
    lua.push_closure(handle_unless_interrupted);
    let handler = lua.top();
    lua.push_boolean(true);
    let status = lua.top();
    lua.push_copy(1);
    if lua.call(status + 1, Some(handler)).is_err() {
        run.check_interrupt()?;
        set_failed(lua, status);
    }
    Ok(Return::Values(lua.pushed() - 1))
}

/// The handler of a whole script's error: notes the innermost line of Lua, while it is still known.
pub(super) fn note_source_line(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    let mut callers = (1..).map_while(|level| lua.source_line(level));
    run.failed_at.set(callers.find_map(|(source, line)| Some((source, line?))));
    Ok(Return::Values(1))
}

fn set_failed(lua: &mut Stack<'_>, status: Slot) {
    lua.push_boolean(false);
    lua.replace(status);
}

/// Lua runs the handler of an error from the hook with the hook off, where it could loop for ever.
/// So a script's own handler sees only errors that the hook cannot have raised.
fn handle_unless_interrupted(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    let is_out_of_memory = lua.arg(1) == Value::String(Raise::OUT_OF_MEMORY.as_bytes());
    if run.interrupt().is_some() || is_out_of_memory {
        return Ok(Return::Values(1));
    }
    lua.push_captured();
    let result = lua.top();
    lua.push_copy(1);
    if lua.call(result, None).is_err() {
        lua.push_bytes("error in error handling");
    } else if lua.top() < result {
        lua.push_nil();
    } else {
        lua.truncate(result);
    }
    Ok(Return::Values(1))
}

#[cfg(test)]
mod tests {
    use crate::testing::{Rig, check};

    #[test]
    fn errors_are_caught_as_in_the_peers() {
        check(&[
            ("return {pcall(math.max, 1, 2)}", "[1, 2]"),
            ("return {pcall(error, 'x')}", "[nil, x]"),
            ("return {pcall(redis.call, 'fail')}", "[nil, WRONGTYPE failed]"),
            ("return select(2, pcall(error, {code = 7})).code", "7"),
            ("return {xpcall(function() return 1, 2 end, error)}", "[1, 1, 2]"),
            ("return {xpcall(function() error('x', 0) end, string.upper)}", "[nil, X]"),
            ("return {xpcall(error, error)}", "[nil, error in error handling]"),
            ("return select('#', pcall(select, 1, unpack({}, 1, 7900)))", "7901"),
        ]);
    }

    #[test]
    fn no_script_outlives_an_interrupt() {
        let spin = "local function spin() while true do end end ";
        for script in [
            "spin()",
            "while true do pcall(spin) end",
            "while true do xpcall(spin, spin) end",
            "xpcall(error, spin) spin()",
            "while true do load(spin) end",
            "while true do coroutine.resume(coroutine.create(spin)) end",
            "coroutine.resume(coroutine.create(spin)) redis.pcall('echo', 'late') return 1",
            "local function tree(n)
                 for i = 1, n > 0 and 2 or 0 do coroutine.resume(coroutine.create(tree), n - 1) end
             end tree(100)",
            "local t = {} for i = 1, 100 do t = {t, t} end return t",
            "local t = {} for i = 1, 100 do t = {t, t} end return cjson.encode(t)",
        ] {
            let mut rig = Rig::new();
            rig.host.ticks_left = 20;
            let reply = rig.eval(&format!("{spin}{script}"));
            assert!(reply.starts_with("-ERR interrupted"), "{script}: {reply}");
            assert!(rig.host.calls.is_empty(), "{script}");
        }
    }
}
