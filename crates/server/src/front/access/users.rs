//! The users, and their lines in the config file or in a file of their own.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use acl::{Catalog, User};
use config::Config;
use resp_codec::quote;

use super::declarations::Declarations;
use super::{Access, Account, DEFAULT_USER};

/// It always has the default user.
pub(super) struct Users(BTreeMap<Vec<u8>, Rc<Account>>);

impl Users {
    pub fn new(catalog: &Catalog) -> Self {
        let mut users = Self(BTreeMap::new());
        users.put(DEFAULT_USER, User::almighty(catalog));
        users
    }

    pub fn get(&self, name: &[u8]) -> Option<&Rc<Account>> {
        self.0.get(name)
    }

    pub fn default_account(&self) -> &Rc<Account> {
        &self.0[DEFAULT_USER]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Rc<Account>> {
        self.0.values()
    }

    pub fn put(&mut self, name: &[u8], user: User) {
        let account = self.0.entry(name.to_vec()).or_insert_with(|| {
            Rc::new(Account {
                name: name.to_vec(),
                user: user.clone().into(),
                is_unrestricted: Cell::new(false),
                set_count: Cell::new(0),
            })
        });
        account.is_unrestricted.set(user.is_unrestricted());
        account.user.replace(user);
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        name != DEFAULT_USER && self.0.remove(name).is_some()
    }
}

impl Account {
    /// Its line, as words.
    pub fn declaration(&self) -> Vec<Vec<u8>> {
        [b"user".to_vec(), self.name.clone()]
            .into_iter()
            .chain(self.user.borrow().rules())
            .collect()
    }

    pub fn config_line(&self) -> String {
        let words: Vec<_> =
            self.declaration().iter().map(|word| config::spell_word(word)).collect();
        words.join(" ")
    }

    /// Its line in the ACL file, which has no spaces within words.
    pub fn file_line(&self) -> Vec<u8> {
        let spell = |word: Vec<u8>| match word.contains(&b' ') {
            true => quote(&word).replace(' ', "\\x20").into_bytes(),
            false => word,
        };
        self.declaration().into_iter().map(spell).collect::<Vec<_>>().join(&b' ')
    }
}

impl Access {
    /// The `user` lines of the config file. A default user that the settings imply needs none.
    pub fn config_lines(&self, config: &Config) -> Vec<String> {
        let mut implied = User::almighty(&self.catalog);
        implied.set_password(config.requirepass.as_deref());
        let needs_line = |account: &&Rc<Account>| {
            config.aclfile.is_none()
                && (account.name != DEFAULT_USER
                    || account.user.borrow().rules() != implied.rules())
        };
        self.users.iter().filter(needs_line).map(|account| account.config_line()).collect()
    }

    /// The default user stays as it is unless it is declared, so that `requirepass` still guards it.
    pub(super) fn replace_users(&mut self, declarations: Declarations) {
        let declared = declarations.users;
        self.users.0.retain(|name, _| name == DEFAULT_USER || declared.contains_key(name));
        declared.into_iter().for_each(|(name, declared)| self.put(&name, declared.user));
    }
}
