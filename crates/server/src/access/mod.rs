//! The users: where they are declared, logging in, and the record of what they were denied.

mod commands;
mod declarations;
mod denials;
mod members;
mod replicas;
mod users;

use ::commands::{Args, Categories, CommandTable, Error, Flags, Result, Row, Spec, is_absent};
use acl::{Catalog, User};
use config::{ChannelDefault, Config, Directive, Findings, Loaded, Mode, Rewrite, TlsUserField};
use event_loop::tls::Names;
use session::{ClientId, DEFAULT_USER, Sessions, Users};

pub(crate) use self::commands::{Ctx, Handler, commands};
use self::declarations::Declarations;
use self::denials::{Denials, Denied, Reason};
pub(crate) use self::members::membership;
pub(crate) use self::users::UserRules;
use crate::clock::Clock;
use crate::process::{Process, StartError};
use crate::report::Report;

pub(crate) struct Access {
    catalog: Catalog,
    pub users: Users,
    new_users_get_all_channels: bool,
    denials: Denials,
}

/// A request whose rights are to be checked.
pub(crate) struct Attempt<'a> {
    /// The client that sent it, or that runs the script that did.
    pub id: ClientId,
    pub is_scripted: bool,
    /// The database that it would run in.
    pub db: usize,
    pub row: &'a Row,
    pub args: Args<'a>,
}

impl Access {
    pub fn new(loaded: &Loaded, table: &CommandTable) -> std::result::Result<Self, StartError> {
        let catalog = catalog_for(&loaded.config, table);
        let mut access = Self {
            users: Users::new(&catalog),
            catalog,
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
        Declarations::read(config, lines, &catalog_for(config, table)).findings
    }

    pub fn refusal_of_rules(rules: &[&[u8]], table: &CommandTable) -> Option<String> {
        let catalog = catalog_of(table);
        User::new(&catalog, false).with(rules, &catalog).err().map(declarations::describe_bad_rule)
    }

    pub fn apply_settings(&mut self, config: &Config) {
        self.new_users_get_all_channels = config.acl_pubsub_default == ChannelDefault::AllChannels;
        self.denials.max_len = config.acllog_max_len;
    }

    pub fn set_default_password(&mut self, password: Option<&[u8]>) {
        let mut user = self.users.default_account().user().clone();
        user.set_password(password);
        self.users.put(DEFAULT_USER, user);
    }

    pub fn is_default_user_enabled(&self) -> bool {
        self.users.default_account().user().is_enabled()
    }

    pub fn has_user(&self, name: &[u8]) -> bool {
        self.users.get(name).is_some()
    }

    /// Logs a client in, or records that it has failed to.
    pub fn authenticate(
        &mut self,
        sessions: &mut Sessions,
        clock: &Clock,
        id: ClientId,
        name: &[u8],
        password: &[u8],
    ) -> Result {
        let Some(login) = self.users.log_in(name, password) else {
            let denied =
                Denied { reason: Reason::Auth, object: b"AUTH", user: name, is_scripted: false };
            self.denials.record(denied, sessions, clock, id);
            return Err(Error::new(
                "WRONGPASS invalid username-password pair or user is disabled.",
            ));
        };
        sessions.clients[id].login = login;
        Ok(())
    }

    /// Logs a client in as the user that its certificate names. A name that is no user's is recorded,
    /// and leaves the client as it was.
    #[cold]
    pub fn authenticate_by_certificate(
        &mut self,
        sessions: &mut Sessions,
        process: &Process,
        id: ClientId,
    ) {
        let Some(socket) = &mut sessions.clients[id].socket else { return };
        socket.awaits_certificate = false;
        if let Some(names) = socket.connection.peer_names() {
            self.authenticate_by_names(sessions, process, id, names);
        }
    }

    /// The same, with the names of a certificate that has been verified.
    pub fn authenticate_by_names(
        &mut self,
        sessions: &mut Sessions,
        process: &Process,
        id: ClientId,
        names: Names,
    ) {
        let names = match process.config.tls_auth_clients_user {
            TlsUserField::CommonName => names.common_name.into_iter().collect(),
            TlsUserField::Uri => names.uris,
            TlsUserField::Off => Vec::new(),
        };
        if let Some(login) = names.iter().find_map(|it| self.users.log_in_by_name(it.as_bytes())) {
            sessions.clients[id].login = login;
        } else if let Some(user) = names.first().map(String::as_bytes) {
            let denied =
                Denied { reason: Reason::Certificate, object: b"", user, is_scripted: false };
            self.denials.record(denied, sessions, &process.clock, id);
        }
    }

    /// Checks a request against its client's user. A denial is recorded, and explained in the error.
    #[cold]
    pub fn check_rights(
        &mut self,
        sessions: &Sessions,
        clock: &Clock,
        attempt: Attempt<'_>,
    ) -> std::result::Result<(), Vec<u8>> {
        let Attempt { id, is_scripted, db, row, args } = attempt;
        let Some(account) = sessions.clients[id].login.restrictions() else { return Ok(()) };
        let Some((denial, object)) = account.find_denial(row, args, db) else { return Ok(()) };
        let reason = Reason::from(denial);
        let denied = Denied { reason, object: &object, user: &account.name, is_scripted };
        self.denials.record(denied, sessions, clock, id);
        Err(match reason {
            Reason::Key => b"No permissions to access a key".to_vec(),
            Reason::Channel => b"No permissions to access a channel".to_vec(),
            Reason::Database => b"No permissions to access database".to_vec(),
            _ => reason.explain(&account.name, &object),
        })
    }

    /// What the config file should say now.
    pub fn rewrite(&self, mode: Mode, config: &Config) -> Rewrite {
        let mut rewrite = Rewrite::new(mode, config)
            .replacing("user", self.config_lines(config))
            .with_default_user(users::config_line(self.users.default_account()));
        for account in self.users.iter() {
            rewrite = rewrite.counting_user(&account.name, account.set_count.get());
        }
        rewrite
    }

    pub fn report(&self, report: &mut Report) {
        self.denials.report(report);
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

/// In a group, one set of users serves both the server and its Sentinel, so rules name the commands
/// of either.
fn catalog_for(config: &Config, table: &CommandTable) -> Catalog {
    if config.group.is_none() {
        return catalog_of(table);
    }
    let own = commands_of(table);
    if platform::is_guest() {
        return Catalog::new(own.collect()).with_absent(|_| true);
    }
    let categories = Spec::new("sentinel", -2, "", "").flags(Flags::ADMIN).categories;
    let subcommands = sentinel::SUBCOMMANDS.iter().map(|row| row.name);
    let sentinels = ["sentinel", "sentinel|help"].into_iter().chain(subcommands);
    let all = own.chain(sentinels.map(|name| (name, categories)));
    Catalog::new(all.collect()).with_absent(is_absent)
}

fn catalog_of(table: &CommandTable) -> Catalog {
    Catalog::new(commands_of(table).collect()).with_absent(is_absent)
}

/// In the order of their IDs.
fn commands_of(table: &CommandTable) -> impl Iterator<Item = (&'static str, Categories)> {
    let mut rows: Vec<_> = table.iter().collect();
    rows.sort_by_key(|row| row.id);
    rows.into_iter().map(|row| (row.spec.name, row.spec.categories))
}
