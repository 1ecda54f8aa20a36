//! `SLOWLOG` and `COMMANDLOG`, which keep the requests that took long or were large, and those that
//! had large replies, without their secrets.

use std::collections::VecDeque;

use commands::{Arg, Args, Error, Flags, Result, Row, Spec};
use config::Config;
use session::{Client, ClientId, Clients};

use super::{Ctx, Handler};
use crate::handler::{Rows, Serve};
use crate::introspection::help_row;
use crate::process::Process;
use crate::report::Report;

#[derive(Default)]
pub(crate) struct CommandLog {
    /// Indexed by [`Kind`].
    logs: [Log; 3],
    /// No request or reply that is shorter is logged.
    min_bytes: usize,
    min_ns: u64,
}

#[derive(Clone, Copy)]
enum Kind {
    Slow,
    LargeRequest,
    LargeReply,
}

#[derive(Default)]
struct Log {
    /// Newest first.
    calls: VecDeque<Call>,
    call_count: i64,
}

struct Call {
    id: i64,
    unix_secs: i64,
    /// Microseconds or bytes, by the kind of its log.
    cost: i64,
    args: Vec<Vec<u8>>,
    client_address: String,
    client_name: String,
}

const KINDS: &str = "SLOW | LARGE-REQUEST | LARGE-REPLY";

pub(crate) fn commands() -> Rows<Handler> {
    let row = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary).flags(Flags::ADMIN | Flags::ANY_TIME)
    };
    let plain =
        |name, arity, syntax, summary| row(name, arity, syntax, summary).flags(Flags::NO_DATA);
    vec![
        Spec::new("slowlog", -2, "", "Reports on slow requests.").container(),
        row("slowlog|get", -2, "[count]", "Lists the latest slow requests.")
            .with_part(list_slow_calls),
        plain("slowlog|len", 2, "", "Counts the entries.")
            .with_part(|ctx, _| count(ctx, Kind::Slow)),
        plain("slowlog|reset", 2, "", "Empties the slow log.")
            .with_part(|ctx, _| reset(ctx, Kind::Slow)),
        help_row("slowlog|help"),
        Spec::new("commandlog", -2, "", "Reports on slow or large requests, and large replies.")
            .container(),
        row(
            "commandlog|get",
            4,
            "count <SLOW | LARGE-REQUEST | LARGE-REPLY>",
            "Lists the latest of a kind.",
        )
        .with_part(|ctx, args| list(ctx, parse_count(args[2])?, Kind::parse(args[3])?)),
        plain("commandlog|len", 3, KINDS, "Counts the entries of a kind.")
            .with_part(|ctx, args| count(ctx, Kind::parse(args[2])?)),
        plain("commandlog|reset", 3, KINDS, "Forgets the entries of a kind.")
            .with_part(|ctx, args| reset(ctx, Kind::parse(args[2])?)),
        help_row("commandlog|help"),
    ]
}

impl CommandLog {
    /// For the metrics. It has nothing of the requests themselves.
    pub fn report(&self, report: &mut Report) {
        let calls = &self.logs[Kind::Slow as usize].calls;
        let latest = calls.front();
        report.add("slowlog_length", calls.len());
        report.add("slowlog_last_id", latest.map_or(0, |call| call.id));
        report.add("slowlog_last_usec", latest.map_or(0, |call| call.cost));
    }

    pub fn apply_settings(&mut self, config: &Config) {
        self.min_bytes =
            Kind::LargeRequest.threshold(config).min(Kind::LargeReply.threshold(config)) as usize;
        self.min_ns = Kind::Slow.threshold(config).saturating_mul(1000);
    }

    #[inline]
    pub fn handle_call(
        &mut self,
        clients: &Clients,
        process: &Process,
        id: ClientId,
        row: &Row,
        args: Args<'_>,
        took_ns: u64,
    ) {
        if took_ns >= self.min_ns {
            self.record(&clients[id], process, row, args, Kind::Slow, took_ns / 1000);
        }
    }

