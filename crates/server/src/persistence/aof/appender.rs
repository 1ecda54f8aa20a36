//! The thread that owns an AOF's files: it appends, starts new increments and installs bases.

use std::collections::VecDeque;
use std::io;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use event_loop::Waker;
use log::{info, warn};
use persistence::aof::{Folder, Location, Manifest, Period, Tail};
use persistence::file::{TempFile, remove_if_present};
use platform::channel::{Receiver, RecvTimeoutError, Sender};
use platform::fs::{self, File};
use platform::thread;

use super::batch::Batch;
use super::file_id::FileId;
use super::syncer::{self, AppendPoint, Shared};

/// Jobs are done in order.
pub enum Job {
    /// Takes over an AOF that has just been loaded, with its last increment.
    Resume(Folder, File),
    Append(Batch, AppendPoint),
    /// Has everything appended so far synced, on another thread.
    Sync,
    /// Marks the point in time of a rewrite: later appends are not in its base.
    BeginRewrite(RewriteId, Location, Appending),
    Commit(Commit),
    /// The rewrite has failed, and appends go on in the files that it was to replace.
    GiveUpRewrite,
    /// Those that a base has replaced, and that the manifest still lists.
    DeleteOldFiles,
    /// Syncs, and answers once everything before it is on disk.
    Flush(Sender<io::Result<()>>),
    /// Syncs and closes the increment, and forgets any rewrite.
    Close,
    /// `DEBUG AOF-FLUSH-SLEEP`: a pause before each write, as on a stalled disk.
    SetWriteDelay(Duration),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RewriteId(pub u64);

/// Where appends go during a rewrite.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Appending {
    /// The AOF is off.
    Nowhere,
    /// To a file that joins the manifest only with its base: alone, it would be a part of the data
    /// that passes for the whole.
    ToTemporary,
    /// If `dir` has changed, they stay in the old increment, and are copied to the new folder.
    ToNewIncrement,
}

/// A finished base.
pub struct Commit {
    pub rewrite: RewriteId,
    pub base: TempFile,
    /// The folder that it is in.
    pub folder_id: FileId,
    pub is_rdb: bool,
    /// `aof-disable-auto-gc`: the files that it replaces stay in the folder.
    pub keeps_old_files: bool,
    /// The times in the files that it replaces, if `keep-history` is to have those.
    pub history: Option<Period>,
    /// Gets the files to delete, which is too slow a job for the thread that replies wait for.
    pub done: Sender<io::Result<Vec<PathBuf>>>,
}

pub fn spawn(waker: Waker, used_buffers: Sender<Batch>) -> io::Result<(Sender<Job>, Arc<Shared>)> {
    let (sender, jobs) = platform::channel::unbounded();
    let shared = Arc::new(Shared::new(waker));
    let appender = Appender {
        syncs: syncer::spawn(shared.clone())?,
        shared: shared.clone(),
        used_buffers,
        folder: None,
        increment: None,
        rewrite: None,
        generation: 0,
        written: AppendPoint::default(),
        write_delay: Duration::ZERO,
    };
    event_loop::spawn("aof-write", move || appender.run(&jobs))?;
    Ok((sender, shared))
}

pub fn delete_old_files(paths: &[PathBuf]) {
    for path in paths {
        info!("Removing the history file {:?}", path.file_name().unwrap_or_default());
        if let Err(error) = remove_if_present(path) {
            warn!("{error}");
        }
    }
}

/// A rewrite does not fail for the sake of history.
fn keep_as_history(folder: &Folder, tail: &Tail, period: Period) {
    let mut replaced = Manifest { history: Vec::new(), ..folder.manifest().clone() };
    if matches!(tail, Tail::LastIncrement) {
        replaced.increments.pop();
    }
    if let Err(error) = folder.location().keep(&replaced, period) {
        warn!("The history will have a gap, since the old AOF files can't be kept: {error}");
    }
}

/// Soon enough that freeing space seems to help at once.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

struct Appender {
    shared: Arc<Shared>,
    syncs: Sender<syncer::Request>,
    /// The loop frees them.
    used_buffers: Sender<Batch>,
    folder: Option<Folder>,
    increment: Option<Increment>,
    /// The rewrite under way, or why its later appends have no place.
    rewrite: Option<(RewriteId, io::Result<Rewrite>)>,
    /// Counts the increments opened, so that a failed sync can be pinned on one.
    generation: u64,
    written: AppendPoint,
    write_delay: Duration,
}

struct Rewrite {
    tail: Tail,
    /// The folder that the tail is in, if there is one.
    folder_id: Option<FileId>,
    moving: Option<Move>,
}

/// A rewrite into another folder. The old files stay whole and current until it is done.
struct Move {
    folder: Folder,
    /// The tail, which gets a copy of each append.
    file: File,
}

struct Increment {
    file: Arc<File>,
    /// Always the end of a whole batch of commands.
    len: u64,
}

