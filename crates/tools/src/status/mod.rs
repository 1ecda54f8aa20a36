//! `--status`: a look at a whole group, starting from any of its servers or Sentinels.

mod differences;
mod disks;
mod estimate;
mod failure;
mod following;
mod history;
mod lookout;
mod outlook;
mod recovery;
mod settings;
mod spare;
mod survey;
mod verdict;
mod view;

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::time::Duration;

use clap::{Arg, ArgAction, Command};

pub use self::lookout::surveyor;
use self::survey::Surveyor;
use crate::options;

/// The start could not be reached, so nothing is known.
const UNKNOWN: u8 = 2;

pub fn run(arguments: &[OsString]) -> Result<ExitCode, Box<dyn Error>> {
    let matches = command().get_matches_from(arguments);
    let text = |name| matches.get_one::<String>(name).cloned();
    let mut surveyor = Surveyor::new(
        options::dialler(&matches)?,
        text("ADDRESS").unwrap_or_default(),
        text("group"),
    );
    let is_json = matches.get_flag("json");
    let is_watching = matches.get_flag("watch");
    loop {
        let survey = surveyor.survey();
        let report = if is_json { view::json(&survey) } else { view::tree(&survey) };
        let clear = if is_watching && !is_json && io::stdout().is_terminal() {
            "\x1b[H\x1b[2J"
        } else {
            ""
        };
        writeln!(io::stdout(), "{clear}{report}")?;
        if !is_watching {
            return Ok(ExitCode::from(survey.map_or(UNKNOWN, |groups| {
                u8::from(!groups.iter().all(|group| verdict::judge(group).obstacles.is_empty()))
            })));
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

fn command() -> Command {
    let flag = |name, help| Arg::new(name).long(name).help(help).action(ArgAction::SetTrue);
    Command::new("regent-server --status")
        .about("Draws a group, and says whether a failover would succeed now")
        .after_help("The exit code is 0 if it would, 1 if not, and 2 if ADDRESS tells nothing.")
        .no_binary_name(true)
        .arg(Arg::new("ADDRESS").required(true).help("HOST:PORT of any server or Sentinel"))
        .arg(Arg::new("group").long("group").help("Only this one of a Sentinel's groups"))
        .arg(flag("watch", "Look again every second"))
        .arg(flag("json", "Print one line of JSON"))
        .args(options::for_connecting("1000"))
}
