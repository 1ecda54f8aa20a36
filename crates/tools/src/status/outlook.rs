//! What one Sentinel says of a group.

use std::io;
use std::time::Duration;

use resp_codec::Frame;
use wire::failover::Failover;

use crate::dial::{Connection, Fields, printable};

pub struct View {
    pub listings: Listings,
    pub is_regent: bool,
    /// The first reason why it could not lead a failover.
    pub obstacle: Option<String>,
    /// Neither the peers nor release 0.1 give one.
    pub check: Option<Check>,
    pub can_vote: bool,
    /// Newest first. Only a Sentinel that gives a check keeps them.
    pub failovers: Vec<Failover>,
}

/// Its descriptions of the group's members.
pub struct Listings {
    pub primary: Fields,
    pub replicas: Vec<Fields>,
    pub peers: Vec<Fields>,
}

/// The reply of `SENTINEL CHECK`.
pub struct Check {
    pub stands: bool,
    pub candidates: Vec<String>,
    pub obstacles: Vec<String>,
    pub warnings: Vec<String>,
    pub unverified: Vec<String>,
}

/// A healthy node answers a Sentinel's ping well within this.
const OVERDUE_PING_MS: u64 = 400;

impl View {
    /// `patience` is how long the Sentinel may wait for the members.
    pub fn ask(
        connection: &mut Connection,
        address: &str,
        name: &str,
        patience: Duration,
    ) -> io::Result<Self> {
        let info = connection.info()?;
        let is_regent = info.0.contains_key("regent_version");
        // It comes first, since it brings the rest up to date.
        let patience_ms = patience.as_millis().to_string();
        let check = is_regent.then(|| connection.call(&["SENTINEL", "CHECK", name, &patience_ms]));
        let check = check.and_then(|reply| Check::read(&reply.ok()?, address));
        let obstacle = match &check {
            Some(check) if check.stands => check.obstacles.first().cloned(),
            _ if info.text("sentinel_last_save_status") == "err" => {
                Some("it can't save its votes".into())
            }
            Some(_) => Some("it votes, but has can-failover no".into()),
            None if info.text("sentinel_tilt") == "1" => Some("it is in TILT mode".into()),
            None => {
                let error = connection.call(&["SENTINEL", "CKQUORUM", name]).err();
                error.map(|it| it.to_string()).filter(|text| !text.starts_with("NOPERM"))
            }
        };
        let can_vote =
            info.text("sentinel_tilt") != "1" && info.text("sentinel_last_save_status") != "err";
        let listings = Listings::ask(connection, name)?;
        let entries = check.as_ref().and_then(|_| list(connection, "HISTORY", name).ok());
        let read = |entry: &Fields| Failover::read(|name| Some(entry.text(name)));
        let failovers = entries.iter().flatten().filter_map(read).collect();
        Ok(Self { listings, is_regent, obstacle, check, can_vote, failovers })
    }
}

impl Listings {
    pub fn ask(connection: &mut Connection, name: &str) -> io::Result<Self> {
        Ok(Self {
            primary: Fields::of(&connection.call(&["SENTINEL", "MASTER", name])?),
            replicas: list(connection, "SLAVES", name)?,
            peers: list(connection, "SENTINELS", name)?,
        })
    }
}

impl Check {
    /// The Sentinel speaks of itself, and the report of several, so it is given its address.
    fn read(reply: &Frame, address: &str) -> Option<Self> {
        let own_name = format!("Sentinel {address}");
        let sentence = |frame: &Frame| {
            let text = printable(frame.as_bytes().unwrap_or_default());
            text.replace("This Sentinel", &own_name).replace("this Sentinel", &own_name)
        };
        let list = |name: &str| {
            let value = wire::described_field(reply, name)?;
            Some(value.as_array()?.iter().map(sentence).collect())
        };
        Some(Self {
            stands: Fields::of(reply).text("stands") == "yes",
            candidates: list("candidates")?,
            obstacles: list("obstacles")?,
            warnings: list("warnings")?,
            unverified: list("unverified")?,
        })
    }
}

/// Whether a Sentinel's description of a node shows a working connection to it.
pub fn is_up(listing: &Fields) -> bool {
    let is_overdue = listing.number("last-ping-sent").is_some_and(|ms| ms > OVERDUE_PING_MS);
    !is_overdue
        && !listing.text("flags").split(',').any(|it| it == "s_down" || it == "disconnected")
}

fn list(connection: &mut Connection, what: &str, name: &str) -> io::Result<Vec<Fields>> {
    let reply = connection.call(&["SENTINEL", what, name])?;
    Ok(reply.as_array().unwrap_or_default().iter().map(Fields::of).collect())
}
