//! A copy of the log, for the host's syslog.

#![allow(clippy::disallowed_types, reason = "a simulated node has no syslog")]

use std::io;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use config::{Config, SyslogFacility};
use log::Level;

pub(crate) struct Syslog {
    socket: UnixDatagram,
    facility: u8,
    tag: String,
}

impl Syslog {
    pub fn new(config: &Config) -> io::Result<Self> {
        let facility = match config.syslog_facility {
            SyslogFacility::User => 1,
            local => 16 + local as u8 - SyslogFacility::Local0 as u8,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(Duration::from_millis(100)))?;
        let tag = format!(
            "{}[{}]",
            config.syslog_ident.replace(char::is_control, " "),
            platform::process_id()
        );
        Ok(Self { socket, facility, tag })
    }

    /// Syslog adds its own time.
    pub fn send(&self, level: Level, text: &str) {
        let severity = match level {
            Level::Error | Level::Warn => 4,
            Level::Info => 5,
            Level::Debug => 6,
            Level::Trace => 7,
        };
        let message = format!("<{}>{}: {text}", self.facility * 8 + severity, self.tag);
        let _nowhere_to_report = self.socket.send_to(message.as_bytes(), "/dev/log");
    }
}
