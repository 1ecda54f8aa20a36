//! The log, in the peers' format. A thread of its own writes it, so a slow disk stalls no client.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::time::Duration;
use std::{mem, panic, process, thread};

use config::{Config, LogLevel, Mode, SyslogFacility};
use env_logger::fmt::Formatter;
use event_loop::Ledger;
use log::{Level, LevelFilter, Record, warn};
use parking_lot::{Condvar, Mutex};

/// The letter after the process ID in each line.
#[derive(Debug, Clone, Copy)]
#[repr(u8)]
pub(crate) enum Role {
    Primary = b'M',
    Replica = b'S',
    Sentinel = b'X',
}

/// Lines that are not written yet.
struct Queue {
    text: Vec<u8>,
    dropped_lines: u64,
    is_writing: bool,
}

struct QueueWriter;

struct Syslog {
    socket: UnixDatagram,
    facility: u8,
    tag: String,
}

/// Minutes of the busiest logging. Beyond it, lines are counted and dropped.
const MAX_QUEUED_BYTES: usize = 16 << 20;

static ROLE: AtomicU8 = AtomicU8::new(Role::Primary as u8);
static QUEUE: Mutex<Queue> =
    Mutex::new(Queue { text: Vec::new(), dropped_lines: 0, is_writing: false });
static QUEUE_CHANGED: Condvar = Condvar::new();
static HAS_NEW_LINES: AtomicBool = AtomicBool::new(false);

pub(crate) fn start(mode: Mode, config: &Config) -> io::Result<()> {
    let path = config.logfile.clone();
    if let Some(path) = &path {
        let refusal = |error| format!("Can't open the log file {path:?}: {error}");
        open(path).map_err(|error| io::Error::other(refusal(error)))?;
    }
    let syslog = config.syslog_enabled.then(|| Syslog::new(config)).transpose()?;
    thread::Builder::new().name("log".into()).spawn(move || write_queue(path, syslog))?;
    env_logger::Builder::new()
        .filter_level(LevelFilter::Trace)
        .filter_module("mio", LevelFilter::Off)
        .format(format_line)
        .target(env_logger::Target::Pipe(Box::new(QueueWriter)))
        .init();
    set_level(config.loglevel);
    if mode == Mode::Sentinel {
        set_role(Role::Sentinel);
    }
    let report_to_stderr = panic::take_hook();
    panic::set_hook(Box::new(move |report| {
        warn!("Stopping, since an invariant is broken. Please report this bug: {report}");
        flush();
        report_to_stderr(report);
    }));
    Ok(())
}

pub(crate) fn set_level(level: LogLevel) {
    log::set_max_level(match level {
        LogLevel::Debug => LevelFilter::Trace,
        LogLevel::Verbose => LevelFilter::Debug,
        LogLevel::Notice => LevelFilter::Info,
        LogLevel::Warning => LevelFilter::Warn,
        LogLevel::Nothing => LevelFilter::Off,
    });
}

pub(crate) fn set_role(role: Role) {
    ROLE.store(role as u8, Relaxed);
}

/// Gives new lines a moment to be written, so whoever has a reply finds its cause in the log.
pub(crate) fn settle() {
    if HAS_NEW_LINES.load(Relaxed) {
        HAS_NEW_LINES.store(false, Relaxed);
        wait_for_queue(Duration::from_millis(2));
    }
}

/// For a process that is about to exit.
pub(crate) fn flush() {
    wait_for_queue(Duration::from_secs(5));
}

fn wait_for_queue(patience: Duration) {
    let is_busy = |queue: &mut Queue| queue.is_writing || !queue.text.is_empty();
    QUEUE_CHANGED.wait_while_for(&mut QUEUE.lock(), is_busy, patience);
}

/// Control characters are escaped, so no text from outside can start a line of its own.
fn format_line(out: &mut Formatter, record: &Record<'_>) -> io::Result<()> {
    let mark = match record.level() {
        Level::Error | Level::Warn => '#',
        Level::Info => '*',
        Level::Debug => '-',
        Level::Trace => '.',
    };
    let time = jiff::ZonedDateTime::now().strftime("%d %b %Y %H:%M:%S%.3f");
    let mut line = format!("{}:{} {time} {mark} ", process::id(), char::from(ROLE.load(Relaxed)));
    for character in record.args().to_string().chars() {
        if character.is_control() {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    writeln!(out, "{line}")
}

impl Write for QueueWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = QUEUE.lock();
        if queue.text.len() < MAX_QUEUED_BYTES {
            // The log's thread frees it, and belongs to no server.
            Ledger::write_off(|| queue.text.extend_from_slice(line));
        } else {
            queue.dropped_lines += 1;
        }
        // A writer that is still busy with earlier lines is not worth waiting for.
        HAS_NEW_LINES.fetch_or(!queue.is_writing, Relaxed);
        QUEUE_CHANGED.notify_all();
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_queue(path: Option<PathBuf>, syslog: Option<Syslog>) {
    loop {
        let (text, dropped_lines) = {
            let mut queue = QUEUE.lock();
            queue.is_writing = false;
            QUEUE_CHANGED.notify_all();
            QUEUE_CHANGED.wait_while(&mut queue, |queue| queue.text.is_empty());
            queue.is_writing = true;
            (mem::take(&mut queue.text), mem::take(&mut queue.dropped_lines))
        };
        // Opening the file each time follows a rotation. A failure has nowhere to be reported.
        let _ = match &path {
            Some(path) => open(path).and_then(|mut file| file.write_all(&text)),
            None => io::stdout().write_all(&text),
        };
        if let Some(syslog) = &syslog {
            String::from_utf8_lossy(&text).lines().for_each(|line| syslog.send(line));
        }
        if dropped_lines > 0 {
            warn!("{dropped_lines} lines were dropped while the log could not be written");
        }
    }
}

impl Syslog {
    fn new(config: &Config) -> io::Result<Self> {
        let facility = match config.syslog_facility {
            SyslogFacility::User => 1,
            local => 16 + local as u8 - SyslogFacility::Local0 as u8,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(Duration::from_millis(100)))?;
        let tag =
            format!("{}[{}]", config.syslog_ident.replace(char::is_control, " "), process::id());
        Ok(Self { socket, facility, tag })
    }

    /// Takes a line of `format_line`. Syslog adds its own time.
    fn send(&self, line: &str) {
        let mut fields = line.splitn(7, ' ').skip(5);
        let severity = match fields.next() {
            Some("#") => 4,
            Some("*") => 5,
            Some("-") => 6,
            _ => 7,
        };
        let text = fields.next().unwrap_or_default();
        let message = format!("<{}>{}: {text}", self.facility * 8 + severity, self.tag);
        let _nowhere_to_report = self.socket.send_to(message.as_bytes(), "/dev/log");
    }
}

fn open(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}
