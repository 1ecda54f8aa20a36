//! `SLOWLOG`, which keeps the requests that took long, without their secrets.

use std::collections::VecDeque;

use commands::{Arg, Args, Error, Flags, Result, Row, Spec};
use session::{ClientId, Clients};

use super::{Ctx, Handler};
use crate::handler::{Rows, Serve};
use crate::introspection::help_row;
use crate::process::Process;

#[derive(Default)]
pub(crate) struct SlowLog {
    /// Newest first.
    calls: VecDeque<SlowCall>,
    call_count: i64,
}

struct SlowCall {
    /// Its number, the Unix time, and how many microseconds it took.
    figures: [i64; 3],
    args: Vec<Vec<u8>>,
    /// The client's address and name.
    client: [String; 2],
}

// How much of a request the slow log keeps, as in the peers.
const MAX_ARGS: usize = 32;
const MAX_ARG_LEN: usize = 128;

pub(crate) fn commands() -> Rows<Handler> {
    let row = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary).flags(Flags::ADMIN | Flags::ANY_TIME)
    };
    vec![
        Spec::new("slowlog", -2, "", "Reports on slow requests.").container(),
        row("slowlog|get", -2, "[count]", "Lists the latest slow requests.")
            .with_part(list_slow_calls),
        row("slowlog|len", 2, "", "Counts the entries.").flags(Flags::NO_DATA).with_part(
            |ctx, _| {
                ctx.client.reply().count(ctx.metrics.slow_log.calls.len());
                Ok(())
            },
        ),
        row("slowlog|reset", 2, "", "Empties the slow log.").flags(Flags::NO_DATA).with_part(
            |ctx, _| {
                ctx.metrics.slow_log.calls.clear();
                ctx.client.ok()
            },
        ),
        help_row("slowlog|help"),
    ]
}

impl SlowLog {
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
        // A threshold of -1 becomes one that is never reached.
        if took_ns >= process.config.slowlog_log_slower_than.cast_unsigned().saturating_mul(1000) {
            self.record(clients, process, id, row, args, took_ns);
        }
    }

    #[cold]
    fn record(
        &mut self,
        clients: &Clients,
        process: &Process,
        id: ClientId,
        row: &Row,
        args: Args<'_>,
        took_ns: u64,
    ) {
        let client = &clients[id];
        let Some(socket) = client.socket.as_ref().filter(|_| !row.has(Flags::SKIP_SLOWLOG)) else {
            return;
        };
        let shorten = |arg: &[u8]| match arg.split_at_checked(MAX_ARG_LEN) {
            Some((kept, cut @ [_, ..])) => {
                [kept, format!("... ({} more bytes)", cut.len()).as_bytes()].concat()
            }
            _ => arg.to_vec(),
        };
        let mut kept: Vec<_> = row.spec.without_secrets(args).take(MAX_ARGS).map(shorten).collect();
        if args.len() > MAX_ARGS {
            kept[MAX_ARGS - 1] =
                format!("... ({} more arguments)", args.len() - MAX_ARGS + 1).into_bytes();
        }

        self.calls.push_front(SlowCall {
            figures: [self.call_count, process.clock.unix_ms().as_secs(), (took_ns / 1000) as i64],
            args: kept,
            client: [socket.peer.to_string(), client.labels.name.clone()],
        });
        self.call_count += 1;
        self.calls.truncate(process.config.slowlog_max_len);
    }
}

fn list_slow_calls(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let count = match args[2..] {
        [] => 10,
        [count] => count
            .integer_or(-1..=i64::MAX, "ERR count should be greater than or equal to -1")?
            as usize,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let calls = ctx.metrics.slow_log.calls.iter().take(count);
    let reply = ctx.client.reply();
    reply.array(calls.len());
    for call in calls {
        reply.array(6);
        call.figures.iter().for_each(|&figure| reply.integer(figure));
        reply.bulks(&call.args);
        call.client.iter().for_each(|text| reply.bulk(text));
    }
    Ok(())
}
