//! `MONITOR` and `SLOWLOG`, which show an operator what clients send. Neither shows a secret.

use std::collections::{BTreeSet, VecDeque};

use commands::{Arg, Args, Error, Flags, Result, Spec};
use event_loop::Endpoint;

use super::Front;
use crate::clock::Clock;
use crate::front::client::{ClientId, Clients, Kind};
use crate::introspection::help_row;
use crate::process::Process;
use crate::table::{Row, Serve, ServerCommand};

#[derive(Default)]
pub(crate) struct Observation {
    monitors: BTreeSet<ClientId>,
    /// Newest first.
    slow_calls: VecDeque<SlowCall>,
    slow_call_count: i64,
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

pub(crate) fn commands() -> Vec<ServerCommand> {
    let row = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary).flags(Flags::ADMIN | Flags::ANY_TIME)
    };
    vec![
        row("monitor", 1, "", "Shows each request as it runs.")
            .flags(Flags::NOSCRIPT | Flags::NO_DATA)
            .with_front(monitor),
        Spec::new("slowlog", -2, "", "Reports on slow requests.").container(),
        row("slowlog|get", -2, "[count]", "Lists the latest slow requests.")
            .with_front(list_slow_calls),
        row("slowlog|len", 2, "", "Counts the entries.").flags(Flags::NO_DATA).with_front(
            |front, _, id, _| {
                front.clients[id].reply().count(front.observation.slow_calls.len());
                Ok(())
            },
        ),
        row("slowlog|reset", 2, "", "Empties the slow log.").flags(Flags::NO_DATA).with_front(
            |front, _, id, _| {
                front.observation.slow_calls.clear();
                front.clients[id].ok()
            },
        ),
        help_row("slowlog|help"),
    ]
}

impl Observation {
    #[inline]
    pub fn has_monitors(&self) -> bool {
        !self.monitors.is_empty()
    }

    pub fn is_monitor(&self, id: ClientId) -> bool {
        self.monitors.contains(&id)
    }

    pub fn forget(&mut self, id: ClientId) {
        self.monitors.remove(&id);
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
        // A threshold of -1 becomes one that is never reached.
        if took_ns >= process.config.slowlog_log_slower_than.cast_unsigned().saturating_mul(1000) {
            self.record_slow_call(clients, process, id, row, args, took_ns);
        }
    }

    #[cold]
    pub fn show_call(
        &self,
        clients: &mut Clients,
        clock: &Clock,
        id: ClientId,
        row: &Row,
        args: Args<'_>,
    ) {
        if !row.has(Flags::ADMIN | Flags::SKIP_MONITOR) {
            let shows_data = row.spec.shows_data(args);
            self.show_to_monitors(clients, clock, id, row.spec.without_secrets(args), shows_data);
        }
    }

    /// A script is shown before it runs, and so before its commands.
    pub fn show_script(&self, clients: &mut Clients, clock: &Clock, id: ClientId, args: Args<'_>) {
        if !self.monitors.is_empty() {
            self.show_to_monitors(clients, clock, id, args.iter().copied(), true);
        }
    }

    #[cold]
    fn record_slow_call(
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

        self.slow_calls.push_front(SlowCall {
            figures: [
                self.slow_call_count,
                process.clock.unix_ms().as_secs(),
                (took_ns / 1000) as i64,
            ],
            args: kept,
            client: [socket.peer.to_string(), client.labels.name.clone()],
        });
        self.slow_call_count += 1;
        self.slow_calls.truncate(process.config.slowlog_max_len);
    }

    #[cold]
    fn show_to_monitors<'a>(
        &self,
        clients: &mut Clients,
        clock: &Clock,
        id: ClientId,
        args: impl Iterator<Item = &'a [u8]>,
        shows_data: bool,
    ) {
        let client = &clients[id];
        let is_shown = client.kind != Kind::Replica;
        let source = match client.socket.as_ref().filter(|_| is_shown).map(|socket| &socket.peer) {
            None if client.kind == Kind::Script => "lua".into(),
            None => return,
            Some(Endpoint::Tcp(address)) => address.to_string(),
            Some(Endpoint::Unix(path)) => format!("unix:{}", path.display()),
        };
        let (now_us, words) = (clock.unix_us(), args.map(resp_codec::quote).collect::<Vec<_>>());
        let line = format!(
            "+{}.{:06} [{} {source}] {}\r\n",
            now_us / 1_000_000,
            now_us % 1_000_000,
            client.db,
            words.join(" ")
        );
        let send = if shows_data { Clients::notify } else { Clients::push };
        self.monitors.iter().for_each(|&monitor| send(clients, monitor, line.as_bytes()));
    }
}

fn monitor(front: &mut Front, _: &Process, id: ClientId, _: Args<'_>) -> Result {
    if !front.clients[id].may_block() {
        return Err(Error::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    front.observation.monitors.insert(id);
    front.clients[id].ok()
}

fn list_slow_calls(front: &mut Front, _: &Process, id: ClientId, args: Args<'_>) -> Result {
    let count = match args[2..] {
        [] => 10,
        [count] => count
            .integer_or(-1..=i64::MAX, "ERR count should be greater than or equal to -1")?
            as usize,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let (calls, reply) =
        (front.observation.slow_calls.iter().take(count), front.clients[id].reply());
    reply.array(calls.len());
    for call in calls {
        reply.array(6);
        call.figures.iter().for_each(|&figure| reply.integer(figure));
        reply.bulks(&call.args);
        call.client.iter().for_each(|text| reply.bulk(text));
    }
    Ok(())
}
