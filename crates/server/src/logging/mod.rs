//! The log, in the peers' formats. A thread of its own writes it, so a slow disk stalls no client.

mod line;
mod syslog;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::time::Duration;
use std::{mem, panic};

use config::{Config, LogLevel, Mode};
use env_logger::fmt::Formatter;
use event_loop::Ledger;
use log::{Level, LevelFilter, Record, warn};
use platform::fs::File;
use platform::sync::{Condvar, Mutex};

use self::line::Layout;
use self::syslog::Syslog;

/// What each line says that the node is.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) enum Role {
    #[default]
    Primary,
    Replica,
    Sentinel,
}

/// One node's log. The `log` crate has one logger for the process, which passes each line to the log
/// of the node whose thread wrote it.
#[derive(Default)]
struct Log {
    heading: Mutex<Heading>,
    /// A [`LevelFilter`].
    level: AtomicU8,
    queue: Mutex<Queue>,
    queue_changed: Condvar,
    has_new_lines: AtomicBool,
}

#[derive(Clone, Copy, Default)]
struct Heading {
    role: Role,
    layout: Layout,
}

/// Lines that are not written yet.
#[derive(Default)]
struct Queue {
    text: Vec<u8>,
    /// The same lines as syslog takes them, if it is in use.
    messages: Option<Vec<(Level, String)>>,
    dropped_lines: u64,
    is_writing: bool,
}

struct QueueWriter;

/// Minutes of the busiest logging. Beyond it, lines are counted and dropped.
const MAX_QUEUED_BYTES: usize = 16 << 20;

pub(crate) fn start(mode: Mode, config: &Config) -> io::Result<()> {
    let path = config.logfile.clone();
    if let Some(path) = &path {
        let refusal = |error| format!("Can't open the log file {path:?}: {error}");
        open(path).map_err(|error| io::Error::other(refusal(error)))?;
    }
    let syslog = config.syslog_enabled.then(|| Syslog::new(config)).transpose()?;
    own_log().queue.lock().messages = syslog.is_some().then(Vec::new);
    platform::thread::spawn("log", move || write_queue(path, syslog))?;
    set_role(if mode == Mode::Sentinel { Role::Sentinel } else { Role::Primary });
    install_logger();
    apply_settings(config);
    if platform::owns_process() {
        log_panics();
    }
    Ok(())
}

fn install_logger() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        env_logger::Builder::new()
            .filter_level(LevelFilter::Trace)
            .filter_module("mio", LevelFilter::Off)
            .format(format_line)
            .target(env_logger::Target::Pipe(Box::new(QueueWriter)))
            .init();
        log::set_max_level(LevelFilter::Off);
    });
}

fn log_panics() {
    let report_to_stderr = panic::take_hook();
    panic::set_hook(Box::new(move |report| {
        warn!("Stopping, since an invariant is broken. Please report this bug: {report}");
        flush();
        report_to_stderr(report);
    }));
}

pub(crate) fn apply_settings(config: &Config) {
    own_log().heading.lock().layout = Layout::of(config);
    let filter = match config.loglevel {
        LogLevel::Debug => LevelFilter::Trace,
        LogLevel::Verbose => LevelFilter::Debug,
        LogLevel::Notice => LevelFilter::Info,
        LogLevel::Warning => LevelFilter::Warn,
        LogLevel::Nothing => LevelFilter::Off,
    };
    own_log().level.store(filter as u8, Relaxed);
    // Another node in this process may want more.
    let shared = if platform::owns_process() { filter } else { filter.max(log::max_level()) };
    log::set_max_level(shared);
}

pub(crate) fn set_role(role: Role) {
    own_log().heading.lock().role = role;
}

/// Gives new lines a moment to be written, so whoever has a reply finds its cause in the log.
pub(crate) fn settle() {
    let log = own_log();
    if log.has_new_lines.load(Relaxed) {
        log.has_new_lines.store(false, Relaxed);
        wait_for_queue(Duration::from_millis(2));
    }
}

/// For a process that is about to exit.
pub(crate) fn flush() {
    wait_for_queue(Duration::from_secs(5));
}

fn own_log() -> &'static Log {
    platform::local()
}

fn wait_for_queue(patience: Duration) {
    let log = own_log();
    let is_busy = |queue: &mut Queue| queue.is_writing || !queue.text.is_empty();
    log.queue_changed.wait_while_for(&mut log.queue.lock(), is_busy, patience);
}

fn format_line(out: &mut Formatter, record: &Record<'_>) -> io::Result<()> {
    let log = own_log();
    if record.level() as u8 > log.level.load(Relaxed) {
        return Ok(());
    }
    let text = line::printable(&record.args().to_string());
    let mut queue = log.queue.lock();
    let has_room = queue.text.len() < MAX_QUEUED_BYTES;
    if let Some(messages) = queue.messages.as_mut().filter(|_| has_room) {
        Ledger::write_off(|| messages.push((record.level(), text.clone())));
    }
    drop(queue);
    let Heading { role: own_role, layout } = *log.heading.lock();
    let role = if platform::is_guest() { Role::Sentinel } else { own_role };
    out.write_all(layout.line(role, record.level(), &text).as_bytes())
}

impl Write for QueueWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let log = own_log();
        let mut queue = log.queue.lock();
        if queue.text.len() < MAX_QUEUED_BYTES {
            // The log's thread frees it, and belongs to no server.
            Ledger::write_off(|| queue.text.extend_from_slice(line));
        } else {
            queue.dropped_lines += 1;
        }
        // A writer that is still busy with earlier lines is not worth waiting for.
        log.has_new_lines.fetch_or(!queue.is_writing, Relaxed);
        log.queue_changed.notify_all();
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_queue(path: Option<PathBuf>, syslog: Option<Syslog>) {
    let log = own_log();
    loop {
        let (text, messages, dropped_lines) = {
            let mut queue = log.queue.lock();
            queue.is_writing = false;
            log.queue_changed.notify_all();
            log.queue_changed.wait_while(&mut queue, |queue| queue.text.is_empty());
            queue.is_writing = true;
            let messages = queue.messages.as_mut().map(mem::take).unwrap_or_default();
            (mem::take(&mut queue.text), messages, mem::take(&mut queue.dropped_lines))
        };
        // Opening the file each time follows a rotation. A failure has nowhere to be reported.
        let _ = match &path {
            Some(path) => open(path).and_then(|mut file| file.write_all(&text)),
            None => platform::current().write_stdout(&text),
        };
        if let Some(syslog) = &syslog {
            messages.iter().for_each(|(level, text)| syslog.send(*level, text));
        }
        if dropped_lines > 0 {
            warn!("{dropped_lines} lines were dropped while the log could not be written");
        }
    }
}

fn open(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}
