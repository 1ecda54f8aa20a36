//! Reads the command line and the program's name, and starts a mode.

#![forbid(unsafe_code)]

mod daemon;
mod entrypoint;
mod version;

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, Read};
use std::path::Path;
use std::process::ExitCode;

use clap::{Arg, ArgAction, Command};
use config::{Mode, Sources};
use tools::{backup, check, history, migration, restore, status};

const USAGE: &str = "regent-server [FILE] [-] [--SETTING VALUE...]... [--sentinel]";
const EXAMPLES: &str = "\
Examples:
  regent-server                                    serve on port 6379
  regent-server /etc/regent/regent.conf --port 7000
  regent-server --port 6380 --replicaof 127.0.0.1 6379
  regent-server /etc/regent/sentinel.conf --sentinel

A program name that ends in -sentinel, -check-rdb or -check-aof stands for that option.";

/// Lends the server's tables to a tool.
struct Repertoire(server::Repertoire);

impl migration::Repertoire for Repertoire {
    fn has_command(&self, name: &str) -> bool {
        self.0.has_command(name)
    }

    fn refusal_of_user(&self, words: &[&[u8]]) -> Option<String> {
        self.0.refusal_of_user(words)
    }
}

fn main() -> ExitCode {
    let mut arguments = std::env::args_os();
    let program = arguments.next().unwrap_or_default();
    let name = Path::new(&program).file_name().unwrap_or_default().to_string_lossy();
    run(&name, arguments.collect()).unwrap_or_else(|error| {
        eprintln!("{name}: {error}");
        ExitCode::FAILURE
    })
}

fn run(name: &str, arguments: Vec<OsString>) -> Result<ExitCode, Box<dyn Error>> {
    if name == entrypoint::NAME {
        return Err(entrypoint::run(arguments).into());
    }
    let first = arguments.first().and_then(|first| first.to_str());
    if matches!(first, Some("-v" | "--version"))
        && let Some(line) = version::in_peers_form(name)
    {
        println!("{line}");
        return Ok(ExitCode::SUCCESS);
    }
    match first {
        Some("--status") => status::run(&arguments[1..]),
        Some("--backup") => backup::run(&arguments[1..]),
        Some("--history") => history::run(&arguments[1..]),
        Some("--restore") => restore::run(&arguments[1..]),
        Some("--check-migration") => {
            migration::run(&arguments[1..], |mode| Repertoire(server::Repertoire::new(mode)))
        }
        Some("--check-rdb") => check::rdb(&arguments[1..]),
        Some("--check-aof") => check::aof(&arguments[1..]),
        _ if name.ends_with("-check-rdb") => check::rdb(&arguments),
        _ if name.ends_with("-check-aof") => check::aof(&arguments),
        Some(option @ ("-h" | "--help" | "-v" | "--version")) => {
            command().get_matches_from([name, option]);
            Ok(ExitCode::SUCCESS)
        }
        _ => serve(name, arguments),
    }
}

/// Settings are open-ended and follow the peers' rules, so `config` reads them.
fn serve(name: &str, mut arguments: Vec<OsString>) -> Result<ExitCode, Box<dyn Error>> {
    let only_checks = arguments.extract_if(.., |argument| argument == "--check-config").count() > 0;
    let mut sources = Sources::parse(arguments);
    if let Some(text) = &mut sources.stdin {
        io::stdin().read_to_end(text)?;
    }
    let is_sentinel = sources.selects_sentinel || name.ends_with("-sentinel");
    let mode = if is_sentinel { Mode::Sentinel } else { Mode::Server };
    let loaded = config::load_all(mode, &sources);
    // Once it has detached, only the log could tell of a mistake.
    if only_checks || loaded.config.daemonize || !loaded.errors.is_empty() {
        let findings = server::examine(mode, &loaded)?;
        if only_checks {
            findings.warnings.iter().for_each(|warning| println!("Warning: {warning}"));
        }
        for error in &findings.errors {
            eprintln!("{name}: FATAL CONFIG FILE ERROR: {error}");
        }
        if !findings.errors.is_empty() {
            return Ok(ExitCode::FAILURE);
        }
    }
    if only_checks {
        println!("The configuration is valid.");
        return Ok(ExitCode::SUCCESS);
    }
    if daemon::detach(&loaded.config, &sources.stdin.unwrap_or_default())? {
        return Ok(ExitCode::SUCCESS);
    }
    match server::run_with(mode, loaded, Some(status::surveyor))? {}
}

fn command() -> Command {
    let flag = |name, help| Arg::new(name).long(name).action(ArgAction::SetTrue).help(help);
    Command::new("regent-server")
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .version(server::VERSION)
        .override_usage(USAGE)
        .after_help(EXAMPLES)
        .disable_version_flag(true)
        .arg(
            Arg::new("FILE")
                .help("A config file. Settings from `-` (standard input) and options override it"),
        )
        .arg(flag("sentinel", "Watch other servers, and fail over when their primary dies"))
        .arg(flag("status", "Look at a running group; see --status --help"))
        .arg(flag("backup", "Copy a running server's data to a file; see --backup --help"))
        .arg(flag("history", "Show which moments can be restored; see --history --help"))
        .arg(flag("restore", "Bring keys back into a running primary; see --restore --help"))
        .arg(flag("check-config", "Check the configuration, and exit"))
        .arg(flag("check-migration", "Ask if a running peer can be replaced; see its --help"))
        .arg(flag("check-rdb", "Check a snapshot; see --check-rdb --help"))
        .arg(flag("check-aof", "Check or repair an append-only file; see --check-aof --help"))
        .arg(flag("version", "Print version").short('v').action(ArgAction::Version))
}
