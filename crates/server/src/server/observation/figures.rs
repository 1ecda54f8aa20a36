//! What the metrics are made from: all of `INFO`, and the few facts that it lacks.

use std::collections::BTreeMap;

use config::Mode;

use super::probes;
use crate::report::Report;
use crate::server::{Server, info};

/// Dashboards expect a series for each of the usual databases, even for an empty one.
const USUAL_DATABASES: usize = 16;
/// Longer than any code of the server's own.
const MAX_CODE_LEN: usize = 16;

pub(super) fn gather(server: &mut Server) -> String {
    let mut report = Report::default();
    if let Some(sentinel) = &server.sentinel {
        report.lines(&sentinel.machine().figures());
        // Its server speaks for the process.
        if server.host.is_some() {
            sentinel.report(&mut report);
            return report.into_string();
        }
    }
    info::write_sections(server, &[b"everything"], &mut report);
    let probes = probes::judge(server);
    report.flag("probe_ready", probes.ready.is_ok());
    let clock = &server.process.clock;
    let uptime_ms = (clock.now() - server.process.identity.started).as_millis() as i64;
    report.add("start_time", (clock.unix_ms().0 - uptime_ms) / 1000);
    if server.process.identity.mode == Mode::Server {
        report.flag("probe_primary", probes.primary.is_ok());
        report.add("io_threads", server.process.config.io_threads);
        server.metrics.command_log.report(&mut report);
        server.metrics.latency.report(&mut report);
        empty_databases(server, &mut report);
        errors(server, &mut report);
        quorum(server, &mut report);
    }
    report.into_string()
}

fn empty_databases(server: &Server, report: &mut Report) {
    let usual = server.store.keyspace.databases().iter().take(USUAL_DATABASES).enumerate();
    for (index, _) in usual.filter(|(_, database)| database.is_empty()) {
        report.add(format_args!("db{index}"), "keys=0,expires=0");
    }
}

/// A script's error may begin with any text, such as a value. Only what looks like a code is shown.
fn errors(server: &Server, report: &mut Report) {
    let mut counts = BTreeMap::<&str, u64>::new();
    for (code, count) in server.metrics.stats.errors() {
        let is_code = code.len() <= MAX_CODE_LEN && code.iter().all(u8::is_ascii_uppercase);
        let code = str::from_utf8(code).ok().filter(|_| is_code);
        *counts.entry(code.unwrap_or("other")).or_default() += count;
    }
    counts.into_iter().for_each(|(code, count)| report.add(["errors_", code], count));
}

fn quorum(server: &Server, report: &mut Report) {
    let Some(own) = server.replication.membership_info(&server.process) else { return };
    report.add("quorum_voter_count", own.voters.count());
    report.add("quorum_ballot", own.term.ballot);
    report.flag("quorum_is_lossy", own.lossy_term.is_some_and(|it| it.ballot == own.term.ballot));
}
