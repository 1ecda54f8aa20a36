//! A copy of the log, for the host's syslog.

#![allow(clippy::disallowed_types, reason = "a simulated node has no syslog")]

use std::io;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use config::{Config, SyslogFacility};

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

    /// Takes a line of the log. Syslog adds its own time.
    pub fn send(&self, line: &str) {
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
