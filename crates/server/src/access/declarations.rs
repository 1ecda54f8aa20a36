//! Users as the config file or the ACL file declares them, with all that is wrong there.

use std::collections::BTreeMap;
use std::path::Path;

use acl::{BadRule, Catalog, RuleError, User};
use config::text::TextFile;
use config::{ChannelDefault, Config, ConfigError, Directive, Findings, Origin};
use resp_codec::split_words;
use session::DEFAULT_USER;

pub(super) struct Declarations {
    pub users: BTreeMap<Vec<u8>, Declared>,
    pub findings: Findings,
}

pub(super) struct Declared {
    pub user: User,
    origin: Origin,
}

impl Declarations {
    /// Reads the `user` lines, or the ACL file if there is one.
    pub fn read(config: &Config, lines: &[Directive], catalog: &Catalog) -> Self {
        let mut all = Self { users: BTreeMap::new(), findings: Findings::default() };
        let blank = User::new(catalog, config.acl_pubsub_default == ChannelDefault::AllChannels);
        let mut in_file = Vec::new();
        if let Some(path) = &config.aclfile {
            let cause = "users are declared here and in 'aclfile'; keep one of the two";
            all.findings.errors.extend(lines.iter().map(|line| line.error(cause)));
            in_file = read_file(path, &mut all.findings);
        }
        for line in if config.aclfile.is_some() { &in_file } else { lines } {
            if let Err(cause) = all.declare(line, &blank, catalog) {
                all.findings.errors.push(line.error(cause));
            }
        }
        if let Some(password) = &config.requirepass {
            all.check_requirepass(password);
        }
        all
    }

    /// A declaration replaces one from another source, since a rewrite cannot change a flag or an
    /// included file. Within one source, a second is a mistake.
    fn declare(&mut self, line: &Directive, blank: &User, catalog: &Catalog) -> Result<(), String> {
        let (name, rules) = line.arguments().split_first().expect("a declaration has a name");
        if name.is_empty() {
            self.findings.warn(line, "has no effect, since the user has no name");
            return Ok(());
        }
        check_name(name)?;
        let user = blank.with(rules, catalog).map_err(describe_bad_rule)?;
        if let Some(why) = why_password_is_unused(rules) {
            self.findings.warn(line, why);
        }
        if let Some(earlier) = self.users.get(name) {
            if earlier.origin.has_same_source(&line.origin) {
                return Err(format!("Duplicate user '{}' found", name.escape_ascii()));
            }
            if earlier.user.rules() != user.rules() {
                let origin = &earlier.origin;
                let text = format!(
                    "replaces another declaration ({origin}), which has no effect. Remove one of the two"
                );
                self.findings.warn(line, text);
            }
        }
        self.users.insert(name.clone(), Declared { user, origin: line.origin.clone() });
        Ok(())
    }

    fn check_requirepass(&mut self, password: &[u8]) {
        let Some(Declared { user, origin }) = self.users.get(DEFAULT_USER) else { return };
        let (consequence, cure) = if user.is_open() {
            ("lets anyone in without a password", "Put '>PASSWORD' there in place of 'nopass'")
        } else if user.accepts(password) {
            return;
        } else if user.is_enabled() {
            ("lacks that password", "Add '>PASSWORD' there, or remove 'requirepass'")
        } else {
            ("is off", "Add 'on >PASSWORD' there, or remove 'requirepass'")
        };
        self.findings.warnings.push(format!(
            "'requirepass' has no effect on who may log in: 'user default' ({origin}) overrides it, \
             and {consequence}. {cure}"
        ));
    }
}

pub(super) fn check_name(name: &[u8]) -> Result<(), &'static str> {
    if name.is_empty() || name.iter().any(|&byte| byte == b' ' || byte.is_ascii_control()) {
        return Err("Usernames can't contain spaces or null characters");
    }
    Ok(())
}

/// A word that is no rule may be a password that lacks its `>`, or the rest of one with a space.
/// So only the name of a command is quoted.
pub(super) fn describe_bad_rule(bad: BadRule) -> String {
    let BadRule { rule, error, index } = bad;
    let is_name = |byte: u8| byte.is_ascii_alphabetic() || b"+-@|_.".contains(&byte);
    if error == RuleError::UnknownName && rule.bytes().all(is_name) {
        return format!("Error in applying operation '{rule}': {error}");
    }
    let hint = if error == RuleError::Syntax { " (a password needs '>' before it)" } else { "" };
    format!("Error in applying word {} after the user's name{hint}: {error}", index + 1)
}

/// Rules apply from left to right, and a user starts as `off`.
fn why_password_is_unused(rules: &[Vec<u8>]) -> Option<String> {
    let first_password = rules.iter().position(|rule| matches!(rule[..], [b'>' | b'#', ..]))?;
    let has = |rules: &[Vec<u8>], word: &str| {
        rules.iter().any(|rule| rule.eq_ignore_ascii_case(word.as_bytes()))
    };
    let erasers = ["nopass", "resetpass", "reset"];
    if let Some(eraser) = erasers.iter().find(|word| has(&rules[first_password..], word)) {
        return Some(format!(
            "a password has no effect, since '{eraser}' follows it. Remove one of the two"
        ));
    }
    (!has(rules, "on") && !has(rules, "off"))
        .then(|| "the password has no effect, since the user is not enabled. Add 'on'".into())
}

fn read_file(path: &Path, findings: &mut Findings) -> Vec<Directive> {
    let text = TextFile::read(path, findings).map_err(|error| ConfigError {
        origin: Origin::File(path.into()),
        message: format!("Error loading ACLs, opening file: {error}"),
    });
    let Some(text) = findings.note(text) else { return Vec::new() };
    let parse = |(number, line)| parse_line(line, Origin::Line(path.into(), number));
    text.statements().filter_map(|statement| findings.note(parse(statement))).collect()
}

/// Unlike a config file, an ACL file has no quoting.
fn parse_line(line: &[u8], origin: Origin) -> Result<Directive, ConfigError> {
    let words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let mut words: Vec<_> = words.map(<[u8]>::to_vec).collect();
    if words.len() < 2 || !words[0].eq_ignore_ascii_case(b"user") {
        let message = "the line should start with user keyword followed by the username".into();
        return Err(ConfigError { origin, message });
    }
    // What a script leaves of `user $NAME on` when the variable is unset.
    if line.starts_with(b"user  ") && matches!(&words[1][..], b"on" | b"off") {
        words.insert(1, Vec::new());
    }
    words[2..].iter_mut().for_each(unquote_selector);
    Ok(Directive { words, origin })
}

/// No rule starts with a quote, so the peers' files read as they do there.
fn unquote_selector(rule: &mut Vec<u8>) {
    if rule.starts_with(b"\"(")
        && let Ok(mut words) = split_words(rule)
    {
        *rule = words.swap_remove(0);
    }
}
