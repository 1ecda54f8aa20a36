//! `string.gsub`.

use std::ops::Range;

use super::matcher::{Capture, Matcher, check_pattern};
use super::{pattern_arg, push_capture, push_captures, split_anchor, starts};
use crate::args::whole_part;
use crate::run::Run;
use crate::vm::{Raise, Return, Slot, Stack, Value};

const REPLACEMENT: Slot = 3;

pub(crate) fn gsub(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    let text = lua.string_arg(1)?;
    let (is_anchored, pattern) = split_anchor(pattern_arg(lua)?);
    // Lua keeps the low 32 bits of a limit.
    let limit = if lua.arg(4).is_nil() { i32::MAX } else { whole_part(lua.number_arg(4)?) as i32 };
    let template = lua.optional_string(REPLACEMENT);
    if template.is_none() && !matches!(lua.arg(REPLACEMENT), Value::Table | Value::Function) {
        return Err(Raise::argument(REPLACEMENT, "string/function/table expected"));
    }
    let indexer = push_indexer(lua)?;

    let mut matcher = Matcher::new(text, check_pattern(pattern)?, run);
    let mut output = Vec::new();
    let mut copied = 0;
    let mut next = 0;
    let mut count = 0;
    let starts_end = starts(text, 0, is_anchored).end;
    while count < limit
        && let Some(found) = matcher.find(next..starts_end)?
    {
        if count == 0 {
            output.reserve(text.len());
        }
        output.extend_from_slice(&text[copied..found.start]);
        match template {
            Some(template) => expand(template, &matcher, &found, &mut output, run)?,
            None => look_up(lua, indexer, &matcher, &found, &mut output, run)?,
        }
        run.step(output.len())?;
        copied = found.end;
        next = found.end.max(found.start + 1);
        count += 1;
    }

    if count == 0 {
        lua.push_copy(1);
    } else {
        output.extend_from_slice(&text[copied..]);
        lua.push_bytes(output);
    }
    lua.push_number(count.into());
    Ok(Return::Values(2))
}

/// Natives read tables raw, so one with a metatable is read through a function of Lua's.
fn push_indexer(lua: &mut Stack<'_>) -> Result<Option<Slot>, Raise> {
    if lua.arg(REPLACEMENT) != Value::Table || !lua.push_metatable(REPLACEMENT) {
        return Ok(None);
    }
    lua.pop();
    lua.compile(b"local table, key = ... return table[key]", b"=gsub").or(Err(Raise::Top))?;
    Ok(Some(lua.top()))
}

fn expand(
    mut template: &[u8],
    matcher: &Matcher<'_, '_>,
    found: &Range<usize>,
    output: &mut Vec<u8>,
    run: &Run<'_>,
) -> Result<(), Raise> {
    while let Some(at) = template.iter().position(|&byte| byte == b'%') {
        output.extend_from_slice(&template[..at]);
        // A last `%` escapes the NUL that ends every string in Lua.
        match template.get(at + 1).copied().unwrap_or(0) {
            b'0' => output.extend_from_slice(&matcher.text()[found.clone()]),
            digit @ b'1'..=b'9' => match matcher.capture((digit - b'1').into(), found)? {
                Capture::Text(range) => output.extend_from_slice(&matcher.text()[range]),
                Capture::Position(at) => output.extend((at + 1).to_string().bytes()),
            },
            other => output.push(other),
        }
        template = template.get(at + 2..).unwrap_or_default();
        run.step(output.len())?;
    }
    output.extend_from_slice(template);
    Ok(())
}

/// Asks a function or a table what replaces a match.
fn look_up(
    lua: &mut Stack<'_>,
    indexer: Option<Slot>,
    matcher: &Matcher<'_, '_>,
    found: &Range<usize>,
    output: &mut Vec<u8>,
    run: &Run<'_>,
) -> Result<(), Raise> {
    let result = lua.top() + 1;
    if matches!(lua.arg(REPLACEMENT), Value::Function) {
        lua.push_copy(REPLACEMENT);
        push_captures(lua, matcher, Some(found))?;
        call(lua, result, output.len(), run)?;
    } else if let Some(indexer) = indexer {
        lua.push_copy(indexer);
        lua.push_copy(REPLACEMENT);
        push_capture(lua, matcher.text(), matcher.capture(0, found)?);
        call(lua, result, output.len(), run)?;
    } else {
        push_capture(lua, matcher.text(), matcher.capture(0, found)?);
        lua.look_up(REPLACEMENT);
    }

    lua.stringify_number(result);
    match lua.get(result) {
        Value::String(text) => output.extend_from_slice(text),
        Value::Nil | Value::Boolean(false) => {
            output.extend_from_slice(&matcher.text()[found.clone()])
        }
        other => {
            let kind = other.type_name();
            return Err(Raise::message(format!("invalid replacement value (a {kind})")));
        }
    }
    lua.pop();
    lua.check_memory()
}

/// Leaves the function's first result in its place.
fn call(lua: &mut Stack<'_>, function: Slot, held_len: usize, run: &Run<'_>) -> Result<(), Raise> {
    let held_outside = run.held_bytes.replace(run.held_bytes.get() + held_len);
    let outcome = lua.call(function, None);
    run.held_bytes.set(held_outside);
    outcome.or(Err(Raise::Top))?;
    if lua.top() < function {
        lua.push_nil();
    }
    lua.truncate(function);
    Ok(())
}
