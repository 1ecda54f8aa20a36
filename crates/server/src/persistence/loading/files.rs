//! The loader's thread: from files and streams to steps for the loop.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use config::Config;
use event_loop::Waker;
use keyspace::Keyspace;
use log::{info, warn};
use persistence::aof::{
    Annotation, Batch, Claim, Folder, Location, Period, ScanError, Scanner, Tail, cut_back,
};
use persistence::dialect::{Dialect, Use};
use persistence::file::{TempFile, context};
use persistence::rdb::{self, Header, LoadOptions, Loaded};
use platform::channel::{Receiver, Sender};
use platform::fs::File;
use platform::{fs, thread};

use super::damage::Tolerance;
use super::origin::OriginReader;
use crate::disk::{TempSnapshot, aof_location, snapshot_path};
use crate::persistence::job_queue::Control;
use crate::persistence::saving::drops_sync_files;
use crate::persistence::snapshot::{Encoding, Layout};
use crate::replication::Origin;
use crate::transfer::cancelled;

pub(super) enum Step {
    /// A primary's snapshot is known to load, and states this lineage. Nothing is replaced until the
    /// loop has kept what must be kept, and says so.
    Verified {
        lineage: Option<String>,
        proceed: Sender<()>,
    },
    /// A primary's snapshot is all in a file, and is about to be read.
    Received,
    Snapshot(Box<Loaded>),
    /// With the name of their file.
    Commands(String, Batch),
    Done(Box<Result<Ending, String>>),
}

#[derive(Default)]
pub(super) struct Ending {
    pub origin: Origin,
    /// The AOF that holds the data, with the file to append to.
    pub aof: Option<(Folder, File)>,
    /// The times that it states.
    pub period: Option<Period>,
}

/// Which of its files a load reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum LoadFrom {
    Snapshot,
    /// An AOF that has no data yet is first made from the snapshot.
    Aof,
}

/// The files that the settings name.
pub(super) struct Sources {
    /// `None` if `dbfilename` is empty.
    rdb: Option<PathBuf>,
    incoming: PathBuf,
    keeps_sync_file: bool,
    /// `None` if the AOF is not to be read.
    aof: Option<Location>,
    aof_tolerance: Tolerance,
    dialect: Dialect,
    base_layout: Layout,
}

pub(super) struct Reader {
    options: LoadOptions,
    control: Arc<Control>,
    steps: Sender<Step>,
    waker: Waker,
}

/// Counts what is read, for the report of progress.
struct Counted<'a, R>(R, &'a Control);

/// Copies what is read to a file.
struct Copied<'a, R>(R, &'a mut TempFile);

impl Sources {
    pub fn new(config: &Config, from: LoadFrom) -> Self {
        let commands = Layout::Commands { with_timestamp: config.aof_timestamp_enabled };
        Self {
            rdb: snapshot_path(config),
            incoming: TempSnapshot::Incoming.path(config),
            keeps_sync_file: !drops_sync_files(config),
            aof: (from == LoadFrom::Aof).then(|| aof_location(config)),
            aof_tolerance: Tolerance::of(config),
            dialect: crate::persistence::dialect_of(config, None),
            base_layout: if config.aof_use_rdb_preamble { Layout::Rdb } else { commands },
        }
    }

    /// A path that cannot be examined counts, so that loading it reports the cause.
    pub fn exist(&self) -> bool {
        let aof_paths = self
            .aof
            .iter()
            .flat_map(|aof| [aof.dir.join(&aof.folder_name), aof.dir.join(&aof.stem)]);
        let is_missing = |error: io::Error| error.kind() == io::ErrorKind::NotFound;
        aof_paths
            .chain(self.rdb.clone())
            .any(|path| !fs::symlink_metadata(path).is_err_and(is_missing))
    }

