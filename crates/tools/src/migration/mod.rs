//! `--check-migration`: whether Regent can replace a running peer. It only reads.

mod aspects;
mod release;

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Arg, Command};
use config::Mode;

use self::aspects::Finding;
use self::release::Release;
use crate::options;

/// What only the server's own tables can say.
pub trait Repertoire {
    /// A subcommand is named as in `client|list`.
    fn has_command(&self, name: &str) -> bool;
    /// Why a `user` line with these words would stop a start.
    fn refusal_of_user(&self, words: &[&[u8]]) -> Option<String>;
}

pub fn run<R: Repertoire>(
    arguments: &[OsString],
    repertoire: impl Fn(Mode) -> R,
) -> Result<ExitCode, Box<dyn Error>> {
    let matches = command().get_matches_from(arguments);
    let address: &String = matches.get_one("ADDRESS").expect("it is required");
    let unreachable = |error| format!("can't look at {}: {error}", address.escape_debug());
    let mut peer = options::dialler(&matches)?.dial(address).map_err(unreachable)?;
    let info = peer.full_info().map_err(unreachable)?;
    let release = Release::of(&info).ok_or("this server names no version in INFO")?;
    let is_sentinel = ["redis_mode", "server_mode", "redict_mode"]
        .into_iter()
        .any(|field| info.text(field) == "sentinel");
    let regent = repertoire(if is_sentinel { Mode::Sentinel } else { Mode::Server });

    let mut findings = vec![("Version", Ok(release.finding()))];
    if !is_sentinel {
        findings.extend([
            ("Mode", Ok(aspects::mode(&info))),
            ("Modules", aspects::modules(&mut peer, &info)),
            ("Data", aspects::data(&mut peer, &info)),
            ("Commands", Ok(aspects::commands(&info, &regent))),
            ("Settings", aspects::settings(&mut peer)),
        ]);
    }
    if release.has_users(is_sentinel) {
        findings.push(("Users", aspects::users(&mut peer, &regent)));
    }
    findings.push(("Way back", Ok(release.way_back(is_sentinel))));

    let mut out = io::stdout().lock();
    let mut obstacles = Vec::new();
    for (aspect, finding) in findings {
        let Finding { summary, remedy } = finding.unwrap_or_else(|error| {
            let remedy = format!("Let this user read the {}.", aspect.to_lowercase());
            Finding::obstacle(format!("unknown: {error}"), remedy)
        });
        let mark = if remedy.is_some() { "NO" } else { "ok" };
        writeln!(out, "{mark}  {aspect:<8}  {summary}")?;
        obstacles.extend(remedy);
    }
    let is_ready = obstacles.is_empty();
    let (verdict, steps) = if is_ready {
        ("can replace", next_steps(is_sentinel))
    } else {
        obstacles.push("Run this check again.".to_owned());
        ("cannot yet replace", obstacles)
    };
    writeln!(out, "\nRegent {verdict} {address}. Next:")?;
    for (index, step) in steps.iter().enumerate() {
        writeln!(out, "{}. {step}", index + 1)?;
    }
    Ok(if is_ready { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn next_steps(is_sentinel: bool) -> Vec<String> {
    let flag = if is_sentinel { " --sentinel" } else { "" };
    vec![
        "Run this check on each other server of the group, since each counts its own commands."
            .to_owned(),
        format!("On its host, check its file: regent-server FILE{flag} --check-config"),
        "Replace the Sentinels one at a time, and then the replicas.".to_owned(),
        "Fail over, and replace the old primary.".to_owned(),
    ]
}

fn command() -> Command {
    Command::new("regent-server --check-migration")
        .about("Says whether Regent can replace a running server. It changes nothing")
        .after_help("The exit code is 0 if it can, and otherwise 1.")
        .no_binary_name(true)
        .arg(Arg::new("ADDRESS").required(true).help("HOST:PORT of a server or Sentinel"))
        .args(options::for_connecting("10000"))
}
