//! Which stream this server's data comes from, and how far along it is.

use log::info;
use resp_codec::{Decoded, Decoder, RequestLimits, encode_request};

use crate::backlog::Backlog;
use crate::{Offset, Position, Provenance, ReplId, Version};

/// The stream that produced this server's data.
///
/// While there is a backlog, the ID and the offset name the data exactly. Without one, writes go
/// unrecorded, so the ID is never shown to a replica, and a new one is drawn with the next backlog.
#[derive(Debug)]
pub(crate) struct History {
    id: ReplId,
    offset: Offset,
    fork: Option<Fork>,
    backlog: Option<Backlog>,
    db: usize,
    /// Some reader may not know `db`, so the next command must select its own.
    must_select: bool,
    /// The data has been the same since this offset.
    idle_since: Offset,
    last_jump: Jump,
    /// Where the data came from, but for the writes under the present ID, which cost nothing to
    /// track: they are there if `idle_since` has passed `settled_at`.
    settled: Provenance,
    settled_at: Offset,
    /// A replica takes a new primary's ID as it resumes, and may have writes of the old ID still to
    /// come. This is the last of those.
    last_inherited: Option<Version>,
    /// This server drew the present ID.
    is_own: bool,
    /// The last count of changes to the data that the caller reported.
    changes: u64,
    /// The ID under which writes have gone unrecorded since that report, if any could.
    unrecorded: Option<ReplId>,
    /// The [`History::progress`] up to which a whole AOF is safely on disk.
    fsynced: Option<u64>,
    rng: fastrand::Rng,
}

/// Where the stream took its present ID. Up to `offset`, it is also the stream `id`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Fork {
    pub(crate) id: ReplId,
    pub(crate) offset: Offset,
}

/// The offset has jumped to `offset`, when [`History::progress`] was at `progress`.
#[derive(Debug, Clone, Copy, Default)]
struct Jump {
    progress: u64,
    offset: Offset,
}

/// What a replica says that it holds.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Claim {
    pub(crate) id: ReplId,
    pub(crate) offset: Offset,
    /// Its data has been the same since this offset, and it can go back that far.
    pub(crate) idle_since: Offset,
}

/// Why a replica cannot resume.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Gap {
    #[error("Replication ID mismatch (the replica has {0}, which is not in this server's history)")]
    OtherHistory(ReplId),
    #[error("the replica is at offset {0}, but its history and this server's part at {1}")]
    Diverged(Offset, Offset),
    #[error("lack of backlog (the replica is at offset {0})")]
    NoBacklog(Offset),
}

impl History {
    pub(crate) fn new(mut rng: fastrand::Rng) -> History {
        let id = ReplId::random(&mut rng);
        History {
            id,
            offset: Offset(0),
            fork: None,
            backlog: None,
            db: 0,
            must_select: true,
            idle_since: Offset(0),
            last_jump: Jump::default(),
            settled: Provenance::default(),
            settled_at: Offset(0),
            last_inherited: None,
            is_own: true,
            changes: 0,
            fsynced: None,
            unrecorded: Some(id),
            rng,
        }
    }

    pub(crate) fn id(&self) -> ReplId {
        self.id
    }

    pub(crate) fn offset(&self) -> Offset {
        self.offset
    }

    pub(crate) fn db(&self) -> usize {
        self.db
    }

    pub(crate) fn idle_since(&self) -> Offset {
        self.idle_since
    }

    pub(crate) fn fork(&self) -> Option<Fork> {
        self.fork
    }

    pub(crate) fn backlog(&self) -> Option<&Backlog> {
        self.backlog.as_ref()
    }

    pub(crate) fn has_fsynced(&self) -> bool {
        self.fsynced.is_some()
    }

    pub(crate) fn fsynced_offset(&self) -> Option<Offset> {
        self.offset_at(self.fsynced?)
    }

    /// Returns whether that is news.
    pub(crate) fn set_fsynced(&mut self, progress: Option<u64>) -> bool {
        std::mem::replace(&mut self.fsynced, progress) != progress
    }

    pub(crate) fn position(&self) -> Option<Position> {
        self.backlog.as_ref().map(|_| Position { id: self.id, offset: self.offset, db: self.db })
    }

    pub(crate) fn claim(&self) -> Option<Claim> {
        let Position { id, offset, .. } = self.position()?;
        Some(Claim { id, offset, idle_since: self.idle_since })
    }

