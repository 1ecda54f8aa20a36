//! One connection, with its one request and the response to it.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use event_loop::{Connection, Readiness, Received};
use httparse::{EMPTY_HEADER, Request, Status};

use super::response::{self, Code, Response};
use super::route::Route;

pub(super) struct Exchange {
    /// The index in its token, which is never reused.
    pub index: usize,
    pub access: Access,
    connection: Connection,
    stage: Stage,
    deadline: Instant,
    input: Vec<u8>,
    wants_body: bool,
    /// Closing with bytes unread resets the connection, and the client may then lose the response.
    may_send_more: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Open,
    /// Protected mode lets it in, since it is from this host. So is a browser that shows a
    /// stranger's page, whose name may have been pointed here. Only `Host` gives that away.
    Local,
    /// Protected mode turns it away.
    Denied,
}

enum Stage {
    Reading,
    Waiting {
        route: Route,
        asked_at: Instant,
    },
    Writing {
        output: Vec<u8>,
        written: usize,
    },
    /// It discards what the client still sends, up to this many bytes.
    Draining {
        left_bytes: usize,
    },
    Over,
}

/// A browser sends this port all the cookies that it has for the host.
const MAX_REQUEST_BYTES: usize = 16 * 1024;
const MAX_HEADERS: usize = 64;
const MAX_DRAINED_BYTES: usize = 256 * 1024;
/// For the request to arrive, and again for the response to be read.
const TRANSFER_TIME: Duration = Duration::from_secs(5);
/// A survey waits a second for each node that is silent.
const ANSWER_TIME: Duration = Duration::from_secs(15);
const DRAIN_TIME: Duration = Duration::from_secs(1);

impl Exchange {
    pub fn new(index: usize, connection: Connection, access: Access, now: Instant) -> Self {
        Self {
            index,
            access,
            connection,
            stage: Stage::Reading,
            deadline: now + TRANSFER_TIME,
            input: Vec::new(),
            wants_body: true,
            may_send_more: true,
        }
    }

    pub fn handle_readiness(&mut self, readiness: Readiness) {
        self.connection.handle_readiness(readiness);
    }

    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    /// What it waits for, unless that is its client.
    pub fn awaited(&self) -> Option<Route> {
        match self.stage {
            Stage::Waiting { route, .. } => Some(route),
            _ => None,
        }
    }

    /// Goes as far as it can. `answer` is given what was asked, and when. Returns whether to keep it.
    pub fn advance(
        &mut self,
        now: Instant,
        answer: impl FnOnce(Route, Instant) -> Option<Response>,
    ) -> bool {
        self.try_advance(now, answer).is_ok() && !matches!(self.stage, Stage::Over)
    }

    fn try_advance(
        &mut self,
        now: Instant,
        answer: impl FnOnce(Route, Instant) -> Option<Response>,
    ) -> io::Result<()> {
        if matches!(self.stage, Stage::Reading) {
            self.read(now)?;
        }
        if let Stage::Waiting { route, asked_at } = self.stage
            && let Some(response) = answer(route, asked_at)
        {
            self.respond(&response, now);
        }
        if now >= self.deadline {
            self.time_out(now);
        }
        self.write(now)?;
        self.drain()
    }

    fn read(&mut self, now: Instant) -> io::Result<()> {
        let mut buffer = [0; 4096];
        while matches!(self.stage, Stage::Reading) {
            let room = buffer.len().min(MAX_REQUEST_BYTES - self.input.len());
            match self.connection.read(&mut buffer[..room])? {
                Received::Bytes(len) => self.input.extend_from_slice(&buffer[..len]),
                Received::Nothing => break,
                Received::Closed => return Err(io::ErrorKind::UnexpectedEof.into()),
            }
            match self.parse() {
                Ok(None) => {}
                Ok(Some(route)) => {
                    self.stage = Stage::Waiting { route, asked_at: platform::time::now() };
                    self.deadline = now + ANSWER_TIME;
                }
                Err(refusal) => self.respond(&refusal, now),
            }
        }
        Ok(())
    }

