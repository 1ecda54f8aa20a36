//! The users, and which of them a client is.

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use acl::{Catalog, Channel, Denial, KeyUse, Request, User, hash_password};
use commands::{Args, Channels, Flags, KeyFlags, Row};

pub const DEFAULT_USER: &[u8] = b"default";

/// It always has the default user.
pub struct Users {
    accounts: BTreeMap<Vec<u8>, Rc<Account>>,
    is_open: bool,
    revision: u64,
}

/// A user, shared with its logins so that a change applies to them at once.
pub struct Account {
    pub name: Vec<u8>,
    /// How often `ACL SETUSER` has named it.
    pub set_count: Cell<u64>,
    user: RefCell<User>,
    /// Saves the usual request from looking at the user at all.
    is_unrestricted: Cell<bool>,
}

/// A client's identity.
#[derive(Clone)]
pub struct Login {
    /// `None` for the server's own clients, which may do anything.
    account: Option<Rc<Account>>,
    pub(crate) proof: Proof,
    standing: Standing,
}

/// How a client came to be its user. A node that takes its session over checks that again.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) enum Proof {
    #[default]
    None,
    /// None was needed.
    Waived,
    /// Its hash.
    Password(Rc<[u8]>),
    Certificate,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Ordinary,
    /// It has proven that it knows the group's secret.
    Member,
    /// Protected mode keeps it out, unless it does.
    ShutOut,
}

impl Users {
    /// Has only the default user, who may do anything without a password.
    pub fn new(catalog: &Catalog) -> Self {
        let mut users = Self { accounts: BTreeMap::new(), is_open: true, revision: 0 };
        users.put(DEFAULT_USER, User::almighty(catalog));
        users
    }

    pub fn get(&self, name: &[u8]) -> Option<&Rc<Account>> {
        self.accounts.get(name)
    }

    pub fn default_account(&self) -> &Rc<Account> {
        &self.accounts[DEFAULT_USER]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Rc<Account>> {
        self.accounts.values()
    }

    /// Whether anyone who connects is the default user, with no password.
    pub fn is_open(&self) -> bool {
        self.is_open
    }

    #[inline]
    pub fn is_authenticated(&self, login: &Login) -> bool {
        !matches!(login.proof, Proof::None) || (self.is_open && !login.is_shut_out())
    }

    /// Rises with every change to a user.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// That of a new connection.
    pub fn new_login(&self) -> Login {
        Login::to(self.default_account(), if self.is_open { Proof::Waived } else { Proof::None })
    }

    /// That of a connection which may do nothing but prove that it is from a member of the group.
    pub fn shut_out_login(&self) -> Login {
        Login { standing: Standing::ShutOut, ..Login::to(self.default_account(), Proof::None) }
    }

    pub fn log_in(&self, name: &[u8], password: &[u8]) -> Option<Login> {
        self.log_in_with(name, Proof::Password(hash_password(password).into()))
    }

    /// For a client whose certificate names the user.
    pub fn log_in_by_name(&self, name: &[u8]) -> Option<Login> {
        self.log_in_with(name, Proof::Certificate)
    }

    pub(crate) fn log_in_with(&self, name: &[u8], proof: Proof) -> Option<Login> {
        let account = self.get(name)?;
        let is_accepted = match &proof {
            Proof::None => name == DEFAULT_USER,
            Proof::Waived => account.user().is_open(),
            Proof::Password(hash) => account.user().accepts_hash(hash),
            Proof::Certificate => account.user().is_enabled(),
        };
        is_accepted.then(|| Login::to(account, proof))
    }

    pub fn put(&mut self, name: &[u8], user: User) {
        self.revision += 1;
        if name == DEFAULT_USER {
            self.is_open = user.is_open();
        }
        let account = self.accounts.entry(name.to_vec()).or_insert_with(|| {
            Rc::new(Account {
                name: name.to_vec(),
                set_count: Cell::new(0),
                user: user.clone().into(),
                is_unrestricted: Cell::new(false),
            })
        });
        account.is_unrestricted.set(user.is_unrestricted());
        account.user.replace(user);
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.revision += 1;
        name != DEFAULT_USER && self.accounts.remove(name).is_some()
    }

    /// Removes the users that are not wanted, except for the default one.
    pub fn retain(&mut self, is_wanted: impl Fn(&[u8]) -> bool) {
        self.revision += 1;
        self.accounts.retain(|name, _| name == DEFAULT_USER || is_wanted(name));
    }
}

impl Account {
    pub fn user(&self) -> Ref<'_, User> {
        self.user.borrow()
    }

    /// What the user lacks for this request in database `db`, if anything: a command, a database, a
    /// key or a channel, by name.
    pub fn find_denial(&self, row: &Row, args: Args<'_>, db: usize) -> Option<(Denial, Vec<u8>)> {
        if row.has(Flags::NO_AUTH) {
            return None;
        }
        let request = request_for(row, args);
        let databases = row.spec.find_databases(args, db);
        let denial = self.user().check_in(&request, databases.as_deref()).err()?;
        let object = match denial {
            Denial::Database(Some(index)) if index != db => index.to_string().into_bytes(),
            Denial::Command | Denial::Database(_) => row.spec.name.into(),
            Denial::Key(index) => request.keys[index].0.to_vec(),
            Denial::Channel(index) => args[1 + index].to_vec(),
        };
        Some((denial, object))
    }
}

impl Login {
    pub const INTERNAL: Self =
        Self { account: None, proof: Proof::Waived, standing: Standing::Ordinary };
    /// Another member of the group, which may do anything.
    pub const MEMBER: Self =
        Self { account: None, proof: Proof::Waived, standing: Standing::Member };

    fn to(account: &Rc<Account>, proof: Proof) -> Self {
        Self { account: Some(account.clone()), proof, standing: Standing::Ordinary }
    }

    #[inline]
    pub fn is_member(&self) -> bool {
        self.standing == Standing::Member
    }

    #[inline]
    pub fn is_shut_out(&self) -> bool {
        self.standing == Standing::ShutOut
    }

    pub fn account(&self) -> Option<&Rc<Account>> {
        self.account.as_ref()
    }

    pub fn user_name(&self) -> &[u8] {
        match &self.account {
            Some(account) => &account.name,
            None if self.is_member() => b"(member)",
            None => b"(superuser)",
        }
    }

    /// Its account, unless that may do anything.
    #[inline]
    pub fn restrictions(&self) -> Option<&Account> {
        self.account.as_deref().filter(|account| !account.is_unrestricted.get())
    }

    /// For a request that uses no database.
    pub fn permits(&self, row: &Row, args: Args<'_>) -> bool {
        self.permits_in(row, args, 0)
    }

    pub fn permits_in(&self, row: &Row, args: Args<'_>, db: usize) -> bool {
        self.restrictions().is_none_or(|account| account.find_denial(row, args, db).is_none())
    }

    pub fn may_read(&self, key: &[u8], db: usize) -> bool {
        self.restrictions().is_none_or(|account| account.user().may_read_in(key, db))
    }

    /// Whether this request may follow patterns to keys that it does not name, as `SORT` does.
    #[inline]
    pub fn reads_all_keys_in(&self, row: &Row, args: Args<'_>, db: usize) -> bool {
        self.restrictions().is_none_or(|account| {
            row.spec.reads_unnamed_keys()
                && account.user().reads_all_keys_in(&request_for(row, args), Some(&[db]))
        })
    }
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
