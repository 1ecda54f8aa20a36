//! Who may log in, and what they may then do.

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use crate::rule_set::RuleSet;
use crate::{Catalog, Channel, Denial, KeyUse, Request, RuleError, Selector};

#[derive(Debug, Clone)]
pub struct User {
    is_enabled: bool,
    needs_no_password: bool,
    /// Kept only to be reported: payloads are always checked.
    skips_sanitizing: bool,
    /// SHA-256, in hexadecimal.
    hashes: RuleSet,
    /// Never empty. Rules outside parentheses apply to the first.
    selectors: Vec<Selector>,
    starts_with_all_channels: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub struct BadRule {
    /// Without the password, if it has one.
    pub rule: String,
    pub error: RuleError,
    /// Which of the words it starts at, from 0.
    pub index: usize,
}

impl User {
    /// A user who can do nothing, not even log in.
    pub fn new(catalog: &Catalog, starts_with_all_channels: bool) -> Self {
        Self {
            is_enabled: false,
            needs_no_password: false,
            skips_sanitizing: false,
            hashes: RuleSet::new(),
            selectors: vec![Selector::new(catalog, starts_with_all_channels)],
            starts_with_all_channels,
        }
    }

    /// The user `default` of a server that has not been told otherwise.
    pub fn almighty(catalog: &Catalog) -> Self {
        let rules = ["on", "nopass", "~*", "&*", "+@all"];
        Self::new(catalog, false).with(&rules, catalog).expect("these rules are valid")
    }

    /// A copy with all of these rules applied. A selector may be spread over several words.
    pub fn with(&self, words: &[impl AsRef<[u8]>], catalog: &Catalog) -> Result<Self, BadRule> {
        let mut rules = Vec::new();
        let mut words = words.iter().map(AsRef::as_ref).enumerate();
        while let Some((index, word)) = words.next() {
            let mut rule = word.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let (_, next) = words
                    .next()
                    .ok_or_else(|| BadRule::new(index, word, RuleError::UnmatchedParenthesis))?;
                rule.push(b' ');
                rule.extend(next);
            }
            rules.push((index, rule));
        }
        let mut user = self.clone();
        for (index, rule) in rules {
            user.apply(&rule, catalog).map_err(|error| BadRule::new(index, &rule, error))?;
        }
        Ok(user)
    }

    /// Says what later rules start from when they reset the user or add a selector.
    pub fn set_channel_default(&mut self, starts_with_all_channels: bool) {
        self.starts_with_all_channels = starts_with_all_channels;
    }

    /// Makes this the only password, or lets anyone in.
    pub fn set_password(&mut self, password: Option<&[u8]>) {
        self.needs_no_password = password.is_none();
        self.hashes = password
            .map_or_else(RuleSet::new, |password| RuleSet::only(&hash_password(password), ()));
    }

    /// Whether a connection can be this user without authenticating.
    pub fn is_open(&self) -> bool {
        self.is_enabled && self.needs_no_password
    }

    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    pub fn needs_password(&self) -> bool {
        !self.needs_no_password
    }

    /// Takes the same time whichever password matches, or none.
    pub fn accepts(&self, password: &[u8]) -> bool {
        self.accepts_hash(&hash_password(password))
    }

    /// The same, for what [`hash_password`] has made of a password.
    pub fn accepts_hash(&self, given: &[u8]) -> bool {
        let compare = |found: Choice, (known, ()): (&[u8], ())| found | known.ct_eq(given);
        let is_known = self.hashes.iter().fold(Choice::from(0), compare);
        self.is_enabled && (self.needs_no_password || is_known.into())
    }

    pub fn is_unrestricted(&self) -> bool {
        self.selectors[0].is_unrestricted()
    }

    #[deprecated = "use `reads_all_keys_in`, since a selector's keys are for its own commands"]
    pub fn reads_all_keys(&self) -> bool {
        self.selectors.iter().any(|selector| selector.covers_all_keys(KeyUse::READ))
    }

    /// Whether one selector both allows the request and reads every key. A request that meets keys
    /// which it does not name needs that: what another selector reads is for other commands.
    pub fn reads_all_keys_in(&self, request: &Request<'_>, databases: Option<&[usize]>) -> bool {
        self.selectors.iter().any(|selector| {
            selector.covers_all_keys(KeyUse::READ) && selector.check(request, databases).is_ok()
        })
    }

    #[deprecated(note = "it ignores the rules for databases; use `may_read_in`")]
    pub fn may_read(&self, key: &[u8]) -> bool {
        self.selectors.iter().any(|selector| selector.allows_key(key, KeyUse::READ))
    }

