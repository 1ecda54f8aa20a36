//! Replies as Lua values, and Lua values as replies.

use resp_codec::{MAX_UNMEASURED_BYTES, Protocol, ReplyBuf, bulk_len, parse_i64};

use crate::args::whole_part;
use crate::run::Run;
use crate::vm::{Raise, Slot, Stack, Value};

/// Bounds the recursion, since a table may hold itself.
const MAX_DEPTH: usize = 1000;

/// Pushes the first reply in `input`, which the host wrote and so is well formed.
pub(crate) fn from_reply(lua: &mut Stack<'_>, input: &mut &[u8]) -> Result<(), Raise> {
    lua.need_room(6, "reached lua stack limit")?;
    let end = input.iter().position(|&byte| byte == b'\r').expect("a reply has a first line");
    let kind = input[0];
    let line = &input[1..end];
    *input = &input[end + 2..];
    let number = || parse_i64(line).expect("the line is a number");
    match kind {
        b'+' => lua.push_tagged("ok", line),
        b'-' => lua.push_tagged("err", line),
        b'(' => lua.push_tagged("big_number", line),
        b':' => lua.push_number(number() as f64),
        b'#' => lua.push_boolean(line == b"t"),
        b'_' => lua.push_nil(),
        b'$' | b'*' if line == b"-1" => lua.push_boolean(false),
        b'$' => lua.push_bytes(take_string(input, number())),
        b',' => {
            let table = lua.push_table(0, 1);
            lua.push_number(crate::lossy(line).parse().unwrap_or(f64::NAN));
            lua.set_field(table, "double");
        }
        b'=' => {
            let outer = lua.push_table(0, 1);
            let text = take_string(input, number());
            lua.push_tagged("string", &text[4..]);
            lua.push_bytes(&text[..3]);
            lua.set_field(outer + 1, "format");
            lua.set_field(outer, "verbatim_string");
        }
        b'%' | b'~' => {
            let outer = lua.push_table(0, 1);
            let entries = lua.push_table(0, number() as usize);
            for len in 1..=number() as usize {
                lua.check_growth(len)?;
                from_reply(lua, input)?;
                if kind == b'%' {
                    from_reply(lua, input)?
                } else {
                    lua.push_boolean(true)
                }
                lua.set_entry(entries)?;
            }
            lua.set_field(outer, if kind == b'%' { "map" } else { "set" });
        }
        b'|' => {
            for _ in 0..2 * number() {
                from_reply(lua, input)?;
                lua.pop();
            }
            from_reply(lua, input)?;
        }
        _array => {
            let table = lua.push_table(number() as usize, 0);
            for index in 1..=number() as usize {
                lua.check_growth(index)?;
                from_reply(lua, input)?;
                lua.set_element(table, index);
            }
        }
    }
    Ok(())
}

/// The text of `{err = text}`, if that is what `slot` holds.
pub(crate) fn error_in(lua: &mut Stack<'_>, slot: Slot) -> Option<Vec<u8>> {
    (lua.get(slot) == Value::Table && lua.reserve(2)).then(|| string_field(lua, slot, "err"))?
}

pub(crate) fn to_reply(
    lua: &mut Stack<'_>,
    run: &Run<'_>,
    slot: Slot,
    reply: &mut ReplyBuf,
) -> Result<(), Raise> {
    let start = reply.len();
    let mut writer = Writer { run, reply, pass: Pass::Trial { start }, dropped_len: 0 };
    writer.value(lua, slot, 0)?;
    run.step(writer.reply.len() + writer.dropped_len)?;
    if writer.dropped_len == 0 {
        return Ok(());
    }
    let len = writer.reply.len() - start + writer.dropped_len;
    reply.truncate(start);
    if !reply.admits(len) {
        return Ok(());
    }
    Writer { run, reply, pass: Pass::Final, dropped_len: 0 }.value(lua, slot, 0)
}

struct Writer<'a, 'run> {
    run: &'a Run<'run>,
    reply: &'a mut ReplyBuf,
    pass: Pass,
    /// What has been measured, and not kept.
    dropped_len: usize,
}

/// A table may hold one value many times over, so a small one can have an enormous reply.
#[derive(Clone, Copy)]
enum Pass {
    /// Writes a reply of a usual size, and only measures the rest of a larger one.
    Trial {
        start: usize,
    },
    Final,
}

impl Writer<'_, '_> {
    fn value(&mut self, lua: &mut Stack<'_>, slot: Slot, depth: usize) -> Result<(), Raise> {
        self.run.step(self.reply.len() + self.dropped_len)?;
        let is_measuring = self.drop_excess();
        match lua.get(slot) {
            Value::String(text) if is_measuring => self.dropped_len += bulk_len(text.len()),
            Value::String(text) => self.reply.bulk(text),
            Value::Number(number) => self.reply.integer(whole_part(number)),
            Value::Boolean(value) if self.run.protocol.get() == Protocol::Resp3 => {
                self.reply.boolean(value)
            }
            Value::Boolean(true) => self.reply.integer(1),
            Value::Table => {
                let top = lua.top();
                if depth == MAX_DEPTH || !lua.reserve(6) {
                    self.reply.error("ERR reached lua stack limit");
                } else if !self.scalar(lua, slot) {
                    self.collection(lua, slot, depth + 1)?;
                }
                lua.truncate(top);
            }
            _ => self.reply.null(),
        }
        Ok(())
    }

