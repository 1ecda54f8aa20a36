//! Which moments the notes in some logs vouch for.
//!
//! A moment can be restored if every write up to it is dated, a later time shows that no more are to
//! come, and none of them has been, or could still be, lost in a failover.

use std::mem;

use keyspace::UnixMs;
use persistence::aof::{Annotation, Event};
use wire::{Lineage, Offset, Provenance, Version};

use super::{Item, Place};
use crate::time::just_before;

#[derive(Default)]
pub(super) struct Timeline {
    /// What has been found, up to the last break.
    survey: Survey,
    /// What follows that. Only these can still grow, or be committed.
    chain: Vec<Piece>,
    /// The last time that was noted.
    time: Option<UnixMs>,
    /// The writes before this time are committed. `None` if they need not be.
    commit: Option<UnixMs>,
    /// A server with a quorum notes a commit right after its restart.
    has_just_restarted: bool,
    log: Log,
}

/// What is known within one generation.
#[derive(Default)]
struct Log {
    generation: usize,
    has_time: bool,
    /// The last time has been stated twice, as it is before a `SELECT`, and no command has followed.
    is_restated: bool,
    /// The lineages that the data has had later.
    heirs: Vec<Lineage>,
    lineage: Lineage,
    /// The place and the time of the first write that no lineage has followed yet.
    unvouched: Option<(Place, Option<UnixMs>)>,
    has_vouched: bool,
    is_discarded: bool,
}

#[derive(Default, Clone)]
pub(crate) struct Survey {
    /// Why some file could not be read to its end.
    pub damage: Vec<String>,
    /// The last logs were written with `durability quorum`.
    pub needs_commit: bool,
    /// The latest writes that a failover discarded.
    pub(super) discarded: Option<Discarded>,
    /// Which writes the last generation is known to have.
    pub(super) lineage: Lineage,
    /// The time of its last writes, if they have one.
    pub(super) last_time: Option<UnixMs>,
    pieces: Vec<Piece>,
}

#[derive(Clone, Copy)]
pub(super) struct Discarded {
    pub generation: usize,
    /// `None` if the base has some already.
    pub start: Option<Place>,
}

/// Both ends can be restored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Span {
    pub from: UnixMs,
    pub until: UnixMs,
}

#[derive(Clone, Copy)]
struct Piece {
    generation: usize,
    from: UnixMs,
    /// The first moment that it does not have.
    end: UnixMs,
}

impl Survey {
    pub fn spans(&self) -> Vec<Span> {
        let mut spans: Vec<Span> = Vec::new();
        for &Piece { from, end, .. } in &self.pieces {
            let until = just_before(end);
            match spans.last_mut() {
                Some(last) if last.until == just_before(from) => last.until = until,
                _ => spans.push(Span { from, until }),
            }
        }
        spans
    }

    pub fn has(&self, time: UnixMs) -> bool {
        self.generation_at(time).is_some()
    }

    pub fn has_discarded_writes(&self) -> bool {
        self.discarded.is_some()
    }

    pub(super) fn last_moment(&self) -> Option<UnixMs> {
        self.spans().last().map(|span| span.until)
    }

    pub(super) fn generation_at(&self, time: UnixMs) -> Option<usize> {
        let piece = self.pieces.iter().rfind(|piece| (piece.from..piece.end).contains(&time));
        piece.map(|piece| piece.generation)
    }

    fn add(&mut self, chain: &[Piece], limit: Option<UnixMs>) {
        let cut =
            |piece: &Piece| Piece { end: piece.end.min(limit.unwrap_or(piece.end)), ..*piece };
        self.pieces.extend(chain.iter().map(cut).filter(|piece| piece.from < piece.end));
    }
}

impl Timeline {
    pub fn begin_generation(&mut self, generation: usize, heirs: Vec<Lineage>) {
        if !self.log.has_time {
            self.interrupt(None);
        }
        self.log = Log { generation, heirs, ..Log::default() };
    }

