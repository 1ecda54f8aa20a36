//! What clients have seen since the last rest.
//!
//! The lists only grow, and each value is unique. So the requests are linearizable exactly if all that
//! was seen is in the final lists at the same places, and no primary ever showed a list as shorter
//! than it had been shown before that request began.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use super::Breach;
use crate::kernel::clock;
use crate::site::Node;

pub const LISTS: [&str; 2] = ["list:a", "list:b"];
/// A job moves from the first of these lists to the second.
pub const JOBS: &str = "jobs";
pub const DONE: &str = "done";
/// The set that a transaction or a script adds its value to as well.
pub const MARKS: &str = "marks";

/// A server's lists, and its marks, by their keys.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Contents(pub BTreeMap<&'static str, Vec<String>>);

#[derive(Default)]
pub struct Ledger {
    attempts: BTreeMap<String, Attempt>,
    sightings: Vec<Sighting>,
    /// For each list, the greatest length that a primary has shown.
    floors: BTreeMap<&'static str, usize>,
    anomalies: Vec<(Breach, String)>,
    stale_servers: BTreeSet<Node>,
    /// What every server had at the last rest.
    settled: Contents,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    Plain,
    Transaction,
    Script,
}

struct Attempt {
    manner: Manner,
    is_refused: bool,
    at: Duration,
}

#[derive(Debug, Clone)]
pub enum Fact {
    /// The first place is 1.
    At {
        list: &'static str,
        place: usize,
        value: String,
    },
    Queued(String),
    Taken(String),
}

#[derive(Debug, Clone, Copy)]
pub struct Source {
    pub server: Node,
    pub connection: u16,
}

#[derive(Debug, Clone)]
pub struct Sighting {
    pub fact: Fact,
    /// `None` for what was there at the last rest.
    pub source: Option<Source>,
    /// `WAIT` has said that every other server has it.
    pub is_copied: bool,
    pub at: Duration,
    pub written_at: Duration,
}

/// What a rest finds wrong.
pub struct Findings {
    pub lost: Vec<Sighting>,
    pub anomalies: Vec<(Breach, String)>,
    /// Those that showed less, as a primary, than had been shown before.
    pub stale_servers: BTreeSet<Node>,
}

impl Ledger {
    pub fn new_value(&mut self, manner: Manner) -> String {
        let value = format!("v{}", self.attempts.len());
        self.attempts
            .insert(value.clone(), Attempt { manner, is_refused: false, at: clock::now() });
        value
    }

    /// When the write that a fact tells of was about to be sent.
    pub fn attempted_at(&self, fact: &Fact) -> Option<Duration> {
        let (Fact::At { value, .. } | Fact::Queued(value) | Fact::Taken(value)) = fact;
        self.attempts.get(value).map(|attempt| attempt.at)
    }

    /// An error says that the request has not run.
    pub fn note_refusal(&mut self, value: &str) {
        self.attempts.get_mut(value).expect("it was attempted").is_refused = true;
    }

    pub fn witness(&mut self, fact: Fact, source: Source) {
        let written_at = self.attempted_at(&fact).unwrap_or_default();
        self.sightings.push(Sighting {
            written_at,
            fact,
            source: Some(source),
            is_copied: false,
            at: clock::now(),
        });
    }

    /// `WAIT` covers a connection's writes, and so whatever it had read before the last of them.
    pub fn note_copied(&mut self, connection: u16, last_write_at: Duration) {
        let is_covered = |it: &&mut Sighting| {
            it.at <= last_write_at
                && it.source.is_some_and(|source| source.connection == connection)
        };
        self.sightings.iter_mut().filter(is_covered).for_each(|it| it.is_copied = true);
    }

    pub fn floor(&self, list: &str) -> usize {
        self.floors.get(list).copied().unwrap_or(0)
    }

    /// A primary has shown a list with `len` values, to a request that had to see `least`.
    pub fn check_order(&mut self, list: &'static str, least: usize, len: usize, server: Node) {
        if len < least {
            let at = clock::now();
            let detail = format!("host {} had {list} at {len}, not {least}, at {at:.3?}", server.0);
            self.note_anomaly(Breach::StaleRead, detail);
            self.stale_servers.insert(server);
        }
        self.floors.insert(list, len.max(self.floor(list)));
    }

    /// It is judged at the next rest.
    pub fn note_anomaly(&mut self, breach: Breach, detail: String) {
        self.anomalies.push((breach, detail));
    }

    /// Compares all that was seen with what the group has come to, and starts afresh from that.
    pub fn settle(&mut self, contents: Contents) -> Findings {
        let mut anomalies = std::mem::take(&mut self.anomalies);
        anomalies
            .extend(self.find_wrong_value(&contents).map(|detail| (Breach::WrongData, detail)));
        let settled = self.settled.facts().map(|fact| Sighting {
            fact,
            source: None,
            is_copied: true,
            at: Duration::ZERO,
            written_at: Duration::ZERO,
        });
        let seen = settled.chain(self.sightings.drain(..));
        let lost = seen.filter(|sighting| !contents.bears_out(&sighting.fact)).collect();
        self.floors = LISTS.into_iter().map(|list| (list, contents.of(list).len())).collect();
        self.settled = contents;
        Findings { lost, anomalies, stale_servers: std::mem::take(&mut self.stale_servers) }
    }

    fn find_wrong_value(&self, contents: &Contents) -> Option<String> {
        let mut marks: BTreeSet<_> = contents.of(MARKS).iter().collect();
        let mut found = BTreeSet::new();
        for value in LISTS.into_iter().chain([JOBS, DONE]).flat_map(|key| contents.of(key)) {
            let problem = match self.attempts.get(value) {
                None => "was never written",
                Some(_) if !found.insert(value) => "is there twice",
                Some(attempt) if attempt.is_refused => "was refused",
                Some(it) if marks.remove(value) != (it.manner != Manner::Plain) => {
                    "is half written"
                }
                Some(_) => continue,
            };
            return Some(format!("{value} {problem}"));
        }
        marks.first().map(|value| format!("{value} is half written"))
    }
}

impl Contents {
    pub fn bears_out(&self, fact: &Fact) -> bool {
        match fact {
            Fact::At { list, place, value } => self.of(list).get(place - 1) == Some(value),
            Fact::Queued(value) => self.of(JOBS).contains(value) || self.of(DONE).contains(value),
            Fact::Taken(value) => self.of(DONE).contains(value),
        }
    }

    fn of(&self, key: &str) -> &[String] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    fn facts(&self) -> impl Iterator<Item = Fact> {
        let placed = LISTS.into_iter().flat_map(|list| {
            let values = (1..).zip(self.of(list).iter().cloned());
            values.map(move |(place, value)| Fact::At { list, place, value })
        });
        let queued = self.of(JOBS).iter().cloned().map(Fact::Queued);
        placed.chain(queued).chain(self.of(DONE).iter().cloned().map(Fact::Taken))
    }
}

impl fmt::Display for Sighting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.source {
            None => write!(f, "{:?}, which every server had at the last rest", self.fact),
            Some(source) => {
                let copies = if self.is_copied { ", and every replica confirmed" } else { "" };
                write!(
                    f,
                    "{:?}, which host {} showed at {:.3?}{copies}",
                    self.fact, source.server.0, self.at
                )
            }
        }
    }
}
