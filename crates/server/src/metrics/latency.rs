//! `LATENCY`: a record of the times that the loop was kept from its clients, or replies from them.

use std::collections::{BTreeMap, VecDeque};

use commands::{Args, Error, Flags, Result, Spec, tips};
use hdrhistogram::Histogram;
use resp_codec::ReplyBuf;

use super::{Ctx, Handler};
use crate::clock::Clock;
use crate::handler::{Rows, Serve};
use crate::introspection::{help, help_spec};
use crate::report::Report;

pub(crate) struct Latency {
    threshold_ns: u64,
    events: BTreeMap<Event, History>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Event {
    Command,
    FastCommand,
    Expiry,
    Eviction,
    Defrag,
    QuorumWait,
    DiskWait,
}

#[derive(Default)]
struct History {
    /// Oldest first. Never empty.
    samples: VecDeque<Sample>,
    worst_ms: i64,
}

/// The worst delay of one second.
#[derive(Clone, Copy)]
struct Sample {
    unix_secs: i64,
    ms: i64,
}

/// As many as the peers keep.
const MAX_SAMPLES: usize = 160;

pub(crate) fn commands() -> Rows<Handler> {
    let row = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary).flags(Flags::ADMINISTRATION).tips(&[
            tips::NONDETERMINISTIC,
            tips::ALL_NODES,
            tips::SPECIAL_RESPONSE,
        ])
    };
    vec![
        Spec::new("latency", -2, "", "Reports on delays.").flags(Flags::SENTINEL).container(),
        // The Prometheus exporter asks Sentinels too.
        row("latency|latest", 2, "", "Gives the last and the worst delay of each kind.")
            .flags(Flags::ADMINISTRATION | Flags::SENTINEL)
            .with_part(latest),
        row("latency|history", 3, "event", "Lists the delays of one kind.").with_part(history),
        row("latency|graph", 3, "event", "Draws the delays of one kind.").with_part(graph),
        row("latency|doctor", 2, "", "Sums the delays up, with advice.").with_part(doctor),
        row("latency|histogram", -2, "[command ...]", "Gives the spread of commands' run times.")
            .with_part(histograms),
        row("latency|reset", -2, "[event ...]", "Forgets delays.")
            .tips(&[tips::ALL_NODES, tips::SUM])
            .with_part(reset),
        help_spec("latency|help").flags(Flags::SENTINEL).with_client(help),
    ]
}

impl Default for Latency {
    fn default() -> Self {
        Self { threshold_ns: u64::MAX, events: BTreeMap::new() }
    }
}

impl Latency {
    /// For the metrics: the last delay of each kind.
    pub fn report(&self, report: &mut Report) {
        for (event, history) in &self.events {
            let Some(Sample { unix_secs, ms }) = history.samples.back() else { continue };
            report.add(["latency_spike_", event.name()], format_args!("time={unix_secs},ms={ms}"));
        }
    }

    pub fn set_threshold_ms(&mut self, ms: u64) {
        self.threshold_ns = if ms == 0 { u64::MAX } else { ms.saturating_mul(1_000_000) };
    }

    #[inline]
    pub fn observe(&mut self, event: Event, took_ns: u64, clock: &Clock) {
        if took_ns >= self.threshold_ns {
            self.record(event, (took_ns / 1_000_000) as i64, clock.unix_ms().as_secs());
        }
    }

    #[cold]
    fn record(&mut self, event: Event, ms: i64, unix_secs: i64) {
        let History { samples, worst_ms } = self.events.entry(event).or_default();
        *worst_ms = ms.max(*worst_ms);
        let earlier = samples.pop_back_if(|last| last.unix_secs == unix_secs);
        samples
            .push_back(Sample { unix_secs, ms: earlier.map_or(ms, |earlier| ms.max(earlier.ms)) });
        if samples.len() > MAX_SAMPLES {
            samples.pop_front();
        }
    }

    fn find(&self, name: &[u8]) -> Option<&History> {
        self.events
            .iter()
            .find(|(event, _)| event.name().as_bytes() == name)
            .map(|(_, history)| history)
    }
}

impl Sample {
    fn write(self, reply: &mut ReplyBuf) {
        reply.integer(self.unix_secs);
        reply.integer(self.ms);
    }
}

impl Event {
    fn name(self) -> &'static str {
        match self {
            Self::Command => "command",
            Self::FastCommand => "fast-command",
            Self::Expiry => "expire-cycle",
            Self::Eviction => "eviction-cycle",
            Self::Defrag => "active-defrag-cycle",
            Self::QuorumWait => "quorum-wait",
            Self::DiskWait => "disk-wait",
        }
    }

    fn advice(self) -> &'static str {
        match self {
            Self::Command => "SLOWLOG GET shows the requests.",
            Self::FastCommand => "These do little work, so look for swapping or a shortage of CPU.",
            Self::Expiry => {
                "Expiry works a millisecond at a time, so look for swapping or a shortage of CPU."
            }
            Self::Eviction => "Lower maxmemory-eviction-tenacity, or look for very large keys.",
            Self::Defrag => "Lower active-defrag-cycle-us.",
            Self::QuorumWait => {
                "Replies waited for a majority of the voters, so look at the replicas and the network."
            }
            Self::DiskWait => {
                "Replies waited for the AOF, so look at the disk, and at appendfsync."
            }
        }
    }
}

