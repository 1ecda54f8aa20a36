//! A row of the command table.

use acl::Categories;
use resp_codec::ReplyBuf;

use crate::{Args, Ctx, KeyFlags, KeySpec, Result};

/// Runs a data command. On an error the caller takes back any partial reply; the handler must not
/// have changed anything.
pub type Handler = fn(&mut Ctx<'_>, Args<'_>) -> Result;

/// A command with the code that runs it.
#[derive(Debug)]
pub struct Command<H = Handler> {
    pub spec: Spec,
    /// `None` for a command such as `OBJECT`, which only has subcommands.
    pub handler: Option<H>,
}

/// Everything that dispatch, `COMMAND`, ACL and the manual know about a command.
#[derive(Debug, Clone)]
pub struct Spec {
    /// In lower case. A subcommand is named `parent|child`.
    pub name: &'static str,
    /// The number of arguments, with the name. A negative number is a minimum.
    pub arity: i32,
    /// The arguments after the name, as in `key value [NX | XX]`.
    pub syntax: &'static str,
    pub summary: &'static str,
    /// The family, as `COMMAND DOCS` names it.
    pub group: &'static str,
    pub flags: Flags,
    pub traits: Traits,
    /// Includes the categories that the flags imply.
    pub categories: Categories,
    pub key_specs: Vec<KeySpec>,
    /// Finds the keys where the key specs cannot describe them exactly.
    pub key_finder: Option<KeyFinder>,
    /// Picks the requests that count as [`Flags::NO_DATA`], where only some do.
    pub no_data_test: Option<fn(Args<'_>) -> bool>,
    /// Picks the requests that [`Flags::ALLOW_BUSY`] is meant for, where only some are.
    pub busy_test: Option<fn(Args<'_>) -> bool>,
    /// Picks the requests that do nothing unsound in a script, in spite of [`Flags::NOSCRIPT`].
    pub harmless_test: Option<fn(Args<'_>) -> bool>,
    /// Picks the arguments, by index, that `MONITOR` and the slow log must not show.
    pub secret_test: Option<fn(Args<'_>, usize) -> bool>,
    pub channels: Channels,
    pub databases: Databases,
    /// How its first argument names a script, if it runs one.
    pub script: Option<ScriptRef>,
    /// Hints for cluster clients and proxies.
    pub tips: &'static [&'static str],
}

/// Returns the index in the arguments of each key, with how it is used.
pub type KeyFinder = fn(Args<'_>) -> Vec<(usize, KeyFlags)>;

bitflags::bitflags! {
    /// Up to `ALLOW_BUSY`, these are the names and the order that `COMMAND INFO` shows.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1 << 0;
        const READONLY = 1 << 1;
        /// Refused while memory is over its limit.
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        /// Allowed while data is loading.
        const LOADING = 1 << 7;
        /// Allowed on a replica that refuses to serve stale data.
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        /// Refused while a replica serves its old data during a load.
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        /// Set by the builder, when the keys are not at fixed positions.
        const MOVABLEKEYS = 1 << 17;
        /// Allowed while a long script runs.
        const ALLOW_BUSY = 1 << 18;

        /// Not a write, but may add to the replication stream, so a write pause holds it.
        const MAY_REPLICATE = 1 << 19;
        /// Also exists in Sentinel mode.
        const SENTINEL = 1 << 20;
        /// Runs only if a setting enables it.
        const PROTECTED = 1 << 21;
        /// Meets keys that it does not name, so their expiries replicate one by one.
        const ARBITRARY_KEYS = 1 << 22;
        /// Runs at once inside `MULTI`, and is not queued.
        const NOT_QUEUED = 1 << 23;
        /// Allowed on a RESP2 connection that has subscriptions.
        const WHILE_SUBSCRIBED = 1 << 24;
        /// Neither shows nor changes keys or functions. Only such a command is answered without
        /// waiting for the AOF and the quorum, and runs on a server that has no majority.
        const NO_DATA = 1 << 25;
        /// Hands data to another server, so it runs only once that data is safe.
        const EXPORTS = 1 << 26;
        /// Steers one particular server, so it is refused on `primary-port`.
        const OWN_PORT = 1 << 27;
    }
}

bitflags::bitflags! {
    /// What the execution path must know of a command itself. Unlike [`Flags`], these never pass
    /// from a transaction's commands to its `EXEC`.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Traits: u8 {
        /// Health checks send it, so it fails where a server is unfit, although it needs no data.
        const PROBE = 1 << 0;
        /// Runs the commands that are queued. It is admitted by their flags, and not by its own.
        const RUNS_QUEUE = 1 << 1;
        /// Makes its client a replica, so what it writes is no reply.
        const STARTS_STREAM = 1 << 2;
        /// Its first argument is the database of the commands that follow.
        const SELECTS_DB = 1 << 3;
        /// Does not count as the next request after `CLIENT CACHING`.
        const KEEPS_CACHING_CHOICE = 1 << 4;
        /// A member of the group logs in with it, so protected mode lets it through.
        const PROVES_MEMBERSHIP = 1 << 5;
    }
}

/// Which arguments are channels that a user needs the right to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Channels {
    None,
    First,
    All,
    /// Each argument is a pattern of channels.
    Patterns,
}

/// Which databases a user needs the right to.
#[derive(Debug, Clone, Copy)]
pub enum Databases {
    /// The client's own, if the command has to do with keys or with scripts.
    Selected,
    All,
    /// Those that the arguments name, and no other.
    Arguments,
    /// The client's own, and those that these arguments name.
    SelectedAnd(for<'a> fn(Args<'a>) -> Vec<&'a [u8]>),
}

/// How a request names the script that it runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ScriptRef {
    Text,
    Sha,
    Function,
}

