//! The append-only file, as the loop sees it: a buffer of writes, and the replies that wait on it.

mod appender;
mod batch;
mod buffers;
mod dating;
mod file_id;
mod following;
mod notes;
mod rewrite;
mod rounds;
mod syncer;
mod unlogged;

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, mem};

use config::{AppendFsync, Config, Durability};
use log::{info, warn};
use persistence::aof::{Annotation, Folder, Location, Period};
use persistence::file::{TempFile, context, sync_folder_of};
use platform::channel::Sender;
use platform::fs::{self, File};
use resp_codec::encode_request;
use session::pause;

use self::appender::Job;
use self::batch::Batch;
pub(crate) use self::batch::LargeWrite;
use self::buffers::Buffers;
use self::dating::Dating;
use self::notes::Notes;
use self::rewrite::Rewrites;
pub(super) use self::rewrite::{handle_rewritten, rewrite, rewrite_if_due};
use self::rounds::Rounds;
use self::syncer::{AppendPoint, Shared, Status};
use self::unlogged::Unlogged;
use super::job::{self, Purpose};
use crate::clock::Clock;
use crate::disk::aof_location;
use crate::persistence::{Ctx, Persistence};
use crate::report::Report;

#[derive(Default)]
pub(super) struct Aof {
    state: State,
    /// Started at first use.
    threads: Option<(Sender<Job>, Arc<Shared>)>,
    /// What the threads last reported.
    status: Status,
    /// This turn's writes.
    buffer: Batch,
    buffers: Buffers,
    /// How many bytes have gone to the threads.
    sent_bytes: u64,
    selected_db: Option<usize>,
    stamped_second: i64,
    notes: Notes,
    dating: Dating,
    rounds: Rounds,
    /// Why appends were given up. It lasts until a rewrite has made the files whole again.
    given_up: Option<Arc<str>>,
    /// It is off only because it was closed for a reload, which has failed.
    is_left_closed: bool,
    /// This is a replica that does not follow its primary, for want of an AOF.
    stops_stream: bool,
    /// The last sync that was asked for: when, and up to where.
    last_sync: Option<(Instant, u64)>,
    /// When the oldest waiting reply last saw the disk make progress, and how far that was.
    stalled_since: Option<(Instant, u64)>,
    pub rewrites: Rewrites,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Off,
    /// On, but the files hold the data only once a rewrite has made their base.
    AwaitingBase,
    On,
}

/// Beyond this, writers are paused until the disk catches up. It is seconds of the fastest load.
const MAX_UNWRITTEN_BYTES: usize = 128 << 20;

const LEFT_CLOSED: &str =
    "it could not be reloaded. Mend it and run DEBUG LOADAOF again, or set appendonly to no";

impl Aof {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.state != State::Off
    }

    pub fn awaits_rewrite(&self) -> bool {
        self.state == State::AwaitingBase || self.rewrites.is_scheduled
    }

    pub fn has_work(&self) -> bool {
        !self.buffer.is_empty()
    }

    #[inline]
    pub fn failure(&self) -> Option<&str> {
        if !self.is_on() {
            return self.is_left_closed.then_some(LEFT_CLOSED);
        }
        let sync_failure = self.status.sync_failure.as_ref().map(|(_, cause)| &**cause);
        self.status.write_failure.as_deref().or(sync_failure).or(self.given_up.as_deref())
    }

    /// Has writes refused if a reload has closed the files, since nothing would log them. A rewrite
    /// is no cure: the data may be only a part of what the files hold.
    pub fn handle_failed_reload(&mut self, config: &Config) {
        self.is_left_closed = config.appendonly && !self.is_on();
    }

    /// The capacity of every buffer, wherever it is.
    pub fn memory_bytes(&self) -> usize {
        self.buffer.memory_bytes() + self.buffers.bytes() + self.rounds.unlogged.bytes()
    }

    /// Done at each tick, so that a burst leaves nothing behind.
    pub fn free_idle_buffers(&mut self) {
        self.buffers.free_spare();
        self.rounds.unlogged.free_if_empty();
        if self.buffer.is_empty() {
            self.buffer = Batch::default();
        }
    }

    fn unwritten_bytes(&self) -> usize {
        if self.is_on() { (self.appended_bytes() - self.status.written.bytes) as usize } else { 0 }
    }

    pub fn set_write_delay(&self, delay: Duration) {
        self.send(Job::SetWriteDelay(delay));
    }

    pub fn report(&self, now: Instant, report: &mut Report) {
        if !self.is_on() {
            return;
        }
        report.add("aof_current_size", self.status.total_len);
        report.add("aof_base_size", self.status.base_len);
        report.flag("aof_pending_rewrite", self.rewrites.is_scheduled);
        report.add("aof_buffer_length", self.unwritten_bytes());
        let is_syncing = self.last_sync.is_some_and(|(_, bytes)| bytes > self.status.synced.bytes);
        report.flag("aof_pending_bio_fsync", is_syncing);
        report.add(
            "aof_write_stall_ms",
            self.stalled_since.map_or(0, |(since, _)| (now - since).as_millis()),
        );
    }

    /// Leaves the open file. If an append to it is failing, that and all later ones are dropped.
    fn close(&mut self, progress: u64) {
        self.send_buffer(progress);
        self.send(Job::Close);
        self.selected_db = None;
        self.notes = Notes::default();
    }

    #[inline]
    fn appended_bytes(&self) -> u64 {
        self.sent_bytes + self.buffer.len() as u64
    }

    fn send(&self, job: Job) {
        if let Some((jobs, _)) = &self.threads {
            jobs.send(job).expect("the AOF's thread runs as long as the process");
        }
    }

    /// `progress` is where replication stands once these writes are in.
    fn send_buffer(&mut self, progress: u64) {
        if !self.buffer.is_empty() {
            let bytes = self.buffers.lend(&mut self.buffer);
            self.sent_bytes += bytes.len() as u64;
            self.send(Job::Append(
                bytes,
                AppendPoint { bytes: self.sent_bytes, repl_offset: progress },
            ));
        }
    }

    /// Waits until everything appended is on disk.
    fn flush(&mut self, progress: u64) -> io::Result<()> {
        self.send_buffer(progress);
        let (done, outcome) = platform::channel::bounded(1);
        self.send(Job::Flush(done));
        outcome.recv().unwrap_or(Ok(()))
    }
}