fn latest(ctx: &mut Ctx<'_>, _: Args<'_>) -> Result {
    let reply = ctx.client.reply();
    reply.array(ctx.metrics.latency.events.len());
    for (event, history) in &ctx.metrics.latency.events {
        reply.array(4);
        reply.bulk(event.name());
        history.samples.back().expect("a history has a sample").write(reply);
        reply.integer(history.worst_ms);
    }
    Ok(())
}

fn history(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let found = ctx.metrics.latency.find(args[2]);
    let reply = ctx.client.reply();
    reply.array(found.map_or(0, |history| history.samples.len()));
    for sample in found.into_iter().flat_map(|history| &history.samples) {
        reply.array(2);
        sample.write(reply);
    }
    Ok(())
}

fn graph(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    const WIDTH: i64 = 50;
    let missing = || Error::concat(&[b"ERR No samples available for event '", args[2], b"'"]);
    let History { samples, worst_ms } = ctx.metrics.latency.find(args[2]).ok_or_else(missing)?;
    let delays_ms = || samples.iter().map(|sample| sample.ms);
    let low = delays_ms().fold(i64::MAX, i64::min);
    let high = delays_ms().fold(1, i64::max);
    let mut text = format!(
        "{} - high {high} ms, low {low} ms (all time high {worst_ms} ms)\n",
        args[2].escape_ascii()
    );
    for &Sample { unix_secs, ms } in samples {
        let age = ctx.process.clock.unix_ms().as_secs() - unix_secs;
        text += &format!(
            "{age:>7} s ago {ms:>7} ms {}\n",
            "#".repeat((ms * WIDTH / high).max(1) as usize)
        );
    }
    ctx.client.reply().text(text);
    Ok(())
}

fn doctor(ctx: &mut Ctx<'_>, _: Args<'_>) -> Result {
    let describe = |(event, History { samples, worst_ms }): (&Event, &History)| {
        let count = samples.len() as i64;
        let sum = samples.iter().map(|sample| sample.ms).sum::<i64>();
        format!(
            "{}: {count} delays, {} ms on average and {worst_ms} ms at worst. {}\n",
            event.name(),
            sum / count,
            event.advice()
        )
    };
    let text = match &ctx.metrics.latency.events {
        events if !events.is_empty() => events.iter().map(describe).collect(),
        _ if ctx.process.config.latency_monitor_threshold == 0 => {
            "Delays are not recorded. Set latency-monitor-threshold to a number of milliseconds.\n"
                .into()
        }
        _ => "No delay has reached latency-monitor-threshold.\n".to_owned(),
    };
    ctx.client.reply().text(text);
    Ok(())
}

fn reset(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let is_named = |event: &Event, _: &mut History| {
        args.len() == 2 || args[2..].contains(&event.name().as_bytes())
    };
    let count = ctx.metrics.latency.events.extract_if(.., is_named).count();
    ctx.client.reply().count(count);
    Ok(())
}

fn histograms(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let table = ctx.process.commands;
    let rows: Vec<_> = match &args[2..] {
        [] => table.iter().collect(),
        names => {
            let named = names.iter().filter_map(|name| table.find_by_full_name(name));
            named.flat_map(|row| [row].into_iter().chain(&row.subcommands)).collect()
        }
    };
    let used: Vec<_> = rows
        .iter()
        .filter_map(|row| Some((row.spec.name, ctx.metrics.stats.of(row).durations.as_ref()?)))
        .collect();
    let reply = ctx.client.reply();
    reply.map(used.len());
    for (name, durations) in used {
        reply.bulk(name);
        describe_histogram(&durations.histogram(), reply);
    }
    Ok(())
}

/// The running count of calls at each power of two of microseconds, where it grows.
fn describe_histogram(histogram: &Histogram<u64>, reply: &mut ReplyBuf) {
    let mut steps = BTreeMap::new();
    let mut total = 0;
    for value in histogram.iter_recorded() {
        total += value.count_at_value() as usize;
        steps.insert(value.value_iterated_to().div_ceil(1000).next_power_of_two() as usize, total);
    }
    reply.map(2);
    reply.bulk("calls");
    reply.count(total);
    reply.bulk("histogram_usec");
    reply.map(steps.len());
    steps.into_iter().flat_map(<[usize; 2]>::from).for_each(|figure| reply.count(figure));
}