    /// Returns whether the trial has outgrown what it keeps.
    #[inline]
    fn drop_excess(&mut self) -> bool {
        let Pass::Trial { start } = self.pass else { return false };
        let max_len = start + MAX_UNMEASURED_BYTES;
        if self.reply.len() > max_len {
            self.dropped_len += self.reply.len() - max_len;
            self.reply.truncate(max_len);
        }
        self.dropped_len > 0
    }

    /// Writes a table that stands for a single value, or returns `false`.
    fn scalar(&mut self, lua: &mut Stack<'_>, table: Slot) -> bool {
        if let Some(text) = string_field(lua, table, "err") {
            self.reply.error(text);
        } else if let Some(text) = string_field(lua, table, "ok") {
            self.reply.simple(text);
        } else if let Value::Number(number) = lua.push_field(table, "double") {
            self.reply.double(number);
        } else if let Some(mut text) = string_field(lua, table, "big_number") {
            // In RESP2 it is a bulk string, whose line breaks the buffer would keep.
            text.iter_mut().filter(|byte| b"\r\n".contains(byte)).for_each(|byte| *byte = b' ');
            self.reply.big_number(&text);
        } else if lua.push_field(table, "verbatim_string") == Value::Table
            && let Some(format) = string_field(lua, lua.top(), "format")
            && let Some(text) = string_field(lua, lua.top(), "string")
        {
            let format = std::array::from_fn(|index| *format.get(index).unwrap_or(&b' '));
            self.reply.verbatim(format, &text);
        } else {
            lua.truncate(lua.top() - 2);
            return false;
        }
        true
    }

    fn collection(&mut self, lua: &mut Stack<'_>, table: Slot, depth: usize) -> Result<(), Raise> {
        if lua.push_field(table, "map") == Value::Table {
            return self.map(lua, lua.top(), depth);
        }
        lua.pop();
        if lua.push_field(table, "set") == Value::Table {
            return self.set(lua, lua.top(), depth);
        }
        lua.pop();
        self.array(lua, table, depth)
    }

    fn map(&mut self, lua: &mut Stack<'_>, table: Slot, depth: usize) -> Result<(), Raise> {
        self.reply.map(self.count_entries(lua, table)?);
        lua.for_each(table, |lua, key, value| {
            self.value(lua, key, depth)?;
            self.value(lua, value, depth)
        })
    }

    fn set(&mut self, lua: &mut Stack<'_>, table: Slot, depth: usize) -> Result<(), Raise> {
        self.reply.set(self.count_entries(lua, table)?);
        lua.for_each(table, |lua, key, _| self.value(lua, key, depth))
    }

    fn count_entries(&self, lua: &mut Stack<'_>, table: Slot) -> Result<usize, Raise> {
        let mut count = 0;
        lua.for_each(table, |_, _, _| {
            count += 1;
            self.run.step(0)
        })?;
        Ok(count)
    }

    /// It ends at the first nil.
    fn array(&mut self, lua: &mut Stack<'_>, table: Slot, depth: usize) -> Result<(), Raise> {
        let mut len = 0;
        while lua.push_element(table, len + 1) != Value::Nil {
            lua.pop();
            len += 1;
        }
        lua.pop();
        self.reply.array(len as usize);
        for index in 1..=len {
            lua.push_element(table, index);
            self.value(lua, lua.top(), depth)?;
            lua.pop();
        }
        Ok(())
    }
}

fn string_field(lua: &mut Stack<'_>, table: Slot, name: &str) -> Option<Vec<u8>> {
    let text = match lua.push_field(table, name) {
        Value::String(text) => Some(text.to_vec()),
        _ => None,
    };
    lua.pop();
    text
}

fn take_string<'a>(input: &mut &'a [u8], len: i64) -> &'a [u8] {
    let (text, rest) = input.split_at(len as usize);
    *input = &rest[2..];
    text
}

#[cfg(test)]
mod tests {
    use crate::testing::check;

    #[test]
    fn values_become_replies_as_in_the_peers() {
        check(&[
            ("return {1.9, 'a', true, false, {ok = 'x\\ny'}, nil, 5}", "[1, a, 1, nil, x y]"),
            (
                "return {{err = 'E a'}, {double = 1.5}, {map = {a = 1}}, {set = {b = 1}}}",
                "[-E a, 1.5, [a, 1], [b]]",
            ),
            ("return 1e300", "-9223372036854775808"),
        ]);
    }

    #[test]
    fn replies_become_values_as_in_the_peers() {
        let raw = |reply: &str, then: &str| {
            format!("return redis.call('raw', '{}'){then}", reply.replace(' ', "\\r\\n"))
        };
        check(&[
            (&raw("*3 :1 $-1 $1 a ", ""), "[1, nil, a]"),
            (&raw("%1 +k ,1.5 ", ".map ~= nil"), "1"),
            (&raw("~1 $1 a ", ".set.a"), "1"),
            (&raw("=5 txt:a ", ".verbatim_string.string"), "a"),
            (&raw("_ ", " == nil"), "1"),
        ]);
    }

    #[test]
    fn a_reply_that_had_to_be_measured_is_whole() {
        let text = "x".repeat(1 << 20);
        let script = "local t, s = {}, ('x'):rep(2^20) for i = 1, 10 do t[i] = {i, s} end return t";
        let items: Vec<_> = (1..=10).map(|index| format!("[{index}, {text}]")).collect();
        assert!(crate::testing::Rig::new().eval(script) == format!("[{}]", items.join(", ")));
    }
}
