//! One set of permitted commands, databases, keys and channels. A request must fit one selector whole.

use std::collections::{BTreeMap, BTreeSet};

use resp_codec::glob;

use crate::rule_set::RuleSet;
use crate::{Catalog, Categories};

#[derive(Debug, Clone)]
pub struct Selector {
    /// By command ID.
    commands: Vec<bool>,
    /// Commands that are allowed only with certain first arguments, as in `+select|0`.
    first_args: BTreeMap<usize, RuleSet>,
    starts_with_all: bool,
    /// The rules since the last `+@all` or `-@all`, with whether each allows.
    command_rules: RuleSet<bool>,
    keys: RuleSet<KeyUse>,
    /// Every key was granted by `~*` itself. Only then do the peers refuse a further pattern.
    has_allkeys_rule: bool,
    channels: RuleSet,
    /// `None` for all.
    databases: Option<BTreeSet<usize>>,
}

bitflags::bitflags! {
    /// With neither, any permission on the key is enough.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct KeyUse: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

/// What a request needs permission for.
#[derive(Debug)]
pub struct Request<'a> {
    pub command: usize,
    pub first_arg: Option<&'a [u8]>,
    pub keys: Vec<(&'a [u8], KeyUse)>,
    pub channels: Vec<Channel<'a>>,
}

#[derive(Debug, Clone, Copy)]
pub enum Channel<'a> {
    Name(&'a [u8]),
    /// It must be permitted letter for letter.
    Pattern(&'a [u8]),
}

/// Ordered by how far the request got. A key or a channel is named by its place in the request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    /// With the first one that is refused, or `None` if the request needs them all.
    Database(Option<usize>),
    Key(usize),
    Channel(usize),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error("Allowing first-arg of a subcommand is not supported")]
    FirstArgOfSubcommand,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
         have any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does \
         not have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
    )]
    BadHash,
    #[error("Unmatched parenthesis in acl selector")]
    UnmatchedParenthesis,
    #[error("The provided database ID is out of range")]
    DatabaseOutOfRange,
}

impl Selector {
    pub(crate) fn new(catalog: &Catalog, has_all_channels: bool) -> Self {
        Self {
            commands: vec![false; catalog.len()],
            first_args: BTreeMap::new(),
            starts_with_all: false,
            command_rules: RuleSet::new(),
            keys: RuleSet::new(),
            has_allkeys_rule: false,
            channels: if has_all_channels { RuleSet::only(b"*", ()) } else { RuleSet::new() },
            databases: None,
        }
    }

    pub fn describe_commands(&self) -> String {
        let mut text = String::from(if self.starts_with_all { "+@all" } else { "-@all" });
        for (name, is_allowed) in self.command_rules.by_arrival() {
            text += if is_allowed { " +" } else { " -" };
            text += &String::from_utf8_lossy(name);
        }
        text
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let rule = |(pattern, uses): (&[u8], KeyUse)| match uses {
            KeyUse::READ => [b"%R~", pattern].concat(),
            KeyUse::WRITE => [b"%W~", pattern].concat(),
            _ => [b"~", pattern].concat(),
        };
        self.keys.by_arrival().map(rule).collect()
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        self.channels.by_arrival().map(|(pattern, ())| [b"&", pattern].concat()).collect()
    }

    /// `None` if it is for every database. Older peers know no such rule, so that is never written.
    pub fn database_rule(&self) -> Option<String> {
        let indexes: Vec<_> = self.databases.as_ref()?.iter().map(usize::to_string).collect();
        Some(if indexes.is_empty() {
            "resetdbs".into()
        } else {
            format!("db={}", indexes.join(","))
        })
    }

    pub(crate) fn rules(&self) -> Vec<Vec<u8>> {
        let mut rules = self.key_rules();
        if !self.has_all_channels() {
            rules.push(b"resetchannels".to_vec());
        }
        rules.extend(self.channel_rules());
        rules.extend(self.database_rule().map(String::into_bytes));
        rules.extend(self.describe_commands().split(' ').map(Vec::from));
        rules
    }

    pub(crate) fn is_unrestricted(&self) -> bool {
        self.starts_with_all
            && self.command_rules.is_empty()
            && self.covers_all_keys(KeyUse::all())
            && self.has_all_channels()
            && self.databases.is_none()
    }

    pub(crate) fn allows_database(&self, index: usize) -> bool {
        self.databases.as_ref().is_none_or(|allowed| allowed.contains(&index))
    }

    pub(crate) fn covers_all_keys(&self, wanted: KeyUse) -> bool {
        self.keys.get(b"*").is_some_and(|uses| uses.contains(wanted))
    }

    /// `databases` is `None` if the request uses them all.
    pub(crate) fn check(
        &self,
        request: &Request<'_>,
        databases: Option<&[usize]>,
    ) -> Result<(), Denial> {
        if !self.commands[request.command] && !self.allows_first_arg(request) {
            return Err(Denial::Command);
        }
        if self.databases.is_some() {
            let databases = databases.ok_or(Denial::Database(None))?;
            if let Some(&index) = databases.iter().find(|&&index| !self.allows_database(index)) {
                return Err(Denial::Database(Some(index)));
            }
        }
        if let Some(index) =
            request.keys.iter().position(|&(key, uses)| !self.allows_key(key, uses))
        {
            return Err(Denial::Key(index));
        }
        let refused = request.channels.iter().position(|&channel| !self.allows_channel(channel));
        refused.map_or(Ok(()), |index| Err(Denial::Channel(index)))
    }

