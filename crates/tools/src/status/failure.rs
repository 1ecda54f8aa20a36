//! Why a node has told nothing.

use std::{fmt, io};

/// Each holds the error.
pub enum Failure {
    Down(String),
    /// It has answered, with an error.
    Refused(String),
    /// A Sentinel finds it healthy.
    OutOfReach(String),
}

impl Failure {
    pub fn is_down(&self) -> bool {
        matches!(self, Self::Down(_))
    }

    pub fn cause(&self) -> &str {
        let (Self::Down(cause) | Self::Refused(cause) | Self::OutOfReach(cause)) = self;
        cause
    }

    /// Takes a Sentinel's word that the node is up.
    pub fn excuse(&mut self) {
        if let Self::Down(cause) = self {
            *self = Self::OutOfReach(std::mem::take(cause));
        }
    }
}

impl From<io::Error> for Failure {
    /// An error reply starts with its code, in capitals.
    fn from(error: io::Error) -> Self {
        let cause = error.to_string();
        let code = cause.split(' ').next().unwrap_or_default();
        let is_code = !code.is_empty() && code.bytes().all(|byte| byte.is_ascii_uppercase());
        let is_reply = is_code && error.kind() == io::ErrorKind::Other;
        if is_reply { Self::Refused(cause) } else { Self::Down(cause) }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Down(cause) => write!(f, "DOWN: {cause}"),
            Self::Refused(cause) if cause.starts_with("NOAUTH") => {
                f.write_str("answers, but wants a password that it was not given (NOAUTH)")
            }
            Self::Refused(cause) => write!(f, "answers, but refuses ({cause})"),
            Self::OutOfReach(cause) => write!(f, "answers the Sentinels, but not here ({cause})"),
        }
    }
}
