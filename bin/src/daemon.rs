//! `daemonize yes`: the program starts itself again, detached, since it never forks.

use std::env;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use config::{Config, Supervised};

/// Marks the second process.
const DETACHED: &str = "REGENT_DETACHED";

/// Returns whether a second process has taken over, and this one should exit. `stdin` is the
/// config that was read from standard input.
pub fn detach(config: &Config, stdin: &[u8]) -> io::Result<bool> {
    if env::var_os(DETACHED).is_some() {
        rustix::process::setsid()?;
        rustix::stdio::dup2_stdout(File::options().write(true).open("/dev/null")?)?;
        return Ok(false);
    }
    // A service manager watches the process that it started.
    let is_watched = config.supervised != Supervised::No && env::var_os("NOTIFY_SOCKET").is_some();
    if !config.daemonize || is_watched {
        return Ok(false);
    }
    let mut arguments = env::args_os();
    let mut command = Command::new(env::current_exe()?);
    command.arg0(arguments.next().unwrap_or_default()).args(arguments).env(DETACHED, "1");
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    if let Some(mut pipe) = child.stdin.take() {
        pipe.write_all(stdin)?;
    }
    // Until it lets go of the pipe it is in this session, and would be ended along with it.
    if let Some(mut pipe) = child.stdout {
        io::copy(&mut pipe, &mut io::sink())?;
    }
    Ok(true)
}