/// The hints that [`Spec::tips`] may hold.
pub mod tips {
    pub const ALL_SHARDS: &str = "request_policy:all_shards";
    pub const ALL_NODES: &str = "request_policy:all_nodes";
    pub const ONE_SUCCEEDED: &str = "response_policy:one_succeeded";
    pub const ALL_TRUE: &str = "response_policy:agg_logical_and";
    pub const MULTI_SHARD: &str = "request_policy:multi_shard";
    pub const SPECIAL_REQUEST: &str = "request_policy:special";
    pub const ALL_SUCCEEDED: &str = "response_policy:all_succeeded";
    pub const SUM: &str = "response_policy:agg_sum";
    pub const SPECIAL_RESPONSE: &str = "response_policy:special";
    pub const NONDETERMINISTIC: &str = "nondeterministic_output";
    pub const NONDETERMINISTIC_ORDER: &str = "nondeterministic_output_order";
}

impl Spec {
    pub fn new(
        name: &'static str,
        arity: i32,
        syntax: &'static str,
        summary: &'static str,
    ) -> Self {
        Self {
            name,
            arity,
            syntax,
            summary,
            group: "",
            flags: Flags::empty(),
            traits: Traits::empty(),
            categories: Categories::SLOW,
            key_specs: Vec::new(),
            key_finder: None,
            no_data_test: None,
            busy_test: None,
            harmless_test: None,
            secret_test: None,
            channels: Channels::None,
            databases: Databases::Selected,
            script: None,
            tips: &[],
        }
    }

    /// Adds flags, with the ACL categories that follow from them.
    pub fn flags(mut self, flags: Flags) -> Self {
        self.flags |= flags;
        self.acl(Categories::empty())
    }

    /// Adds ACL categories that do not follow from the flags.
    pub fn acl(mut self, categories: Categories) -> Self {
        self.categories |= categories;
        for (flag, implied) in [
            (Flags::WRITE, Categories::WRITE),
            (Flags::READONLY, Categories::READ),
            (Flags::ADMIN, Categories::ADMIN | Categories::DANGEROUS),
            (Flags::PUBSUB, Categories::PUBSUB),
            (Flags::FAST, Categories::FAST),
            (Flags::BLOCKING, Categories::BLOCKING),
        ] {
            if self.flags.contains(flag) {
                self.categories |= implied;
            }
        }
        if self.categories.contains(Categories::SCRIPTING) {
            self.categories.remove(Categories::READ);
        }
        self.categories.set(Categories::SLOW, !self.categories.contains(Categories::FAST));
        self
    }

    /// A command that only reads the key that is its first argument.
    pub(crate) fn reads(self, key_flags: KeyFlags) -> Self {
        self.flags(Flags::READONLY).key(1, key_flags)
    }

    /// A command that changes the key that is its first argument, and may grow it.
    pub(crate) fn stores(self, key_flags: KeyFlags) -> Self {
        self.flags(Flags::STORE).key(1, key_flags)
    }

    /// The same for one that needs hardly any memory, and so runs when that is over its limit.
    pub(crate) fn writes(self, key_flags: KeyFlags) -> Self {
        self.flags(Flags::WRITE).key(1, key_flags)
    }

    pub(crate) fn fast(self) -> Self {
        self.flags(Flags::FAST)
    }

    /// Declares one key at a fixed position.
    pub fn key(self, index: usize, flags: KeyFlags) -> Self {
        self.keys(KeySpec::at(index, flags))
    }

    pub fn keys(mut self, keys: KeySpec) -> Self {
        self.key_specs.push(keys);
        self.flags.set(Flags::MOVABLEKEYS, !self.fixed_keys().is_complete);
        self
    }

    pub fn find_keys_with(mut self, finder: KeyFinder) -> Self {
        self.key_finder = Some(finder);
        self
    }

