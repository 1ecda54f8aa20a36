//! The command table: the data commands and the server's own, found by name.

use commands::{Args, Command, Error, FixedKeys, Flags, Result, Spec, Traits, excerpt};
use config::{ConfigError, Directive, Mode};

use crate::absent::is_absent;
use crate::front::Front;
use crate::front::client::{Client, ClientId};
use crate::process::Process;
use crate::server::Server;
use crate::{persistence, replication, scripts, sentinel};

pub(crate) type ServerCommand = Command<Handler>;

pub(crate) struct CommandTable {
    /// The commands that are not subcommands.
    rows: Vec<Row>,
    /// Names with their index in `rows`, chained by hash.
    names: Vec<Vec<(Box<[u8]>, usize)>>,
    /// The names that `rename-command` took away, with their index in `rows`.
    former_names: Vec<(Box<[u8]>, usize)>,
    len: usize,
}

pub(crate) struct Row {
    /// Dense and unique, subcommands included, so that per-command state can be an array.
    pub id: usize,
    pub spec: Spec,
    /// `None` if there are only subcommands.
    pub handler: Option<Handler>,
    pub subcommands: Vec<Row>,
    /// It is a subcommand or has some, so a request's first word does not name it alone.
    pub is_in_family: bool,
    pub fixed_keys: FixedKeys,
    /// The index of the argument to prefetch, or 0.
    pub first_key: usize,
    /// That of the member or field to prefetch within it, if no option is given, or 0.
    pub first_member: usize,
}

/// The code that runs a command, by what it borrows. The rules are those of [`commands::Handler`].
#[derive(Clone, Copy)]
pub(crate) enum Handler {
    Data(commands::Handler),
    Client(ClientHandler),
    Front(FrontHandler),
    Scripts(ScriptsHandler),
    Persistence(PersistenceHandler),
    Replication(ReplicationHandler),
    Sentinel(SentinelHandler),
    Server(ServerHandler),
}

