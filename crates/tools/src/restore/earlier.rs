//! What a journal's runs have left on the target as it is now.

use std::collections::HashSet;

use super::marker::{Marker, Trail};
use super::position::Fate;
use super::record::{Ids, Record};
use super::request::{OWN_PREFIX, Request};
use super::step::KeyId;
use super::target::{Fault, Target};
use super::undo::Saved;

#[derive(Default)]
pub struct Earlier {
    settled: HashSet<KeyId>,
    /// Nothing shows whether the target got these.
    doubted: HashSet<KeyId>,
    /// The files of what they have overwritten there, oldest first.
    pub saved: Vec<Saved>,
    /// A failover can bring back even the marker of a run that has removed it.
    pub markers: Vec<Marker>,
    pub unfinished: Option<Unfinished>,
}

/// The last run, if it did not end.
pub struct Unfinished {
    pub saved: Option<Saved>,
    /// It is sure never to have sent a write for these.
    pub untouched: HashSet<KeyId>,
    /// How many steps its marker shows.
    pub marked: Option<usize>,
}

/// The records of one run.
struct Account<'a> {
    marker: Marker,
    planned: Ids<'a>,
    /// The keys that it found no need to write.
    passed_over: Vec<Ids<'a>>,
    saved: Option<Saved>,
    trail: Trail,
    /// A failover can take `trail.sent` back, but not this.
    ever_sent: usize,
    spared: HashSet<KeyId>,
    failed: HashSet<KeyId>,
    has_ended: bool,
}

impl Earlier {
    pub fn recall(
        records: Vec<Record<'_>>,
        request: &Request,
        target: &mut Target,
    ) -> Result<Self, Fault> {
        let mut accounts = Vec::new();
        for record in records {
            match (record, accounts.last_mut()) {
                (Record::Run { marker, databases, planned }, _) => {
                    let marker = Marker { key: marker.to_vec(), databases };
                    accounts.push(Account::new(marker, planned));
                }
                (record, Some(account)) => account.read(record, request),
                (_, None) => {}
            }
        }
        let mut earlier = Self::default();
        for account in accounts {
            if account.marker.key.starts_with(OWN_PREFIX.as_ref()) {
                earlier.add(account, target)?;
            }
        }
        Ok(earlier)
    }

    pub fn has_settled(&self, id: KeyId) -> bool {
        !self.settled.is_empty() && self.settled.contains(&id)
    }

    pub fn doubts(&self, id: KeyId) -> bool {
        !self.doubted.is_empty() && self.doubted.contains(&id)
    }

    fn add(&mut self, account: Account<'_>, target: &mut Target) -> Result<(), Fault> {
        let reach = account.marker.reach(&account.trail, target)?;
        let planned = || as_ids(account.planned);
        let is_accepted = |id: &KeyId| !account.failed.contains(id);
        self.settled.extend(planned().take(reach.done).filter(is_accepted));
        self.doubted.extend(planned().take(reach.unsure_until).skip(reach.done));
        let passed_over = account.passed_over.iter().flat_map(|ids| as_ids(ids));
        match reach.start {
            Fate::Held => self.settled.extend(passed_over),
            Fate::Unknown => self.doubted.extend(passed_over),
            Fate::Lost => {}
        }
        // Its owner may have deleted it.
        let saved = account.saved.filter(|saved| saved.path().exists());
        self.saved.extend(saved.clone().filter(|_| reach.start != Fate::Lost));
        self.unfinished = None;
        if !account.has_ended {
            let mut untouched = account.spared;
            // A power cut may have cost the journal its end, so only the marker bounds the run.
            if reach.is_marked && saved.is_some() {
                untouched.extend(planned().skip(account.ever_sent.max(reach.done)));
            }
            let marked = reach.is_marked.then_some(reach.done);
            self.unfinished = Some(Unfinished { saved, untouched, marked });
        }
        self.markers.push(account.marker);
        Ok(())
    }
}

impl<'a> Account<'a> {
    fn new(marker: Marker, planned: Ids<'a>) -> Self {
        Self {
            marker,
            planned,
            passed_over: Vec::new(),
            saved: None,
            trail: Trail::default(),
            ever_sent: 0,
            spared: HashSet::new(),
            failed: HashSet::new(),
            has_ended: false,
        }
    }

    fn read(&mut self, record: Record<'a>, request: &Request) {
        match record {
            Record::Same(ids) => self.passed_over.push(ids),
            Record::Kept(ids) if request.only_missing => self.passed_over.push(ids),
            Record::Undo(name) => self.saved = Some(Saved::at(request.work_dir.join(name))),
            Record::Sending(end) => {
                self.trail.sent = end;
                self.ever_sent = self.ever_sent.max(end);
            }
            Record::Confirmed(count, position) => self.trail.confirmed.push((count, position)),
            Record::Spared(ids) => self.spared.extend(as_ids(ids)),
            Record::Failed(ids) => self.failed.extend(as_ids(ids)),
            Record::End => self.has_ended = true,
            _ => {}
        }
    }
}

fn as_ids(ids: Ids<'_>) -> impl Iterator<Item = KeyId> {
    ids.iter().copied().map(KeyId)
}
