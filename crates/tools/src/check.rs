//! The command lines of the tools that verify data files.

use std::error::Error;
use std::ffi::OsString;
use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use persistence::check::{Repair, check_aof, check_rdb};

pub fn rdb(arguments: &[OsString]) -> Result<ExitCode, Box<dyn Error>> {
    let matches =
        tool("regent-check-rdb", "Reads every key of a snapshot").get_matches_from(arguments);
    Ok(exit_code(check_rdb(file(&matches), &mut io::stdout())?))
}

pub fn aof(arguments: &[OsString]) -> Result<ExitCode, Box<dyn Error>> {
    let fix = Arg::new("fix").long("fix").action(ArgAction::SetTrue);
    let cut = Arg::new("time").long("truncate-to-timestamp").value_parser(value_parser!(u64));
    let matches =
        tool("regent-check-aof", "Checks an append-only file, or all that a manifest names")
            .arg(fix.help("Cut off everything from the first fault on, after asking"))
            .arg(cut.conflicts_with("fix").help("Cut off the commands after this Unix time"))
            .get_matches_from(arguments);
    let repair = match matches.get_one("time") {
        Some(&time) => Repair::TruncateTo(time),
        None if matches.get_flag("fix") => Repair::Fix,
        None => Repair::Nothing,
    };
    Ok(exit_code(check_aof(file(&matches), repair, &mut io::stdin().lock(), &mut io::stdout())?))
}

fn tool(name: &'static str, about: &'static str) -> Command {
    let file = Arg::new("FILE").required(true).value_parser(value_parser!(PathBuf));
    Command::new(name)
        .about(about)
        .version(env!("CARGO_PKG_VERSION"))
        .no_binary_name(true)
        .arg(file)
}

fn file(matches: &ArgMatches) -> &PathBuf {
    matches.get_one("FILE").expect("the argument is required")
}

fn exit_code(is_valid: bool) -> ExitCode {
    if is_valid { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
