//! `INFO` and `TIME`.

mod activity;
mod process;

use std::fmt::{Display, Write};

use commands::{Arg, Args, Categories, Flags, Result, Spec};
use config::Mode;

use crate::client::ClientId;
use crate::server::Server;
use crate::table::{Serve, ServerCommand};
use crate::{memory, persistence, replication, sentinel};

/// The text of `INFO`, as it is being written.
#[derive(Default)]
pub(crate) struct Report(String);

struct Section {
    title: &'static str,
    /// The one mode that has it, if not both.
    only_in: Option<Mode>,
    is_default: bool,
    write: fn(&mut Server, &mut Report),
}

const SECTIONS: [Section; 14] = [
    Section::common("Server", process::server),
    Section::common("Clients", activity::clients),
    Section::of(Mode::Server, "Memory", memory::report),
    Section::of(Mode::Server, "Persistence", persistence::report),
    Section::common("Stats", activity::stats),
    Section::of(Mode::Server, "Replication", replication::report),
    Section::common("CPU", |_, report| process::cpu(report)),
    Section::of(Mode::Server, "Modules", |_, _| {}),
    Section { is_default: false, ..Section::of(Mode::Server, "Commandstats", activity::commands) },
    Section::of(Mode::Server, "Errorstats", activity::errors),
    Section { is_default: false, ..Section::of(Mode::Server, "Latencystats", activity::latencies) },
    Section::of(Mode::Server, "Cluster", |_, report| report.flag("cluster_enabled", false)),
    Section::of(Mode::Server, "Keyspace", activity::keyspace),
    Section::of(Mode::Sentinel, "Sentinel", sentinel::report),
];

pub(crate) fn commands() -> Vec<ServerCommand> {
    vec![
        Spec::new("info", -1, "[section ...]", "Reports the server's state and counters.")
            .flags(Flags::ANY_TIME | Flags::SENTINEL)
            .acl(Categories::DANGEROUS)
            .serve(info),
        Spec::new("time", 1, "", "Returns the Unix time, in seconds and microseconds.")
            .flags(Flags::ANY_TIME | Flags::FAST)
            .serve(time),
        Spec::new("lolwut", -1, "[VERSION version]", "Returns the version, with a crown.")
            .flags(Flags::READONLY | Flags::FAST)
            .serve(lolwut),
    ]
}

impl Report {
    /// Control characters in the value become `?`, so that it cannot forge another field.
    pub fn add(&mut self, name: impl Display, value: impl Display) {
        let value = value.to_string().replace(char::is_control, "?");
        write!(self.0, "{name}:{value}\r\n").expect("a String takes any write");
    }

    pub fn flag(&mut self, name: &str, value: bool) {
        self.add(name, u8::from(value));
    }

    /// Fields that dashboards read, and that count what never happens here.
    pub fn absent(&mut self, names: &[&str]) {
        names.iter().for_each(|name| self.add(name, 0));
    }

    pub fn decimal(&mut self, name: &str, value: f64) {
        self.add(name, format_args!("{value:.2}"));
    }

    /// A size, and the same for people to read.
    pub fn size(&mut self, name: &str, bytes: usize) {
        self.add(name, bytes);
        let human = match bytes.checked_ilog(1024).unwrap_or(0).min(5) as usize {
            0 => format!("{bytes}B"),
            power => format!(
                "{:.2}{}",
                bytes as f64 / 1024f64.powi(power as i32),
                &"KMGTP"[power - 1..power]
            ),
        };
        self.add(format_args!("{name}_human"), human);
    }

    /// Lines that a state machine has already spelled.
    pub fn lines(&mut self, lines: &str) {
        self.0 += lines;
    }
}

impl Section {
    const fn common(title: &'static str, write: fn(&mut Server, &mut Report)) -> Self {
        Self { title, only_in: None, is_default: true, write }
    }

    const fn of(mode: Mode, title: &'static str, write: fn(&mut Server, &mut Report)) -> Self {
        Self { only_in: Some(mode), ..Self::common(title, write) }
    }

    fn is_named_by(&self, name: &[u8]) -> bool {
        name.is(self.title)
            || name.is("all")
            || name.is("everything")
            || (self.is_default && name.is("default"))
    }
}

fn info(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let names: Args<'_> = if args.len() > 1 { &args[1..] } else { &[b"default"] };
    let mut report = Report::default();
    for section in &SECTIONS {
        let exists = section.only_in.is_none_or(|mode| mode == server.identity.mode);
        if exists && names.iter().any(|name| section.is_named_by(name)) {
            let gap = if report.0.is_empty() { "" } else { "\r\n" };
            report.lines(&format!("{gap}# {}\r\n", section.title));
            (section.write)(server, &mut report);
        }
    }
    server.clients[id].reply().text(report.0);
    Ok(())
}

fn lolwut(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    if let [word, version, ..] = args[1..]
        && word.is("VERSION")
    {
        version.integer()?;
    }
    let text = format!("|\\/\\/|\n|____|\nRegent ver. {}\n", crate::VERSION);
    server.clients[id].reply().text(text);
    Ok(())
}

fn time(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    let now_us = server.scripts.frozen_unix_us().unwrap_or(server.clock.unix_us());
    let parts = [now_us / 1_000_000, now_us % 1_000_000];
    server.clients[id].reply().bulks(parts.map(|part| part.to_string()));
    Ok(())
}