impl Appender {
    fn run(mut self, jobs: &Receiver<Job>) {
        let mut queue = VecDeque::new();
        while let Some(job) = queue.pop_front().or_else(|| jobs.recv().ok()) {
            let Job::Append(batch, mark) = job else {
                self.handle(job);
                continue;
            };
            while let Err(error) = self.append(&batch) {
                self.shared.report_write_failure(&error);
                self.wait_for_retry(jobs, &mut queue, &error);
            }
            let len = batch.len();
            let _ = self.used_buffers.send(batch);
            self.written = mark;
            self.shared.report_written(mark, len);
        }
    }

    fn append(&mut self, batch: &Batch) -> io::Result<()> {
        let Some(increment) = &mut self.increment else { return Ok(()) };
        if !self.write_delay.is_zero() {
            thread::sleep(self.write_delay);
        }
        let written = batch.pieces().try_fold(increment.len, |at, piece| {
            increment.file.write_all_at(piece, at).map(|()| at + piece.len() as u64)
        });
        if let Err(error) = written {
            // If this fails too, the retry overwrites the torn part, or the next start cuts it off.
            let _ = increment.file.set_len(increment.len);
            return Err(error);
        }
        increment.len += batch.len() as u64;
        if let Some((_, rewrite)) = &mut self.rewrite
            && let Ok(Rewrite { moving: Some(moving), .. }) = rewrite
            && let Err(error) = batch.pieces().try_for_each(|piece| moving.file.write_all(piece))
        {
            *rewrite = Err(error);
        }
        Ok(())
    }

    /// Queues jobs behind a failed append, but for those that could free space or must not wait.
    /// If the file is to be closed, the append is given up.
    fn wait_for_retry(
        &mut self,
        jobs: &Receiver<Job>,
        queue: &mut VecDeque<Job>,
        error: &io::Error,
    ) {
        match jobs.recv_timeout(RETRY_INTERVAL) {
            Ok(job) => queue.push_back(job),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return self.close(),
        }
        queue.extend(jobs.try_iter());
        for job in std::mem::take(queue) {
            match job {
                Job::Commit(_) | Job::DeleteOldFiles => self.handle(job),
                Job::Flush(done) => drop(done.send(Err(io::Error::other(error.to_string())))),
                job => queue.push_back(job),
            }
        }
        let Some(close) = queue.iter().position(|job| matches!(job, Job::Close)) else { return };
        // What follows the append that is given up must not reach any file without it. With no
        // file open, appends only return their buffers and move the mark.
        let later = queue.split_off(close);
        queue.retain(|job| !matches!(job, Job::BeginRewrite(..)));
        queue.extend(later);
        self.close();
        self.shared.report_given_up();
    }

    fn handle(&mut self, job: Job) {
        match job {
            Job::Append(..) => unreachable!("appends are retried by the caller"),
            Job::Resume(folder, file) => {
                self.folder = Some(folder);
                if let Err(error) = self.append_to(file) {
                    self.shared.report_sync_failure(self.generation, &error);
                }
                self.report_sizes();
            }
            Job::Sync => self.request_sync(),
            Job::BeginRewrite(id, location, appending) => {
                // The old temporary file goes first, since the new one has its name.
                self.rewrite = None;
                let _pinned = config::pin_directory();
                self.rewrite = Some((id, self.begin_rewrite(location, appending)));
            }
            Job::Commit(commit) => self.commit(commit),
            Job::GiveUpRewrite => self.rewrite = None,
            Job::DeleteOldFiles => {
                let pinned = config::pin_directory();
                let is_in_place = self.folder.as_ref().is_some_and(|it| self.is_in(it.location()));
                let old_files = if is_in_place { self.take_old_files() } else { Vec::new() };
                drop(pinned);
                delete_old_files(&old_files);
            }
            Job::Flush(done) => drop(done.send(self.sync_now())),
            Job::Close => self.close(),
            Job::SetWriteDelay(delay) => self.write_delay = delay,
        }
    }

    fn begin_rewrite(&mut self, location: Location, appending: Appending) -> io::Result<Rewrite> {
        if appending == Appending::ToNewIncrement && self.is_in(&location) {
            // A failure is on record, and this very rewrite is what mends it.
            let _ = self.sync_now();
            self.rotate()?;
            let folder_id = Some(FileId::of_folder(&location)?);
            return Ok(Rewrite { tail: Tail::LastIncrement, folder_id, moving: None });
        }
        let folder = Folder::open(location.clone())?;
        if appending == Appending::Nowhere {
            self.folder = Some(folder);
            // A folder that is not there yet has no manifest to mistake.
            let folder_id = FileId::of_folder(&location).ok();
            return Ok(Rewrite { tail: Tail::Nothing, folder_id, moving: None });
        }
        let temp = location.create_temp_increment()?;
        let file = temp.share()?;
        let folder_id = Some(FileId::of_folder(&location)?);
        let moving = if appending == Appending::ToNewIncrement {
            info!("The open AOF is not in 'dir', so this rewrite starts one there");
            Some(Move { folder, file })
        } else {
            self.folder = Some(folder);
            self.append_to(file)?;
            None
        };
        Ok(Rewrite { tail: Tail::Temporary(temp), folder_id, moving })
    }