    /// Makes the AOF of a server that has no data yet, if it is to have one.
    pub fn create(&self, encoding: &Encoding) -> io::Result<Ending> {
        let Some(location) = &self.aof else { return Ok(Ending::default()) };
        let mut folder = Folder::open(location.clone())?;
        self.write_base(&mut folder, encoding.clone(), &Keyspace::new(0))?;
        let increment = folder.open_last_increment()?;
        Ok(Ending { aof: Some((folder, increment)), ..Ending::default() })
    }

    fn write_base(
        &self,
        folder: &mut Folder,
        mut encoding: Encoding,
        data: &Keyspace,
    ) -> io::Result<()> {
        encoding.layout = self.base_layout;
        encoding.header = Header {
            is_aof_base: true,
            position: None,
            sizes: Header::sizes_of(data),
            ..encoding.header
        };
        let base = encoding.write(data, folder.location().create_temp_base()?)?;
        info!("Creating AOF base file, with {} keys", data.len());
        folder.install_base(base, self.base_layout == Layout::Rdb, Tail::Nothing)
    }
}

impl Reader {
    pub fn new(
        options: LoadOptions,
        control: Arc<Control>,
        waker: Waker,
    ) -> (Self, Receiver<Step>) {
        // Enough that the loop never waits for the next batch.
        let (steps, receiver) = platform::channel::bounded(4);
        (Self { options, control, steps, waker }, receiver)
    }

    pub fn finish(&self, outcome: io::Result<Ending>) {
        let _unless_cancelled =
            self.send(Step::Done(Box::new(outcome.map_err(|error| error.to_string()))));
    }

    /// `encoding` is for the base of an AOF that has to be made first.
    pub fn load(&self, sources: &Sources, mut encoding: Encoding) -> io::Result<Ending> {
        let Some(location) = &sources.aof else {
            let loaded = self.read_rdb_file(sources.rdb.as_deref())?;
            let origin = OriginReader::starting_with(&loaded).finish();
            self.send(Step::Snapshot(Box::new(loaded)))?;
            return Ok(Ending { origin, ..Ending::default() });
        };
        let (mut folder, claim) = self.claim(location)?;
        if folder.adopt_single_file()? {
            info!("Successfully migrated an old-style AOF into the AOF directory.");
        }
        if let Some(path) = folder.orphan()? {
            let advice = "restore the manifest, or move the file away to start without it";
            return Err(io::Error::other(format!(
                "{path:?} holds data, but no manifest names it: {advice}"
            )));
        }
        folder.remove_leftovers()?;
        let origin = if folder.has_data() {
            self.read_aof(&folder, sources.aof_tolerance)?
        } else {
            // The AOF has just been turned on, so the data is in the RDB file.
            let loaded = self.read_rdb_file(sources.rdb.as_deref())?;
            encoding.header.functions = loaded.functions.clone();
            encoding.header.lineage = loaded.lineage().map(str::to_owned);
            let dialect = match sources.dialect {
                Dialect::Following(_) => Dialect::Following(loaded.peer()),
                chosen => chosen,
            };
            let uses =
                Use::find_all(&loaded.keyspace, !loaded.functions.is_empty(), self.options.now);
            encoding.options.version = dialect.version_holding(Use::features(&uses));
            encoding.header.peer = dialect.peer();
            sources.write_base(&mut folder, encoding, &loaded.keyspace)?;
            let origin = OriginReader::starting_with(&loaded);
            self.send(Step::Snapshot(Box::new(loaded)))?;
            origin
        };
        drop(claim);
        let increment = folder.open_last_increment()?;
        Ok(Ending {
            period: origin.period(),
            origin: origin.finish(),
            aof: Some((folder, increment)),
        })
    }

    pub fn load_stream(&self, mut source: impl Read) -> io::Result<Ending> {
        let loaded = self.read_rdb(&mut source, &self.options).map_err(io::Error::other)?;
        io::copy(&mut source, &mut io::sink())?;
        self.await_consent(loaded.lineage().map(str::to_owned))?;
        self.send(Step::Snapshot(Box::new(loaded)))?;
        Ok(Ending::default())
    }

