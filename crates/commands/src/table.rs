//! The command table: every row, found by name.
//!
//! It holds the handlers of the data commands. Whoever adds other commands keeps their handlers, by
//! [`Row::id`].

use crate::{Args, Command, Error, FixedKeys, Flags, Handler, Spec, Traits, excerpt, is_absent};

pub struct CommandTable {
    /// The commands that are not subcommands.
    rows: Vec<Row>,
    /// Names with their index in `rows`, chained by hash.
    names: Vec<Vec<(Box<[u8]>, usize)>>,
    /// The names that `rename-command` took away, with their index in `rows`.
    former_names: Vec<(Box<[u8]>, usize)>,
    len: usize,
}

pub struct Row {
    /// Dense and unique, subcommands included, so that per-command state can be an array.
    pub id: usize,
    pub spec: Spec,
    pub data_handler: Option<Handler>,
    /// It only has subcommands, and no handler of any kind.
    pub is_container: bool,
    pub subcommands: Vec<Row>,
    /// It is a subcommand or has some, so a request's first word does not name it alone.
    pub is_in_family: bool,
    pub fixed_keys: FixedKeys,
    /// The index of the argument to prefetch, or 0.
    pub first_key: usize,
    /// That of the member or field to prefetch within it, if no option is given, or 0.
    pub first_member: usize,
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

impl Default for CommandTable {
    fn default() -> Self {
        Self { rows: Vec::new(), names: vec![Vec::new(); CHAINS], former_names: Vec::new(), len: 0 }
    }
}

impl CommandTable {
    /// Adds the rows of every data command.
    pub fn add_data_commands(&mut self) {
        for Command { spec, handler } in crate::all() {
            self.add_row(spec, handler, handler.is_none());
        }
    }

    /// Adds the row of a command that needs more than the data, and returns its [`Row::id`]. A
    /// subcommand must come after its parent.
    pub fn add<H>(&mut self, command: &Command<H>) -> usize {
        self.add_row(command.spec.clone(), None, command.handler.is_none())
    }

    /// Applies a `rename-command` line. An empty new name takes the command away.
    pub fn rename(&mut self, old: &[u8], new: &[u8]) -> Result<(), &'static str> {
        let chain = &mut self.names[chain_of(old)];
        let found = match chain.iter().position(|(name, _)| name.eq_ignore_ascii_case(old)) {
            Some(found) => found,
            None if is_absent(old) => return Ok(()),
            None => return Err("No such command in rename-command"),
        };
        let (name, index) = chain.remove(found);
        self.former_names.push((name, index));
        if self.find_top_level(new).is_some() {
            return Err("Target command name already exists");
        }
        if !new.is_empty() {
            self.names[chain_of(new)].push((new.into(), index));
        }
        Ok(())
    }

    /// The number of rows, subcommands included.
    pub fn row_count(&self) -> usize {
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

    fn add_row(&mut self, spec: Spec, data_handler: Option<Handler>, is_container: bool) -> usize {
        let id = self.len;
        let name = spec.name;
        assert!(self.find_by_full_name(name.as_bytes()).is_none(), "{name} is declared twice");
        let fixed_keys = spec.fixed_keys();
        let first_member = first_member(spec.syntax);
        let row = Row {
            id,
            spec,
            data_handler,
            is_container,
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
        id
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

/// The same for any letter case. Clients cannot add names, so the hash needs no secret.
#[inline]
fn chain_of(name: &[u8]) -> usize {
    const HASHED_LEN: usize = 16;
    let mix = |hash: usize, &byte: &u8| hash.wrapping_mul(31).wrapping_add((byte | 0x20).into());
    name.iter().take(HASHED_LEN).fold(0, mix) % CHAINS
}
