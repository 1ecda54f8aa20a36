//! How far a long step has come, on standard error.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

pub struct Progress {
    is_terminal: bool,
    shown_at: Instant,
    has_open_line: bool,
}

/// A terminal has one line that is redrawn. A log gets a new one each time, so less often.
const TERMINAL_PERIOD: Duration = Duration::from_millis(200);
const LOG_PERIOD: Duration = Duration::from_secs(5);

impl Progress {
    pub fn start() -> Self {
        let is_terminal = io::stderr().is_terminal();
        Self { is_terminal, shown_at: Instant::now(), has_open_line: false }
    }

    pub fn show(&mut self, line: impl FnOnce() -> String) {
        let period = if self.is_terminal { TERMINAL_PERIOD } else { LOG_PERIOD };
        if self.shown_at.elapsed() < period {
            return;
        }
        self.shown_at = Instant::now();
        self.has_open_line = self.is_terminal;
        let (start, end) = if self.is_terminal { ("\r", "\x1b[K") } else { ("", "\n") };
        let _unless_closed = write!(io::stderr(), "{start}{}{end}", line());
    }

    pub fn show_share(&mut self, step: &str, done: u64, total: u64) {
        self.show(|| format!("{step}: {}%", done * 100 / total.max(1)));
    }

    /// Makes way for other output.
    pub fn clear(&mut self) {
        if std::mem::take(&mut self.has_open_line) {
            let _unless_closed = write!(io::stderr(), "\r\x1b[K");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.clear();
    }
}
