//! Error replies.

use std::borrow::Cow;
use std::fmt;

use resp_codec::c_text::until_nul;

pub type Result<T = ()> = std::result::Result<T, Error>;

/// The text of an error reply, starting with its code. It may quote a client's raw bytes.
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Cow<'static, [u8]>);

impl Error {
    pub const SYNTAX: Self = Self::new("ERR syntax error");
    pub const WRONG_TYPE: Self =
        Self::new("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_AN_INTEGER: Self = Self::new("ERR value is not an integer or out of range");
    pub const NOT_A_FLOAT: Self = Self::new("ERR value is not a valid float");
    pub const NOT_POSITIVE: Self = Self::new("ERR value is out of range, must be positive");
    pub(crate) const SUM_OVERFLOWS: Self = Self::new("ERR increment or decrement would overflow");
    pub(crate) const SUM_IS_NOT_FINITE: Self =
        Self::new("ERR increment would produce NaN or Infinity");
    pub const NO_SUCH_KEY: Self = Self::new("ERR no such key");
    pub const DB_OUT_OF_RANGE: Self = Self::new("ERR DB index is out of range");

    pub const fn new(text: &'static str) -> Self {
        Self(Cow::Borrowed(text.as_bytes()))
    }

    /// An error made of parts, some of which may be a client's own bytes.
    pub fn concat(parts: &[&[u8]]) -> Self {
        Self(Cow::Owned(parts.concat()))
    }

    /// `name` is the command's, in lower case.
    pub fn wrong_arity(name: &str) -> Self {
        format!("ERR wrong number of arguments for '{name}' command").into()
    }

    /// For a subcommand that exists, but not with these arguments.
    pub fn subcommand_syntax(args: &[&[u8]]) -> Self {
        Self::concat(&[
            b"ERR unknown subcommand or wrong number of arguments for '",
            excerpt(args[1]),
            b"'. Try ",
            &args[0].to_ascii_uppercase(),
            b" HELP.",
        ])
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The first word, such as `ERR` or `WRONGTYPE`.
    pub fn code(&self) -> &[u8] {
        self.0.split(|&byte| byte == b' ').next().unwrap_or_default()
    }
}

/// As much of a client's argument as an error quotes: up to its first NUL, and 128 bytes at most.
pub fn excerpt(arg: &[u8]) -> &[u8] {
    until_nul(&arg[..arg.len().min(128)])
}

impl From<String> for Error {
    fn from(text: String) -> Self {
        text.into_bytes().into()
    }
}

impl From<Vec<u8>> for Error {
    fn from(text: Vec<u8>) -> Self {
        Self(Cow::Owned(text))
    }
}

/// Escapes what is not printable, so the text is safe in a log.
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|&byte| match byte {
            b' '..=b'~' => write!(f, "{}", char::from(byte)),
            _ => write!(f, "{}", byte.escape_ascii()),
        })
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
