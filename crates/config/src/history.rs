//! Telling what the process has changed from what an operator has edited in its file.
//!
//! Edits wait in the file for a restart, and a Sentinel may ask for a rewrite at any moment. So a
//! rewrite compares both the file and the process with what they were, subject by subject, and
//! writes only where the process has moved.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use platform::sync::{Mutex, MutexGuard};

use crate::arguments::Sources;
use crate::directive::Directive;
use crate::findings::Findings;
use crate::load::{Loaded, Mode};
use crate::setting::Setting;

/// Where a [`crate::Config`] came from. It plays no part in comparing two of them.
#[derive(Clone, Default)]
pub struct History {
    /// A command that gives the value which a subject already has is a change too.
    pub(crate) set_counts: BTreeMap<Subject, u64>,
    /// Present if there is a config file. A rewrite holds the lock from start to end.
    baseline: Option<Arc<Mutex<Baseline>>>,
    pub(crate) has_begun: bool,
}

/// What lines are about: a setting, one class of output limit, `user NAME`, `sentinel OPTION`, or
/// `sentinel OPTION GROUP`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Subject(Vec<Vec<u8>>);

/// What is said about each subject: the arguments of each of its lines.
pub(crate) type Facts = BTreeMap<Subject, Vec<Vec<Vec<u8>>>>;

/// The file and the process, as they were at start-up or at the last rewrite.
pub(crate) struct Baseline {
    pub file: Facts,
    pub running: Facts,
    /// Set on the command line or standard input, and not yet in the file.
    pub flags: BTreeSet<Subject>,
    pub start: Start,
}

/// How the process was started, and so presumably how it will be started again.
#[derive(Clone)]
pub(crate) struct Start {
    pub sources: Sources,
    /// Where relative includes start.
    pub launch_dir: PathBuf,
    /// The data folder's path.
    pub first_dir: PathBuf,
    /// Known once the process has begun to serve.
    pub check: Option<Check>,
}

/// Finds all that would stop a start, in what this crate hands to others too, such as users.
pub type Check = fn(Mode, &Loaded) -> Findings;

/// The same two as they are now, beside their baseline.
pub(crate) struct Comparison<'a> {
    pub baseline: &'a Baseline,
    pub file: &'a Facts,
    pub running: &'a Facts,
    /// A Sentinel has asked, so the rewrite is for the role and nobody has looked at the file.
    pub is_for_role: bool,
    /// Write only what a failover depends on: a server's role, or a Sentinel's own lines.
    pub is_minimal: bool,
}

/// The lines in which a Sentinel keeps what it has learnt and promised. They are not for editing.
const SENTINEL_STATE: [&str; 8] = [
    "myid",
    "current-epoch",
    "monitor",
    "config-epoch",
    "leader-epoch",
    "known-replica",
    "known-slave",
    "known-sentinel",
];

/// The setting whose lines each change only the classes that they name.
pub(crate) const OUTPUT_LIMITS: &str = "client-output-buffer-limit";

impl History {
    pub(crate) fn new(baseline: Baseline) -> Self {
        Self { baseline: Some(Arc::new(Mutex::new(baseline))), ..Self::default() }
    }

    /// Whether [`crate::Rewrite::begin`] has been called.
    pub fn has_begun(&self) -> bool {
        self.has_begun
    }

    /// Takes note that a command has given a setting this value, which it may have had before.
    pub fn count_set(&mut self, name: &str, value: &[u8]) {
        for (subject, _) in Subject::named(&[name]).split(&[value.to_vec()]) {
            *self.set_counts.entry(subject).or_default() += 1;
        }
    }

    pub(crate) fn baseline(&self) -> Option<MutexGuard<'_, Baseline>> {
        Some(self.baseline.as_ref()?.lock())
    }
}

impl PartialEq for History {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Subject {
    pub fn of(directive: &Directive) -> Self {
        if let Some(setting) = Setting::find(&directive.words[0]) {
            return Self::named(&[setting.name()]);
        }
        let name = directive.name();
        Self(match (name.as_slice(), directive.arguments()) {
            (b"sentinel", [option, group, _, ..]) => {
                vec![name, option.to_ascii_lowercase(), group.clone()]
            }
            (b"sentinel", [option, ..]) => vec![name, option.to_ascii_lowercase()],
            (_, [first, ..]) => vec![name, first.clone()],
            (_, []) => vec![name],
        })
    }

    pub fn named(words: &[&str]) -> Self {
        Self(words.iter().map(|word| word.as_bytes().to_vec()).collect())
    }

    pub fn user(name: &[u8]) -> Self {
        Self(vec![b"user".to_vec(), name.to_vec()])
    }

    /// What one line says about each of its subjects. Only output limits have several.
    pub fn split(self, arguments: &[Vec<u8>]) -> Vec<(Self, Vec<Vec<u8>>)> {
        if !self.is(&[OUTPUT_LIMITS]) {
            return vec![(self, arguments.to_vec())];
        }
        let words = arguments.iter().flat_map(|argument| argument.split(u8::is_ascii_whitespace));
        let words: Vec<_> = words.filter(|word| !word.is_empty()).map(<[u8]>::to_vec).collect();
        let about_class = |limit: &[Vec<u8>]| {
            let class = limit[0].to_ascii_lowercase();
            let class = if class == b"slave" { b"replica".to_vec() } else { class };
            (Self(vec![OUTPUT_LIMITS.into(), class]), limit[1..].to_vec())
        };
        words.chunks(4).map(about_class).collect()
    }