    /// The old data goes before the new is loaded, to make room. So if there is any, the snapshot is
    /// checked as it arrives. Either way, the old file is replaced only by one that is known to load.
    pub fn load_through_file(
        &self,
        mut source: impl Read,
        sources: &Sources,
        has_old_data: bool,
    ) -> io::Result<Ending> {
        let mut temp = TempFile::create(sources.incoming.clone())?.sync_as_written(true);
        let mut file = temp.share()?;
        let mut lineage = None;
        if has_old_data {
            let after_key =
                || self.control.check().map_or(ControlFlow::Break(()), ControlFlow::Continue);
            lineage = rdb::verify(Copied(&mut source, &mut temp), &self.options, after_key)
                .map_err(io::Error::other)?;
        }
        io::copy(&mut source, &mut temp)?;
        self.control.total_bytes.store(file.stream_position()?, Relaxed);
        file.rewind()?;

        let mut uninstalled = Some(temp);
        let mut install = || match (uninstalled.take(), &sources.rdb) {
            (Some(temp), Some(path)) if sources.keeps_sync_file => temp.install(path),
            _ => Ok(()),
        };
        if has_old_data {
            self.await_consent(lineage)?;
            install()?;
        }
        self.send(Step::Received)?;
        let loaded = self.read_rdb(file, &self.options).map_err(io::Error::other)?;
        install()?;
        self.send(Step::Snapshot(Box::new(loaded)))?;
        Ok(Ending::default())
    }

    /// Waits rather than fails, since a server may be started just before the one that it replaces
    /// is stopped.
    fn claim(&self, location: &Location) -> io::Result<(Folder, Claim)> {
        const PAUSE: Duration = Duration::from_millis(50);
        /// A reload waits a moment for this server's own appender, which is no news.
        const QUIET_PAUSES: u64 = 20;
        let mut pauses = 0;
        loop {
            if let Some(claimed) = Folder::open_unless_claimed(location)? {
                return Ok(claimed);
            }
            pauses += 1;
            if pauses == QUIET_PAUSES {
                warn!(
                    "Another server is using the AOF {:?}. Waiting until it stops. To run both, \
                     give each its own 'dir' or 'appendfilename'",
                    location.path_of(&location.stem)
                );
            }
            self.control.check()?;
            thread::sleep(PAUSE);
        }
    }

    fn await_consent(&self, lineage: Option<String>) -> io::Result<()> {
        let (proceed, consent) = platform::channel::bounded(1);
        self.send(Step::Verified { lineage, proceed })?;
        consent.recv().map_err(|_| cancelled())?;
        self.control.check()
    }

    fn send(&self, step: Step) -> io::Result<()> {
        self.steps.send(step).map_err(|_| cancelled())?;
        self.waker.wake();
        Ok(())
    }

