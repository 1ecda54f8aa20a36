//! What a snapshot's fields and an AOF's notes say of the data in them.

use persistence::aof::{Annotation, Batch, Period, REPAIRED};
use persistence::rdb::Loaded;
use replication::{Offset, Provenance, Version, begins_with_select};

use crate::replication::Origin;

/// Follows the files of one load, in order.
#[derive(Default)]
pub(super) struct OriginReader {
    origin: Origin,
    /// The commands that follow the last note of the lineage are another program's.
    is_foreign: bool,
    /// A note has said that the next commands are not.
    is_continued: bool,
    period: Option<Period>,
}

impl OriginReader {
    pub fn starting_with(snapshot: &Loaded) -> Self {
        let provenance = snapshot.lineage().and_then(Provenance::parse);
        let has_data = !snapshot.keyspace.is_empty() || !snapshot.functions.is_empty();
        let origin = Origin {
            position: snapshot.position(),
            snapshot_mark: snapshot.quorum_mark().map(str::to_owned),
            has_more: has_data && provenance.is_none(),
            provenance,
            fingerprint: fingerprint(snapshot),
            ..Origin::default()
        };
        Self { origin, ..Self::default() }
    }

    /// A base's mark stands until the next file has a note. A snapshot's cannot prove an AOF whole.
    pub fn starting_with_base(base: &Loaded) -> Self {
        let mut reader = Self::starting_with(base);
        if base.aux("aof-base") == Some(b"1") {
            reader.origin.quorum_mark = reader.origin.snapshot_mark.take();
        }
        reader
    }

    pub fn read(&mut self, batch: &Batch) {
        let within = |offset: u64| (offset - batch.offset) as usize;
        let mut start = 0;
        for note in &batch.notes {
            self.read_commands(&batch.bytes[start..within(note.cut_offset).max(start)]);
            start = within(note.end_offset);
            if let Some(annotation) = Annotation::parse(&note.text) {
                self.read_note(annotation);
            }
        }
        self.read_commands(&batch.bytes[start..]);
    }

    /// The file went on, but that part was cut off.
    pub fn handle_torn_end(&mut self, is_repair: bool) {
        self.origin.is_repaired |= is_repair;
        self.origin.position = None;
    }

    /// The times that `keep-history` has noted.
    pub fn period(&self) -> Option<Period> {
        self.period
    }

    pub fn finish(mut self) -> Origin {
        // A position accounts for all the data, where the lineage may be from long before.
        let is_outdated = self.origin.has_more && self.origin.position.is_some();
        // An AOF that was never shared has no notes, and may go on far past what its base states.
        let is_unnoted = self.origin.has_more && !self.origin.is_noted;
        if self.is_foreign || is_outdated || is_unnoted {
            self.origin.provenance = None;
        }
        self.origin.has_more &= !is_outdated;
        self.origin
    }

    fn read_commands(&mut self, commands: &[u8]) {
        if commands.is_empty() {
            return;
        }
        if self.origin.is_noted && !self.origin.has_more {
            // These are either a batch that lost its note to a power cut, or the work of a program
            // that writes no notes. Any such program begins by selecting a database.
            self.is_foreign = !self.is_continued && begins_with_select(commands);
        }
        self.is_continued = false;
        self.origin.fingerprint = None;
        self.origin.has_more = true;
        self.origin.position = None;
    }

    fn read_note(&mut self, note: Annotation) {
        let origin = &mut self.origin;
        match note {
            Annotation::Position(position) => origin.position = Some(position),
            Annotation::Quorum(mark) if mark == REPAIRED => origin.is_repaired = true,
            Annotation::Quorum(mark) => {
                origin.is_repaired = false;
                origin.snapshot_mark = None;
                origin.quorum_mark = Some(mark);
            }
            Annotation::Continued => self.is_continued = true,
            Annotation::Timestamp(_) | Annotation::RdbVersion(_) | Annotation::Peer(_) => {}
            Annotation::Committed(_) | Annotation::Event(..) => {}
            Annotation::Time(until) => {
                let from = self.period.map_or(until, |period| period.from);
                self.period = Some(Period { from, until });
            }
            Annotation::Lineage(text) => {
                origin.provenance = Provenance::parse(&text);
                self.handle_lineage_noted();
            }
            Annotation::Offset(offset) => {
                let Some(Provenance { lineage, .. }) = &mut origin.provenance else { return };
                let Some(latest) = lineage.latest() else { return };
                lineage.record(Version { offset: Offset(offset), ..latest });
                self.handle_lineage_noted();
            }
        }
    }

    /// Such a note accounts for every command before it, unless it could not be read.
    fn handle_lineage_noted(&mut self) {
        let origin = &mut self.origin;
        origin.is_noted = true;
        origin.has_more = origin.provenance.is_none();
        self.is_foreign = false;
        self.is_continued = false;
    }
}

/// No two snapshots are made in the same second, with the same memory in use and the same length.
fn fingerprint(snapshot: &Loaded) -> Option<u64> {
    let number = |name| snapshot.aux(name).and_then(resp_codec::parse_u64);
    Some(number("ctime")?.rotate_left(32) ^ number("used-mem")?.rotate_left(16) ^ snapshot.len)
}

#[cfg(test)]
mod tests {
    use persistence::aof::Scanner;

    use super::*;

    /// Each word is a note or a command. Returns the lineage, and whether there is more.
    fn read(file: &str) -> (Option<String>, bool) {
        let id = "a".repeat(40);
        let mut bytes = Vec::new();
        for word in file.split(' ') {
            match word.starts_with('#') {
                true => bytes.extend(format!("{}\r\n", word.replace("ID", &id)).bytes()),
                false => resp_codec::encode_request(&mut bytes, &[word, "0"]),
            }
        }
        let mut reader = OriginReader::default();
        reader.read(&Scanner::new(&bytes[..], 0).next_batch().unwrap().unwrap());
        let origin = reader.finish();
        (origin.provenance.map(|it| it.lineage.to_string().replace(&id, "ID")), origin.has_more)
    }

    #[test]
    fn the_last_note_counts_unless_another_program_wrote_after_it() {
        for (rest, lineage, has_more) in [
            ("SELECT DEL #@9", Some("ID@9"), false),
            ("SELECT DEL #@9 #REPL:ID:20:0", Some("ID@9"), false),
            ("SELECT DEL #@9 DEL", Some("ID@9"), true),
            ("SELECT DEL #@9 #MORE SELECT DEL", Some("ID@9"), true),
            ("#MORE SELECT DEL #@9 SELECT DEL", None, true),
            ("SELECT DEL #@9 #TS:1 SELECT DEL", None, true),
            ("SELECT DEL #@9 SELECT DEL #REPL:ID:20:0", None, false),
        ] {
            let found = read(&format!("#LINEAGE:own=ID@5 {rest}"));
            assert_eq!(found, (lineage.map(String::from), has_more), "{rest}");
        }
    }
}
