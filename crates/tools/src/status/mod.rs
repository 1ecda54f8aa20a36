//! `--status`: a look at a whole group, starting from any of its servers or Sentinels.

mod differences;
mod estimate;
mod failure;
mod following;
mod outlook;
mod recovery;
mod settings;
mod survey;
mod verdict;
mod view;

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use event_loop::tls::{Context, Identity, Options};

use self::survey::Surveyor;
use crate::dial::{Dialler, Login};

/// The start could not be reached, so nothing is known.
const UNKNOWN: u8 = 2;

pub fn run(arguments: &[OsString]) -> Result<ExitCode, Box<dyn Error>> {
    let matches = command().get_matches_from(arguments);
    let text = |name| matches.get_one::<String>(name).cloned();
    let mut surveyor =
        Surveyor::new(dialler(&matches)?, text("ADDRESS").unwrap_or_default(), text("group"));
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

fn dialler(matches: &ArgMatches) -> Result<Dialler, String> {
    let text = |name| matches.get_one::<String>(name).cloned();
    let path = |name| matches.get_one::<PathBuf>(name).map(PathBuf::as_path);
    let login = |user, password: Option<String>| {
        password.map(|password| Login { user: text(user), password })
    };
    let options = Options {
        client_identity: path("cert").zip(path("key")).map(|(chain, key)| Identity {
            chain,
            key,
            passphrase: None,
        }),
        authority_file: path("cacert"),
        ..Options::default()
    };
    Ok(Dialler {
        logins: [
            login("user", text("password").or(std::env::var("REDISCLI_AUTH").ok())),
            login("sentinel-user", text("sentinel-password")),
        ]
        .into_iter()
        .flatten()
        .collect(),
        tls: matches.get_flag("tls").then(|| Context::new(&options)).transpose()?,
        timeout: Duration::from_millis(*matches.get_one("timeout").expect("it has a default")),
    })
}

fn command() -> Command {
    let option = |name, help| Arg::new(name).long(name).help(help);
    let flag = |name, help| option(name, help).action(ArgAction::SetTrue);
    let file = |name, help| {
        option(name, help).value_name("FILE").value_parser(value_parser!(PathBuf)).requires("tls")
    };
    Command::new("regent-server --status")
        .about("Draws a group, and says whether a failover would succeed now")
        .after_help("The exit code is 0 if it would, 1 if not, and 2 if ADDRESS tells nothing.")
        .no_binary_name(true)
        .arg(Arg::new("ADDRESS").required(true).help("HOST:PORT of any server or Sentinel"))
        .arg(option("group", "Only this one of a Sentinel's groups"))
        .arg(flag("watch", "Look again every second"))
        .arg(flag("json", "Print one line of JSON"))
        .arg(option("user", "The user for the servers"))
        .arg(option("password", "Their password. $REDISCLI_AUTH keeps it off the command line"))
        .arg(option("sentinel-user", "The user for the Sentinels"))
        .arg(option("sentinel-password", "Their password, if it is another"))
        .arg(flag("tls", "Connect with TLS").requires("cacert"))
        .arg(file("cacert", "The authority to trust"))
        .arg(file("cert", "A certificate to show").requires("key"))
        .arg(file("key", "Its private key").requires("cert"))
        .arg(
            option("timeout", "How long to wait for each node")
                .value_name("MILLISECONDS")
                .value_parser(value_parser!(u64).range(1..))
                .default_value("1000"),
        )
}