    fn read_rdb_file(&self, path: Option<&Path>) -> io::Result<Loaded> {
        let Some(path) = path else { return Ok(Loaded::empty(&self.options)) };
        let file = match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && !fs::is_symlink(path) => {
                return Ok(Loaded::empty(&self.options));
            }
            opened => opened.map_err(|error| context("open", path, error))?,
        };
        self.control.total_bytes.store(file.metadata()?.len, Relaxed);
        let failure =
            |error| io::Error::other(format!("Fatal error loading the DB from {path:?}, {error}"));
        self.read_rdb(file, &self.options).map_err(failure)
    }

    fn read_rdb(&self, source: impl Read, options: &LoadOptions) -> Result<Loaded, rdb::Error> {
        let after_key =
            || self.control.count_key().map_or(ControlFlow::Break(()), ControlFlow::Continue);
        let loaded = rdb::load(Counted(source, &self.control), options, after_key)?;
        loaded.warnings.iter().for_each(|warning| warn!("{warning}"));
        Ok(loaded)
    }

    fn read_aof(&self, folder: &Folder, tolerance: Tolerance) -> io::Result<OriginReader> {
        self.control.total_bytes.store(folder.sizes()?.1, Relaxed);
        // Later commands may build on a key that has expired by now.
        let options = LoadOptions { drop_expired: false, ..self.options.clone() };
        let parts: Vec<_> = folder.manifest().live_parts().collect();
        let mut origin = OriginReader::default();
        for (index, part) in parts.iter().enumerate() {
            let path = folder.location().path_of(&part.name);
            let mut file = File::open(&path).map_err(|error| context("open", &path, error))?;
            let mut start = 0;
            if index == 0 {
                let failure = |error| format!("Error reading the RDB base file {path:?}, {error}");
                let mut base = match rdb::has_signature(&mut file)? {
                    true => self
                        .read_rdb(&file, &options)
                        .map_err(|error| io::Error::other(failure(error)))?,
                    false => Loaded::empty(&options),
                };
                start = file.seek(SeekFrom::Start(base.len))?;
                if start == 0 {
                    read_declarations(&mut file, &mut base)?;
                }
                origin = OriginReader::starting_with_base(&base);
                self.send(Step::Snapshot(Box::new(base)))?;
            }
            let tolerance = if index + 1 == parts.len() { tolerance } else { Tolerance::default() };
            self.read_commands(
                &path,
                Scanner::new(Counted(file, &self.control), start),
                tolerance,
                &mut origin,
            )?;
        }
        Ok(origin)
    }

    fn read_commands(
        &self,
        path: &Path,
        mut scanner: Scanner<impl Read>,
        tolerance: Tolerance,
        origin: &mut OriginReader,
    ) -> io::Result<()> {
        let name = path.file_name().unwrap_or_default().display().to_string();
        let fault = loop {
            let batch = match scanner.next_batch() {
                Ok(Some(batch)) => batch,
                Ok(None) => return Ok(()),
                Err(fault) => break fault,
            };
            origin.read(&batch);
            self.control.count_commands(&batch)?;
            self.send(Step::Commands(name.clone(), batch))?;
        };
        let sound_len = scanner.sound_len();
        let advice = "Copy it, then run regent-server --check-aof --fix";
        Err(match fault {
            ScanError::Torn { .. } | ScanError::EndsInZeros { .. } if tolerance.accepts_torn => {
                warn!("{name} was cut short: {fault}. Truncating it at offset {sound_len}.");
                warn!("AOF {name} loaded anyway because aof-load-truncated is enabled");
                origin.handle_torn_end(cut_back(path, sound_len, false)?);
                return Ok(());
            }
            ScanError::Torn { .. } | ScanError::EndsInZeros { .. } => io::Error::other(format!(
                "Unexpected end of file reading the append only file {name}, after offset {sound_len}: {fault}. {advice}"
            )),
            ScanError::Malformed { .. }
                if let Some(is_repair) = tolerance.cut_damage(path, sound_len)? =>
            {
                origin.handle_torn_end(is_repair);
                return Ok(());
            }
            ScanError::Malformed { .. } => io::Error::other(format!(
                "Bad file format reading the append only file {name}, {fault}. {advice}"
            )),
            ScanError::Io(error) => context("read", path, error),
        })
    }
}

/// What a base made of commands says in place of an RDB header. The file is left at its start.
fn read_declarations(file: &mut File, base: &mut Loaded) -> io::Result<()> {
    let batch = Scanner::new(Read::by_ref(file).take(64), 0).next_batch().ok().flatten();
    for note in batch.into_iter().flat_map(|batch| batch.notes) {
        match Annotation::parse(&note.text) {
            Some(Annotation::RdbVersion(version)) => base.version = version,
            Some(Annotation::Peer(peer)) => base.set_peer(peer),
            _ => {}
        }
    }
    file.rewind()
}

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.check()?;
        let len = self.0.read(buffer)?;
        self.1.read_bytes.fetch_add(len as u64, Relaxed);
        Ok(len)
    }
}

impl<R: Read> Read for Copied<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(buffer)?;
        self.1.write_all(&buffer[..len])?;
        Ok(len)
    }
}
