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
use crate::dial::{Connection, Fields};
use crate::options;

/// What only the server's own tables can say.
pub trait Repertoire {
    /// A subcommand is named as in `client|list`.
    fn has_command(&self, name: &str) -> bool;
    /// Why a `user` line with these words would stop a start.
    fn refusal_of_user(&self, words: &[&[u8]]) -> Option<String>;
}

/// Each aspect's name, and what was found, unless the peer would not say.
type Findings = Vec<(&'static str, io::Result<Finding>)>;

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
    let findings = examine(&mut peer, &info, &release, is_sentinel, &regent);
    let is_ready = print_report(address, findings, is_sentinel)?;
    Ok(if is_ready { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn examine(
    peer: &mut Connection,
    info: &Fields,
    release: &Release,
    is_sentinel: bool,
    regent: &impl Repertoire,
) -> Findings {
    let mut findings = vec![("Version", Ok(release.finding()))];
    if !is_sentinel {
        findings.extend([
            ("Mode", Ok(aspects::mode(info))),
            ("Modules", aspects::modules(peer, info)),
            ("Data", aspects::data(peer, info)),
            ("Commands", Ok(aspects::commands(info, regent))),
            ("Settings", aspects::settings(peer)),
        ]);
    }
    if release.has_users(is_sentinel) {
        findings.push(("Users", aspects::users(peer, regent)));
    }
    findings.push(("Way back", Ok(release.way_back(is_sentinel))));
    findings
}

/// Returns whether there is no obstacle.
fn print_report(address: &str, findings: Findings, is_sentinel: bool) -> io::Result<bool> {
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
    Ok(is_ready)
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
