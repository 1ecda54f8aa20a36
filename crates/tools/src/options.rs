//! The options that say how to reach a node and log in.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, value_parser};
use event_loop::tls::{Context, Identity, Options};

use crate::dial::{Dialler, Login};

pub fn for_connecting(default_timeout_ms: &'static str) -> [Arg; 9] {
    let option = |name, help| Arg::new(name).long(name).help(help);
    let file = |name, help| {
        option(name, help).value_name("FILE").value_parser(value_parser!(PathBuf)).requires("tls")
    };
    [
        option("user", "The user for the servers"),
        option("password", "Their password. $REDISCLI_AUTH keeps it off the command line"),
        option("sentinel-user", "The user for the Sentinels"),
        option("sentinel-password", "Their password, if it is another"),
        option("tls", "Connect with TLS").action(ArgAction::SetTrue).requires("cacert"),
        file("cacert", "The authority to trust"),
        file("cert", "A certificate to show").requires("key"),
        file("key", "Its private key").requires("cert"),
        option("timeout", "How long to wait for each node")
            .value_name("MILLISECONDS")
            .value_parser(value_parser!(u64).range(1..))
            .default_value(default_timeout_ms),
    ]
}

pub fn dialler(matches: &ArgMatches) -> Result<Dialler, String> {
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
        vantage: None,
    })
}
