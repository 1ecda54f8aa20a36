//! Running Regent's tools as an operator would.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, PipeWriter, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use jiff::Timestamp;
use tempfile::{NamedTempFile, TempDir};

use crate::{Node, Process, Program, Reply, Signal, wait_for, wait_until};

/// A working folder, which gets the journals and the files of overwritten keys.
pub struct Tool {
    dir: TempDir,
}

/// A restore that has printed its plan, and waits for the answer.
pub struct Question {
    process: Process,
    input: PipeWriter,
    output: NamedTempFile,
}

/// How a tool has ended.
#[derive(Debug)]
pub struct Printed {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

/// For a tool that writes no file, such as `--status` or `--check-rdb`, with what it looks at.
#[track_caller]
pub fn run_tool(tool: &str, subject: impl AsRef<OsStr>, options: &[&str]) -> Printed {
    let mut command = Command::new(Program::Regent.server());
    let output = command.arg(tool).arg(subject).args(options).output().expect("running the tool");
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Printed {
        code: output.status.code().expect("no signal has ended it"),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
    }
}

impl Default for Tool {
    fn default() -> Self {
        Self { dir: tempfile::tempdir().expect("making a folder") }
    }
}

impl Tool {
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// The names of the files in the folder.
    pub fn files(&self) -> Vec<String> {
        let entries = fs::read_dir(self.dir.path()).expect("listing the folder").flatten();
        entries.map(|entry| entry.file_name().display().to_string()).collect()
    }

    /// `line` is split at its spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(Program::Regent.server());
        command.args(line.split_whitespace()).current_dir(&self.dir).env_remove("REDISCLI_AUTH");
        command
    }

    /// Returns all that it printed, as an error if it failed.
    pub fn run(&self, line: &str) -> Result<String, String> {
        let output = self.command(line).stdin(Stdio::null()).output().expect("running the tool");
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(matches!(output.status.code(), Some(0..=2)), "{}: {text}", output.status);
        if output.status.success() { Ok(text) } else { Err(text) }
    }

    #[track_caller]
    pub fn back_up(&self, node: &Node, name: &str) -> PathBuf {
        self.run(&format!("--backup {} {name}", node.address())).expect("the backup succeeds");
        self.path(name)
    }

    /// With `--yes`.
    pub fn restore(&self, source: &Path, target: &Node, options: &str) -> Result<String, String> {
        self.run(&format!("--restore {} {} --yes {options}", source.display(), target.address()))
    }

    #[track_caller]
    pub fn plan(&self, source: &Path, address: impl ToString, options: &str) -> Question {
        let output = NamedTempFile::new().expect("making a file");
        let share = || File::options().append(true).open(output.path()).expect("opening it");
        let (stdin, input) = io::pipe().expect("making a pipe");
        let line = format!("--restore {} {} {options}", source.display(), address.to_string());
        let mut command = self.command(&line);
        command.stdin(stdin).stdout(share()).stderr(share());
        let process = Process::spawn(&mut command).expect("running the tool");
        let mut question = Question { process, input, output };
        question.wait_for_output("Type yes");
        question
    }
}

impl Question {
    pub fn answer(&mut self, answer: &str) {
        writeln!(self.input, "{answer}").expect("answering");
    }

    #[track_caller]
    pub fn wait_for_output(&mut self, phrase: &str) {
        wait_until(&format!("the tool prints {phrase:?}"), || {
            let has_ended = self.process.exit_status().is_some();
            let text = self.text();
            assert!(!has_ended || text.contains(phrase), "it has ended with: {text}");
            text.contains(phrase)
        });
    }

    pub fn kill(mut self) {
        self.process.signal(Signal::KILL);
    }

    #[track_caller]
    pub fn finish(mut self) -> Result<String, String> {
        let status = wait_for("the tool ends", || self.process.exit_status());
        if status.success() { Ok(self.text()) } else { Err(self.text()) }
    }

    fn text(&self) -> String {
        fs::read_to_string(self.output.path()).expect("reading the output")
    }
}

/// A moment after every write so far, and before any later one.
pub fn mark_time(primary: &Node) -> String {
    let now_ms = || {
        let time = primary.insist("TIME");
        time.items()[0].int() * 1000 + time.items()[1].int() / 1000
    };
    // A write is dated up to a millisecond ahead, where that keeps the times in order.
    let mark_ms = now_ms() + 2;
    wait_until("the moment has passed", || now_ms() > mark_ms);
    format!("{:.3}", Timestamp::from_millisecond(mark_ms).expect("it is the present"))
}

/// Waits until the history in a node's folder reaches this moment, and returns the overview.
#[track_caller]
pub fn wait_until_restorable(node: &Node, moment: &str) -> String {
    let tool = Tool::default();
    wait_for(&format!("the history of port {} reaches {moment}", node.port()), || {
        let text = tool.run(&format!("--history {}", node.dir().display())).ok()?;
        let spans = text.lines().take_while(|line| !line.is_empty());
        let (_, last) = spans.filter_map(|line| line.split_once("Z to ")).last()?;
        (last >= moment).then_some(text)
    })
}
