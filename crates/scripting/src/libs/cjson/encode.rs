//! `cjson.encode`.

use super::{MAX_DEPTH, Settings, expect_one_arg};
use crate::libs::{Keys, push_element};
use crate::run::Run;
use crate::vm::{Raise, Return, Slot, Stack, Value};

/// Spares a small document its first few moves.
const USUAL_LEN: usize = 256;

pub(super) fn encode(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    expect_one_arg(lua)?;
    let mut encoder = Encoder { run, settings: run.json.get(), out: Vec::with_capacity(USUAL_LEN) };
    encoder.value(lua, 1, 0)?;
    lua.push_bytes(encoder.out);
    Ok(Return::Values(1))
}

struct Encoder<'a, 'run> {
    run: &'a Run<'run>,
    settings: Settings,
    out: Vec<u8>,
}

impl Encoder<'_, '_> {
    fn value(&mut self, lua: &mut Stack<'_>, slot: Slot, depth: usize) -> Result<(), Raise> {
        self.run.step(self.out.len())?;
        match lua.get(slot) {
            Value::Nil | Value::Null => self.out.extend(b"null"),
            Value::Boolean(value) => self.out.extend(value.to_string().bytes()),
            Value::Number(number) => self.number(lua, number)?,
            Value::String(text) => self.string(text),
            Value::Table => self.table(lua, slot, depth + 1)?,
            other => return Err(refuse(other, "type not supported")),
        }
        Ok(())
    }

    fn table(&mut self, lua: &mut Stack<'_>, table: Slot, depth: usize) -> Result<(), Raise> {
        if depth > self.settings.encode_max_depth.min(MAX_DEPTH) || !lua.reserve(5) {
            return Err(Raise::message(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let Settings { sparse_ratio, sparse_safe_len, writes_sparse_as_object, .. } = self.settings;
        let Keys { count, highest } = Keys::of(lua, table);
        let is_sparse =
            |highest| sparse_ratio > 0 && highest > sparse_safe_len.max(count * sparse_ratio);
        match highest {
            Some(highest @ 1..) if !is_sparse(highest) => self.array(lua, table, highest, depth),
            Some(1..) if !writes_sparse_as_object => {
                Err(refuse(Value::Table, "excessively sparse array"))
            }
            _ => self.object(lua, table, depth),
        }
    }

    fn array(
        &mut self,
        lua: &mut Stack<'_>,
        table: Slot,
        len: usize,
        depth: usize,
    ) -> Result<(), Raise> {
        for index in 1..=len {
            self.out.push(if index == 1 { b'[' } else { b',' });
            let element = push_element(lua, table, index)?;
            self.value(lua, element, depth)?;
            lua.pop();
        }
        self.out.push(b']');
        Ok(())
    }

    fn object(&mut self, lua: &mut Stack<'_>, table: Slot, depth: usize) -> Result<(), Raise> {
        self.out.push(b'{');
        let start = self.out.len();
        lua.for_each(table, |lua, key, value| {
            if self.out.len() > start {
                self.out.push(b',');
            }
            match lua.get(key) {
                Value::String(text) => self.string(text),
                Value::Number(number) => {
                    self.out.push(b'"');
                    self.number(lua, number)?;
                    self.out.push(b'"');
                }
                other => return Err(refuse(other, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(lua, value, depth)
        })?;
        self.out.push(b'}');
        Ok(())
    }

    /// Lua's own spelling has 14 digits, so a number is rounded first if fewer are wanted.
    fn number(&mut self, lua: &mut Stack<'_>, number: f64) -> Result<(), Raise> {
        if !number.is_finite() && !self.settings.encodes_invalid_numbers {
            return Err(refuse(Value::Number(number), "must not be NaN or Inf"));
        }
        // Whole numbers are the commonest, and Lua's way to spell one is slow.
        if self.settings.precision == 14
            && number.fract() == 0.0
            && (1.0..1e14).contains(&number.abs())
        {
            self.out.extend_from_slice(itoa::Buffer::new().format(number as i64).as_bytes());
            return Ok(());
        }
        lua.push_number(match self.settings.precision {
            14 => number,
            digits => format!("{number:.*e}", digits - 1).parse().unwrap_or(number),
        });
        lua.stringify_number(lua.top());
        if let Value::String(text) = lua.last() {
            self.out.extend_from_slice(text);
        }
        lua.pop();
        Ok(())
    }

    fn string(&mut self, text: &[u8]) {
        self.out.push(b'"');
        for &byte in text {
            match byte {
                b'"' | b'\\' | b'/' => self.out.extend([b'\\', byte]),
                8 => self.out.extend(b"\\b"),
                12 => self.out.extend(b"\\f"),
                b'\t' | b'\n' | b'\r' => self.out.extend(byte.escape_ascii()),
                ..0x20 | 0x7f => self.out.extend(format!("\\u{byte:04x}").bytes()),
                _ => self.out.push(byte),
            }
        }
        self.out.push(b'"');
    }
}

fn refuse(value: Value<'_>, cause: &str) -> Raise {
    Raise::message(format!("Cannot serialise {}: {cause}", value.type_name()))
}