    pub fn may_read_in(&self, key: &[u8], db: usize) -> bool {
        self.selectors.iter().any(|it| it.allows_database(db) && it.allows_key(key, KeyUse::READ))
    }

    pub fn allows_channel(&self, channel: Channel<'_>) -> bool {
        self.selectors.iter().any(|selector| selector.allows_channel(channel))
    }

    /// For a request that may use any database.
    pub fn check(&self, request: &Request<'_>) -> Result<(), Denial> {
        self.check_in(request, None)
    }

    /// `databases` is `None` if the request uses them all. If no selector allows it, the denial is
    /// that of the one which came closest.
    pub fn check_in(
        &self,
        request: &Request<'_>,
        databases: Option<&[usize]>,
    ) -> Result<(), Denial> {
        let mut closest = Denial::Command;
        for selector in &self.selectors {
            let Err(denial) = selector.check(request, databases) else { return Ok(()) };
            closest = closest.max(denial);
        }
        Err(closest)
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_enabled { "on" } else { "off" }];
        flags.extend(self.needs_no_password.then_some("nopass"));
        flags.push(if self.skips_sanitizing {
            "skip-sanitize-payload"
        } else {
            "sanitize-payload"
        });
        flags
    }

    pub fn hashes(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.hashes.by_arrival().map(|(hash, ())| hash)
    }

    pub fn selectors(&self) -> &[Selector] {
        &self.selectors
    }

    /// The words that make a new user into this one. Only a selector that a `)` of its own would
    /// end early is a single word, with spaces.
    pub fn rules(&self) -> Vec<Vec<u8>> {
        let mut rules: Vec<_> = self.flags().into_iter().map(Vec::from).collect();
        rules.extend(self.hashes().map(|hash| [b"#", hash].concat()));
        rules.extend(self.selectors[0].rules());
        for selector in &self.selectors[1..] {
            let inner = selector.rules();
            let enclosed = [b"(", &inner.join(&b' ')[..], b")"].concat();
            if inner.iter().rev().skip(1).any(|rule| rule.ends_with(b")")) {
                rules.push(enclosed);
            } else {
                rules.extend(enclosed.split(|&byte| byte == b' ').map(Vec::from));
            }
        }
        rules
    }

    fn apply(&mut self, rule: &[u8], catalog: &Catalog) -> Result<(), RuleError> {
        match rule.to_ascii_lowercase().as_slice() {
            b"" => {}
            b"on" => self.is_enabled = true,
            b"off" => self.is_enabled = false,
            b"sanitize-payload" => self.skips_sanitizing = false,
            b"skip-sanitize-payload" => self.skips_sanitizing = true,
            b"nopass" => self.set_password(None),
            b"resetpass" => (self.needs_no_password, self.hashes) = (false, RuleSet::new()),
            b"clearselectors" => self.selectors.truncate(1),
            b"reset" => *self = Self::new(catalog, self.starts_with_all_channels),
            [b'>', ..] => self.add_hash(&hash_password(&rule[1..])),
            [b'#', ..] => self.add_hash(parse_hash(&rule[1..])?),
            [b'<', ..] => self.remove_hash(&hash_password(&rule[1..]))?,
            [b'!', ..] => self.remove_hash(parse_hash(&rule[1..])?)?,
            [b'(', .., b')'] => {
                let mut selector = Selector::new(catalog, self.starts_with_all_channels);
                let rules = rule[1..rule.len() - 1].split(|&byte| byte == b' ');
                rules
                    .filter(|rule| !rule.is_empty())
                    .try_for_each(|rule| selector.apply(rule, catalog))?;
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rule, catalog)?,
        }
        Ok(())
    }

    fn add_hash(&mut self, hash: &[u8]) {
        self.needs_no_password = false;
        self.hashes.insert(hash, ());
    }

    fn remove_hash(&mut self, hash: &[u8]) -> Result<(), RuleError> {
        if self.hashes.remove(hash) { Ok(()) } else { Err(RuleError::NoSuchPassword) }
    }
}

impl BadRule {
    fn new(index: usize, rule: &[u8], error: RuleError) -> Self {
        let shown = match rule {
            [b'>' | b'<', ..] => &[rule[0], b'.', b'.', b'.'],
            _ => rule,
        };
        Self { rule: String::from_utf8_lossy(shown).into_owned(), error, index }
    }
}

/// As a `#` rule spells it.
pub fn hash_password(password: &[u8]) -> Vec<u8> {
    format!("{:x}", Sha256::digest(password)).into_bytes()
}

