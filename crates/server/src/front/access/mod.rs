//! Who a client is, and whether it may run a request.

mod commands;
mod declarations;
mod denials;
mod replicas;
mod users;

use std::cell::RefCell;
use std::rc::Rc;

use ::commands::{Args, Channels, Error, Flags, KeyFlags, Result};
use acl::{Catalog, Channel, Denial, KeyUse, Request, User};
use config::{ChannelDefault, Config, Directive, Findings, Loaded, Mode, Rewrite};

pub(crate) use self::commands::commands;
use self::declarations::Declarations;
use self::denials::{Denials, Reason};
use self::users::Users;
use crate::absent::is_absent;
use crate::clock::Clock;
use crate::front::Front;
use crate::front::client::ClientId;
use crate::process::StartError;
use crate::report::Report;
use crate::table::{CommandTable, Row};

pub(crate) struct Access {
    catalog: Catalog,
    users: Users,
    /// Anyone who connects is the default user, with no password.
    is_open: bool,
    new_users_get_all_channels: bool,
    denials: Denials,
}

/// A client's identity.
#[derive(Clone)]
pub(crate) struct Session {
    /// `None` for the server's own clients, which may do anything.
    account: Option<Rc<Account>>,
    has_authenticated: bool,
}

/// A user, shared with the sessions so that a change applies to them at once.
struct Account {
    name: Vec<u8>,
    user: RefCell<User>,
    /// Saves the usual request from looking at the user at all.
    is_unrestricted: std::cell::Cell<bool>,
    /// How often `ACL SETUSER` has named it.
    set_count: std::cell::Cell<u64>,
}

const DEFAULT_USER: &[u8] = b"default";

impl Session {
    pub const INTERNAL: Self = Self { account: None, has_authenticated: true };
}

impl Access {
    pub fn new(loaded: &Loaded, table: &CommandTable) -> std::result::Result<Self, StartError> {
        let catalog = catalog_of(table);
        let mut access = Self {
            users: Users::new(&catalog),
            catalog,
            is_open: true,
            new_users_get_all_channels: false,
            denials: Denials::default(),
        };
        access.apply_settings(&loaded.config);
        access.set_default_password(loaded.config.requirepass.as_deref());
        let declarations = Declarations::read(&loaded.config, &loaded.users, &access.catalog);
        if reads_from_pipe(&loaded.config) {
            declarations.findings.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        }
        declarations.findings.verdict()?;
        access.replace_users(declarations);
        Ok(access)
    }

    /// What is wrong with the users that these `user` lines, or the ACL file, declare. A pipe can
    /// be read only once, and is left to [`Access::new`].
    pub fn examine(config: &Config, lines: &[Directive], table: &CommandTable) -> Findings {
        if reads_from_pipe(config) {
            let mut findings = Findings::default();
            let text = "this is not a regular file, so only a start can check it";
            config.aclfile.iter().for_each(|path| findings.warn_of_file(path, Some(text)));
            return findings;
        }
        Declarations::read(config, lines, &catalog_of(table)).findings
    }

    pub fn apply_settings(&mut self, config: &Config) {
        self.new_users_get_all_channels = config.acl_pubsub_default == ChannelDefault::AllChannels;
        self.denials.max_len = config.acllog_max_len;
    }

    pub fn set_default_password(&mut self, password: Option<&[u8]>) {
        let mut user = self.users.default_account().user.borrow().clone();
        user.set_password(password);
        self.put(DEFAULT_USER, user);
    }

    pub fn is_default_user_enabled(&self) -> bool {
        self.users.default_account().user.borrow().is_enabled()
    }

    pub fn new_session(&self) -> Session {
        Session {
            account: Some(self.users.default_account().clone()),
            has_authenticated: self.is_open,
        }
    }

    /// Whether protected mode has something to protect against.
    pub fn is_open_to_all(&self) -> bool {
        self.is_open
    }

    #[inline]
    pub fn is_authenticated(&self, session: &Session) -> bool {
        session.has_authenticated || self.is_open
    }

    pub fn has_user(&self, name: &[u8]) -> bool {
        self.users.get(name).is_some()
    }

    pub fn user_name<'a>(&self, session: &'a Session) -> &'a [u8] {
        session.account.as_ref().map_or(b"(superuser)", |account| &account.name)
    }

    /// What the config file should say now.
    pub fn rewrite(&self, mode: Mode, config: &Config) -> Rewrite {
        let mut rewrite = Rewrite::new(mode, config)
            .replacing("user", self.config_lines(config))
            .with_default_user(self.users.default_account().config_line());
        for account in self.users.iter() {
            rewrite = rewrite.counting_user(&account.name, account.set_count.get());
        }
        rewrite
    }

    pub fn report(&self, report: &mut Report) {
        self.denials.report(report);
    }

    fn put(&mut self, name: &[u8], user: User) {
        if name == DEFAULT_USER {
            self.is_open = user.is_open();
        }
        self.users.put(name, user);
    }

    fn new_user(&self) -> User {
        User::new(&self.catalog, self.new_users_get_all_channels)
    }
}

fn reads_from_pipe(config: &Config) -> bool {
    config.aclfile.as_ref().is_some_and(|path| {
        platform::fs::metadata(path).is_ok_and(|it| !it.is_file() && !it.is_dir())
    })
}

