//! The users, and the two places that they are kept: the config file, or a file of their own.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::rc::Rc;

use acl::{Catalog, User};
use config::text::TextFile;
use config::{Config, Loaded};
use resp_codec::{quote, split_words};

use super::{Access, Account, DEFAULT_USER};
use crate::process::StartError;

/// It always has the default user.
pub(super) struct Users(BTreeMap<Vec<u8>, Rc<Account>>);

/// Users as a file declares them.
pub(super) type Declared = BTreeMap<Vec<u8>, User>;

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
        let line = |account: &Rc<Account>| {
            account
                .declaration()
                .iter()
                .map(|word| config::spell_word(word))
                .collect::<Vec<_>>()
                .join(" ")
        };
        self.users.iter().filter(needs_line).map(line).collect()
    }

    pub(super) fn load_at_start(&mut self, loaded: &Loaded) -> Result<(), StartError> {
        let mut declared = Declared::new();
        for directive in &loaded.users {
            if loaded.config.aclfile.is_some() {
                Err(directive
                    .error("users are declared here and in 'aclfile'; keep one of the two"))?;
            }
            self.declare(directive.arguments(), &mut declared)
                .map_err(|cause| directive.error(cause))?;
        }
        if let Some(path) = &loaded.config.aclfile {
            declared = self.parse_file(path)?;
        }
        self.replace_users(declared);
        Ok(())
    }

    /// The default user stays as it is unless it is declared, so that `requirepass` still guards it.
    pub(super) fn replace_users(&mut self, declared: Declared) {
        self.users.0.retain(|name, _| name == DEFAULT_USER || declared.contains_key(name));
        declared.into_iter().for_each(|(name, user)| self.put(&name, user));
    }

    pub(super) fn parse_file(&self, path: &Path) -> Result<Declared, String> {
        let unreadable = |error: String| {
            format!("Error loading ACLs, opening file '{}': {error}", path.display())
        };
        let bytes = fs::read(path).map_err(|error| unreadable(error.to_string()))?;
        let text = TextFile::decode(&bytes).map_err(|error| unreadable(error.to_string()))?;
        let mut declared = Declared::new();
        for (number, line) in text.statements() {
            let words: Vec<_> =
                line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
            let outcome = match &words[..] {
                [keyword, name, rules @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                    let rules = rules.iter().map(|rule| unquote(rule));
                    let words: Vec<_> = [name.to_vec()].into_iter().chain(rules).collect();
                    self.declare(&words, &mut declared)
                }
                _ => Err("the line should start with user keyword followed by the username".into()),
            };
            outcome.map_err(|cause| format!("{}:{number}: {cause}", path.display()))?;
        }
        Ok(declared)
    }

    fn declare(&self, words: &[impl AsRef<[u8]>], declared: &mut Declared) -> Result<(), String> {
        let name = words[0].as_ref();
        check_name(name)?;
        let user = self.new_user().with(&words[1..], &self.catalog);
        let user = user
            .map_err(|bad| format!("Error in applying operation '{}': {}", bad.rule, bad.error))?;
        match declared.insert(name.to_vec(), user) {
            Some(_) => Err(format!("Duplicate user '{}' found", name.escape_ascii())),
            None => Ok(()),
        }
    }
}

/// No rule starts with a quote, so the peers' files read as they do there.
fn unquote(rule: &[u8]) -> Vec<u8> {
    let words = rule.starts_with(b"\"(").then(|| split_words(rule).ok()).flatten();
    words.and_then(|words| words.into_iter().next()).unwrap_or_else(|| rule.to_vec())
}

pub(super) fn check_name(name: &[u8]) -> Result<(), &'static str> {
    if name.is_empty() || name.iter().any(|&byte| byte == b' ' || byte.is_ascii_control()) {
        return Err("Usernames can't contain spaces or null characters");
    }
    Ok(())
}