fn parse_hash(text: &[u8]) -> Result<&[u8], RuleError> {
    let is_valid =
        text.len() == 64 && text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    is_valid.then_some(text).ok_or(RuleError::BadHash)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Categories;

    fn catalog() -> Catalog {
        let read = Categories::READ;
        let write = Categories::WRITE;
        Catalog::new(vec![
            ("get", read),
            ("set", write),
            ("config", read),
            ("config|get", read),
            ("config|set", write),
        ])
    }

    fn user(rules: &str) -> User {
        User::new(&catalog(), false)
            .with(&rules.split(' ').collect::<Vec<_>>(), &catalog())
            .unwrap()
    }

    fn check(rules: &str, command: &str, key: &str, uses: KeyUse) -> Result<(), Denial> {
        let command = catalog().find(command).unwrap();
        let key = key.as_bytes();
        user(rules).check(&Request {
            command,
            first_arg: Some(key),
            keys: vec![(key, uses)],
            channels: vec![],
        })
    }

    #[test]
    fn later_rules_override_earlier_ones() {
        assert_eq!(check("~* +@all -config +config|get", "config|get", "k", KeyUse::READ), Ok(()));
        assert_eq!(
            check("~* +config -@write", "config|set", "k", KeyUse::READ),
            Err(Denial::Command)
        );
        assert_eq!(check("~* +get|k", "get", "k", KeyUse::READ), Ok(()));
        assert_eq!(check("~* +get|k -@read", "get", "k", KeyUse::READ), Err(Denial::Command));
    }

    #[test]
    fn a_request_must_fit_one_selector_whole() {
        let rules = "+get %R~a* (+set %W~b*)";
        assert_eq!(check(rules, "get", "a1", KeyUse::READ), Ok(()));
        assert_eq!(check(rules, "set", "b1", KeyUse::WRITE), Ok(()));
        assert_eq!(check(rules, "set", "a1", KeyUse::WRITE), Err(Denial::Key(0)));
        assert_eq!(check(rules, "set", "b1", KeyUse::all()), Err(Denial::Key(0)));
    }

    #[test]
    fn a_selectors_databases_are_for_its_own_commands() {
        let user = user("~* +get db=1,2 (~* +set db=3)");
        let check = |command, databases| {
            let command = catalog().find(command).unwrap();
            user.check_in(
                &Request { command, first_arg: None, keys: vec![], channels: vec![] },
                databases,
            )
        };
        assert_eq!(check("get", Some(&[2, 1])), Ok(()));
        assert_eq!(check("get", Some(&[1, 3])), Err(Denial::Database(Some(3))));
        assert_eq!(check("set", Some(&[1])), Err(Denial::Database(Some(1))));
        assert_eq!(check("set", None), Err(Denial::Database(None)));
        assert!(
            user.with(&["alldbs"], &catalog()).unwrap().selectors()[0].database_rule().is_none()
        );
    }

    #[test]
    fn only_an_enabled_user_with_a_current_password_gets_in() {
        assert!(user("on >a >b <a").accepts(b"b"));
        assert!(!user("on >a >b <a").accepts(b"a"));
        assert!(!user("off >a").accepts(b"a"));
        assert!(!user("on").accepts(b""));
    }

    #[test]
    fn printed_rules_build_the_same_user() {
        for rules in [
            "on >p ~a %R~* %W~* &c* +@all -set (~x +get)",
            "nopass +config|get -config",
            "db=2,1 (resetdbs +get)",
        ] {
            let printed = user(rules).rules();
            assert_eq!(
                User::new(&catalog(), true).with(&printed, &catalog()).unwrap().rules(),
                printed
            );
        }
    }

    #[test]
    fn rules_print_in_the_order_in_which_they_last_changed_anything() {
        let printed =
            |rules| String::from_utf8(user(rules).selectors()[0].rules().join(&b' ')).unwrap();
        assert_eq!(
            printed("%R~z ~a %W~z &y &b &y +set +get|b +get|a +config|get +get|b -config"),
            "~z ~a resetchannels &y &b -@all +set +get|a +get|b -config"
        );
        assert_eq!(printed("+get|a +set +get"), "resetchannels -@all +set +get");
    }

    #[test]
    fn an_error_never_quotes_a_password() {
        let bad = user("on").with(&["<secret"], &catalog()).unwrap_err();
        assert_eq!(
            bad,
            BadRule { rule: "<...".into(), error: RuleError::NoSuchPassword, index: 0 }
        );
    }
}
