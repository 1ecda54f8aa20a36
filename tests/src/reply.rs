//! Reading replies in a test.

use std::collections::BTreeMap;

use resp_codec::Frame;

/// Accessors that panic, showing the reply, when it has another shape.
pub trait Reply {
    /// An integer, or a string that holds one.
    fn int(&self) -> i64;
    fn bytes(&self) -> &[u8];
    fn text(&self) -> String;
    /// The text of an error, starting with its code.
    fn error(&self) -> String;
    fn items(&self) -> &[Frame];
    /// A map, or the flat array of names and values that stands for one in RESP2.
    fn fields(&self) -> BTreeMap<String, Frame>;
    fn is_error_with(&self, prefix: &str) -> bool;

    /// An array of strings.
    #[track_caller]
    fn texts(&self) -> Vec<String> {
        self.items().iter().map(Reply::text).collect()
    }
}

impl Reply for Frame {
    #[track_caller]
    fn int(&self) -> i64 {
        expect(self.as_integer().or_else(|| self.as_str()?.parse().ok()), "an integer", self)
    }

    #[track_caller]
    fn bytes(&self) -> &[u8] {
        expect(self.as_bytes(), "a string", self)
    }

    #[track_caller]
    fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    #[track_caller]
    fn error(&self) -> String {
        String::from_utf8_lossy(expect(self.as_error(), "an error", self)).into_owned()
    }

    #[track_caller]
    fn items(&self) -> &[Frame] {
        expect(self.as_array(), "an array", self)
    }

    #[track_caller]
    fn fields(&self) -> BTreeMap<String, Frame> {
        if let Frame::Map(pairs) = self {
            return pairs.iter().map(|(name, value)| (name.text(), value.clone())).collect();
        }
        let (pairs, odd) = self.items().as_chunks();
        assert!(odd.is_empty(), "expected names and values, got {}", show(self));
        pairs.iter().map(|[name, value]| (name.text(), value.clone())).collect()
    }

    fn is_error_with(&self, prefix: &str) -> bool {
        self.as_error().is_some_and(|text| text.starts_with(prefix.as_bytes()))
    }
}

/// A reply on one line, in the notation of [`crate::Client::check`].
///
/// | Reply | Shown as |
/// |---|---|
/// | status, error | `OK`, `-ERR syntax error` |
/// | integer, double, boolean, big number | `7`, `,1.5`, `true`, `(123` |
/// | string, verbatim string | `"a\r\n\xff"`, `txt:"a"` |
/// | either null | `nil` |
/// | array, set, push, map | `[1, 2]`, `~[1]`, `>[1]`, `{"a": 1}` |
pub fn show(frame: &Frame) -> String {
    let list = |items: &[Frame]| items.iter().map(show).collect::<Vec<_>>().join(", ");
    let quoted = |text: &[u8]| format!("\"{}\"", text.escape_ascii()).replace(r"\'", "'");
    match frame {
        Frame::Simple(text) => String::from_utf8_lossy(text).into_owned(),
        Frame::Error(text) => format!("-{}", String::from_utf8_lossy(text)),
        Frame::Integer(value) => value.to_string(),
        Frame::Double(value) => format!(",{value}"),
        Frame::Boolean(value) => value.to_string(),
        Frame::BigNumber(digits) => format!("({}", digits.escape_ascii()),
        Frame::Bulk(text) => quoted(text),
        Frame::Verbatim { format, text } => format!("{}:{}", format.escape_ascii(), quoted(text)),
        Frame::Null | Frame::NullArray => "nil".to_owned(),
        Frame::Array(items) => format!("[{}]", list(items)),
        Frame::Set(items) => format!("~[{}]", list(items)),
        Frame::Push(items) => format!(">[{}]", list(items)),
        Frame::Map(pairs) => {
            let pairs = pairs.iter().map(|(name, value)| show(name) + ": " + &show(value));
            format!("{{{}}}", pairs.collect::<Vec<_>>().join(", "))
        }
    }
}

/// The fields of an `INFO` reply.
#[derive(Debug, Clone)]
pub struct Info(String);

impl Info {
    pub fn get(&self, field: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))
    }

    #[track_caller]
    pub fn text(&self, field: &str) -> &str {
        let Some(value) = self.get(field) else { panic!("INFO has no {field}:\n{}", self.0) };
        value
    }

    #[track_caller]
    pub fn int(&self, field: &str) -> i64 {
        let text = self.text(field);
        let Ok(value) = text.parse() else { panic!("{field}:{text} is not an integer") };
        value
    }

    /// One part of a field such as `slave0:ip=127.0.0.1,port=6380`.
    pub fn part(&self, field: &str, name: &str) -> Option<&str> {
        self.get(field)?.split(',').find_map(|part| part.strip_prefix(name)?.strip_prefix('='))
    }

    pub fn new(text: String) -> Info {
        Info(text)
    }
}

/// Whether `text` equals `pattern`, in which `...` stands for any run of characters.
pub(crate) fn matches(pattern: &str, text: &str) -> bool {
    let Some((head, tail)) = pattern.split_once("...") else {
        return pattern == text;
    };
    let Some(rest) = text.strip_prefix(head) else {
        return false;
    };
    (0..=rest.len()).filter_map(|start| rest.get(start..)).any(|rest| matches(tail, rest))
}

#[track_caller]
fn expect<T>(found: Option<T>, wanted: &str, reply: &Frame) -> T {
    let Some(value) = found else { panic!("expected {wanted}, got {}", show(reply)) };
    value
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_dots_are_wild() {
        assert!(matches("-ERR ...", "-ERR syntax error"));
        assert!(matches("[1, ..., 3]", "[1, 2, 2, 3]"));
        assert!(!matches("[1, ..., 3]", "[1, 2, 4]"));
        assert!(!matches("1", "10"));
    }

    #[test]
    fn replies_show_their_type() {
        let (frame, _) =
            Frame::parse(b"*4\r\n+1\r\n$2\r\n1\n\r\n_\r\n%1\r\n:1\r\n,2\r\n").unwrap().unwrap();
        assert_eq!(show(&frame), r#"[1, "1\n", nil, {1: ,2}]"#);
    }
}
