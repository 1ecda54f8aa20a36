//! Asking a node's `http-port`, or any other plain HTTP server on loopback.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::{Node, PATIENCE, wait_for};

#[derive(Debug)]
pub struct Answer {
    pub code: u16,
    pub head: String,
    pub body: String,
}

/// It speaks HTTP/1.0, so the body is all that comes before the close.
pub fn get(address: SocketAddr, path: &str) -> io::Result<Answer> {
    send(address, format!("GET {path} HTTP/1.0\r\n\r\n"))
}

pub fn send(address: SocketAddr, request: impl AsRef<[u8]>) -> io::Result<Answer> {
    let mut stream = TcpStream::connect(address)?;
    stream.write_all(request.as_ref())?;
    receive(stream)
}

pub fn receive(mut stream: TcpStream) -> io::Result<Answer> {
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut text = String::new();
    stream.read_to_string(&mut text)?;
    let parse = || {
        let (head, body) = text.split_once("\r\n\r\n")?;
        let code = head.split(' ').nth(1)?.parse().ok()?;
        Some(Answer { code, head: head.to_owned(), body: body.to_owned() })
    };
    parse().ok_or_else(|| io::Error::other(format!("not an HTTP response: {text:?}")))
}

impl Answer {
    /// The value of a series of `/metrics`, which is given with its labels.
    pub fn metric(&self, series: &str) -> Option<f64> {
        self.body
            .lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    /// Whether it says only that the node was too busy to tell, as any may be on a loaded machine.
    pub fn is_busy(&self) -> bool {
        self.body.contains("has been busy for") || self.metric("redis_up") == Some(0.0)
    }
}

impl Node {
    /// Asks again while the node is starting, or busy.
    #[track_caller]
    pub fn get(&self, path: &str) -> Answer {
        self.wait_for_answer(path, "anything", |_| true)
    }

    /// Waits until a path gives this code, with this phrase.
    #[track_caller]
    pub fn wait_for_code(&self, path: &str, code: u16, phrase: &str) -> Answer {
        let is_it = |answer: &Answer| answer.code == code && answer.body.contains(phrase);
        self.wait_for_answer(path, &format!("{code} with {phrase:?}"), is_it)
    }

    #[track_caller]
    pub fn wait_for_metric(&self, series: &str, value: f64) {
        let is_it = |answer: &Answer| answer.metric(series) == Some(value);
        self.wait_for_answer("/metrics", &format!("{series} {value}"), is_it);
    }

    #[track_caller]
    fn wait_for_answer(&self, path: &str, what: &str, is_it: impl Fn(&Answer) -> bool) -> Answer {
        let address = self.http_address();
        let mut last_seen = String::new();
        wait_for(&format!("{address}{path} answers {what}"), || {
            let answer = get(address, path).ok().filter(|answer| !answer.is_busy())?;
            if is_it(&answer) {
                return Some(answer);
            }
            // A test that fails prints these.
            if path != "/metrics" && last_seen != answer.body {
                eprint!("{address}{path}: {} {}", answer.code, answer.body);
                last_seen = answer.body;
            }
            None
        })
    }
}