fn catalog_of(table: &CommandTable) -> Catalog {
    let mut rows: Vec<_> = table.iter().collect();
    rows.sort_by_key(|row| row.id);
    let commands = rows.iter().map(|row| (row.spec.name, row.spec.categories));
    Catalog::new(commands.collect()).with_absent(is_absent)
}

impl Session {
    pub fn may_read(&self, key: &[u8]) -> bool {
        self.restrictions().is_none_or(|account| account.user.borrow().may_read(key))
    }

    /// Whether this request may follow patterns to keys that it does not name, as `SORT` does.
    #[inline]
    pub fn reads_all_keys_in(&self, row: &Row, args: Args<'_>) -> bool {
        self.restrictions().is_none_or(|account| {
            row.spec.reads_unnamed_keys()
                && account.user.borrow().reads_all_keys_in(&request_for(row, args))
        })
    }

    pub fn permits(&self, row: &Row, args: Args<'_>) -> bool {
        self.restrictions()
            .is_none_or(|account| find_denial(&account.user.borrow(), row, args).is_none())
    }

    #[inline]
    fn restrictions(&self) -> Option<&Account> {
        self.account.as_deref().filter(|account| !account.is_unrestricted.get())
    }
}

#[inline(always)]
pub(crate) fn admit(
    front: &mut Front,
    clock: &Clock,
    id: ClientId,
    row: &Row,
    args: Args<'_>,
) -> Result {
    let session = &front.clients[id].session;
    if !front.access.is_authenticated(session) && !row.has(Flags::NO_AUTH) {
        return Err(Error::new("NOAUTH Authentication required."));
    }
    if session.restrictions().is_none() {
        return Ok(());
    }
    enforce(front, clock, id, false, row, args).map_err(|text| Error::concat(&[b"NOPERM ", &text]))
}

/// Checks a queued command again, since the rules may have changed before `EXEC`.
pub(crate) fn admit_queued(
    front: &mut Front,
    clock: &Clock,
    id: ClientId,
    row: &Row,
    args: Args<'_>,
) -> Result {
    let preface = b"NOPERM ACLs rules changed between the moment the transaction was accumulated \
        and the EXEC call. This command is no longer allowed for the following reason: ";
    enforce(front, clock, id, false, row, args).map_err(|text| Error::concat(&[preface, &text]))
}

/// Checks a command of a script that `caller` is running.
pub(crate) fn admit_scripted(
    front: &mut Front,
    clock: &Clock,
    caller: ClientId,
    row: &Row,
    args: Args<'_>,
) -> Result {
    enforce(front, clock, caller, true, row, args)
        .map_err(|text| Error::concat(&[b"ERR ACL failure in script: ", &text]))
}

pub(crate) fn authenticate(
    front: &mut Front,
    clock: &Clock,
    id: ClientId,
    name: &[u8],
    password: &[u8],
) -> Result {
    let account = front.access.users.get(name).filter(|it| it.user.borrow().accepts(password));
    let Some(account) = account.cloned() else {
        denials::record(front, clock, id, false, Reason::Auth, b"AUTH", name);
        return Err(Error::new("WRONGPASS invalid username-password pair or user is disabled."));
    };
    front.clients[id].session = Session { account: Some(account), has_authenticated: true };
    Ok(())
}

#[cold]
fn enforce(
    front: &mut Front,
    clock: &Clock,
    id: ClientId,
    is_scripted: bool,
    row: &Row,
    args: Args<'_>,
) -> std::result::Result<(), Vec<u8>> {
    let Some(account) = front.clients[id].session.restrictions() else { return Ok(()) };
    let Some((reason, object)) = find_denial(&account.user.borrow(), row, args) else {
        return Ok(());
    };
    let name = account.name.clone();
    denials::record(front, clock, id, is_scripted, reason, object, &name);
    Err(match reason {
        Reason::Key => b"No permissions to access a key".to_vec(),
        Reason::Channel => b"No permissions to access a channel".to_vec(),
        _ => reason.explain(&name, object),
    })
}

/// What the user lacks for this request, if anything.
fn find_denial<'a>(user: &User, row: &Row, args: Args<'a>) -> Option<(Reason, &'a [u8])> {
    if row.has(Flags::NO_AUTH) {
        return None;
    }
    let request = request_for(row, args);
    Some(match user.check(&request).err()? {
        Denial::Command => (Reason::Command, row.spec.name.as_bytes()),
        Denial::Key(index) => (Reason::Key, request.keys[index].0),
        Denial::Channel(index) => (Reason::Channel, args[1 + index]),
    })
}

fn request_for<'a>(row: &Row, args: Args<'a>) -> Request<'a> {
    let key = |(index, flags): (usize, KeyFlags)| {
        let mut uses = KeyUse::empty();
        uses.set(KeyUse::READ, flags.contains(KeyFlags::ACCESS));
        uses.set(
            KeyUse::WRITE,
            flags.intersects(KeyFlags::INSERT | KeyFlags::DELETE | KeyFlags::UPDATE),
        );
        (args[index], uses)
    };
    Request {
        command: row.id,
        first_arg: args.get(1).copied(),
        keys: row.spec.find_keys(args).unwrap_or_default().into_iter().map(key).collect(),
        channels: match row.spec.channels {
            Channels::First => vec![Channel::Name(args[1])],
            Channels::All => args[1..].iter().map(|name| Channel::Name(name)).collect(),
            Channels::Patterns => {
                args[1..].iter().map(|pattern| Channel::Pattern(pattern)).collect()
            }
            Channels::None => Vec::new(),
        },
    }
}