    fn is(&self, words: &[&str]) -> bool {
        self.0.iter().map(Vec::as_slice).eq(words.iter().map(|word| word.as_bytes()))
    }

    /// The line that declares the group which this is about.
    fn monitor(&self) -> Option<Self> {
        let [name, _, group] = &self.0[..] else { return None };
        Some(Self(vec![name.clone(), b"monitor".to_vec(), group.clone()]))
    }
}

pub(crate) fn facts<'a>(directives: impl IntoIterator<Item = &'a Directive>) -> Facts {
    let mut facts = Facts::new();
    for directive in directives {
        for (subject, arguments) in Subject::of(directive).split(directive.arguments()) {
            facts.entry(subject).or_default().push(arguments);
        }
    }
    facts
}

impl Comparison<'_> {
    /// Whether the file is to say what the process does. If not, its lines stay as they are.
    pub fn writes(&self, subject: &Subject) -> bool {
        if self.is_minimal && !matches!(subject.0[0].as_slice(), b"replicaof" | b"sentinel") {
            return false;
        }
        // A file that has been lost is made anew.
        if self.file.is_empty() && !self.baseline.file.is_empty() {
            return true;
        }
        match subject.0[0].as_slice() {
            b"replicaof" => self.is_for_role || self.writes_change(subject),
            b"user" => self.writes_user(subject),
            b"sentinel" => self.writes_for_sentinel(subject),
            _ => self.writes_change(subject),
        }
    }

    /// A group's quorum shares a line with its address, which a failover changes.
    pub fn edited_quorum(&self, subject: &Subject) -> Option<&[u8]> {
        fn quorum<'a>(facts: &'a Facts, subject: &Subject) -> Option<&'a [u8]> {
            let [_, _, _, _, quorum] = &facts.get(subject)?.last()?[..] else { return None };
            Some(quorum)
        }
        let subject = subject.monitor().filter(|monitor| monitor == subject)?;
        let found = quorum(self.file, &subject)?;
        let is_edited = found != quorum(&self.baseline.file, &subject)?;
        let is_changed = quorum(self.running, &subject) != quorum(&self.baseline.running, &subject);
        (is_edited && !is_changed).then_some(found)
    }

    /// The baseline once the file has been rewritten to say `written`.
    pub fn settled(&self, written: &Facts) -> Baseline {
        let old = self.baseline;
        let mut new = Baseline {
            file: written.clone(),
            running: self.running.clone(),
            flags: old.flags.clone(),
            start: old.start.clone(),
        };
        new.flags.retain(|subject| !self.writes(subject) && !self.is_edited(subject));
        let all = [self.file, self.running, &old.file, &old.running];
        for subject in all.into_iter().flat_map(Facts::keys) {
            // What has not been settled must look the same to the next rewrite.
            let is_left = !self.writes(subject);
            let is_owed = is_left && self.is_changed(subject);
            if is_owed {
                restore(&mut new.running, &old.running, subject);
            }
            let is_sentinels_edit =
                subject.0[0] == b"sentinel" && (is_left || self.edited_quorum(subject).is_some());
            if is_owed || is_sentinels_edit {
                restore(&mut new.file, &old.file, subject);
            }
        }
        new
    }

    fn is_edited(&self, subject: &Subject) -> bool {
        self.file.get(subject) != self.baseline.file.get(subject)
    }

    fn is_changed(&self, subject: &Subject) -> bool {
        self.running.get(subject) != self.baseline.running.get(subject)
    }

    /// Where both have moved, an operator who asks for a rewrite means the command to win.
    fn writes_change(&self, subject: &Subject) -> bool {
        let is_flag = self.baseline.flags.contains(subject);
        match (self.is_edited(subject), self.is_for_role) {
            (false, false) => self.is_changed(subject) || is_flag,
            (false, true) | (true, false) => self.is_changed(subject),
            (true, true) => false,
        }
    }

    /// Two settings change what a user's line means.
    fn writes_user(&self, subject: &Subject) -> bool {
        let writes_setting = |name| self.writes_change(&Subject::named(&[name]));
        let is_default = subject.is(&["user", "default"]);
        let exists = is_default || self.running.contains_key(subject);
        let is_outdated = (exists && writes_setting("acl-pubsub-default"))
            || (is_default && writes_setting("requirepass"));
        self.writes_change(subject) || (is_outdated && !self.is_edited(subject))
    }

    fn writes_for_sentinel(&self, subject: &Subject) -> bool {
        if !self.is_edited(subject) || self.is_changed(subject) {
            return true;
        }
        let option = subject.0.get(1).map_or(&[][..], Vec::as_slice);
        let is_state = SENTINEL_STATE.iter().any(|name| name.as_bytes() == option);
        let Some(monitor) = subject.monitor() else { return is_state };
        if self.running.contains_key(&monitor) {
            // A group that has been cut out comes back whole, or it would lack its passwords.
            is_state || !self.file.contains_key(&monitor)
        } else {
            // Lines about a group that has been removed would stop the next start.
            self.baseline.running.contains_key(&monitor)
        }
    }
}

fn restore(facts: &mut Facts, from: &Facts, subject: &Subject) {
    match from.get(subject) {
        Some(lines) => facts.insert(subject.clone(), lines.clone()),
        None => facts.remove(subject),
    };
}
