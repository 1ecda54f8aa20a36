//! A connection that this node has dialled. Between members of a group, it begins with their login.

use std::io;
use std::ops::Deref;

use event_loop::{Connection, Destination, Readiness, Received};
use group::{Caller, Progress, Refusal};
use wire::{Address, Host, ReplId};

use crate::process::Membership;
use crate::random::random_id;

/// Until it [is established](Self::is_established), reads and writes do nothing.
pub(crate) struct Outgoing {
    connection: Connection,
    login: Option<Box<Login>>,
}

struct Login {
    caller: Caller,
    to: Address,
    unsent: Vec<u8>,
    received: Vec<u8>,
    /// A server that has yet to join carries on as it would without the line, whoever answers.
    is_optional: bool,
    outcome: Option<Result<(), Refusal>>,
}

/// Longer than any reply to a login.
const MAX_LINE_BYTES: usize = 4096;

impl Outgoing {
    pub fn new(connection: Connection, to: Destination<'_>, own: Option<&Membership>) -> Self {
        let login = own.map(|own| {
            let host = Host::parse(to.host.as_bytes()).unwrap_or(Host::Ip(to.address.ip()));
            let dialled = Address { host, port: to.address.port() };
            let secrets = own.secrets.clone();
            let (caller, unsent) =
                Caller::start(secrets, &own.list.name, own.id, &dialled, to.address, random_id());
            let is_optional = own.id.is_none();
            let received = Vec::new();
            Box::new(Login { caller, to: dialled, unsent, received, is_optional, outcome: None })
        });
        Self { connection, login }
    }

    /// Whether the other host has taken the connection, or the reason why not.
    pub fn is_connected(&mut self) -> io::Result<bool> {
        self.connection.is_established()
    }

    /// Whether the connection has been made and the login is over, or the reason why not.
    pub fn is_established(&mut self) -> io::Result<bool> {
        let is_connected = self.is_connected()?;
        let Some(login) = self.login.as_mut().filter(|_| is_connected) else {
            return Ok(is_connected);
        };
        login.advance(&mut self.connection)?;
        match &login.outcome {
            Some(Err(refusal)) if !login.is_optional => {
                Err(io::Error::new(io::ErrorKind::InvalidData, format!("{} {refusal}", login.to)))
            }
            outcome => Ok(outcome.is_some()),
        }
    }

    pub fn handle_readiness(&mut self, readiness: Readiness) {
        self.connection.handle_readiness(readiness);
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<Received> {
        if self.is_established()? { self.connection.read(buffer) } else { Ok(Received::Nothing) }
    }

    /// Reads once, through `buffer`, and appends to `received`. The end of the stream is an error.
    pub fn read_into(&mut self, buffer: &mut [u8], received: &mut Vec<u8>) -> io::Result<()> {
        append(self.read(buffer)?, buffer, received)
    }

    /// Writes as much as the socket takes now, and removes that from `unsent`.
    pub fn write_from(&mut self, unsent: &mut Vec<u8>) -> io::Result<()> {
        if self.is_established()? { write_from(&mut self.connection, unsent) } else { Ok(()) }
    }

    /// The process that has answered, whether or not it has proven itself.
    pub fn node(&self) -> Option<ReplId> {
        self.login.as_ref()?.caller.node()
    }

    pub fn refusal(&self) -> Option<&Refusal> {
        self.login.as_ref()?.outcome.as_ref()?.as_ref().err()
    }

    pub fn into_connection(self) -> Connection {
        self.connection
    }
}

impl Login {
    fn advance(&mut self, connection: &mut Connection) -> io::Result<()> {
        let mut buffer = [0; 512];
        while self.outcome.is_none() {
            // Reading may complete a TLS handshake, after which the request can go.
            write_from(connection, &mut self.unsent)?;
            if !connection.is_readable() {
                break;
            }
            append(connection.read(&mut buffer)?, &buffer, &mut self.received)?;
            if self.received.len() > MAX_LINE_BYTES {
                return Err(io::Error::other("a reply is too long"));
            }
            let Some(line) = self.received.strip_suffix(b"\r\n") else { continue };
            match self.caller.handle_reply(line) {
                Ok(Progress::Send(request)) => self.unsent.extend(request),
                Ok(Progress::Proven) => self.outcome = Some(Ok(())),
                Err(refusal) => self.outcome = Some(Err(refusal)),
            }
            self.received.clear();
        }
        Ok(())
    }
}

impl Deref for Outgoing {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

fn append(outcome: Received, buffer: &[u8], received: &mut Vec<u8>) -> io::Result<()> {
    match outcome {
        Received::Bytes(len) => received.extend_from_slice(&buffer[..len]),
        Received::Nothing => {}
        Received::Closed => return Err(io::ErrorKind::UnexpectedEof.into()),
    }
    Ok(())
}

fn write_from(connection: &mut Connection, unsent: &mut Vec<u8>) -> io::Result<()> {
    let written = connection.write(unsent)?;
    unsent.drain(..written);
    Ok(())
}
