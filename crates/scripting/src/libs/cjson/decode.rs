//! `cjson.decode`.

use super::{MAX_DEPTH, Settings, expect_one_arg};
use crate::lossy;
use crate::run::Run;
use crate::vm::{Raise, Return, Stack};

pub(super) fn decode(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    expect_one_arg(lua)?;
    let text = lua.string_arg(1)?;
    let mut parser = Parser { settings: run.json.get(), len: text.len(), rest: text };
    parser.value(lua, 0)?;
    match parser.peek() {
        None => Ok(Return::Values(1)),
        Some(_) => Err(parser.unexpected("the end")),
    }
}

struct Parser<'a> {
    settings: Settings,
    len: usize,
    rest: &'a [u8],
}

impl Parser<'_> {
    fn value(&mut self, lua: &mut Stack<'_>, depth: usize) -> Result<(), Raise> {
        match self.peek() {
            Some(opening @ (b'[' | b'{')) => self.collection(lua, opening == b'{', depth + 1)?,
            Some(b'"') => lua.push_bytes(self.string()?),
            _ if self.take("null") => lua.push_null(),
            _ if self.take("true") => lua.push_boolean(true),
            _ if self.take("false") => lua.push_boolean(false),
            _ => lua.push_number(self.number().ok_or_else(|| self.unexpected("value"))?),
        }
        Ok(())
    }

    fn collection(
        &mut self,
        lua: &mut Stack<'_>,
        is_object: bool,
        depth: usize,
    ) -> Result<(), Raise> {
        if depth > self.settings.decode_max_depth.min(MAX_DEPTH) || !lua.reserve(3) {
            let at = self.position();
            return Err(Raise::message(format!(
                "Found too many nested data structures ({depth}) at character {at}"
            )));
        }
        self.rest = &self.rest[1..];
        let (closing, expected) =
            if is_object { ("}", "comma or object end") } else { ("]", "comma or array end") };
        let table = lua.push_table(0, 0);
        let mut len = 0;
        while !self.take(closing) {
            if len > 0 && !self.take(",") {
                return Err(self.unexpected(expected));
            }
            len += 1;
            lua.check_growth(len)?;
            if is_object {
                self.key(lua)?;
                self.value(lua, depth)?;
                lua.set_entry(table)?;
            } else {
                self.value(lua, depth)?;
                lua.set_element(table, len);
            }
        }
        Ok(())
    }

    fn key(&mut self, lua: &mut Stack<'_>) -> Result<(), Raise> {
        if self.peek() != Some(b'"') {
            return Err(self.unexpected("object key string"));
        }
        lua.push_bytes(self.string()?);
        if self.take(":") { Ok(()) } else { Err(self.unexpected("colon")) }
    }

    fn string(&mut self) -> Result<Vec<u8>, Raise> {
        self.rest = &self.rest[1..];
        let mut text = Vec::new();
        loop {
            let plain_len = self.rest.iter().take_while(|byte| !b"\"\\\0".contains(byte)).count();
            text.extend_from_slice(self.rest.split_off(..plain_len).unwrap_or_default());
            let (byte, len) = match *self.rest {
                [b'"', ..] => break,
                [b'\\', b'u', ..] => {
                    let found = self.unicode_escape();
                    let found =
                        found.ok_or_else(|| self.found("value", "invalid unicode escape code"))?;
                    text.extend(found.encode_utf8(&mut [0; 4]).bytes());
                    continue;
                }
                [b'\\', letter, ..] => {
                    match b"\"\\/bfnrt".iter().position(|&known| known == letter) {
                        Some(index) => (b"\"\\/\x08\x0c\n\r\t"[index], 2),
                        None => return Err(self.found("value", "invalid escape code")),
                    }
                }
                _ => return Err(self.found("value", "unexpected end of string")),
            };
            text.push(byte);
            self.rest = &self.rest[len..];
        }
        self.rest = &self.rest[1..];
        Ok(text)
    }

    /// One `\u` escape, or two for a surrogate pair.
    fn unicode_escape(&mut self) -> Option<char> {
        let unit = |escape: &[u8; 6]| {
            let digits =
                escape.strip_prefix(b"\\u").filter(|it| it.iter().all(u8::is_ascii_hexdigit))?;
            u16::from_str_radix(&lossy(digits), 16).ok()
        };
        let found =
            char::decode_utf16(self.rest.as_chunks().0.iter().map_while(unit)).next()?.ok()?;
        self.rest = &self.rest[6 * found.len_utf16()..];
        Some(found)
    }

    fn number(&mut self) -> Option<f64> {
        let is_part = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
        let (text, rest) = self.rest.split_at(self.rest.iter().take_while(is_part).count());
        let is_strict = match text.strip_prefix(b"-").unwrap_or(text) {
            [b'0', b'0'..=b'9' | b'x' | b'X', ..] => false,
            [b'.', ..] => return None,
            unsigned => unsigned.first()?.is_ascii_digit(),
        };
        let number = match text {
            _ if !is_strict && !self.settings.decodes_invalid_numbers => return None,
            [b'0', b'x' | b'X', ..] | [b'-', b'0', b'x' | b'X', ..] => {
                resp_codec::float::parse_f64(text)?
            }
            _ => lossy(text).parse().ok()?,
        };
        self.rest = rest;
        Some(number)
    }

    /// Skips white space.
    fn peek(&mut self) -> Option<u8> {
        self.rest = self.rest.trim_ascii_start();
        self.rest.first().copied()
    }

    fn take(&mut self, token: &str) -> bool {
        self.peek();
        self.rest.strip_prefix(token.as_bytes()).inspect(|rest| self.rest = rest).is_some()
    }

    fn unexpected(&mut self, expected: &str) -> Raise {
        let token = match self.peek() {
            None => "T_END",
            Some(b'{') => "T_OBJ_BEGIN",
            Some(b'}') => "T_OBJ_END",
            Some(b'[') => "T_ARR_BEGIN",
            Some(b']') => "T_ARR_END",
            Some(b'"') => "T_STRING",
            Some(b':') => "T_COLON",
            Some(b',') => "T_COMMA",
            Some(b'-' | b'0'..=b'9') if expected == "value" => "invalid number",
            Some(b'-' | b'0'..=b'9') => "T_NUMBER",
            Some(_) => "invalid token",
        };
        self.found(expected, token)
    }

    fn found(&self, expected: &str, found: &str) -> Raise {
        Raise::message(format!(
            "Expected {expected} but found {found} at character {}",
            self.position()
        ))
    }

    fn position(&self) -> usize {
        self.len - self.rest.len() + 1
    }
}