    /// Whether the open increment is the file that its name leads to in that location.
    fn is_in(&self, location: &Location) -> bool {
        let last = self.folder.as_ref().and_then(|folder| folder.manifest().increments.last());
        let named = last.and_then(|last| FileId::of_path(&location.path_of(&last.name)).ok());
        let open = self.increment.as_ref().and_then(|open| FileId::of_file(&open.file).ok());
        named.is_some() && named == open
    }

    fn rotate(&mut self) -> io::Result<()> {
        let folder = self.folder.as_mut().ok_or_else(|| io::Error::other("the AOF is not open"))?;
        match folder.open_new_increment() {
            Ok(file) => self.append_to(file),
            Err(error) => {
                // Appends belong in whichever file the manifest now names last.
                let file = folder.open_last_increment()?;
                self.append_to(file).and(Err(error))
            }
        }
    }

    fn commit(&mut self, commit: Commit) {
        let Commit { rewrite, base, folder_id, is_rdb, keeps_old_files, history, done } = commit;
        let _pinned = config::pin_directory();
        let installed = self.install(rewrite, base, folder_id, is_rdb, history);
        let to_delete =
            installed.map(|()| if keeps_old_files { Vec::new() } else { self.take_old_files() });
        drop(done.send(to_delete));
    }

    fn install(
        &mut self,
        id: RewriteId,
        base: TempFile,
        base_folder_id: FileId,
        is_rdb: bool,
        history: Option<Period>,
    ) -> io::Result<()> {
        let begun = self.rewrite.take_if(|(begun, _)| *begun == id);
        let (Some((_, rewrite)), Some(folder)) = (begun, &mut self.folder) else {
            return Err(io::Error::other(
                "the writes that came before the rewrite are not on disk",
            ));
        };
        let Rewrite { tail, folder_id, mut moving } = rewrite?;
        // The old folder of a move keeps its own files.
        let history = history.filter(|_| moving.is_none());
        let folder = moving.as_mut().map_or(folder, |moving| &mut moving.folder);
        let is_in_place =
            FileId::of_folder(folder.location()).is_ok_and(|now| now == base_folder_id);
        if !is_in_place || folder_id.is_some_and(|folder_id| folder_id != base_folder_id) {
            return Err(io::Error::other("'dir' has changed during the rewrite"));
        }
        if let Some(period) = history {
            keep_as_history(folder, &tail, period);
        }
        folder.install_base(base, is_rdb, tail)?;
        if let Some(Move { folder, file }) = moving {
            // The old folder is left with a whole AOF, up to this moment.
            let _ = self.sync_now();
            self.append_to(file)?;
            self.folder = Some(folder);
        }
        self.report_sizes();
        let _ = self.syncs.send(syncer::Request::ReplacedBefore(self.generation));
        self.request_sync();
        Ok(())
    }

    fn take_old_files(&mut self) -> Vec<PathBuf> {
        let paths = self.folder.as_mut().map_or(Ok(Vec::new()), Folder::forget_history);
        // They are deleted later, when `dir` may have changed.
        let paths = paths.and_then(|paths| paths.iter().map(fs::absolute).collect());
        paths.inspect_err(|error| warn!("Keeping the old AOF files: {error}")).unwrap_or_default()
    }

    fn append_to(&mut self, file: File) -> io::Result<()> {
        self.generation += 1;
        self.increment = Some(Increment { len: file.metadata()?.len, file: Arc::new(file) });
        Ok(())
    }

    fn request_sync(&self) {
        let file = self.increment.as_ref().map(|increment| increment.file.clone());
        let request =
            syncer::Request::Sync { file, generation: self.generation, point: self.written };
        let _ = self.syncs.send(request);
    }

    fn sync_now(&self) -> io::Result<()> {
        let Some(increment) = &self.increment else { return Ok(()) };
        self.shared.sync(&increment.file, self.generation)
    }

    fn close(&mut self) {
        if let Some((_, Ok(Rewrite { tail: Tail::Temporary(_), moving: None, .. }))) =
            self.rewrite.take()
        {
            info!("Removing the temp incr aof file, whose base was not finished");
        } else {
            // The failure is logged, and nothing more will be written to this file.
            let _ = self.sync_now();
        }
        self.increment = None;
        let _ = self.syncs.send(syncer::Request::ReplacedBefore(self.generation + 1));
    }

    fn report_sizes(&self) {
        if let Some(Ok((base_len, total_len))) = self.folder.as_ref().map(Folder::sizes) {
            self.shared.report_sizes(base_len, total_len);
        }
    }
}
