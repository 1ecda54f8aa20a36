//! The subcommands of `SENTINEL`.

mod queries;
mod settings;

use resp_codec::ReplyBuf;

use crate::answer::NO_SUCH_GROUP;
use crate::context::Context;
use crate::group::Group;
use crate::{Answer, Sentinel, Ticket, Time};

/// A row of the table of subcommands.
pub struct Subcommand {
    /// As `sentinel|name`.
    pub name: &'static str,
    /// The number of words in a request. A negative number is a minimum.
    pub arity: i32,
    pub syntax: &'static str,
    pub summary: &'static str,
    run: Handler,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The reply has been written.
    Done,
    /// The reply comes as an [`Effect::Reply`](crate::Effect::Reply).
    Deferred(Ticket),
}

/// The words after the subcommand's name.
type Args<'a> = &'a [&'a [u8]];
/// An error is the text of the reply, with its code.
type Handled = Result<Outcome, String>;
type Handler = fn(&mut Sentinel, Args<'_>, &mut ReplyBuf) -> Handled;

const fn row(
    name: &'static str,
    arity: i32,
    syntax: &'static str,
    summary: &'static str,
    run: Handler,
) -> Subcommand {
    Subcommand { name, arity, syntax, summary, run }
}

pub const SUBCOMMANDS: [Subcommand; 27] = [
    row("sentinel|masters", 2, "", "Describes every group's primary.", queries::primaries),
    row("sentinel|master", 3, "group", "Describes a group's primary.", queries::primary),
    row("sentinel|replicas", 3, "group", "Describes a group's replicas.", queries::replicas),
    row("sentinel|slaves", 3, "group", "An old name for REPLICAS.", queries::replicas),
    row("sentinel|sentinels", 3, "group", "Describes the other Sentinels.", queries::sentinels),
    row(
        "sentinel|get-master-addr-by-name",
        3,
        "group",
        "Returns a primary's address.",
        queries::primary_address,
    ),
    row(
        "sentinel|is-master-down-by-addr",
        -4,
        "ip port [epoch id]",
        "Asks for an opinion, or for a vote.",
        queries::opinion,
    ),
    row(
        "sentinel|ckquorum",
        3,
        "group",
        "Fails if an operator must step in before a failover can happen.",
        queries::check_quorum,
    ),
    row(
        "sentinel|check",
        -3,
        "group [milliseconds]",
        "Lists what would stop a failover now.",
        queries::check,
    ),
    row("sentinel|history", 3, "group", "Lists a group's past failovers.", queries::failovers),
    row(
        "sentinel|info-cache",
        -3,
        "group [group ...]",
        "Returns each server's last INFO.",
        queries::reports,
    ),
    row("sentinel|primaries", 2, "", "Valkey's name for MASTERS.", queries::primaries),
    row("sentinel|primary", 3, "group", "Valkey's name for MASTER.", queries::primary),
    row(
        "sentinel|get-primary-addr-by-name",
        3,
        "group",
        "Valkey's name for GET-MASTER-ADDR-BY-NAME.",
        queries::primary_address,
    ),
    row(
        "sentinel|is-primary-down-by-addr",
        -4,
        "ip port [epoch id]",
        "Valkey's name for IS-MASTER-DOWN-BY-ADDR.",
        queries::opinion,
    ),
    row("sentinel|myid", 2, "", "Returns this Sentinel's ID.", queries::own_id),
    row("sentinel|pending-scripts", 2, "", "Lists the scripts that run or wait.", queries::scripts),
    row(
        "sentinel|monitor",
        6,
        "group host port quorum",
        "Starts to watch a primary.",
        settings::monitor,
    ),
    row("sentinel|remove", 3, "group", "Stops watching a group.", settings::remove),
    row(
        "sentinel|set",
        -5,
        "group option value [option value ...]",
        "Changes a group's settings.",
        settings::set,
    ),
    row(
        "sentinel|config",
        -4,
        "GET pattern ... | SET name value ...",
        "Reads or changes this Sentinel's settings.",
        settings::config,
    ),
    row("sentinel|reset", 3, "pattern", "Forgets groups' replicas and Sentinels.", settings::reset),
    row(
        "sentinel|forget",
        4,
        "group id | host:port",
        "Forgets one replica or Sentinel.",
        settings::forget,
    ),
    row("sentinel|flushconfig", 2, "", "Saves the state now.", settings::flush),
    row(
        "sentinel|failover",
        -3,
        "group [COORDINATED]",
        "Has a replica take over, with no election.",
        settings::failover,
    ),
    row(
        "sentinel|debug",
        -2,
        "[period milliseconds ...]",
        "Shows or changes internal periods.",
        settings::debug,
    ),
    row(
        "sentinel|simulate-failure",
        -3,
        "point [point ...] | HELP",
        "Exits at a step of the next failover.",
        settings::simulate_failure,
    ),
];

impl Sentinel {
    /// Runs a whole `SENTINEL` request. An error is the text of the reply, with its code.
    pub fn handle_command(
        &mut self,
        now: Time,
        request: &[&[u8]],
        reply: &mut ReplyBuf,
    ) -> Result<Outcome, String> {
        self.set_time(now);
        let name = request.get(1).copied().unwrap_or_default();
        let is_named =
            |row: &&Subcommand| row.name.as_bytes()["sentinel|".len()..].eq_ignore_ascii_case(name);
        let row = SUBCOMMANDS
            .iter()
            .find(is_named)
            .ok_or_else(|| format!("ERR unknown subcommand '{}'", shown(name)))?;
        let wanted = row.arity.unsigned_abs() as usize;
        if request.len() < wanted || (row.arity > 0 && request.len() > wanted) {
            return Err(wrong_arity(row.name));
        }
        (row.run)(self, &request[2..], reply)
    }

    fn group(&mut self, name: &[u8]) -> Result<(&mut Group, &mut Context), String> {
        let id = str::from_utf8(name).ok().and_then(|name| self.ids_by_name.get(name));
        let group = id.and_then(|id| self.groups.get_mut(id)).ok_or(NO_SUCH_GROUP)?;
        Ok((group, &mut self.cx))
    }

    /// Answers once the change that has just been made is on disk.
    fn after_save(&mut self, answer: Answer) -> Handled {
        let revision = self.cx.save();
        Ok(Outcome::Deferred(self.defer(revision, answer, Answer::SaveFailed)))
    }
}

const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";

fn wrong_arity(name: &str) -> String {
    format!("ERR wrong number of arguments for '{name}' command")
}

/// A client's word, fit for an error or an event.
fn shown(word: &[u8]) -> String {
    word[..word.len().min(256)].escape_ascii().to_string()
}
