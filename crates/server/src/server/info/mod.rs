//! `INFO`, `MEMORY` and `TIME`, which report on every part.

mod activity;
mod memory;
mod process;

use commands::{Arg, Args, Categories, CommandTable, Flags, Result, Spec};
use config::Mode;
use session::{Client, ClientId, Login};

use crate::handler::{Rows, Serve};
use crate::process::Process;
use crate::report::Report;
use crate::server::Server;
use crate::server::dispatch::{Handler, WithServer};
use crate::{group, replication, scripts};

struct Section {
    title: &'static str,
    /// The one mode that has it, if not both.
    only_in: Option<Mode>,
    needs_group: bool,
    is_default: bool,
    write: fn(&mut Server, &mut Report),
}

const SECTIONS: [Section; 15] = [
    Section::common("Server", process::server),
    Section::common("Clients", activity::clients),
    Section::of(Mode::Server, "Memory", memory::report),
    Section::of(Mode::Server, "Persistence", |server, report| {
        let has_functions = server.scripts.has_libraries();
        server.persistence.report(&server.store, has_functions, &server.process.clock, report);
        server.process.disk.report(report);
        let now = server.process.clock.unix_ms();
        server.process.disk.report_history(server.persistence.dated_since(), now, report);
    }),
    Section::common("Stats", activity::stats),
    Section::of(Mode::Server, "Replication", |server, report| {
        replication::report(&server.replication(), report)
    }),
    Section {
        needs_group: true,
        ..Section::of(Mode::Server, "Group", |server, report| {
            server.group().iter().for_each(|ctx| group::report(ctx, report));
            server.relay.iter().for_each(|relay| relay.report(&server.sessions, report));
        })
    },
    Section::common("CPU", |_, report| process::cpu(report)),
    Section::of(Mode::Server, "Modules", |_, _| {}),
    Section { is_default: false, ..Section::of(Mode::Server, "Commandstats", activity::commands) },
    Section::of(Mode::Server, "Errorstats", activity::errors),
    Section { is_default: false, ..Section::of(Mode::Server, "Latencystats", activity::latencies) },
    Section::of(Mode::Server, "Cluster", |_, report| report.flag("cluster_enabled", false)),
    Section::of(Mode::Server, "Keyspace", activity::keyspace),
    Section::of(Mode::Sentinel, "Sentinel", |server, report| {
        server.sentinel.iter().for_each(|it| it.report(report))
    }),
];

pub(crate) fn commands() -> Rows<Handler> {
    let mut rows = vec![
        Spec::new("info", -1, "[section ...]", "Reports the server's state and counters.")
            .flags(Flags::ANY_TIME | Flags::SENTINEL | Flags::NO_DATA)
            .acl(Categories::DANGEROUS)
            .with_server(info),
        Spec::new("time", 1, "", "Returns the Unix time, in seconds and microseconds.")
            .flags(Flags::ANY_TIME | Flags::FAST | Flags::NO_DATA)
            .with_part(Handler::Scripts(time)),
        Spec::new("lolwut", -1, "[VERSION version]", "Returns the version, with a crown.")
            .flags(Flags::READONLY | Flags::FAST)
            .with_client(lolwut),
    ];
    rows.extend(memory::commands());
    rows
}

impl Section {
    const fn common(title: &'static str, write: fn(&mut Server, &mut Report)) -> Self {
        Self { title, only_in: None, needs_group: false, is_default: true, write }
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
    write_sections(server, names, &mut report);
    if names.iter().any(|name| name.is("rights")) {
        report.begin_section("Rights");
        rights(server.process.commands, &server.sessions.clients[id].login, &mut report);
    }
    server.sessions.clients[id].reply().text(report.as_str());
    Ok(())
}

pub(super) fn write_sections(server: &mut Server, names: Args<'_>, report: &mut Report) {
    for section in &SECTIONS {
        let exists = section.only_in.is_none_or(|mode| mode == server.process.identity.mode)
            && (!section.needs_group || server.group.is_some());
        if exists && names.iter().any(|name| section.is_named_by(name)) {
            report.begin_section(section.title);
            (section.write)(server, report);
        }
    }
}

/// Lets `--status` keep to what its user may run, since each denial is an entry in `ACL LOG`. It is
/// about the client, so no name for several sections includes it.
fn rights(commands: &CommandTable, login: &Login, report: &mut Report) {
    const REQUESTS: [(&str, Args<'static>); 3] = [
        ("may_config_get", &[b"CONFIG", b"GET"]),
        ("may_acl_list", &[b"ACL", b"LIST"]),
        ("may_acl_dryrun", &[b"ACL", b"DRYRUN"]),
    ];

    for (name, request) in REQUESTS {
        let row = commands.find(request);
        report.flag(name, row.is_some_and(|row| login.permits(row, request)));
    }
}

fn lolwut(client: &mut Client, _: &Process, args: Args<'_>) -> Result {
    if let [word, version, ..] = args[1..]
        && word.is("VERSION")
    {
        version.integer()?;
    }
    let text = format!("|\\/\\/|\n|____|\nRegent ver. {}\n", crate::VERSION);
    client.reply().text(text);
    Ok(())
}

fn time(ctx: &mut scripts::Ctx<'_>, _: Args<'_>) -> Result {
    let now_us = ctx.scripts.read_frozen_clock().unwrap_or(ctx.clock.unix_us());
    let parts = [now_us / 1_000_000, now_us % 1_000_000];
    ctx.client.reply().bulks(parts.map(|part| part.to_string()));
    Ok(())
}
