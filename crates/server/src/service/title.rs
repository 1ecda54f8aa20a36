//! The title that `ps` shows. It also takes any password on the command line out of sight.

#![allow(
    clippy::disallowed_methods,
    clippy::disallowed_types,
    reason = "only a node that owns its process has a title"
)]

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::{env, io};

use config::Mode;

use crate::process::Process;

pub(crate) struct Title {
    /// The addresses of the original arguments and environment, from which the kernel reads it.
    area: Range<u64>,
    arguments_len: usize,
    program: String,
}

impl Title {
    /// Moves the environment out of the title's way. It must be called before any thread starts.
    #[allow(unsafe_code)]
    pub fn make_room() -> Option<Self> {
        // Fields 20 and 48 to 51 in proc_pid_stat(5).
        let stat = fs::read_to_string("/proc/self/stat").ok()?;
        let field = |number: usize| {
            stat.rsplit_once(") ")?.1.split(' ').nth(number - 3)?.trim().parse::<u64>().ok()
        };
        let start = field(48)?;
        let mut end = field(49)?;
        let arguments_len = (end - start) as usize;
        if field(20)? == 1 && field(50)? == end {
            for (name, value) in
                env::vars_os().filter(|(name, _)| !name.as_encoded_bytes().contains(&b'='))
            {
                // SAFETY: the kernel has just counted one thread, so nothing reads the environment meanwhile.
                unsafe { env::set_var(name, value) };
            }
            end = field(51)?;
        }
        let program = env::args_os().next()?.to_string_lossy().into_owned();
        Some(Self { area: start..end, arguments_len, program })
    }

    fn write(&self, text: &str) -> io::Result<()> {
        let mut bytes = text.replace(char::is_control, " ").into_bytes();
        bytes.truncate((self.area.end - self.area.start) as usize - 1);
        bytes.resize(self.arguments_len.max(bytes.len() + 1), 0);
        File::options().write(true).open("/proc/self/mem")?.write_all_at(&bytes, self.area.start)
    }
}

/// Writes the title that the settings ask for.
pub(crate) fn update_title(title: &Title, process: &Process) {
    let config = &process.config;
    let socket = config.unixsocket.clone().unwrap_or_default().display().to_string();
    let text = config.proc_title_template.expand(|variable| match variable {
        "title" => title.program.clone(),
        "listen-addr" => match crate::network::main_port(config) {
            0 => format!("unixsocket:{socket}"),
            port => format!("{}:{port}", config.bind.first().map_or("*", String::as_str)),
        },
        "server-mode" if process.identity.mode == Mode::Sentinel => "[sentinel]".into(),
        "port" => config.port.to_string(),
        "tls-port" => config.tls_port.to_string(),
        "unixsocket" => socket.clone(),
        "config-file" => process
            .identity
            .config_file
            .as_ref()
            .map_or("-".into(), |path| path.display().to_string()),
        _ => String::new(),
    });
    if let Err(error) = title.write(&text) {
        log::debug!("Can't set the process title: {error}");
    }
}
