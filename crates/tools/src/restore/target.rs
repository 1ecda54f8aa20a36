//! The connection to the primary, and finding the next one after a failover.

use std::collections::BTreeSet;
use std::io;
use std::thread::sleep;
use std::time::{Duration, Instant};

use keyspace::{Entry, UnixMs};
use persistence::dialect::{Dialect, Features, Peer};
use persistence::dump::{self, Format};
use resp_codec::{Frame, encode_request, parse_u64};
use wire::quorum::Status;
use wire::{Info, Lineage};

use super::position::{Heritage, position_of};
use crate::dial::{Connection, Dialler, Fields, in_scope_of, printable};
use crate::time;

pub struct Target {
    dialler: Dialler,
    connection: Connection,
    address: String,
    info: Fields,
    peer: Option<Peer>,
    db: Option<u32>,
    /// How far its clock is ahead of this host's.
    skew_ms: i64,
    /// Every server that has been heard of as part of its group.
    members: BTreeSet<String>,
    /// The IDs of its group, and of the histories that it has led.
    ids: BTreeSet<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// A failover or a restart could be the cause. Nothing is known of the last requests.
    #[error("The target has stopped serving: {0}")]
    Interrupted(String),
    #[error("{0}")]
    Fatal(String),
}

/// Requests that are sent together.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    count: usize,
}

/// Twice what a Sentinel with the peers' defaults takes to notice that a primary is down.
pub const PATIENCE: Duration = Duration::from_secs(60);
const SEARCH_PAUSE: Duration = Duration::from_millis(100);
/// Bounds a search among servers that name ever more servers.
const MAX_MEMBERS: usize = 256;
const PASSING_ERRORS: [&str; 5] = ["READONLY ", "LOADING ", "MASTERDOWN ", "NOREPLICAS ", "BUSY "];

impl Target {
    pub fn connect(dialler: Dialler, address: &str) -> Result<Self, String> {
        let (connection, info) =
            open(&dialler, address).map_err(|error| format!("Can't use {address}: {error}"))?;
        if info.is_sentinel() {
            return Err(format!("{address} is a Sentinel. Give the address of the primary"));
        }
        if info.text("role") != "master" {
            let primary = info.address("master_host", "master_port");
            return Err(format!("{address} is a replica. Restore into its primary, {primary}"));
        }
        let mut target = Self {
            dialler,
            connection,
            address: address.into(),
            info: Fields::default(),
            peer: None,
            db: None,
            skew_ms: 0,
            members: BTreeSet::new(),
            ids: BTreeSet::new(),
        };
        target.learn(info);
        Ok(target)
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    /// As of the last [`Self::revive`].
    pub fn info(&self) -> &Fields {
        &self.info
    }

    pub fn describe(&self) -> String {
        format!("{}, {}", self.address, self.info.software())
    }

    pub fn lineage(&self) -> Option<Lineage> {
        self.info.facts()?.lineage
    }

    /// As of the last [`Self::revive`].
    pub fn heritage(&self) -> Heritage {
        Heritage::of(&self.info)
    }

    /// As of the last [`Self::revive`].
    pub fn position(&self) -> Lineage {
        position_of(&self.info, self.info.text("run_id"))
    }

    /// Sends the batch, and also returns the target's position just after it.
    pub fn send_and_locate(&mut self, mut batch: Batch) -> Result<(Vec<Frame>, Lineage), Fault> {
        batch.add(&["INFO", "replication"]);
        let mut replies = self.send(&batch)?;
        let info = Fields::of_info(&replies.pop().expect("each request has a reply"));
        Ok((replies, position_of(&info, self.info.text("run_id"))))
    }

    /// `None` for Regent.
    pub fn peer(&self) -> Option<Peer> {
        self.peer
    }

    /// What its `RESTORE` takes for this value.
    pub fn payload_of(&self, entry: &Entry, now: UnixMs) -> Vec<u8> {
        let features = Features::of(entry.value(), now);
        let version = Dialect::Following(self.peer).version_for(features);
        dump::dump_at(entry.value(), Format { version, compress: false }, now)
    }

    /// Its own time, by which its keys expire.
    pub fn now(&self) -> UnixMs {
        UnixMs(time::now().0.saturating_add(self.skew_ms))
    }

    /// Addresses and IDs, of which the group keeps some through any failover or restart.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.members.iter().chain(&self.ids)
    }

    /// Reads its `INFO` anew, over another connection if this one has been lost.
    pub fn revive(&mut self) -> Result<(), Fault> {
        match self.connection.info() {
            Ok(info) if is_leading(&info) => self.learn(info),
            _ => self.reconnect(Instant::now() + PATIENCE)?,
        }
        Ok(())
    }

    /// Waits for the group to have a primary, and connects to that.
    pub fn reconnect(&mut self, deadline: Instant) -> Result<(), Fault> {
        while Instant::now() < deadline {
            sleep(SEARCH_PAUSE);
            if let Some((address, connection, info)) = self.search() {
                if address != self.address {
                    eprintln!("The primary is now {address}.");
                }
                self.address = address;
                self.connection = connection;
                self.db = None;
                self.learn(info);
                return Ok(());
            }
        }
        let members: Vec<_> = self.members.iter().map(String::as_str).collect();
        Err(Fault::Fatal(format!(
            "No primary has served for {} s. It was looked for at {}",
            PATIENCE.as_secs(),
            members.join(", ")
        )))
    }