impl Persistence {
    #[inline]
    pub fn feed(&mut self, config: &Config, clock: &Clock, db: Option<usize>, encoded: &[u8]) {
        self.begin_write(config, clock, db, encoded);
        self.aof.buffer.bytes.extend_from_slice(encoded);
        self.aof.rounds.write_end = self.aof.appended_bytes();
    }

    /// The same, without a copy.
    pub fn feed_large(
        &mut self,
        config: &Config,
        clock: &Clock,
        db: Option<usize>,
        write: &LargeWrite,
    ) {
        self.begin_write(config, clock, db, write.as_bytes());
        self.aof.buffer.push_large(write.clone());
        self.aof.rounds.write_end = self.aof.appended_bytes();
    }

    /// Appends what must come before `encoded`.
    #[inline]
    fn begin_write(&mut self, config: &Config, clock: &Clock, db: Option<usize>, encoded: &[u8]) {
        let aof = &mut self.aof;
        if config.aof_timestamp_enabled {
            let second = clock.unix_ms().as_secs();
            if mem::replace(&mut aof.stamped_second, second) != second {
                Annotation::Timestamp(second as u64).write(&mut aof.buffer.bytes);
            }
        }
        let new_db = db.filter(|_| db != aof.selected_db);
        aof.dating.begin_write(new_db.is_some(), &mut aof.buffer.bytes);
        aof.note_continuation(new_db.is_some(), encoded);
        if let Some(db) = new_db {
            encode_request(&mut aof.buffer.bytes, &["SELECT", &db.to_string()]);
            aof.selected_db = Some(db);
        }
    }

    #[inline]
    pub fn unlogged(&mut self) -> &mut Unlogged {
        &mut self.aof.rounds.unlogged
    }

    /// Whether the AOF's files, once they have caught up, hold all the data.
    pub fn has_whole_aof(&self) -> bool {
        self.aof.state == State::On
    }
}

/// Follows a change of `appendonly`, and refuses one that cannot work.
pub(crate) fn apply_setting(ctx: &mut Ctx<'_>) -> Result<(), String> {
    if ctx.config.appendonly && !ctx.persistence.aof.is_on() {
        check_location(aof_location(ctx.config)).map_err(|error| {
            warn!("Can't turn the AOF on: {error}");
            format!("Unable to turn on AOF: {error}")
        })?;
    }
    switch(ctx)
}

/// It touches the disk from the loop, since `CONFIG SET` must know at once whether to undo the rest.
fn check_location(location: Location) -> io::Result<()> {
    let probe = location.path_of("temp-probe".as_ref());
    let folder = probe.parent().expect("a file has a folder");
    if !fs::is_dir(folder) {
        fs::create_dir(folder).map_err(|error| context("create", folder, error))?;
        sync_folder_of(folder)?;
    }
    TempFile::create(probe)?;
    Folder::open(location).map(drop)
}

/// Follows the `appendonly` setting. If the files can't be written, that is retried.
pub(super) fn switch(ctx: &mut Ctx<'_>) -> Result<(), String> {
    if !ctx.config.appendonly {
        stop(ctx);
    } else if !ctx.persistence.aof.is_on() && !ctx.persistence.is_loading() {
        start_threads(ctx).map_err(|error| error.to_string())?;
        job::cancel_if(ctx, |purpose| purpose == Purpose::Rewrite);
        ctx.persistence.aof.state = State::AwaitingBase;
        ctx.persistence.aof.rewrites.schedule();
    }
    Ok(())
}