    /// `None` while the request is incomplete.
    fn parse(&mut self) -> Result<Option<Route>, Response> {
        let mut headers = [EMPTY_HEADER; MAX_HEADERS];
        let mut request = Request::new(&mut headers);
        let too_large = || {
            let reason =
                format!("A request may have {MAX_REQUEST_BYTES} bytes, and {MAX_HEADERS} headers.");
            response::text(Code::TooLarge, &reason)
        };
        let len = match request.parse(&self.input) {
            Ok(Status::Complete(len)) => len,
            Ok(Status::Partial) if self.input.len() < MAX_REQUEST_BYTES => return Ok(None),
            Ok(Status::Partial) | Err(httparse::Error::TooManyHeaders) => return Err(too_large()),
            Err(error) => {
                let reason =
                    format!("This port speaks plain HTTP/1, and the request has an {error}.");
                return Err(response::text(Code::BadRequest, &reason));
            }
        };
        let announces_body = request.headers.iter().any(|header| {
            header.name.eq_ignore_ascii_case("transfer-encoding")
                || (header.name.eq_ignore_ascii_case("content-length") && header.value != b"0")
        });
        self.may_send_more = announces_body || len < self.input.len();
        self.wants_body = request.method != Some("HEAD");
        if self.access == Access::Denied {
            return Err(response::denied());
        }
        let mut hosts = request.headers.iter().filter(|it| it.name.eq_ignore_ascii_case("host"));
        if self.access == Access::Local && !hosts.all(|host| needs_no_dns(host.value)) {
            return Err(response::foreign_name());
        }
        Route::find(request.method.unwrap_or_default(), request.path.unwrap_or_default()).map(Some)
    }

    fn respond(&mut self, response: &Response, now: Instant) {
        self.stage = Stage::Writing { output: response.encode(self.wants_body), written: 0 };
        self.deadline = now + TRANSFER_TIME;
    }

    fn time_out(&mut self, now: Instant) {
        match self.stage {
            Stage::Reading if !self.input.is_empty() => {
                let reason = format!("The request took over {} s.", TRANSFER_TIME.as_secs());
                self.respond(&response::text(Code::TooSlow, &reason), now);
            }
            Stage::Waiting { .. } => {
                let reason =
                    format!("The group was not surveyed within {} s.", ANSWER_TIME.as_secs());
                self.respond(&response::text(Code::Unavailable, &reason), now);
            }
            _ => self.stage = Stage::Over,
        }
    }

    fn write(&mut self, now: Instant) -> io::Result<()> {
        let Stage::Writing { output, written } = &mut self.stage else { return Ok(()) };
        *written += self.connection.write(&output[*written..])?;
        if *written == output.len() {
            self.connection.end_writes();
            let left_bytes = if self.may_send_more { MAX_DRAINED_BYTES } else { 0 };
            self.stage = Stage::Draining { left_bytes };
            self.deadline = now + DRAIN_TIME;
        }
        Ok(())
    }

    fn drain(&mut self) -> io::Result<()> {
        let Stage::Draining { left_bytes } = &mut self.stage else { return Ok(()) };
        let mut buffer = [0; 4096];
        while *left_bytes > 0 {
            match self.connection.read(&mut buffer)? {
                Received::Bytes(len) => *left_bytes = left_bytes.saturating_sub(len),
                Received::Nothing => return Ok(()),
                Received::Closed => break,
            }
        }
        self.stage = Stage::Over;
        Ok(())
    }
}

/// Whether a `Host` is `localhost` or an IP address, with or without a port.
fn needs_no_dns(value: &[u8]) -> bool {
    let Ok(value) = str::from_utf8(value.trim_ascii()) else { return false };
    let is_port = |(_, port): &(&str, &str)| port.bytes().all(|byte| byte.is_ascii_digit());
    let host = value.rsplit_once(':').filter(is_port).map_or(value, |(host, _)| host);
    match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => host.eq_ignore_ascii_case("localhost") || host.parse::<Ipv4Addr>().is_ok(),
    }
}