    pub(crate) fn allows_channel(&self, channel: Channel<'_>) -> bool {
        self.has_all_channels()
            || match channel {
                Channel::Name(name) => {
                    self.channels.iter().any(|(pattern, ())| glob::matches(pattern, name))
                }
                Channel::Pattern(asked) => self.channels.contains(asked),
            }
    }

    pub(crate) fn apply(&mut self, rule: &[u8], catalog: &Catalog) -> Result<(), RuleError> {
        // A rule must stay one word when it is written to a file and read back.
        if rule.iter().any(|&byte| byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0b)) {
            return Err(RuleError::Syntax);
        }
        match rule.to_ascii_lowercase().as_slice() {
            b"allkeys" | b"~*" => self.reset_keys(true),
            b"resetkeys" => self.reset_keys(false),
            b"allchannels" | b"&*" => self.channels = RuleSet::only(b"*", ()),
            b"resetchannels" => self.channels = RuleSet::new(),
            b"alldbs" => self.databases = None,
            b"resetdbs" => self.databases = Some(BTreeSet::new()),
            [b'd', b'b', b'=', list @ ..] => self.databases = Some(parse_databases(list)?),
            b"allcommands" | b"+@all" => self.reset_commands(true),
            b"nocommands" | b"-@all" => self.reset_commands(false),
            [b'~' | b'%', ..] => self.add_key_pattern(rule)?,
            [b'&', ..] if self.has_all_channels() => return Err(RuleError::AfterAllChannels),

            [b'&', ..] => self.channels.insert(&rule[1..], ()),
            lowered @ [b'+' | b'-', ..] => {
                self.set_commands(
                    str::from_utf8(lowered).or(Err(RuleError::UnknownName))?,
                    catalog,
                )?;
            }
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn has_all_channels(&self) -> bool {
        self.channels.contains(b"*")
    }

    fn allows_first_arg(&self, request: &Request<'_>) -> bool {
        let found = self.first_args.get(&request.command).zip(request.first_arg);
        found.is_some_and(|(allowed, arg)| allowed.contains(&arg.to_ascii_lowercase()))
    }

    pub(crate) fn allows_key(&self, key: &[u8], wanted: KeyUse) -> bool {
        self.keys.iter().any(|(pattern, uses)| uses.contains(wanted) && glob::matches(pattern, key))
    }

    fn reset_commands(&mut self, is_allowed: bool) {
        self.commands.fill(is_allowed);
        self.starts_with_all = is_allowed;
        self.first_args.clear();
        self.command_rules = RuleSet::new();
    }

    fn reset_keys(&mut self, is_allowed: bool) {
        self.keys = if is_allowed { RuleSet::only(b"*", KeyUse::all()) } else { RuleSet::new() };
        self.has_allkeys_rule = is_allowed;
    }

    fn add_key_pattern(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        if self.has_allkeys_rule {
            return Err(RuleError::AfterAllKeys);
        }
        let tilde = rule.iter().position(|&byte| byte == b'~').unwrap_or(rule.len());
        let mut letters = rule[..tilde].to_ascii_uppercase();
        letters.dedup();
        let uses = match &letters[..] {
            b"" | b"%RW" | b"%WR" => KeyUse::all(),
            b"%R" => KeyUse::READ,
            b"%W" => KeyUse::WRITE,
            _ => return Err(RuleError::Syntax),
        };
        let pattern = rule.get(tilde + 1..).unwrap_or_default();
        self.keys.insert(pattern, uses | self.keys.get(pattern).unwrap_or(uses));
        // Anything else would print as rules that cannot be read back.
        if self.covers_all_keys(KeyUse::all()) {
            self.keys = RuleSet::only(b"*", KeyUse::all());
        }
        Ok(())
    }

    fn set_commands(&mut self, rule: &str, catalog: &Catalog) -> Result<(), RuleError> {
        let is_allowed = rule.starts_with('+');
        let name = &rule[1..];
        let ids = match name.strip_prefix('@') {
            Some(category) if let Some(category) = Categories::named(category.as_bytes()) => {
                catalog.in_category(category)
            }
            None if catalog.find(name).is_some() => catalog.family(name),
            _ if catalog.is_absent(name) => Vec::new(),
            None if is_allowed => self.allow_first_arg(name, catalog).map(|()| Vec::new())?,
            _ => return Err(RuleError::UnknownName),
        };
        for id in ids {
            self.commands[id] = is_allowed;
            self.first_args.remove(&id);
        }
        self.command_rules.remove_family(name.as_bytes());
        self.command_rules.insert(name.as_bytes(), is_allowed);
        Ok(())
    }

    fn allow_first_arg(&mut self, name: &str, catalog: &Catalog) -> Result<(), RuleError> {
        let (command, arg) = name.rsplit_once('|').ok_or(RuleError::UnknownName)?;
        let id = catalog.find(command).ok_or(RuleError::UnknownName)?;
        if command.contains('|') {
            return Err(RuleError::FirstArgOfSubcommand);
        }
        if arg.is_empty() {
            return Err(RuleError::Syntax);
        }
        if catalog.family(command).len() > 1 {
            return Err(RuleError::UnknownName);
        }
        self.first_args.entry(id).or_insert_with(RuleSet::new).insert(arg.as_bytes(), ());
        Ok(())
    }
}

fn parse_databases(list: &[u8]) -> Result<BTreeSet<usize>, RuleError> {
    let parse = |text| {
        let index = resp_codec::parse_i64(text).ok_or(RuleError::Syntax)?;
        let index = i32::try_from(index).ok().and_then(|index| usize::try_from(index).ok());
        index.ok_or(RuleError::DatabaseOutOfRange)
    };
    list.split(|&byte| byte == b',').map(parse).collect()
}
