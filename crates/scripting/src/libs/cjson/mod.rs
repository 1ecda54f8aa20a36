//! `cjson`. Strings are bytes, so no JSON crate, which would insist on UTF-8, can stand in.

mod decode;
mod encode;

use std::ops::RangeInclusive;

use crate::run::Run;
use crate::sandbox::push_natives;
use crate::vm::{Native, Raise, Return, Slot, Stack, Value};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Settings {
    encode_max_depth: usize,
    decode_max_depth: usize,
    precision: usize,
    /// An array may have this many times more places than elements; 0 for any number.
    sparse_ratio: usize,
    /// An array this short may have any number of holes.
    sparse_safe_len: usize,
    writes_sparse_as_object: bool,
    encodes_invalid_numbers: bool,
    decodes_invalid_numbers: bool,
}

/// Bounds the recursion, whatever a script sets.
const MAX_DEPTH: usize = 1000;

impl Default for Settings {
    fn default() -> Self {
        Self {
            encode_max_depth: MAX_DEPTH,
            decode_max_depth: MAX_DEPTH,
            precision: 14,
            sparse_ratio: 2,
            sparse_safe_len: 10,
            writes_sparse_as_object: false,
            encodes_invalid_numbers: false,
            decodes_invalid_numbers: true,
        }
    }
}

pub(crate) fn push_library(lua: &mut Stack<'_>) {
    let table = push_natives(lua, NATIVES);
    lua.push_null();
    lua.set_field(table, "null");
}

const ANY: usize = i32::MAX as usize;

const NATIVES: &[(&str, Native)] = &[
    ("decode", decode::decode),
    ("encode", encode::encode),
    ("decode_invalid_numbers", |lua, run| {
        configure(lua, run, |lua, it| switch(lua, &mut it.decodes_invalid_numbers))
    }),
    ("encode_invalid_numbers", |lua, run| {
        configure(lua, run, |lua, it| switch(lua, &mut it.encodes_invalid_numbers))
    }),
    ("decode_max_depth", |lua, run| {
        configure(lua, run, |lua, it| number(lua, 1, 1..=ANY, &mut it.decode_max_depth))
    }),
    ("encode_max_depth", |lua, run| {
        configure(lua, run, |lua, it| number(lua, 1, 1..=ANY, &mut it.encode_max_depth))
    }),
    ("encode_number_precision", |lua, run| {
        configure(lua, run, |lua, it| number(lua, 1, 1..=14, &mut it.precision))
    }),
    // No buffer is kept, and scripts cannot tell.
    ("encode_keep_buffer", |lua, run| configure(lua, run, |lua, _| switch(lua, &mut true))),
    ("encode_sparse_array", |lua, run| {
        configure(lua, run, |lua, it| {
            switch(lua, &mut it.writes_sparse_as_object)?;
            number(lua, 2, 0..=ANY, &mut it.sparse_ratio)?;
            number(lua, 3, 0..=ANY, &mut it.sparse_safe_len)
        })
    }),
];

type Change = fn(&mut Stack<'_>, &mut Settings) -> Result<(), Raise>;

/// An option's function takes its new values, if any, and returns those in force.
fn configure(lua: &mut Stack<'_>, run: &Run<'_>, change: Change) -> Result<Return, Raise> {
    let mut settings = run.json.get();
    change(lua, &mut settings)?;
    run.json.set(settings);
    Ok(Return::Values(lua.pushed()))
}

fn switch(lua: &mut Stack<'_>, setting: &mut bool) -> Result<(), Raise> {
    match lua.arg(1) {
        Value::Absent | Value::Nil => {}
        Value::Boolean(value) => *setting = value,
        Value::String(word @ (b"on" | b"off")) => *setting = word == b"on",
        _ => return Err(Raise::argument(1, "invalid option")),
    }
    lua.push_boolean(*setting);
    Ok(())
}

fn number(
    lua: &mut Stack<'_>,
    position: Slot,
    range: RangeInclusive<usize>,
    setting: &mut usize,
) -> Result<(), Raise> {
    *setting = lua.integer_arg_or(position, *setting as i64)? as usize;
    if !range.contains(setting) {
        let (least, most) = range.into_inner();
        return Err(Raise::argument(
            position,
            format!("expected integer between {least} and {most}"),
        ));
    }
    lua.push_number(*setting as f64);
    Ok(())
}

fn expect_one_arg(lua: &Stack<'_>) -> Result<(), Raise> {
    if lua.arg_count() == 1 { Ok(()) } else { Err(Raise::argument(1, "expected 1 argument")) }
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_errors};

    #[test]
    fn values_encode_as_in_the_peers() {
        check(&[
            (
                r"return cjson.encode({1, {a = 0.1}, '/\127é', {}, cjson.null})",
                r#"[1,{"a":0.1},"\/\u007fé",{},null]"#,
            ),
            ("return cjson.encode({[1] = 1, [3] = 2^53})", "[1,null,9.007199254741e+15]"),
            ("cjson.encode_sparse_array(true) return cjson.encode({[99] = 1})", r#"{"99":1}"#),
        ]);
        check_errors(&[
            ("cjson.encode({[99] = 1})", "Cannot serialise table: excessively sparse array"),
            ("cjson.encode(0/0)", "Cannot serialise number: must not be NaN or Inf"),
            ("local t = {} t[1] = t cjson.encode(t)", "excessive nesting (1001)"),
        ]);
    }

    #[test]
    fn text_decodes_as_in_the_peers() {
        check(&[
            (
                r#"return cjson.decode(' {"a": [1e2, true, "\\ud83d\\ude00\\n"]} ').a"#,
                "[100, 1, 😀\n]",
            ),
            ("return cjson.decode('null') == cjson.null", "1"),
        ]);
        check_errors(&[
            ("cjson.decode('[1,')", "Expected value but found T_END at character 4"),
            (
                "cjson.decode('{a}')",
                "Expected object key string but found invalid token at character 2",
            ),
            ("cjson.decode(('['):rep(1e5))", "too many nested data structures (1001)"),
        ]);
    }
}