    pub fn select(&mut self, db: u32) -> Result<(), Fault> {
        if self.db == Some(db) {
            return Ok(());
        }
        self.call(&["SELECT", &db.to_string()]).map_err(|fault| match fault {
            Fault::Fatal(cause) => Fault::Fatal(format!("Can't select database {db}. {cause}")),
            passing => passing,
        })?;
        self.db = Some(db);
        Ok(())
    }

    /// An error reply is a fault.
    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Frame, Fault> {
        accept(self.try_call(words)?)
    }

    pub fn try_call(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Frame, Fault> {
        let mut batch = Batch::default();
        batch.add(words);
        Ok(self.exchange(&batch)?.pop().expect("each request has a reply"))
    }

    /// Any error reply is a fault.
    pub fn send(&mut self, batch: &Batch) -> Result<Vec<Frame>, Fault> {
        self.exchange(batch)?.into_iter().map(accept).collect()
    }

    fn exchange(&mut self, batch: &Batch) -> Result<Vec<Frame>, Fault> {
        let replies = self.connection.exchange(&batch.bytes, batch.count);
        replies.map_err(|error| Fault::Interrupted(error.to_string()))
    }

    /// The process that has led so far comes first. A promoted replica comes before a restarted
    /// primary, which may not have heard yet that it is deposed.
    fn search(&mut self) -> Option<(String, Connection, Fields)> {
        let others = self.members.iter().filter(|&member| *member != self.address);
        let addresses: Vec<_> = [&self.address].into_iter().chain(others).cloned().collect();
        let mut restarted = None;
        for address in addresses {
            let Ok((connection, info)) = open(&self.dialler, &address) else { continue };
            let is_related = ids_of(&info).any(|id| self.ids.contains(&id));
            if is_related {
                self.meet(&address, info.facts());
            }
            if !is_leading(&info) {
                continue;
            }
            if address == self.address && info.text("run_id") != self.info.text("run_id") {
                restarted = Some((address, connection, info));
            } else if is_related || address == self.address {
                return Some((address, connection, info));
            }
        }
        restarted
    }

    fn learn(&mut self, info: Fields) {
        self.meet(&self.address.clone(), info.facts());
        self.ids.extend(ids_of(&info));
        let its_time_ms = info.number("server_time_usec").map(|micros| (micros / 1000) as i64);
        self.skew_ms = its_time_ms.map_or(0, |its_time_ms| its_time_ms - time::now().0);
        self.peer = match info.product() {
            None | Some(("Regent", _)) => None,
            Some((name, version)) => Peer::of_release(name == "Valkey", version),
        };
        self.info = info;
    }

    fn meet(&mut self, address: &str, facts: Option<Info>) {
        self.members.insert(address.into());
        let Some(Info { replicas, upstream, .. }) = facts else { return };
        let named = replicas.into_iter().map(|(it, _)| it).chain(upstream.map(|it| it.address));
        let room = MAX_MEMBERS.saturating_sub(self.members.len());
        self.members.extend(named.take(room).map(|it| in_scope_of(address, it.to_string())));
    }
}

impl Batch {
    pub fn add(&mut self, words: &[impl AsRef<[u8]>]) {
        encode_request(&mut self.bytes, words);
        self.count += 1;
    }

    pub fn append(&mut self, other: &Self) {
        self.bytes.extend_from_slice(&other.bytes);
        self.count += other.count;
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn len_bytes(&self) -> usize {
        self.bytes.len()
    }
}

pub fn accept(reply: Frame) -> Result<Frame, Fault> {
    let Some(error) = reply.as_error().map(printable) else { return Ok(reply) };
    Err(if PASSING_ERRORS.iter().any(|code| error.starts_with(code)) {
        Fault::Interrupted(error)
    } else {
        Fault::Fatal(format!("The target refuses: {error}"))
    })
}

pub fn unexpected() -> Fault {
    Fault::Fatal("The target has sent a reply of an unknown form".into())
}

pub fn as_bytes(reply: &Frame) -> Result<&[u8], Fault> {
    reply.as_bytes().ok_or_else(unexpected)
}

pub fn as_array(reply: &Frame) -> Result<&[Frame], Fault> {
    reply.as_array().ok_or_else(unexpected)
}

/// Also from digits.
pub fn as_count(reply: &Frame) -> Result<u64, Fault> {
    let integer = reply.as_integer().and_then(|integer| integer.try_into().ok());
    integer.or_else(|| parse_u64(reply.as_bytes()?)).ok_or_else(unexpected)
}

fn open(dialler: &Dialler, address: &str) -> io::Result<(Connection, Fields)> {
    let mut connection = dialler.dial_for_data(address)?;
    let info = connection.info()?;
    Ok((connection, info))
}

fn is_leading(info: &Fields) -> bool {
    let has_majority = info.quorum().is_none_or(|member| member.status == Some(Status::Leading));
    info.text("role") == "master" && has_majority
}

fn ids_of(info: &Fields) -> impl Iterator<Item = String> {
    let ids = ["quorum_group", "master_replid", "master_replid2"].map(|field| info.text(field));
    ids.into_iter().filter(|id| id.bytes().any(|digit| digit != b'0')).map(str::to_owned)
}
