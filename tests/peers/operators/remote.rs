//! A process that may be down, silent or closing its connections at any moment.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::thread::sleep;
use std::time::{Duration, Instant};

use regent_tests::{Client, Frame, Info, Node, PATIENCE, Reply, Request};

/// A server that holds a reply for this long is taken to hold it for good.
const REPLY_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Remote {
    pub node: Node,
    /// Kept between requests, since polling would otherwise use up the machine's ports.
    connection: Option<Client>,
}

/// Whether the condition came to hold in time. Unlike in other tests, it need not.
pub fn within(limit: Duration, mut holds: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + limit;
    let mut pause = Duration::from_millis(5);
    while !holds() {
        if Instant::now() > deadline {
            return false;
        }
        sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(80));
    }
    true
}

impl Remote {
    pub fn new(node: Node) -> Remote {
        let mut remote = Remote { node, connection: None };
        remote.await_start();
        remote
    }

    pub fn start(&mut self) {
        self.connection = None;
        self.node.respawn();
        self.await_start();
    }

    /// The reply, if there is one. A Sentinel closes a server's connections when it gives it a role,
    /// so a request is sent again after that.
    pub fn ask(&mut self, request: impl Request) -> Option<Frame> {
        for _ in 0..3 {
            let client = self.connect()?;
            match client.try_send_raw(request.encode()).and_then(|()| client.try_read()) {
                Ok(reply) => return Some(reply),
                Err(error) => {
                    self.connection = None;
                    if error.kind() == ErrorKind::WouldBlock {
                        break;
                    }
                }
            }
        }
        None
    }

    pub fn accepts(&mut self, request: impl Request) -> bool {
        self.ask(request).is_some_and(|reply| reply.as_error().is_none())
    }

    pub fn info(&mut self) -> Option<Info> {
        let reply = self.ask("INFO replication persistence keyspace")?;
        reply.as_error().is_none().then(|| Info::new(reply.text()))
    }

    /// Sets each key, and returns those that were acknowledged.
    pub fn write(&mut self, keys: Vec<String>) -> Vec<String> {
        // A fresh connection cannot have been closed since the last request.
        self.connection = None;
        self.connect();
        let Some(mut client) = self.connection.take() else { return Vec::new() };
        let requests = keys.iter().flat_map(|key| ["SET", key, &value_of(key)].encode());
        if client.try_send_raw(requests.collect::<Vec<_>>()).is_err() {
            return Vec::new();
        }
        let replies = std::iter::from_fn(|| client.try_read().ok());
        let answered = keys.into_iter().zip(replies);
        answered.filter(|(_, reply)| reply.as_error().is_none()).map(|(key, _)| key).collect()
    }

    /// Those of the keys that have the value that [`Remote::write`] gave them.
    pub fn holds(&mut self, keys: &BTreeSet<String>) -> Option<BTreeSet<String>> {
        if keys.is_empty() {
            return Some(BTreeSet::new());
        }
        let reply = self.ask(format!("MGET {}", Vec::from_iter(keys.clone()).join(" ")))?;
        let found = keys.iter().zip(reply.as_array()?);
        let intact =
            found.filter(|(key, value)| value.as_bytes() == Some(value_of(key).as_bytes()));
        Some(intact.map(|(key, _)| key.clone()).collect())
    }

    fn await_start(&mut self) {
        within(PATIENCE, || {
            !self.node.is_running()
                || self.info().is_some_and(|info| info.get("loading") != Some("1"))
        });
    }

    fn connect(&mut self) -> Option<&mut Client> {
        if self.connection.is_none() {
            let mut client = self.node.try_client().ok()?;
            client.set_timeout(REPLY_TIMEOUT);
            self.connection = Some(client);
        }
        self.connection.as_mut()
    }
}

fn value_of(key: &str) -> String {
    format!("{key:.>100}")
}
