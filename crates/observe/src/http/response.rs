//! A response, as it goes on the wire.

use crate::Verdict;

pub(super) struct Response {
    pub code: Code,
    pub media_type: &'static str,
    /// What a browser may load and run for it. Without one, that is nothing.
    pub policy: Option<String>,
    pub body: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Code {
    Ok,
    BadRequest,
    Forbidden,
    NotFound,
    WrongMethod,
    TooSlow,
    TooMany,
    TooLarge,
    Unavailable,
}

/// HAProxy's checks use the last, unless they are told otherwise.
pub(super) const METHODS: [&str; 3] = ["GET", "HEAD", "OPTIONS"];

impl Response {
    pub fn new(code: Code, media_type: &'static str, body: String) -> Self {
        Self { code, media_type, policy: None, body }
    }

    pub fn encode(&self, has_body: bool) -> Vec<u8> {
        let Self { code, media_type, policy, body } = self;
        let head = format!(
            "HTTP/1.1 {}\r\nContent-Type: {media_type}\r\nContent-Length: {}\r\n\
             Content-Security-Policy: {}\r\nX-Content-Type-Options: nosniff\r\n\
             Cache-Control: no-store\r\nAllow: {}\r\nConnection: close\r\n\r\n",
            code.line(),
            body.len(),
            policy.as_deref().unwrap_or("default-src 'none'"),
            METHODS.join(", "),
        );
        [head.as_bytes(), if has_body { body.as_bytes() } else { b"" }].concat()
    }
}

impl Code {
    fn line(self) -> &'static str {
        match self {
            Self::Ok => "200 OK",
            Self::BadRequest => "400 Bad Request",
            Self::Forbidden => "403 Forbidden",
            Self::NotFound => "404 Not Found",
            Self::WrongMethod => "405 Method Not Allowed",
            Self::TooSlow => "408 Request Timeout",
            Self::TooMany => "429 Too Many Requests",
            Self::TooLarge => "431 Request Header Fields Too Large",
            Self::Unavailable => "503 Service Unavailable",
        }
    }
}

pub(super) fn text(code: Code, reason: &str) -> Response {
    Response::new(code, "text/plain; charset=utf-8", format!("{reason}\n"))
}

pub(super) fn verdict(verdict: &Verdict) -> Response {
    let (code, reason) = split(verdict);
    text(code, reason)
}

pub(super) fn split(outcome: &Result<String, String>) -> (Code, &str) {
    match outcome {
        Ok(text) => (Code::Ok, text),
        Err(text) => (Code::Unavailable, text),
    }
}

pub(super) fn denied() -> Response {
    text(
        Code::Forbidden,
        "Regent is running in protected mode: it has no password, so it serves only clients on its \
         own host. Set 'requirepass', or, if no stranger can reach this host, 'protected-mode no'.",
    )
}

pub(super) fn foreign_name() -> Response {
    text(
        Code::Forbidden,
        "Regent is running in protected mode, so it answers only to 'localhost' or an IP address. \
         Use one of those in the URL, or set 'requirepass'.",
    )
}

pub(super) fn crowded() -> Response {
    text(Code::TooMany, "Too many requests are waiting for the same answer. Try again.")
}