    /// Comes before the generation's logs, which may state no lineage, or be absent.
    pub fn read_base(&mut self, lineage: Lineage) {
        self.log.lineage = lineage;
        if self.log.has_lost_writes() {
            self.judge_lineage();
        }
    }

    pub fn read(&mut self, place: Place, item: &Item<'_>) {
        if self.log.is_discarded {
            return;
        }
        let is_commit = matches!(item, Item::Note(Annotation::Committed(_)));
        if mem::take(&mut self.has_just_restarted) && !is_commit {
            self.commit = None;
        }
        match item {
            Item::Command(args) => self.read_command(place, args[0]),
            Item::Note(note) => self.read_note(note),
        }
    }

    pub fn handle_damage(&mut self, cause: String) {
        self.interrupt(None);
        self.survey.damage.push(cause);
    }

    /// That of the commands that are being read, unless they are undated or discarded.
    pub fn time_of_writes(&self) -> Option<UnixMs> {
        self.time.filter(|_| self.log.has_time && !self.chain.is_empty())
    }

    pub fn survey(&self) -> Survey {
        let mut survey = Survey {
            needs_commit: self.commit.is_some(),
            lineage: self.log.lineage.clone(),
            last_time: self.time_of_writes(),
            ..self.survey.clone()
        };
        survey.add(&self.chain, self.commit);
        survey
    }

    fn read_command(&mut self, place: Place, name: &[u8]) {
        let is_restated = mem::take(&mut self.log.is_restated);
        let is_undated = name.eq_ignore_ascii_case(b"select") && !is_restated;
        if is_undated || !self.log.has_time {
            self.interrupt(None);
            // Nothing says any more whether writes are committed, so the lineage alone decides.
            self.commit = None;
        }
        let time = self.time_of_writes();
        self.log.unvouched.get_or_insert((place, time));
    }

    fn read_note(&mut self, note: &Annotation) {
        match *note {
            Annotation::Time(time) => self.read_time(time),
            Annotation::Committed(time) => self.commit = self.commit.max(Some(time)),
            Annotation::Event(Event::Gap | Event::FullSync, time) => self.interrupt(Some(time)),
            Annotation::Event(Event::Restart, _) => self.has_just_restarted = true,
            Annotation::Lineage(ref text) => {
                let Some(provenance) = Provenance::parse(text) else { return };
                self.log.lineage = provenance.lineage;
                self.judge_lineage();
            }
            Annotation::Offset(offset) => {
                let Some(latest) = self.log.lineage.latest() else { return };
                self.log.lineage.record(Version { offset: Offset(offset), ..latest });
                self.judge_lineage();
            }
            _ => {}
        }
    }

    fn read_time(&mut self, time: UnixMs) {
        let is_first = !mem::replace(&mut self.log.has_time, true);
        let last = self.time.replace(time);
        // A rewrite's log begins with the time at which the log before it ended.
        if last > Some(time) || (is_first && last != Some(time)) {
            self.interrupt(None);
        }
        self.log.is_restated = !is_first && last == Some(time);
        let generation = self.log.generation;
        match self.chain.last_mut() {
            // The writes that broke the chain came after this time.
            None if last == Some(time) => {}
            Some(piece) if piece.generation == generation => piece.end = time,
            _ => self.chain.push(Piece { generation, from: time, end: time }),
        }
    }

    fn judge_lineage(&mut self) {
        let generation = self.log.generation;
        if !self.log.has_lost_writes() {
            self.log.unvouched = None;
            self.log.has_vouched = true;
            return;
        }
        let first = self.log.unvouched.filter(|_| self.log.has_vouched);
        let start = first.map(|(place, _)| place);
        self.survey.discarded = Some(Discarded { generation, start });
        let own_start = self.chain.iter().find(|piece| piece.generation == generation);
        let limit = first.and_then(|(_, time)| time).or(own_start.map(|piece| piece.from));
        self.interrupt(limit);
        self.log.is_discarded = true;
    }

    /// Ends the chain. It vouches for nothing from `limit` on.
    fn interrupt(&mut self, limit: Option<UnixMs>) {
        let chain = mem::take(&mut self.chain);
        self.survey.add(&chain, limit.into_iter().chain(self.commit).min());
    }
}