    /// Where the data came from, given the caller's count of changes to it.
    pub(crate) fn provenance_at(&self, changes: u64) -> Provenance {
        let mut provenance = self.settled.clone();
        if let Some(version) = self.unsettled_write(changes) {
            if let Some(inherited) = self.last_inherited.filter(|it| it.history != version.history)
            {
                provenance.lineage.record(inherited);
            }
            provenance.lineage.record(version);
            provenance.is_own = self.is_own;
        }
        provenance
    }

    pub(crate) fn provenance(&self) -> Provenance {
        self.provenance_at(self.changes)
    }

    /// The head of [`History::provenance_at`], which is cheaper to get.
    pub(crate) fn latest_write_at(&self, changes: u64) -> Option<Version> {
        self.unsettled_write(changes).or(self.settled.lineage.latest())
    }

    pub(crate) fn latest_write(&self) -> Option<Version> {
        self.latest_write_at(self.changes)
    }

    /// Writes that go unrecorded have no offset, so the count of changes stands in for one. No
    /// stream is ever sent under their ID, so the two are never mixed.
    pub(crate) fn count_changes(&mut self, changes: u64) {
        if self.unrecorded.is_some() && changes != self.changes {
            self.settle_at(changes);
        }
        self.changes = changes;
        self.unrecorded = self.backlog.is_none().then_some(self.id);
    }

    /// Takes the word of a file or a snapshot for where the data came from.
    pub(crate) fn set_provenance(&mut self, provenance: Provenance) {
        self.settled = provenance;
        self.settled_at = self.idle_since;
    }

    /// A count that rises with the offset, and keeps rising when the offset jumps.
    pub(crate) fn progress(&self) -> u64 {
        self.last_jump.progress + self.offset.since(self.last_jump.offset)
    }

    /// The offset at an earlier `progress`, unless it has jumped since.
    pub(crate) fn offset_at(&self, progress: u64) -> Option<Offset> {
        Some(self.last_jump.offset + progress.checked_sub(self.last_jump.progress)?)
    }

    /// Where a replica can take up the stream. That is before its own offset when it followed the
    /// old primary past the fork, but received only pings and the like there.
    pub(crate) fn resume_point(&self, claim: Claim) -> Result<Offset, Gap> {
        let offset = match self.fork {
            _ if claim.id == self.id && claim.offset <= self.offset => claim.offset,
            _ if claim.id == self.id => return Err(Gap::Diverged(claim.offset, self.offset)),
            Some(fork) if claim.id == fork.id && claim.idle_since <= fork.offset => {
                claim.offset.min(fork.offset)
            }
            Some(fork) if claim.id == fork.id => {
                return Err(Gap::Diverged(claim.offset, fork.offset));
            }
            _ => return Err(Gap::OtherHistory(claim.id)),
        };
        match &self.backlog {
            Some(backlog) if backlog.covers(offset) => Ok(offset),
            _ => Err(Gap::NoBacklog(offset)),
        }
    }

    /// Adds commands that this server ran as a primary. `db` is `None` if they need none.
    #[inline]
    pub(crate) fn write(&mut self, db: Option<usize>, commands: &[u8]) {
        if let Some(db) = db
            && (self.must_select || db != self.db)
        {
            self.select(db);
        }
        self.append(commands);
    }

    /// Adds commands from the primary, which left its stream in `db`.
    #[inline]
    pub(crate) fn relay(&mut self, db: usize, commands: &[u8]) {
        self.db = db;
        self.append(commands);
    }

    /// Counts a write that goes unrecorded.
    pub(crate) fn skip_write(&mut self) {
        debug_assert!(self.backlog.is_none());
        self.offset += 1;
    }

    /// Has the next command select its database, for a reader that starts here.
    pub(crate) fn forget_selection(&mut self) {
        self.must_select = true;
    }

    pub(crate) fn trim_to(&mut self, offset: Offset) {
        if let Some(backlog) = &mut self.backlog {
            backlog.trim_to(offset);
        }
    }

    pub(crate) fn start_recording(&mut self) {
        if self.backlog.is_none() {
            self.disown();
            self.backlog = Some(Backlog::starting_at(self.offset));
            self.idle_since = self.offset;
            self.settled_at = self.offset;
            info!("Replication backlog created, my new replication ID is '{}'", self.id);
        }
    }

    pub(crate) fn stop_recording(&mut self) {
        self.disown();
        self.backlog = None;
    }

