//! A child process that cannot outlive the test.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::{fs, io};

use rustix::process::{Pid, Signal, kill_process};

/// A child in a process group of its own, led by a shell that kills the group once its standard
/// input closes. That happens on drop, and also when the test binary is itself killed. The group
/// takes in whatever the child forks.
pub struct Process {
    child: Child,
    warden: Child,
}

impl Process {
    pub fn spawn(command: &mut Command) -> io::Result<Process> {
        let mut warden = Command::new("/bin/sh")
            .args(["-c", "read -r line; kill -KILL 0"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        let group = Pid::from_child(&warden).as_raw_nonzero().get();
        match command.process_group(group).spawn() {
            Ok(child) => Ok(Process { child, warden }),
            Err(error) => {
                warden.wait()?;
                Err(error)
            }
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Does nothing once the child has exited, since its ID may belong to another by then.
    pub fn signal(&mut self, signal: Signal) {
        if self.exit_status().is_none() {
            kill_process(Pid::from_child(&self.child), signal).expect("signalling the process");
        }
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("checking on the process")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // These fail only if the processes are already gone. `wait` closes the warden's input.
        let _ = self.child.kill();
        let _ = self.child.wait();
        let _ = self.warden.wait();
    }
}

/// Zombies are among them.
pub fn children_of(parent: u32) -> Vec<u32> {
    let is_child = |pid: &u32| {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
        status.contains(&format!("\nPPid:\t{parent}\n"))
    };
    let entries = fs::read_dir("/proc").expect("listing processes").flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).filter(is_child).collect()
}
