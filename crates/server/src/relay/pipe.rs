//! One client's connection, on a member that is not its primary.
//!
//! ```text
//! Greeting --> Seeking --> Joined --> Closing
//!                 ^           |
//!                 +- Moving <-+
//! ```
//!
//! Each direction reads only once the last read has been passed on, so the two ends set the pace.

use std::mem;
use std::time::{Duration, Instant};

use config::HostPort;
use event_loop::{Connection, Endpoint, Readiness, Received};
use session::Socket;
use wire::relay::{Claim, Deframer, Introduction, Move, Ticket};

use super::MOVE_PATIENCE;
use super::call::{Answer, Call};
use super::ends::{ClientEnd, Link, Trust, Writes};
use super::unsent::Unsent;

pub(super) struct Pipe {
    client: ClientEnd,
    requests: Unsent,
    stage: Stage,
    /// When the present stage is given up.
    deadline: Option<Instant>,
}

enum Stage {
    /// A TLS handshake may be going on.
    Greeting,
    Seeking {
        wish: Wish,
        callee: Option<HostPort>,
        call: Option<Box<Call>>,
    },
    Joined(Link),
    /// The former primary is sending back the requests that it has not run.
    Moving {
        connection: Connection,
        moved: Move,
        returned: Unsent,
        missing_bytes: u64,
    },
    Closing,
}

/// Which server a pipe needs.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Wish {
    /// Whichever is the primary, since none has had anything from this client.
    Primary,
    /// The only one that has its session.
    Successor(HostPort, Ticket),
}

/// What a pipe needs next.
pub(super) enum Step {
    /// An event, or its deadline.
    Wait,
    /// Another step, in the next turn.
    Again,
    /// A server.
    Seek,
    /// The same, after a call to this one has failed, with the cause.
    Retry(HostPort, String),
    /// This server has answered its call. It needs another step.
    Answered(HostPort),
    /// It has found no primary in time, and needs another step.
    GaveUp,
    Done,
}

/// What a step is shown.
pub(super) struct StepCtx<'a> {
    pub now: Instant,
    pub scratch: &'a mut [u8],
    /// The server that this member follows.
    pub upstream: Option<&'a HostPort>,
    pub is_stopping: bool,
    /// The role has just changed hands, though it may be back where it was.
    pub is_after_failover: bool,
}

/// A primary that has handed over says so as soon as its successor has answered it.
const REPLACED_PATIENCE: Duration = Duration::from_secs(2);
/// The Sentinels repoint even a replica that they had missed within ten seconds.
const UNCONFIRMED_PATIENCE: Duration = Duration::from_secs(30);
/// For a client to read its last replies.
const CLOSING_PATIENCE: Duration = Duration::from_secs(30);
/// What is read along with a handshake. The primary lets a stranger send twice as much.
const GREETING_BYTES: usize = 4096;

const NO_PRIMARY: &str = "LOADING This member has found no primary for this connection in time. \
     regent-server --status says why";

impl Pipe {
    pub fn new(socket: Socket, deadline: Instant) -> Self {
        let client =
            ClientEnd { socket, replies: Unsent::default(), has_ended: false, is_deaf: false };
        Self {
            client,
            requests: Unsent::default(),
            stage: Stage::Greeting,
            deadline: Some(deadline),
        }
    }

    /// For a client that this server has served itself, until it handed over.
    pub fn moved(
        socket: Socket,
        replies: &[u8],
        requests: &[u8],
        wish: Wish,
        now: Instant,
    ) -> Self {
        let mut pipe = Self::new(socket, now + MOVE_PATIENCE);
        pipe.client.replies.push(replies);
        pipe.requests.push(requests);
        pipe.stage = Stage::seeking(wish);
        pipe
    }

    /// The connection, the replies that it has yet to be sent, and the requests that have yet to run.
    pub fn into_parts(self) -> (Socket, Unsent, Unsent) {
        (self.client.socket, self.client.replies, self.requests)
    }

    pub fn handle_client_readiness(&mut self, readiness: Readiness) {
        self.client.socket.connection.handle_readiness(readiness);
    }