/// Goes on appending to files that have just been loaded, and that state the times in `period`.
pub(super) fn resume(
    ctx: &mut Ctx<'_>,
    folder: Folder,
    increment: File,
    period: Option<Period>,
) -> io::Result<()> {
    start_threads(ctx)?;
    let aof = &mut ctx.persistence.aof;
    aof.send(Job::Resume(folder, increment));
    if !ctx.config.aof_disable_auto_gc {
        aof.send(Job::DeleteOldFiles);
    }
    aof.state = State::On;
    aof.selected_db = None;
    aof.given_up = None;
    aof.rounds.begin(ctx.clients);
    dating::resume(ctx, period);
    Ok(())
}

pub(super) fn stop(ctx: &mut Ctx<'_>) {
    // A full sync does not mend the disk, so a failure lasts until the new data has its base.
    let aof = &mut ctx.persistence.aof;
    let failure = aof.failure().map(Arc::from).or(aof.given_up.take());
    aof.given_up = failure.filter(|_| ctx.config.appendonly);
    aof.is_left_closed = false;
    if !ctx.persistence.aof.is_on() {
        return;
    }
    if job::cancel_if(ctx, |purpose| purpose == Purpose::Rewrite) {
        info!("Stopping the running AOF rewrite, since the AOF is being turned off");
    }
    let aof = &mut ctx.persistence.aof;
    aof.close(ctx.replication.progress());
    aof.state = State::Off;
    aof.dating.handle_stop(ctx.config.appendonly);
    aof.stalled_since = None;
    aof.rewrites.is_scheduled = false;
    // While the setting stands, it is other data that takes the place of these writes.
    if ctx.config.appendonly {
        aof.rounds.abandon(ctx.clients);
    } else {
        aof.rounds.end(ctx.clients);
    }
}

/// Has the files hold every write so far, for a reader in this process.
pub(super) fn flush(ctx: &mut Ctx<'_>) -> io::Result<()> {
    let aof = &mut ctx.persistence.aof;
    aof.flush(ctx.replication.progress())?;
    if ctx.clients.holds.disk_round.is_some() {
        aof.rounds.advance(ctx.clients, aof.sent_bytes);
    }
    Ok(())
}

/// Completes the files for a shutdown, with the place in replication that they stand for.
///
/// A disk that fails does not keep the process from exiting: the writes that it has not taken
/// were never acknowledged. Returns whether the files have all of the data.
pub(super) fn finish(ctx: &mut Ctx<'_>, may_save: bool) -> Result<bool, String> {
    match ctx.persistence.aof.state {
        State::Off => return Ok(false),
        State::On => {}
        State::AwaitingBase => {
            let aof = &ctx.persistence.aof;
            if is_rewriting(ctx.persistence)
                && aof.rewrites.failures == 0
                && aof.failure().is_none()
            {
                return Err("Writing initial AOF, can't exit.".into());
            }
            let written = if may_save {
                rewrite::write_base_now(ctx)
            } else {
                Err(io::Error::other("NOSAVE"))
            };
            if let Err(error) = written {
                warn!("The AOF was not completed ({error}), so it lacks the latest data.");
                return Ok(false);
            }
        }
    }
    notes::write_last(ctx);
    info!("Calling fsync() on the AOF file.");
    if let Err(error) = flush(ctx) {
        warn!("Error writing to the AOF file, so it lacks the latest writes: {error}");
        return Ok(false);
    }
    Ok(true)
}

pub(super) fn poll(ctx: &mut Ctx<'_>) {
    let aof = &mut ctx.persistence.aof;
    if let Some((_, shared)) = &aof.threads {
        aof.status = shared.status();
        aof.buffers.collect();
    }
    bound_unwritten(ctx);
    following::poll(ctx);
    dating::poll(ctx);
    if ctx.persistence.aof.rewrites.is_scheduled && ctx.persistence.load.is_none() {
        rewrite_if_due(ctx);
    }
    notes::write_if_due(ctx);
    let aof = &mut ctx.persistence.aof;
    let progress = ctx.replication.progress();
    if !aof.is_on() {
        return ctx.replication.handle_fsynced(None);
    }
    aof.send_buffer(progress);
    let safe_bytes = sync_as_due(ctx);
    release_replies(ctx, safe_bytes);

    let aof = &mut ctx.persistence.aof;
    let now = ctx.clock.now();
    let is_stuck = safe_bytes < aof.sent_bytes || aof.failure().is_some();
    let unchanged = aof.stalled_since.filter(|&(_, bytes)| bytes == safe_bytes);
    aof.stalled_since = is_stuck.then(|| unchanged.unwrap_or((now, safe_bytes)));
    // The stream also moves for pings and messages, which need no place in the file.
    let synced = aof.status.synced;
    let synced = if synced.bytes == aof.sent_bytes { progress } else { synced.repl_offset };
    ctx.replication.handle_fsynced((aof.state == State::On).then_some(synced));
}