    /// Takes a new ID and forgets the old ones, so that no replica can resume.
    pub(crate) fn disown(&mut self) {
        self.settle_at(self.changes);
        self.is_own = true;
        self.id = self.draw_id();
        self.fork = None;
    }

    /// Starts a stream of this server's own. The old primary may have written more under the old
    /// ID, so that ID is never written under again.
    pub(crate) fn branch(&mut self) {
        let id = self.draw_id();
        self.rename(id);
        self.is_own = true;
        self.must_select = true;
        info!("New replication ID is {id}, from offset {}", self.offset);
    }

    /// Continues the stream under another ID.
    pub(crate) fn rename(&mut self, id: ReplId) {
        self.settle_at(self.changes);
        self.is_own = false;
        self.fork = self.position().map(|old| Fork { id: old.id, offset: old.offset });
        self.id = id;
    }

    /// Follows [`History::rename`] with the last write that the new primary has under the old ID.
    pub(crate) fn expect_writes_until(&mut self, last: Version) {
        self.last_inherited = Some(last).filter(|last| last.offset > self.offset);
    }

    /// Goes back to an offset since which the data has been the same. The selected database may
    /// then be wrong, but this is done only at a fork, and every branch selects before it writes.
    /// `withheld` is how far the caller's count of progress may have been ahead of this one.
    pub(crate) fn rewind(&mut self, offset: Offset, withheld: u64) {
        assert!((self.idle_since..=self.offset).contains(&offset), "rewinding past a write");
        if let Some(backlog) = &mut self.backlog {
            backlog.truncate(offset);
        }
        self.jump_to(offset);
        self.last_jump.progress += withheld;
    }

    /// Takes on the history of a snapshot that has replaced the data.
    pub(crate) fn adopt(&mut self, position: Position) {
        self.jump_to(position.offset);
        self.id = position.id;
        self.fork = None;
        self.backlog = Some(Backlog::starting_at(position.offset));
        self.db = position.db;
        self.idle_since = position.offset;
        self.settled_at = position.offset;
        self.last_inherited = None;
        self.is_own = false;
        self.unrecorded = None;
    }

    /// Forgets the history of data that has been thrown away.
    pub(crate) fn erase(&mut self) {
        self.stop_recording();
        self.jump_to(Offset(0));
        self.settled = Provenance::default();
    }

    pub(crate) fn draw_id(&mut self) -> ReplId {
        ReplId::random(&mut self.rng)
    }

    fn unsettled_write(&self, changes: u64) -> Option<Version> {
        if self.idle_since > self.settled_at {
            let inherited = self.last_inherited.filter(|last| self.idle_since <= last.offset);
            let history = inherited.map_or(self.id, |last| last.history);
            return Some(Version { history, offset: self.idle_since });
        }
        let history = self.unrecorded.filter(|_| changes != self.changes)?;
        Some(Version { history, offset: Offset(changes) })
    }

    fn settle_at(&mut self, changes: u64) {
        self.settled = self.provenance_at(changes);
        self.last_inherited = None;
        self.settled_at = self.idle_since;
    }

    fn jump_to(&mut self, offset: Offset) {
        self.last_jump = Jump { progress: self.progress() + 1, offset };
        self.offset = offset;
    }

    #[cold]
    fn select(&mut self, db: usize) {
        let mut command = Vec::new();
        encode_request(&mut command, &["SELECT", &db.to_string()]);
        self.append(&command);
        self.db = db;
        self.must_select = false;
    }

    #[inline]
    fn append(&mut self, commands: &[u8]) {
        let Some(backlog) = &mut self.backlog else { return };
        backlog.append(commands);
        self.offset += commands.len() as u64;
        if !leaves_data_alone(commands) {
            self.idle_since = self.offset;
        }
    }
}

/// Whether these commands, or this transaction, mean the same whatever database was selected before.
pub fn begins_with_select(commands: &[u8]) -> bool {
    const SELECT: &[u8] = b"*2\r\n$6\r\nSELECT\r\n";
    let commands = commands.strip_prefix(b"*1\r\n$5\r\nMULTI\r\n").unwrap_or(commands);
    commands.get(..SELECT.len()).is_some_and(|start| start.eq_ignore_ascii_case(SELECT))
}