type ClientHandler = fn(&mut Client, &Process, Args<'_>) -> Result;
type FrontHandler = fn(&mut Front, &Process, ClientId, Args<'_>) -> Result;
type ScriptsHandler = fn(&mut scripts::Ctx<'_>, Args<'_>) -> Result;
type PersistenceHandler = fn(&mut persistence::Ctx<'_>, ClientId, Args<'_>) -> Result;
type ReplicationHandler = fn(&mut replication::Ctx<'_>, ClientId, Args<'_>) -> Result;
type SentinelHandler = fn(&mut sentinel::Ctx<'_>, ClientId, Args<'_>) -> Result;
type ServerHandler = fn(&mut Server, ClientId, Args<'_>) -> Result;

/// Completes the row of one of the server's own commands. Choose the least that it needs.
pub(crate) trait Serve: Sized {
    fn with(self, handler: Handler) -> ServerCommand;

    fn with_client(self, handler: ClientHandler) -> ServerCommand {
        self.with(Handler::Client(handler))
    }

    fn with_front(self, handler: FrontHandler) -> ServerCommand {
        self.with(Handler::Front(handler))
    }

    fn with_scripts(self, handler: ScriptsHandler) -> ServerCommand {
        self.with(Handler::Scripts(handler))
    }

    fn with_persistence(self, handler: PersistenceHandler) -> ServerCommand {
        self.with(Handler::Persistence(handler))
    }

    fn with_replication(self, handler: ReplicationHandler) -> ServerCommand {
        self.with(Handler::Replication(handler))
    }

    fn with_sentinel(self, handler: SentinelHandler) -> ServerCommand {
        self.with(Handler::Sentinel(handler))
    }

    fn with_server(self, handler: ServerHandler) -> ServerCommand {
        self.with(Handler::Server(handler))
    }
}

/// Four times the number of commands, so that few share a chain.
const CHAINS: usize = 1024;

fn first_member(syntax: &str) -> usize {
    let mut depth = 0;
    let is_required = |word: &&str| {
        depth += word.matches('[').count();
        let is_outside = depth == 0;
        depth -= word.matches(']').count();
        is_outside
    };
    syntax
        .split(' ')
        .filter(is_required)
        .position(|word| matches!(word, "member" | "field"))
        .map_or(0, |at| at + 1)
}

impl CommandTable {
    /// `own` is the commands that need more than the data.
    pub fn new(mode: Mode, mut own: Vec<ServerCommand>) -> Self {
        let mut table = Self {
            rows: Vec::new(),
            names: vec![Vec::new(); CHAINS],
            former_names: Vec::new(),
            len: 0,
        };

        if mode == Mode::Sentinel {
            let special = sentinel::commands();
            own.retain(|row| {
                let is_replaced = special.iter().any(|other| other.spec.name == row.spec.name);
                row.spec.flags.contains(Flags::SENTINEL) && !is_replaced
            });
            own.extend(special);
        } else {
            for Command { spec, handler } in commands::all() {
                table.add(spec, handler.map(Handler::Data));
            }
        }
        // Any module may add subcommands to any command, so the parents go in first.
        own.sort_by_key(|row| row.spec.name.contains('|'));
        for Command { spec, handler } in own {
            table.add(spec, handler);
        }
        table
    }

    /// Applies `rename-command` lines.
    pub fn renamed(mut self, renames: &[Directive]) -> std::result::Result<Self, ConfigError> {
        renames.iter().try_for_each(|directive| self.rename(directive))?;
        Ok(self)
    }

    /// An empty new name takes the command away.
    pub fn rename(&mut self, directive: &Directive) -> std::result::Result<(), ConfigError> {
        let [old, new] = directive.arguments() else { return Ok(()) };
        let chain = &mut self.names[chain_of(old)];
        let found = match chain.iter().position(|(name, _)| name.eq_ignore_ascii_case(old)) {
            Some(found) => found,
            None if is_absent(old) => return Ok(()),
            None => return Err(directive.error("No such command in rename-command")),
        };
        let (name, index) = chain.remove(found);
        self.former_names.push((name, index));
        if self.find_top_level(new).is_some() {
            return Err(directive.error("Target command name already exists"));
        }
        if !new.is_empty() {
            self.names[chain_of(new)].push((new.as_slice().into(), index));
        }
        Ok(())
    }

    /// The number of rows, subcommands included.
    pub fn len(&self) -> usize {
        self.len
    }

    /// The commands that are not subcommands, without those that `rename-command` has removed.
    pub fn available(&self) -> impl Iterator<Item = &Row> {
        let mut indexes: Vec<_> = self.names.iter().flatten().map(|&(_, index)| index).collect();
        indexes.sort_unstable();
        indexes.into_iter().map(|index| &self.rows[index])
    }

    /// Every row, each command followed by its subcommands.
    pub fn iter(&self) -> impl Iterator<Item = &Row> {
        self.rows.iter().flat_map(Row::family)
    }

    /// The row that a request names, whatever its number of arguments.
    #[inline]
    pub fn find(&self, args: Args<'_>) -> Option<&Row> {
        self.find_top_level(args.first()?)?.narrow(args)
    }

    /// Like [`CommandTable::find`], for the AOF and a primary's stream. Those also hold what a
    /// server wrote by itself, such as the `DEL` of an expiry, under the command's original name.
    #[inline]
    pub fn find_replayed(&self, args: Args<'_>) -> Option<&Row> {
        self.find(args).or_else(|| {
            let name = args.first()?;
            let (_, index) =
                self.former_names.iter().find(|(former, _)| former.eq_ignore_ascii_case(name))?;
            self.rows[*index].narrow(args)
        })
    }

    /// Finds a name such as `get` or `config|get`.
    pub fn find_by_full_name(&self, name: &[u8]) -> Option<&Row> {
        let parts: Vec<_> = name.split(|&byte| byte == b'|').collect();
        let row = self.find_top_level(parts[0])?;
        match parts[1..] {
            [] => Some(row),
            [subcommand] => row.subcommand(subcommand),
            _ => None,
        }
    }

    /// Says why [`CommandTable::find`] found nothing.
    #[cold]
    pub fn unknown(&self, args: Args<'_>) -> Error {
        /// How much of the arguments the error quotes.
        const QUOTED_LEN: usize = 128;
        if self.find_top_level(args[0]).is_some() {
            let name = args[0].to_ascii_uppercase();
            let parts =
                [b"ERR unknown subcommand '", excerpt(args[1]), b"'. Try ", &name, b" HELP."];
            return Error::concat(&parts);
        }
        let mut quoted = Vec::new();
        for arg in &args[1..] {
            let Some(room @ 1..) = QUOTED_LEN.checked_sub(quoted.len()) else { break };
            let arg = excerpt(&arg[..arg.len().min(room)]);
            quoted.extend([b"'", arg, b"' "].concat());
        }
        let name = excerpt(args[0]);
        Error::concat(&[b"ERR unknown command '", name, b"', with args beginning with: ", &quoted])
    }

    #[inline]
    fn find_top_level(&self, name: &[u8]) -> Option<&Row> {
        let chain = &self.names[chain_of(name)];
        let found = chain.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        found.map(|&(_, index)| &self.rows[index])
    }

    fn add(&mut self, spec: Spec, handler: Option<Handler>) {
        let name = spec.name;
        assert!(self.find_by_full_name(name.as_bytes()).is_none(), "{name} is declared twice");
        let fixed_keys = spec.fixed_keys();
        let first_member = first_member(spec.syntax);
        let row = Row {
            id: self.len,
            spec,
            handler,
            subcommands: Vec::new(),
            is_in_family: name.contains('|'),
            fixed_keys,
            first_key: fixed_keys.first,
            first_member,
        };
        self.len += 1;
        if let Some((parent, _)) = name.split_once('|') {
            let parent = self.rows.iter_mut().find(|row| row.spec.name == parent);
            let parent = parent.expect("a subcommand's parent is declared");
            parent.is_in_family = true;
            parent.subcommands.push(row);
        } else {
            self.names[chain_of(name.as_bytes())].push((name.as_bytes().into(), self.rows.len()));
            self.rows.push(row);
        }
    }
}

impl Row {
    #[inline]
    pub fn has(&self, flags: Flags) -> bool {
        self.spec.flags.intersects(flags)
    }

    #[inline]
    pub fn is(&self, traits: Traits) -> bool {
        self.spec.traits.intersects(traits)
    }

    /// This row, and then its subcommands.
    pub fn family(&self) -> impl Iterator<Item = &Row> {
        std::iter::once(self).chain(&self.subcommands)
    }

    /// The subcommand that a request names, or the row itself if it has none.
    #[inline]
    fn narrow(&self, args: Args<'_>) -> Option<&Row> {
        match args.get(1) {
            Some(name) if !self.subcommands.is_empty() => self.subcommand(name),
            _ => Some(self),
        }
    }

    fn subcommand(&self, name: &[u8]) -> Option<&Row> {
        let own_name = |row: &Row| &row.spec.name.as_bytes()[self.spec.name.len() + 1..];
        self.subcommands.iter().find(|row| own_name(row).eq_ignore_ascii_case(name))
    }
}

impl Serve for Spec {
    fn with(self, handler: Handler) -> ServerCommand {
        Command { spec: self, handler: Some(handler) }
    }
}

/// The same for any letter case. Clients cannot add names, so the hash needs no secret.
#[inline]
fn chain_of(name: &[u8]) -> usize {
    const HASHED_LEN: usize = 16;
    let mix = |hash: usize, &byte: &u8| hash.wrapping_mul(31).wrapping_add((byte | 0x20).into());
    name.iter().take(HASHED_LEN).fold(0, mix) % CHAINS
}