/// Returns how much of what was appended is as safe as the policy promises.
fn sync_as_due(ctx: &mut Ctx<'_>) -> u64 {
    let persistence = &mut *ctx.persistence;
    let now = ctx.clock.now();
    let is_suspended = ctx.config.no_appendfsync_on_rewrite
        && persistence.job.is_some()
        && ctx.config.durability == Durability::Async;
    let policy = if is_suspended { AppendFsync::No } else { ctx.config.appendfsync };
    let aof = &mut persistence.aof;
    let (asked_at, asked_bytes) = aof.last_sync.unzip();
    let is_due = match policy {
        AppendFsync::Always => true,
        AppendFsync::EverySec => asked_at.is_none_or(|at| now - at >= Duration::from_secs(1)),
        AppendFsync::No => false,
    };
    if is_due && asked_bytes.unwrap_or(0) < aof.sent_bytes {
        aof.last_sync = Some((now, aof.sent_bytes));
        aof.send(Job::Sync);
    }
    if policy == AppendFsync::Always { aof.status.synced.bytes } else { aof.status.written.bytes }
}

fn release_replies(ctx: &mut Ctx<'_>, safe_bytes: u64) {
    let is_rewriting = is_rewriting(ctx.persistence);
    let aof = &mut ctx.persistence.aof;
    let has_failed = aof.failure().is_some();
    // Until the first base is under way, a write has no file to wait for.
    if aof.state == State::AwaitingBase && (!is_rewriting || has_failed) {
        return aof.rounds.end(ctx.clients);
    }
    aof.rounds.advance(ctx.clients, safe_bytes);
    // A full disk can last for hours, and reads go on through it. With `always` the peers exit
    // instead, so there a primary's unlogged writes can stay hidden at no loss.
    let hides = ctx.config.appendfsync == AppendFsync::Always && !ctx.replication.is_replica();
    if has_failed && !hides {
        aof.rounds.show_all(ctx.clients);
    }
}

/// A slow disk pauses the writers. A failing one refuses them, but for a primary's stream.
fn bound_unwritten(ctx: &mut Ctx<'_>) {
    let aof = &ctx.persistence.aof;
    let is_swamped = aof.unwritten_bytes() > MAX_UNWRITTEN_BYTES;
    let is_slow = is_swamped && aof.failure().is_none();
    let purpose = pause::Purpose::SlowDisk;
    let now = ctx.clock.now();
    ctx.pauses.hold_while(is_slow, purpose, pause::Scope::Writes, ctx.clients, now);

    let has_file = aof.state == State::On || is_rewriting(ctx.persistence);
    let follows = ctx.replication.is_replica() && ctx.config.replica_ignore_disk_write_errors;
    if let Some(cause) =
        aof.status.write_failure.clone().filter(|_| is_swamped && follows && has_file)
    {
        warn!(
            "Too many writes wait for the AOF, so it takes no more until a rewrite succeeds. Free the disk."
        );
        job::cancel_if(ctx, |purpose| purpose == Purpose::Rewrite);
        let aof = &mut ctx.persistence.aof;
        aof.close(ctx.replication.progress());
        aof.state = State::AwaitingBase;
        aof.given_up = Some(cause);
        aof.rounds.show_all(ctx.clients);
        aof.rounds.abandon(ctx.clients);
    }
}

fn is_rewriting(persistence: &Persistence) -> bool {
    persistence.job.as_ref().is_some_and(|job| job.purpose == Purpose::Rewrite)
}

fn start_threads(ctx: &mut Ctx<'_>) -> io::Result<()> {
    let aof = &mut ctx.persistence.aof;
    if aof.threads.is_none() {
        aof.threads =
            Some(appender::spawn(ctx.event_loop.handle().waker(), aof.buffers.way_back())?);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_are_refused_only_if_a_failed_reload_has_left_a_wanted_aof_closed() {
        let cases =
            [(true, State::Off, true), (true, State::On, false), (false, State::Off, false)];
        for (appendonly, state, refuses) in cases {
            let config = Config { appendonly, ..Config::default() };
            let mut persistence = Persistence::new(&Clock::new());
            persistence.aof.state = state;
            assert!(persistence.check_disk(&config).is_ok());
            persistence.aof.handle_failed_reload(&config);
            assert_eq!(persistence.check_disk(&config).is_err(), refuses, "{appendonly} {state:?}");
        }
    }
}