    pub fn no_data_if(mut self, test: fn(Args<'_>) -> bool) -> Self {
        self.no_data_test = Some(test);
        self
    }

    pub fn traits(mut self, traits: Traits) -> Self {
        self.traits |= traits;
        self
    }

    pub fn allow_busy_if(mut self, test: fn(Args<'_>) -> bool) -> Self {
        self.busy_test = Some(test);
        self.flags(Flags::ALLOW_BUSY)
    }

    pub fn harmless_if(mut self, test: fn(Args<'_>) -> bool) -> Self {
        self.harmless_test = Some(test);
        self
    }

    pub fn secret_if(mut self, test: fn(Args<'_>, usize) -> bool) -> Self {
        self.secret_test = Some(test);
        self
    }

    pub fn channels(mut self, channels: Channels) -> Self {
        self.channels = channels;
        self
    }

    pub fn databases(mut self, databases: Databases) -> Self {
        self.databases = databases;
        self
    }

    pub fn runs_script(mut self, script: ScriptRef) -> Self {
        self.script = Some(script);
        self
    }

    pub fn tips(mut self, tips: &'static [&'static str]) -> Self {
        self.tips = tips;
        self
    }

    /// Completes the row of a data command.
    pub fn run(self, handler: Handler) -> Command {
        Command { spec: self, handler: Some(handler) }
    }

    /// Completes the row of a command that needs more than the data.
    pub fn with<H>(self, handler: H) -> Command<H> {
        Command { spec: self, handler: Some(handler) }
    }

    /// Completes the row of a command that only has subcommands.
    pub fn container<H>(self) -> Command<H> {
        Command { spec: self, handler: None }
    }

    /// Whether a request may show or change the data. Its number of arguments must be right.
    #[inline]
    pub fn shows_data(&self, args: Args<'_>) -> bool {
        !self.flags.contains(Flags::NO_DATA) && !self.no_data_test.is_some_and(|test| test(args))
    }

    /// The databases that a request uses, if `selected` is its client's. `None` stands for all.
    pub fn find_databases(&self, args: Args<'_>, selected: usize) -> Option<Vec<usize>> {
        // A request that names no valid index fails by itself.
        let index = |arg: &[u8]| usize::try_from(resp_codec::parse_i64(arg)?).ok();
        let has_keys = self.key_specs.iter().any(|it| !it.flags.contains(KeyFlags::NOT_KEY));
        let about_data = Categories::KEYSPACE | Categories::READ | Categories::WRITE;
        match self.databases {
            Databases::All => None,
            Databases::Arguments => Some(args[1..].iter().copied().filter_map(index).collect()),
            Databases::SelectedAnd(find) => {
                Some(find(args).into_iter().filter_map(index).chain([selected]).collect())
            }
            Databases::Selected => {
                let uses_it = has_keys || self.categories.intersects(about_data);
                Some(uses_it.then_some(selected).into_iter().collect())
            }
        }
    }

    /// Whether a request may run while a long script does.
    pub fn runs_while_busy(&self, args: Args<'_>) -> bool {
        self.flags.contains(Flags::ALLOW_BUSY) && self.busy_test.is_none_or(|test| test(args))
    }

    /// A request's arguments, as an operator may be shown them.
    pub fn without_secrets<'a>(&self, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let test = self.secret_test;
        (0..args.len()).map(move |index| {
            let is_secret = test.is_some_and(|test| test(args, index));
            if is_secret { b"(redacted)" } else { args[index] }
        })
    }

    #[inline]
    pub fn accepts_arg_count(&self, count: usize) -> bool {
        let wanted = self.arity.unsigned_abs() as usize;
        count == wanted || (self.arity < 0 && count > wanted)
    }
}

impl<H> Command<H> {
    /// The same row, with its handler as another type.
    pub fn map<T>(self, convert: impl FnOnce(H) -> T) -> Command<T> {
        Command { spec: self.spec, handler: self.handler.map(convert) }
    }
}

impl Flags {
    /// What a command has that an operator can always run, and a script never.
    pub const ADMINISTRATION: Self =
        Self::ADMIN.union(Self::NOSCRIPT).union(Self::ANY_TIME).union(Self::NO_DATA);
    /// A write that may need more memory.
    pub const STORE: Self = Self::WRITE.union(Self::DENYOOM);
    /// Allowed whatever the state of the data.
    pub const ANY_TIME: Self = Self::LOADING.union(Self::STALE);

    /// The names that `COMMAND INFO` shows.
    pub fn public_names(self) -> impl Iterator<Item = String> {
        let public = self.iter_names().filter(|(_, flag)| flag.bits() <= Self::ALLOW_BUSY.bits());
        public.map(|(name, _)| name.to_ascii_lowercase())
    }
}

/// Puts the rows of one family in their group.
pub fn in_group<H>(group: &'static str, mut rows: Vec<Command<H>>) -> Vec<Command<H>> {
    rows.iter_mut().for_each(|row| row.spec.group = group);
    rows
}

/// Answers a `HELP` subcommand from the rows of a command and its subcommands.
pub fn reply_help<'a>(reply: &mut ReplyBuf, specs: impl Iterator<Item = &'a Spec>) {
    let mut lines = Vec::new();
    for spec in specs {
        let name = spec.name.to_ascii_uppercase();
        match name.split_once('|') {
            None => lines.push(format!("{name} <subcommand> [<arg> ...]. Subcommands are:")),
            Some((_, subcommand)) => {
                lines.push(format!("{subcommand} {}", spec.syntax).trim_end().to_owned());
                lines.push(format!("    {}", spec.summary));
            }
        }
    }
    reply.array(lines.len());
    lines.iter().for_each(|line| reply.simple(line));
}