impl Log {
    fn has_lost_writes(&self) -> bool {
        let Self { lineage, heirs, .. } = self;
        // Data that has nothing in common with it was put in its place by something else.
        let is_related = |heir: &Lineage| lineage.histories().any(|it| heir.has_history(it));
        let is_placed = lineage.latest() == lineage.latest_placed();
        is_placed && heirs.iter().any(|heir| !heir.includes(lineage) && is_related(heir))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each generation is a list of notes and commands. In a lineage, a letter stands for an ID.
    #[track_caller]
    fn check(generations: &[&str], heir: &str, expected: &[(i64, i64)]) {
        let spell = |text: &str| text.replace('a', &"a".repeat(40)).replace('b', &"b".repeat(40));
        let mut timeline = Timeline::default();
        for (index, log) in generations.iter().enumerate() {
            timeline.begin_generation(index, vec![Lineage::parse(&spell(heir)).unwrap()]);
            for word in log.split(' ') {
                let args = [word.as_bytes()];
                let item = match word.strip_prefix("#LINEAGE:") {
                    Some(text) => Item::Note(Annotation::Lineage(format!("own={}", spell(text)))),
                    None if word.starts_with('#') => {
                        Item::Note(Annotation::parse(&word.as_bytes()[1..]).unwrap())
                    }
                    None => Item::Command(&args),
                };
                timeline.read(Place::default(), &item);
            }
        }
        let spans = timeline.survey().spans();
        assert_eq!(spans.iter().map(|it| (it.from.0, it.until.0)).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_span_ends_before_the_last_time_and_goes_on_through_rewrites_and_restarts() {
        check(&["#TIME:1 #TIME:1 SELECT SET #TIME:5 SET"], "", &[(1, 4)]);
        check(&["#TIME:1 SET #TIME:5", "#TIME:5 #EVENT:restart:8 #TIME:9"], "", &[(1, 8)]);
    }

    #[test]
    fn writes_without_a_time_leave_a_gap() {
        check(&["#TIME:1 #TIME:5 SELECT SET #TIME:7 #TIME:9"], "", &[(1, 4), (7, 8)]);
        check(&["#TIME:1 #TIME:5 #EVENT:gap:3 SET #TIME:7 #TIME:9"], "", &[(1, 2), (7, 8)]);
        check(&["#TIME:1 #TIME:5", "#TIME:7 #TIME:9"], "", &[(1, 4), (7, 8)]);
    }

    #[test]
    fn a_commit_vouches_for_earlier_generations_but_not_across_a_full_sync() {
        let old = "#TIME:1 #COMMIT:0 SET #TIME:3 #COMMIT:3 SET #TIME:5";
        check(&[old], "", &[(1, 2)]);
        check(&[old, "#TIME:5 #COMMIT:3 #TIME:7 #COMMIT:7 #TIME:9"], "", &[(1, 6)]);
        check(&[old, "#EVENT:sync:6 #TIME:7 #TIME:9 #COMMIT:9"], "", &[(1, 2), (7, 8)]);
    }

    #[test]
    fn commits_are_not_awaited_once_the_quorum_is_off() {
        check(&["#TIME:1 #COMMIT:3 #EVENT:restart:4 #COMMIT:0 #TIME:9"], "", &[(1, 2)]);
        check(&["#TIME:1 #COMMIT:3 #EVENT:restart:4 #TIME:9"], "", &[(1, 8)]);
    }

    #[test]
    fn only_a_related_lineage_that_lacks_a_write_discards_it() {
        let log = "#TIME:1 #LINEAGE:a@10 #TIME:3 SET #@20 #TIME:5 SET #TIME:6 SET #@30 #TIME:9";
        check(&[log], "b@40,a@20", &[(1, 4)]);
        check(&[log], "b@40,a@5", &[]);
        check(&[log], "b@40,a@30", &[(1, 8)]);
        check(&[log], "b@40", &[(1, 8)]);
    }
}