    /// The sizes are of a whole request, and of its reply.
    #[inline]
    pub fn handle_sizes(
        &mut self,
        client: &Client,
        process: &Process,
        row: &Row,
        args: Args<'_>,
        request_bytes: usize,
        reply_bytes: usize,
    ) {
        if request_bytes + reply_bytes >= self.min_bytes {
            self.record(client, process, row, args, Kind::LargeRequest, request_bytes as u64);
            self.record(client, process, row, args, Kind::LargeReply, reply_bytes as u64);
        }
    }

    #[cold]
    fn record(
        &mut self,
        client: &Client,
        process: &Process,
        row: &Row,
        args: Args<'_>,
        kind: Kind,
        cost: u64,
    ) {
        let config = &process.config;
        let is_wanted = cost >= kind.threshold(config) && !row.has(Flags::SKIP_SLOWLOG);
        let Some(socket) = client.socket.as_ref().filter(|_| is_wanted) else { return };
        let max_args = config.slowlog_entry_max_argc;
        let shorten = |arg: &[u8]| match arg.split_at_checked(config.slowlog_entry_max_string_len) {
            Some((kept, cut @ [_, ..])) => {
                [kept, format!("... ({} more bytes)", cut.len()).as_bytes()].concat()
            }
            _ => arg.to_vec(),
        };
        let mut kept: Vec<_> = row.spec.without_secrets(args).take(max_args).map(shorten).collect();
        if args.len() > max_args {
            kept[max_args - 1] =
                format!("... ({} more arguments)", args.len() - max_args + 1).into_bytes();
        }

        let log = &mut self.logs[kind as usize];
        log.calls.push_front(Call {
            id: log.call_count,
            unix_secs: process.clock.unix_ms().as_secs(),
            cost: cost as i64,
            args: kept,
            client_address: socket.peer.to_string(),
            client_name: client.labels.name.clone(),
        });
        log.call_count += 1;
        log.calls.truncate(kind.max_len(config));
    }
}

impl Kind {
    fn parse(name: &[u8]) -> Result<Self> {
        match name.to_ascii_lowercase().as_slice() {
            b"slow" => Ok(Self::Slow),
            b"large-request" => Ok(Self::LargeRequest),
            b"large-reply" => Ok(Self::LargeReply),
            _ => Err(Error::new(
                "ERR type should be one of the following: slow, large-request, large-reply",
            )),
        }
    }

    /// A setting of -1 becomes a threshold that is never reached.
    fn threshold(self, config: &Config) -> u64 {
        match self {
            Self::Slow => config.slowlog_log_slower_than,
            Self::LargeRequest => config.commandlog_request_larger_than,
            Self::LargeReply => config.commandlog_reply_larger_than,
        }
        .cast_unsigned()
    }

    fn max_len(self, config: &Config) -> usize {
        match self {
            Self::Slow => config.slowlog_max_len,
            Self::LargeRequest => config.commandlog_large_request_max_len,
            Self::LargeReply => config.commandlog_large_reply_max_len,
        }
    }
}

fn list_slow_calls(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    match args[2..] {
        [] => list(ctx, 10, Kind::Slow),
        [count] => list(ctx, parse_count(count)?, Kind::Slow),
        _ => Err(Error::subcommand_syntax(args)),
    }
}

/// -1 stands for all.
fn parse_count(count: &[u8]) -> Result<usize> {
    let count = count.integer_or(-1..=i64::MAX, "ERR count should be greater than or equal to -1");
    count.map(|count| count as usize)
}

fn list(ctx: &mut Ctx<'_>, count: usize, kind: Kind) -> Result {
    let calls = ctx.metrics.command_log.logs[kind as usize].calls.iter().take(count);
    let reply = ctx.client.reply();
    reply.array(calls.len());
    for call in calls {
        reply.array(6);
        reply.integer(call.id);
        reply.integer(call.unix_secs);
        reply.integer(call.cost);
        reply.bulks(&call.args);
        reply.bulk(&call.client_address);
        reply.bulk(&call.client_name);
    }
    Ok(())
}

fn count(ctx: &mut Ctx<'_>, kind: Kind) -> Result {
    ctx.client.reply().count(ctx.metrics.command_log.logs[kind as usize].calls.len());
    Ok(())
}

fn reset(ctx: &mut Ctx<'_>, kind: Kind) -> Result {
    ctx.metrics.command_log.logs[kind as usize].calls.clear();
    ctx.client.ok()
}