/// Whether these are all commands that even an idle group's stream carries. Sentinels publish.
#[inline]
pub(crate) fn leaves_data_alone(mut commands: &[u8]) -> bool {
    const OPENINGS: [&[u8]; 4] = [
        b"*1\r\n$4\r\nPING\r\n",
        b"*2\r\n$6\r\nSELECT\r\n",
        b"*3\r\n$7\r\nPUBLISH\r\n",
        b"*3\r\n$8\r\nREPLCONF\r\n",
    ];
    // The two digits rule out nearly every write before any name is compared.
    let opens_with = |commands: &[u8], opening: &[u8]| {
        commands.get(..opening.len()).is_some_and(|head| {
            (head[1], head[5]) == (opening[1], opening[5]) && head.eq_ignore_ascii_case(opening)
        })
    };
    while OPENINGS.iter().any(|opening| opens_with(commands, opening)) {
        match Decoder::default().decode(commands, RequestLimits::TRUSTED, &mut Vec::new()) {
            Ok(Decoded::Array { len }) => commands = &commands[len..],
            _ => return false,
        }
    }
    commands.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;

    const PING: &[u8] = b"*1\r\n$4\r\nping\r\n";
    const DEL: &[u8] = b"*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n";

    fn recording() -> History {
        let mut history = History::new(fastrand::Rng::with_seed(1));
        history.start_recording();
        history
    }

    #[test]
    fn a_write_behind_a_ping_is_still_a_write() {
        assert!(leaves_data_alone(&[PING, PING].concat()));
        assert!(!leaves_data_alone(&[PING, DEL].concat()));
        assert!(!leaves_data_alone(&[DEL, PING].concat()));
    }

    #[test]
    fn the_old_id_holds_only_up_to_the_fork() {
        let mut history = recording();
        history.write(None, DEL);
        let at_fork = history.claim().unwrap();
        history.branch();
        history.write(None, DEL);
        let fork = at_fork.offset;
        let past = at_fork.offset + 5;

        assert_eq!(history.resume_point(at_fork), Ok(fork));
        assert_eq!(history.resume_point(Claim { offset: past, ..at_fork }), Ok(fork));
        let diverged = Claim { offset: past, idle_since: past, ..at_fork };
        assert_eq!(history.resume_point(diverged), Err(Gap::Diverged(past, fork)));

        history.trim_to(past);
        assert_eq!(history.resume_point(at_fork), Err(Gap::NoBacklog(fork)));
        history.branch();
        assert_eq!(history.resume_point(at_fork), Err(Gap::OtherHistory(at_fork.id)));
    }

    #[test]
    fn the_lineage_outlasts_the_backlog_and_names_only_histories_that_wrote() {
        let mut history = History::new(fastrand::Rng::with_seed(1));
        let mut stages = vec![history.provenance().lineage];
        history.count_changes(3);
        stages.push(history.provenance().lineage);
        history.start_recording();
        history.count_changes(3);
        history.write(None, DEL);
        history.count_changes(4);
        stages.push(history.provenance().lineage);

        history.branch();
        history.write(None, PING);
        history.stop_recording();
        history.count_changes(4);
        assert_eq!(history.provenance().lineage, stages[2]);
        stages.push(history.provenance_at(5).lineage);
        assert!(stages.windows(2).all(|pair| pair[1].extends(&pair[0])), "{stages:?}");
        assert_eq!(stages[3].histories().count(), 3);
    }

    #[test]
    fn a_replica_that_resumes_across_a_fork_ends_with_its_primarys_lineage() {
        let mut primary = recording();
        let mut replica = History::new(fastrand::Rng::with_seed(2));
        let old = primary.position().unwrap();
        replica.adopt(old);
        primary.write(None, DEL);
        primary.write(None, DEL);
        primary.branch();
        primary.write(None, DEL);
        let lineage = primary.provenance().lineage;

        replica.rename(primary.id());
        replica.expect_writes_until(lineage.last_write_in(old.id).unwrap());
        for _ in 0..3 {
            assert!(lineage.extends(&replica.provenance().lineage));
            replica.relay(0, DEL);
        }
        assert_eq!(replica.provenance().lineage, lineage);
    }

    #[test]
    fn progress_from_before_a_jump_names_no_offset() {
        let mut history = recording();
        history.write(None, PING);
        let before = history.progress();
        assert_eq!(history.offset_at(before), Some(history.offset()));

        history.rewind(Offset(0), 0);
        history.write(None, DEL);
        assert_eq!(history.offset_at(before), None);
        assert_eq!(history.offset_at(history.progress()), Some(history.offset()));
    }
}
