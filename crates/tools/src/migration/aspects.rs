//! Each look at the running peer.

use std::collections::BTreeMap;
use std::io;

use config::Setting;
use resp_codec::Frame;

use super::Repertoire;
use crate::dial::{Connection, Fields, printable};

const TYPES: [&str; 6] = ["string", "list", "hash", "set", "zset", "stream"];
/// Stock builds and images load these, whether or not anyone uses them.
const BUNDLED_MODULES: [&str; 6] = ["lua", "vectorset", "bf", "search", "timeseries", "ReJSON"];
/// Small enough that the peer's clients do not notice, and that a batch's replies fit in a socket.
const KEYS_PER_SCAN: &str = "500";

pub struct Finding {
    pub summary: String,
    /// What to do first, if this is an obstacle.
    pub remedy: Option<String>,
}

impl Finding {
    pub fn fine(summary: impl Into<String>) -> Self {
        Self { summary: summary.into(), remedy: None }
    }

    pub fn obstacle(summary: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { summary: summary.into(), remedy: Some(remedy.into()) }
    }

    /// An obstacle if anything is `refused`.
    fn unless(refused: &[String], remedy: &str, summary: String) -> Self {
        match refused {
            [] => Self::fine(summary),
            _ => Self::obstacle(format!("Regent lacks {}", refused.join(", ")), remedy),
        }
    }
}

pub fn mode(info: &Fields) -> Finding {
    if info.number("cluster_enabled") == Some(1) {
        let remedy = "Move the data to a server that is not in a cluster.";
        return Finding::obstacle("Regent lacks cluster mode", remedy);
    }
    Finding::fine(if info.text("role") == "master" { "a primary" } else { "a replica" })
}

pub fn modules(peer: &mut Connection, info: &Fields) -> io::Result<Finding> {
    let reply = peer.call(&["MODULE", "LIST"])?;
    let names = items(&reply).iter().map(|module| Fields::of(module).text("name").to_owned());
    let (bundled, mut others): (Vec<_>, Vec<_>) =
        names.partition(|name| BUNDLED_MODULES.contains(&name.as_str()));
    // An index is in no key.
    if info.number("search_number_of_indexes").is_some_and(|count| count > 0) {
        others.push("search indexes".to_owned());
    }
    let summary = match &bundled[..] {
        [] => "none".to_owned(),
        _ => format!("only the stock ones: {}", bundled.join(", ")),
    };
    Ok(Finding::unless(&others, "Stop using those modules, and unload them.", summary))
}

pub fn data(peer: &mut Connection, info: &Fields) -> io::Result<Finding> {
    let is_index = |index: &&str| index.parse::<u32>().is_ok();
    let databases = info.0.keys().filter_map(|name| name.strip_prefix("db").filter(is_index));
    // The count of each type, and its first key.
    let mut types: BTreeMap<String, (u64, String)> = BTreeMap::new();
    for database in databases {
        if database != "0" {
            peer.call(&["SELECT", database])?;
        }
        for_each_key(peer, |key, kind| {
            let first = || (0, format!("\"{}\" in db{database}", key.escape_ascii()));
            types.entry(printable(kind)).or_insert_with(first).0 += 1;
        })?;
    }
    // The key went between the two commands.
    types.remove("none");
    let foreign = types.iter().filter(|(kind, _)| !TYPES.contains(&kind.as_str()));
    let refused: Vec<_> = foreign
        .map(|(kind, (count, first))| format!("the type {kind} ({count}, such as {first})"))
        .collect();
    let counts: Vec<_> = types.iter().map(|(kind, (count, _))| format!("{kind} {count}")).collect();
    let summary = if counts.is_empty() { "no keys".to_owned() } else { counts.join(", ") };
    Ok(Finding::unless(&refused, "Move those keys elsewhere, or delete them.", summary))
}

pub fn commands(info: &Fields, regent: &impl Repertoire) -> Finding {
    let served: Vec<_> = (info.0.iter())
        .filter(|(_, counts)| !counts.starts_with("calls=0,"))
        .filter_map(|(name, _)| name.strip_prefix("cmdstat_"))
        .collect();
    let mut refused: Vec<_> = (served.iter().filter(|name| !regent.has_command(name)))
        .map(|name| name.replace('|', " ").to_uppercase())
        .collect();
    refused.sort();
    let remedy = "Stop what sends those commands, and run CONFIG RESETSTAT.";
    Finding::unless(&refused, remedy, format!("Regent has all {} that it has served", served.len()))
}

pub fn settings(peer: &mut Connection) -> io::Result<Finding> {
    let reply = peer.call(&["CONFIG", "GET", "*"])?;
    let (mut accepted, mut refused) = (0, Vec::new());
    for [name, value] in items(&reply).as_chunks().0 {
        let [name, value] = [name, value].map(|text| text.as_bytes().unwrap_or_default());
        // The others are a module's.
        let Some(setting) = Setting::find(name) else { continue };
        match setting.check_shown(value) {
            Ok(()) => accepted += 1,
            Err(cause) => refused.push(format!("this value of {} ({cause})", printable(name))),
        }
    }
    refused.sort();
    Ok(Finding::unless(
        &refused,
        "Change those settings.",
        format!("Regent accepts all {accepted}"),
    ))
}

pub fn users(peer: &mut Connection, regent: &impl Repertoire) -> io::Result<Finding> {
    let reply = peer.call(&["ACL", "LIST"])?;
    let refusal = |line: &Frame| {
        let words: Vec<_> = line.as_bytes()?.split(|&byte| byte == b' ').skip(1).collect();
        let cause = regent.refusal_of_user(&words)?;
        Some(format!("a rule of {} ({cause})", printable(words.first()?)))
    };
    let refused: Vec<_> = items(&reply).iter().filter_map(refusal).collect();
    let summary = format!("Regent accepts the rules of all {}", items(&reply).len());
    Ok(Finding::unless(&refused, "Take those rules away.", summary))
}

/// Visits each key of the selected database, with its type. Neither command counts as a use of it.
fn for_each_key(peer: &mut Connection, mut visit: impl FnMut(&[u8], &[u8])) -> io::Result<()> {
    let mut cursor = "0".to_owned();
    loop {
        let reply = peer.call(&["SCAN", &cursor, "COUNT", KEYS_PER_SCAN])?;
        let [next, keys] = items(&reply) else {
            return Err(io::Error::other("SCAN gave no cursor"));
        };
        let keys: Vec<_> = items(keys).iter().filter_map(Frame::as_bytes).collect();
        for (key, kind) in keys.iter().zip(peer.call_for_each("TYPE", &keys)?) {
            visit(key, kind.as_bytes().unwrap_or_default());
        }
        cursor = printable(next.as_bytes().unwrap_or(b"0"));
        if cursor == "0" {
            return Ok(());
        }
    }
}

fn items(frame: &Frame) -> &[Frame] {
    frame.as_array().unwrap_or_default()
}
