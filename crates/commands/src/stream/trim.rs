//! The trimming options that `XADD` and `XTRIM` share.

use keyspace::StreamId;
use keyspace::stream::{StreamLog, Trim, TrimTo};

use super::id;
use super::references::Policy;
use crate::{Arg, Args, Ctx, Effects, Error, Result};

/// Approximate trimming without a `LIMIT` drops at most this many nodes' worth of entries, within
/// the bounds below, so that one command cannot stall the server.
const DEFAULT_LIMIT_NODES: u64 = 100;
const DEFAULT_LIMIT_IF_NODES_ARE_UNBOUNDED: u64 = 10_000;
const MAX_DEFAULT_LIMIT: u64 = 1_000_000;

#[derive(Debug, Default)]
pub(super) struct TrimOptions {
    to: Option<TrimTo>,
    /// Where the `~` is among the arguments. The threshold follows it.
    tilde_at: Option<usize>,
    limit: Option<u64>,
    pub policy: Option<Policy>,
}

impl TrimOptions {
    /// Reads the option at `args[at]`, if it is one of these, and returns where the next starts.
    pub fn take(&mut self, args: Args<'_>, at: usize) -> Result<Option<usize>> {
        if let Some(policy) = Policy::parse(args[at]).filter(|_| self.policy.is_none()) {
            self.policy = Some(policy);
            return Ok(Some(at + 1));
        }
        let [option, value, rest @ ..] = &args[at..] else { return Ok(None) };
        if option.is("LIMIT") {
            self.limit = Some(non_negative(value, "ERR The LIMIT argument must be >= 0.")?);
            return Ok(Some(at + 2));
        }
        if !option.is("MAXLEN") && !option.is("MINID") {
            return Ok(None);
        }
        if self.to.is_some() {
            return Err(Error::new(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        let has_operator = !rest.is_empty() && matches!(*value, b"~" | b"=");
        self.tilde_at = (has_operator && *value == b"~").then_some(at + 1);
        let threshold_at = at + 1 + usize::from(has_operator);
        let threshold = args[threshold_at];
        self.to = Some(if option.is("MAXLEN") {
            TrimTo::MaxLen(non_negative(threshold, "ERR The MAXLEN argument must be >= 0.")?)
        } else {
            TrimTo::MinId(id::exact(threshold)?)
        });
        Ok(Some(threshold_at + 1))
    }

    /// Whether the options say nothing that would have an effect.
    pub fn is_blank(&self) -> bool {
        self.to.is_none() && self.limit.unwrap_or(0) == 0
    }

    pub fn resolve(&self, ctx: &Ctx<'_>) -> Result<Option<Trim>> {
        if self.to.is_none() && !self.is_blank() {
            return Err(Error::new(
                "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
            ));
        }
        let approximate = self.is_approximate();
        let limit = match (self.limit, approximate) {
            // The primary has already turned its limit into an exact threshold.
            _ if ctx.caller.is_replayed => None,
            (None, false) => None,
            (Some(_), false) => {
                return Err(Error::new(
                    "ERR syntax error, LIMIT cannot be used without the special ~ option",
                ));
            }
            (Some(limit), true) => Some(limit).filter(|&limit| limit > 0),
            (None, true) => Some(match ctx.settings.limits.stream_node_max_entries as u64 {
                0 => DEFAULT_LIMIT_IF_NODES_ARE_UNBOUNDED,
                entries => entries.saturating_mul(DEFAULT_LIMIT_NODES).min(MAX_DEFAULT_LIMIT),
            }),
        };
        Ok(self.to.map(|to| Trim { to, approximate, limit }))
    }

    pub fn is_approximate(&self) -> bool {
        self.tilde_at.is_some()
    }

    /// Replicates `request`, with approximate trimming made exact at what `log` was left with,
    /// because a replica's nodes may end elsewhere.
    pub fn replicate_exactly(&self, request: Vec<&[u8]>, log: &StreamLog, effects: Effects<'_>) {
        let Some(at) = self.tilde_at else { return effects.replicate(&request) };
        let mut digits = itoa::Buffer::new();
        let first_id = if log.is_empty() { StreamId::MAX } else { log.first_id() }.text();
        let mut request = request;
        request[at] = b"=";
        request[at + 1] = match self.to {
            Some(TrimTo::MinId(_)) => &first_id,
            _ => digits.format(log.len()).as_bytes(),
        };
        effects.replicate(&request);
    }
}

fn non_negative(arg: &[u8], error: &'static str) -> Result<u64> {
    u64::try_from(arg.integer()?).map_err(|_| Error::new(error))
}
