//! Where a node's survey of its group starts, and how it logs in to what it finds.
//!
//! A survey follows what other nodes say, and whoever may publish a hello can lead it anywhere. So a
//! password goes only to an address that is named for it here.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use event_loop::{BlockingClient, look_up, tls};
use group::{Caller, Progress, Secrets};
use resp_codec::Frame;
use wire::{Address, ReplId};

use crate::Verdict;

/// Does the work of `--status`. That uses the real system, so the program lends it to the node.
pub trait Surveyor: Send {
    /// It blocks.
    fn survey(&mut self, vantage: Vantage) -> Survey;
}

pub type NewSurveyor = fn() -> Box<dyn Surveyor>;

pub struct Survey {
    /// An error if nothing could be found out. Both are JSON.
    pub status: Result<String, String>,
    pub safe_to_stop: Verdict,
}

/// Addresses are spelled as `host:port`.
#[derive(Clone)]
pub struct Vantage {
    /// The node itself.
    pub start: String,
    pub subject: Subject,
    /// The addresses of this process, each with where it listens on this host.
    pub own: BTreeMap<String, SocketAddr>,
    pub logins: BTreeMap<String, Login>,
    /// A member proves itself in place of any login.
    pub membership: Option<Membership>,
    pub tls: Option<tls::Context>,
}

/// The node that asks whether it may stop.
#[derive(Clone)]
pub enum Subject {
    /// It has its own `INFO`, since it may know no login for itself.
    Server {
        info: String,
    },
    /// The survey starts from this member's own Sentinel.
    Member {
        server: String,
    },
    Sentinel,
}

/// A user, unless it is the default one, and its password.
pub type Login = (Option<Vec<u8>>, Vec<u8>);

#[derive(Clone)]
pub struct Membership {
    pub name: String,
    pub id: Option<ReplId>,
    pub secrets: Secrets,
}

/// As much as a Sentinel reads.
const MAX_REPLY_BYTES: usize = 4 << 20;

impl Vantage {
    /// If the login fails, the next command shows whether one was needed.
    pub fn dial(&self, address: &str, timeout: Duration) -> io::Result<BlockingClient> {
        let dialled = Address::parse_joined(address.as_bytes());
        let dialled = dialled.ok_or_else(|| io::Error::other("expected HOST:PORT"))?;
        let host = dialled.host.to_string();
        let routes = match self.own.get(address) {
            Some(&listener) => vec![listener],
            None => look_up(&host, dialled.port)?,
        };
        let tls = self.tls.as_ref();
        let (mut client, route) =
            BlockingClient::connect_among(&host, &routes, timeout, tls, MAX_REPLY_BYTES)?;
        if let Some(membership) = &self.membership {
            membership.prove(&mut client, &dialled, route)?;
        } else if let Some((user, password)) = self.logins.get(address) {
            let words = [&b"AUTH"[..]].into_iter().chain(user.as_deref()).chain([&password[..]]);
            client.call(&words.collect::<Vec<_>>())?;
        }
        Ok(client)
    }

    /// What a server says of itself, if this is one of its addresses.
    pub fn own_info(&self, address: &str) -> Option<&str> {
        let Subject::Server { info } = &self.subject else { return None };
        (address == self.start || self.own.contains_key(address)).then_some(info)
    }
}

impl Membership {
    fn prove(
        &self,
        client: &mut BlockingClient,
        to: &Address,
        route: SocketAddr,
    ) -> io::Result<()> {
        let nonce = format!("{:016x}{:016x}", platform::random_u64(), platform::random_u64());
        let (mut caller, mut request) =
            Caller::start(self.secrets.clone(), &self.name, self.id, to, route, nonce);
        loop {
            client.send(&request)?;
            let Frame::Simple(text) = client.receive()? else { return Ok(()) };
            match caller.handle_reply(&[b"+", &text[..]].concat()) {
                Ok(Progress::Send(next)) => request = next,
                Ok(Progress::Proven) => return Ok(()),
                Err(refusal) => return Err(io::Error::other(format!("it {refusal}"))),
            }
        }
    }
}
