//! The child processes that run a Sentinel's scripts.

#![allow(clippy::disallowed_types, reason = "a simulated Sentinel has no scripts")]

use std::collections::BTreeMap;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use log::warn;
use platform::fs;
use rustix::fs::{Access, access};
use rustix::process::Pid;
use sentinel::{ScriptExit, ScriptId, Sentinel, Time};

use crate::service::reap_children;

#[derive(Default)]
pub(super) struct Scripts(BTreeMap<ScriptId, Child>);

pub(super) fn is_executable(path: &str) -> bool {
    fs::is_file(path) && access(path, Access::EXEC_OK).is_ok()
}

impl Scripts {
    /// No shell is involved, so each argument reaches the script as it is.
    pub fn run(&mut self, now: Time, script: ScriptId, argv: &[String], machine: &mut Sentinel) {
        // A bare name means a file in the working directory, not one on the search path.
        let program = Path::new(".").join(&argv[0]);
        match Command::new(program).args(&argv[1..]).stdin(Stdio::null()).spawn() {
            Ok(child) => {
                machine.handle_script_started(script, child.id());
                self.0.insert(script, child);
            }
            Err(error) => {
                warn!("Can't run {}: {error}", argv[0]);
                machine.handle_script_exit(now, script, ScriptExit::NotStarted);
            }
        }
    }

    pub fn kill(&mut self, script: ScriptId) {
        if let Some(Err(error)) = self.0.get_mut(&script).map(Child::kill) {
            warn!("Can't stop a script: {error}");
        }
    }

    pub fn poll(&mut self, now: Time, machine: &mut Sentinel) {
        for (pid, status) in reap_children() {
            let ended = self.0.extract_if(.., |_, child| Pid::from_child(child) == pid).next();
            // Any other child was inherited.
            let Some((script, _)) = ended else { continue };
            let exit = match status.exit_status() {
                Some(code) => ScriptExit::Code(code),
                None => ScriptExit::Signal(status.terminating_signal().unwrap_or(0)),
            };
            machine.handle_script_exit(now, script, exit);
        }
    }
}
