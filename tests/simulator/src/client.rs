//! A RESP connection, for the simulated clients and the operator.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use resp_codec::{Frame, encode_request};

use crate::kernel::Stream;

pub type Request = Vec<String>;
pub type Info = BTreeMap<String, String>;

pub struct Client {
    stream: Stream,
    input: Vec<u8>,
    /// The pushed messages that came before the replies so far.
    pub pushes: Vec<Frame>,
}

pub fn request(line: &str) -> Request {
    line.split(' ').map(str::to_owned).collect()
}

impl Client {
    pub fn connect(address: SocketAddr, timeout: Duration) -> io::Result<Self> {
        Ok(Self {
            stream: Stream::connect(address, timeout)?,
            input: Vec::new(),
            pushes: Vec::new(),
        })
    }

    pub fn local_port(&self) -> u16 {
        self.stream.local_port()
    }

    pub fn call(&mut self, line: &str) -> io::Result<Frame> {
        self.send(&[request(line)])?;
        self.reply()
    }

    pub fn send(&mut self, requests: &[Request]) -> io::Result<()> {
        let mut bytes = Vec::new();
        requests.iter().for_each(|request| encode_request(&mut bytes, request));
        self.send_bytes(&bytes)
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes)
    }

    pub fn reply(&mut self) -> io::Result<Frame> {
        loop {
            match self.next_frame()? {
                push @ Frame::Push(_) => self.pushes.push(push),
                reply => return Ok(reply),
            }
        }
    }

    /// A reply or a pushed message.
    pub fn next_frame(&mut self) -> io::Result<Frame> {
        loop {
            if let Some((frame, len)) = Frame::parse(&self.input).expect("a node speaks RESP") {
                self.input.drain(..len);
                return Ok(frame);
            }
            let mut chunk = [0; 16 * 1024];
            match self.stream.read(&mut chunk)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                len => self.input.extend(&chunk[..len]),
            }
        }
    }

    pub fn info(&mut self, sections: &str) -> io::Result<Info> {
        let reply = self.call(&format!("INFO {sections}"))?;
        let fields =
            reply.as_str().unwrap_or_default().lines().filter_map(|line| line.split_once(':'));
        Ok(fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }
}

/// The strings of an array. Any other reply has none.
pub fn strings(reply: &Frame) -> Vec<String> {
    let items = reply.as_array().unwrap_or_default().iter();
    items.filter_map(|item| Some(item.as_str()?.to_owned())).collect()
}

pub fn is_primary(role: &Frame) -> bool {
    strings(role).first().is_some_and(|name| name == "master")
}

/// 0 if it is absent.
pub fn number(info: &Info, field: &str) -> u64 {
    info.get(field).and_then(|value| value.parse().ok()).unwrap_or(0)
}

/// Whether any string in a reply has this text.
pub fn mentions(frame: &Frame, text: &str) -> bool {
    match frame.as_array() {
        Some(items) => items.iter().any(|item| mentions(item, text)),
        None => frame.as_str().is_some_and(|found| found.contains(text)),
    }
}