    pub fn handle_server_readiness(&mut self, readiness: Readiness) {
        match &mut self.stage {
            Stage::Seeking { call: Some(call), .. } => call.handle_readiness(readiness),
            Stage::Joined(Link { connection, .. }) | Stage::Moving { connection, .. } => {
                connection.handle_readiness(readiness)
            }
            _ => {}
        }
    }

    /// This member now follows `upstream`, or nobody. The pipe then needs a step.
    pub fn handle_primary(&mut self, upstream: Option<&HostPort>, now: Instant) {
        match &mut self.stage {
            Stage::Seeking { wish: Wish::Primary, .. } => {
                self.stage = Stage::seeking(Wish::Primary)
            }
            Stage::Joined(link) if upstream.is_some_and(|it| it.is_same(&link.server)) => {
                link.trust = Trust::Primary;
                self.deadline = None;
            }
            Stage::Joined(link) if link.trust == Trust::Primary => {
                link.trust = Trust::Replaced;
                self.deadline = Some(now + REPLACED_PATIENCE);
            }
            _ => {}
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let of_call = match &self.stage {
            Stage::Seeking { call: Some(call), .. } => call.deadline(),
            _ => None,
        };
        self.deadline.into_iter().chain(of_call).min()
    }

    pub fn is_joined(&self) -> bool {
        matches!(self.stage, Stage::Joined(_))
    }

    /// `None` unless it seeks a server.
    pub fn wish(&self) -> Option<&Wish> {
        match &self.stage {
            Stage::Seeking { wish, .. } => Some(wish),
            _ => None,
        }
    }

    pub fn introduction(&self) -> Introduction {
        let claim = match self.wish() {
            Some(&Wish::Successor(_, ticket)) => Claim::Resume(ticket),
            _ => {
                let names = self.client.socket.connection.peer_names().unwrap_or_default();
                Claim::New { common_name: names.common_name, uris: names.uris }
            }
        };
        let Socket { peer: Endpoint::Tcp(peer), local: Endpoint::Tcp(local), .. } =
            self.client.socket
        else {
            unreachable!("primary-port is a TCP port")
        };
        Introduction { peer, local, claim }
    }

    /// It is now in line to call this server.
    pub fn set_callee(&mut self, server: &HostPort) {
        if let Stage::Seeking { callee, .. } = &mut self.stage {
            *callee = Some(server.clone());
        }
    }

    pub fn awaits_call_to(&self, server: &HostPort) -> bool {
        matches!(&self.stage, Stage::Seeking { callee: Some(it), call: None, .. } if it.is_same(server))
    }

    pub fn begin_call(&mut self, begun: Call) {
        if let Stage::Seeking { call, .. } = &mut self.stage {
            *call = Some(Box::new(begun));
        }
    }

    /// A client that has a session is only closed, since it would take an error for a reply.
    pub fn turn_away(&mut self, error: &str, now: Instant) {
        if self.wish() == Some(&Wish::Primary) {
            self.client.replies.push(format!("-{error}\r\n").as_bytes());
        }
        self.close(now);
    }

    pub fn step(&mut self, ctx: &mut StepCtx<'_>) -> Step {
        self.client.send(&[]);
        let is_late = self.deadline.is_some_and(|deadline| ctx.now >= deadline);
        match self.stage {
            Stage::Greeting | Stage::Closing if is_late => Step::Done,
            // The primary has closed it, and the client has had its time to read.
            Stage::Joined(Link { trust: Trust::Primary, .. }) if is_late => Step::Done,
            Stage::Greeting if ctx.is_stopping => Step::Done,
            Stage::Seeking { wish: Wish::Primary, .. } if ctx.is_stopping => self.close(ctx.now),
            Stage::Seeking { .. } if is_late => {
                self.turn_away(NO_PRIMARY, ctx.now);
                Step::GaveUp
            }
            _ if is_late => self.close(ctx.now),
            Stage::Greeting => self.greet(ctx),
            Stage::Seeking { .. } => self.seek(ctx),
            Stage::Joined(_) => self.exchange(ctx),
            Stage::Moving { .. } => self.take_back(ctx),
            Stage::Closing => self.finish(ctx),
        }
    }

    fn greet(&mut self, ctx: &mut StepCtx<'_>) -> Step {
        if self.client.socket.connection.is_handshaking() {
            self.requests.push(self.client.receive(&mut ctx.scratch[..GREETING_BYTES]));
        }
        if !self.client.socket.connection.is_handshaking() {
            self.stage = Stage::seeking(Wish::Primary);
            return Step::Seek;
        }
        if self.client.has_ended { Step::Done } else { Step::again_if(self.client.is_readable()) }
    }

    fn seek(&mut self, ctx: &mut StepCtx<'_>) -> Step {
        let Stage::Seeking { callee, call, .. } = &mut self.stage else { return Step::Wait };
        let Some(server) = callee.clone() else { return Step::Seek };
        let Some(mut ongoing) = call.take() else { return Step::Wait };
        match ongoing.advance(ctx.now) {
            Ok(Answer::Pending) => {
                *call = Some(ongoing);
                return Step::Wait;
            }
            Err(error) => return Step::Retry(server, error.to_string()),
            Ok(Answer::Refused(error)) => self.turn_away(&error, ctx.now),
            Ok(Answer::Accepted) => self.join(*ongoing, server.clone(), ctx),
        }
        Step::Answered(server)
    }

    fn join(&mut self, call: Call, server: HostPort, ctx: &StepCtx<'_>) {
        let (connection, mut frames) = call.into_link();
        let is_followed = ctx.upstream.is_some_and(|it| it.is_same(&server));
        self.deadline = (!is_followed).then(|| ctx.now + UNCONFIRMED_PATIENCE);
        self.stage = Stage::Joined(Link {
            connection,
            server,
            trust: if is_followed { Trust::Primary } else { Trust::Unconfirmed },
            frames: Deframer::default(),
            sent_bytes: 0,
            writes: Writes::Open,
        });
        self.deliver(&mut frames, ctx.now);
    }

    fn exchange(&mut self, ctx: &mut StepCtx<'_>) -> Step {
        let Stage::Joined(link) = &mut self.stage else { return Step::Wait };
        let client = &mut self.client;
        if link.takes_requests() {
            link.send(&mut self.requests, &[]);
            if self.requests.is_empty() {
                link.send(&mut self.requests, client.receive(ctx.scratch));
            }
            // The primary then answers each whole request that it has, and closes.
            client.has_ended |= ctx.is_stopping;
            if client.has_ended && self.requests.is_empty() {
                link.end_writes();
            }
        }
        if link.connection.has_heard_close() {
            self.deadline.get_or_insert(ctx.now + CLOSING_PATIENCE);
        }
        if link.may_read(&client.replies, ctx.is_after_failover) {
            match link.connection.read(ctx.scratch) {
                Ok(Received::Bytes(len)) => self.deliver(&mut ctx.scratch[..len], ctx.now),
                Ok(Received::Nothing) => {}
                Ok(Received::Closed) | Err(_) => return self.close(ctx.now),
            }
        }
        let Stage::Joined(link) = &self.stage else { return Step::Again };
        let has_requests =
            link.takes_requests() && self.requests.is_empty() && self.client.is_readable();
        Step::again_if(has_requests || link.may_read(&self.client.replies, ctx.is_after_failover))
    }

    fn deliver(&mut self, bytes: &mut [u8], now: Instant) {
        let Stage::Joined(link) = &mut self.stage else { return };
        let Some(stripped) = link.frames.strip(bytes) else {
            self.close(now);
            return;
        };
        self.client.send(&bytes[..stripped.replies_len]);
        let Some((moved, rest_at)) = stripped.moved else { return };
        let rest = &bytes[rest_at..];
        let missing_bytes = moved
            .returned_bytes(link.sent_bytes)
            .and_then(|all| all.checked_sub(rest.len() as u64))
            .filter(|_| link.writes != Writes::Failed);
        match (mem::replace(&mut self.stage, Stage::Closing), missing_bytes) {
            (Stage::Joined(Link { connection, .. }), Some(missing_bytes)) => {
                let returned = Unsent::of(rest);
                self.stage = Stage::Moving { connection, moved, returned, missing_bytes };
                self.deadline = Some(now + MOVE_PATIENCE);
            }
            _ => _ = self.close(now),
        }
    }

    fn take_back(&mut self, ctx: &mut StepCtx<'_>) -> Step {
        let Stage::Moving { connection, moved, returned, missing_bytes } = &mut self.stage else {
            return Step::Wait;
        };
        if *missing_bytes > 0 {
            let room = (*missing_bytes).min(ctx.scratch.len() as u64) as usize;
            let len = match connection.read(&mut ctx.scratch[..room]) {
                Ok(Received::Bytes(len)) => len,
                Ok(Received::Nothing) => 0,
                Ok(Received::Closed) | Err(_) => return self.close(ctx.now),
            };
            returned.push(&ctx.scratch[..len]);
            *missing_bytes -= len as u64;
        }
        if *missing_bytes > 0 {
            return Step::again_if(connection.is_readable());
        }
        returned.push(&self.requests);
        self.requests = mem::take(returned);
        self.stage = Stage::seeking(Wish::Successor(moved.successor.clone(), moved.ticket));
        Step::Seek
    }

    fn close(&mut self, now: Instant) -> Step {
        self.stage = Stage::Closing;
        self.requests = Unsent::default();
        self.deadline = Some(now + CLOSING_PATIENCE);
        Step::Again
    }

    /// What the client still sends is read, since closing would otherwise reset the connection, and
    /// take its last replies along.
    fn finish(&mut self, ctx: &mut StepCtx<'_>) -> Step {
        let client = &mut self.client;
        let has_sent_more = !client.discard_input(ctx.scratch);
        let is_flushed =
            client.is_deaf || (client.replies.is_empty() && !client.socket.has_unsent());
        match (is_flushed, has_sent_more) {
            (true, false) => return Step::Done,
            (true, true) => client.socket.connection.end_writes(),
            (false, _) => {}
        }
        Step::again_if(has_sent_more)
    }
}

impl Stage {
    fn seeking(wish: Wish) -> Self {
        Self::Seeking { wish, callee: None, call: None }
    }
}

impl Step {
    pub fn again_if(has_work: bool) -> Self {
        if has_work { Self::Again } else { Self::Wait }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use event_loop::Listener;

    use super::*;

    /// Both ends of a new connection.
    fn connect() -> (Connection, UnixStream) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let mut listener = Listener::unix(&path, None, None, 1).unwrap();
        let other_end = UnixStream::connect(&path).unwrap();
        listener.handle_readiness();
        (listener.accept().unwrap().unwrap(), other_end)
    }

    fn is_done(pipe: &mut Pipe, now: Instant) -> bool {
        let scratch = &mut [0; 1024];
        let mut ctx =
            StepCtx { now, scratch, upstream: None, is_stopping: false, is_after_failover: false };
        matches!(pipe.step(&mut ctx), Step::Done)
    }

    #[test]
    fn a_client_that_does_not_read_is_dropped_30_seconds_after_the_primary_has_closed_it() {
        // A pipe either has yet to read up to the close, or has done so.
        for has_read_close in [false, true] {
            let (client, _never_reads) = connect();
            let (connection, primary) = connect();
            let start = Instant::now();
            let mut pipe = Pipe::new(Socket::new(client).unwrap(), start);
            pipe.deadline = None;
            pipe.stage = Stage::Joined(Link {
                connection,
                server: HostPort { host: "primary".into(), port: 6379 },
                trust: Trust::Primary,
                frames: Deframer::default(),
                sent_bytes: 0,
                writes: Writes::Open,
            });
            pipe.client.send(&vec![0; 16 << 20]);

            let closed_at = start + Duration::from_secs(3600);
            assert!(!is_done(&mut pipe, closed_at) && pipe.deadline().is_none());
            drop(primary);
            let closed = Readiness { readable: true, writable: false, closed: true, urgent: false };
            pipe.handle_server_readiness(closed);
            if has_read_close {
                pipe.close(closed_at);
            }
            let limit = closed_at + Duration::from_secs(30);
            assert!(!is_done(&mut pipe, closed_at));
            assert_eq!(pipe.deadline(), Some(limit));
            assert!(!is_done(&mut pipe, limit - Duration::from_millis(1)));
            assert!(is_done(&mut pipe, limit));
        }
    }
}
