//! `CONFIG REWRITE`: the smallest edit that makes the config file say what has changed.

use std::collections::{HashMap, HashSet, VecDeque};
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::directive::{Directive, Origin};
use crate::file::{Reader, write_atomically_if};
use crate::history::{Baseline, Comparison, Facts, OUTPUT_LIMITS, Subject, facts};
use crate::load::Mode;
use crate::setting::Setting;
use crate::syntax::{full_path, spell_word};
use crate::table::Config;
use crate::text::TextFile;

/// What the config file should say. It owns its data, so the loop can hand it to a worker.
///
/// Comments, order and every line that is still right stay as they were typed. A changed value
/// takes the place of its old line, and a new one goes at the end. Included files are never
/// edited: a value that overrides one of theirs goes at the end too. So that an operator's edits
/// stay as well, only what has changed in the process is written: see `history`.
#[derive(Debug, Clone)]
pub struct Rewrite {
    mode: Mode,
    config: Config,
    replacements: Vec<(&'static str, Vec<String>)>,
    comments: Vec<(String, Vec<String>)>,
    writes_defaults: bool,
    is_for_role: bool,
}

impl Rewrite {
    pub fn new(mode: Mode, config: &Config) -> Self {
        Self {
            mode,
            config: Config { dir: full_path(&config.dir), ..config.clone() },
            replacements: Vec::new(),
            comments: Vec::new(),
            writes_defaults: false,
            is_for_role: false,
        }
    }

    /// Makes these the file's only lines for a directive such as `sentinel` or `user`. They are
    /// whole lines, name included, with anything from outside passed through `resp_codec::quote`.
    pub fn replacing(mut self, directive: &'static str, lines: Vec<String>) -> Self {
        self.replacements.push((directive, lines));
        self
    }

    /// Says how many commands have set a user. Each is a change, whatever its rules.
    pub fn counting_user(mut self, name: &[u8], set_count: u64) -> Self {
        if set_count > 0 {
            self.config.history.set_counts.insert(Subject::user(name), set_count);
        }
        self
    }

    /// Makes these the file's only lines that start with `prefix`, which starts with `#`. They are
    /// for state that the peers must not see as a directive.
    pub fn replacing_comments(mut self, prefix: &str, lines: Vec<String>) -> Self {
        self.comments.push((prefix.to_owned(), lines));
        self
    }

    /// Also writes the settings that have their default, for `DEBUG CONFIG-REWRITE-FORCE-ALL`.
    pub fn with_defaults(self) -> Self {
        Self { writes_defaults: true, ..self }
    }

    /// For a rewrite that a Sentinel asks for. It saves the role, and never overwrites an edit.
    pub fn for_role(self) -> Self {
        Self { is_for_role: true, ..self }
    }

    /// Takes this as the state of a process that no command has changed yet. It writes nothing.
    pub fn begin(&self, config: &mut Config) {
        config.history.has_begun = true;
        if let Some(mut baseline) = config.history.baseline() {
            baseline.running = self.running_facts();
        }
    }

    /// Rewrites the file, or creates it if it has gone. This blocks.
    pub fn save(&self, path: &Path) -> io::Result<()> {
        /// A file that never rests must not keep a role or a vote from being saved.
        const MAX_ATTEMPTS: usize = 4;

        let mut baseline = self.config.history.baseline();
        let path = baseline.as_ref().map_or(path.into(), |baseline| self.locate(path, baseline));
        for attempt in 1.. {
            let original = read_if_present(&path)?;
            let (rewritten, settled) = self.merge(&original, baseline.as_deref())?;
            // An editor may have saved while the new file was being synced.
            let is_current = || {
                attempt == MAX_ATTEMPTS || read_if_present(&path).is_ok_and(|now| now == original)
            };
            if write_atomically_if(&path, &rewritten, is_current)? {
                if let (Some(baseline), Some(settled)) = (&mut baseline, settled) {
                    **baseline = settled;
                }
                break;
            }
        }
        Ok(())
    }

    /// The contents of a file that says all that the process does, whatever has been edited.
    /// `expand` gives the directives that an `include` line stands for.
    pub fn render(
        &self,
        original: &[u8],
        expand: impl FnMut(&Directive) -> Vec<Directive>,
    ) -> io::Result<Vec<u8>> {
        let text = TextFile::decode(original).map_err(io::Error::other)?;
        self.edit(Draft::new(text, expand), None)
    }

    /// The new contents, and the baseline once they are on disk.
    fn merge(
        &self,
        original: &[u8],
        baseline: Option<&Baseline>,
    ) -> io::Result<(Vec<u8>, Option<Baseline>)> {
        let start = baseline.map_or(&self.config.dir, |baseline| &baseline.launch_dir);
        let draft = self.read(original, start)?;
        let Some(baseline) = baseline else { return Ok((self.edit(draft, None)?, None)) };
        let comparison = Comparison {
            baseline,
            file: &draft.facts(),
            running: &self.running_facts(),
            is_for_role: self.is_for_role,
        };
        let rewritten = self.edit(draft, Some(&comparison).filter(|_| !self.writes_defaults))?;
        let settled = comparison.settled(&self.read(&rewritten, start)?.facts());
        Ok((rewritten, Some(settled)))
    }

    /// A config file in the data folder goes with it when that is renamed.
    fn locate(&self, path: &Path, baseline: &Baseline) -> PathBuf {
        let moved = path.strip_prefix(&baseline.first_dir).map(|rest| self.config.dir.join(rest));
        moved.ok().filter(|moved| !path.exists() && moved.exists()).unwrap_or(path.into())
    }

    /// Finds included files as a start in the folder `start` would.
    fn read(&self, bytes: &[u8], start: &Path) -> io::Result<Draft> {
        let text = TextFile::decode(bytes).map_err(io::Error::other)?;
        let mut reader = Reader::new(start.to_owned());
        let mut included = VecDeque::new();
        for (number, line) in text.statements() {
            let Ok(directive) = Directive::parse(line, Origin::Stdin(number)) else { continue };
            let is_include = directive.name() == b"include";
            if is_include {
                // The data folder may have been renamed.
                reader.fall_back_to(&self.config.dir);
            }
            // An include that has become unreadable sets nothing.
            let _ = reader.push(directive);
            let found = std::mem::take(&mut reader.directives);
            included.extend(is_include.then_some(found));
        }
        Ok(Draft::new(text, |_| included.pop_front().unwrap_or_default()))
    }

    fn running_facts(&self) -> Facts {
        let lines = self.replacements.iter().flat_map(|(_, lines)| lines);
        let parse = |line: &String| Directive::parse(line.as_bytes(), Origin::CommandLine).ok();
        let mut running = facts(&lines.filter_map(parse).collect::<Vec<_>>());
        for setting in Setting::all() {
            let parts = Subject::named(&[setting.name()]).split(&[setting.show(&self.config)]);
            running.extend(parts.into_iter().map(|(subject, value)| (subject, vec![value])));
        }
        for (subject, set_count) in &self.config.history.set_counts {
            running.entry(subject.clone()).or_default().push(vec![set_count.to_string().into()]);
        }
        running
    }

    /// Without a comparison, every subject is written.
    fn edit(&self, mut draft: Draft, comparison: Option<&Comparison<'_>>) -> io::Result<Vec<u8>> {
        let writes = |subject: &Subject| comparison.is_none_or(|it| it.writes(subject));
        let (saved, unreadable) = draft.saved_config(self.mode);
        let mut wanted = self.config.clone();
        let (limits, saved_limits) =
            (&mut wanted.client_output_buffer_limit, saved.client_output_buffer_limit);
        let mut writes_limits = false;
        for (class, limit, saved_limit) in [
            ("normal", &mut limits.normal, saved_limits.normal),
            ("replica", &mut limits.replica, saved_limits.replica),
            ("pubsub", &mut limits.pubsub, saved_limits.pubsub),
        ] {
            if writes(&Subject::named(&[OUTPUT_LIMITS, class])) {
                writes_limits = true;
            } else {
                *limit = saved_limit;
            }
        }
        for setting in Setting::all() {
            let is_right =
                setting.is_same_in(&saved, &wanted) && !unreadable.contains(setting.name());
            let is_lost = setting.name() == "dir" && self.config.dir.is_relative();
            let is_due = !is_right
                && match setting.name() {
                    OUTPUT_LIMITS => writes_limits,
                    name => writes(&Subject::named(&[name])),
                };
            if (is_due || self.writes_defaults) && !is_lost {
                draft.write_setting(setting, &wanted);
            }
        }
        for (directive, lines) in &self.replacements {
            draft.write_directive(directive, lines, comparison)?;
        }
        for (prefix, lines) in &self.comments {
            draft.write_comments(prefix, lines)?;
        }
        Ok(draft.finish())
    }
}

fn read_if_present(path: &Path) -> io::Result<Vec<u8>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        outcome => outcome,
    }
}

/// The peers' marker. Using the same one keeps a file that they share from collecting two.
const MARKER: &[u8] = b"# Generated by CONFIG REWRITE";

/// A file being edited.
struct Draft {
    text: TextFile,
    /// Everything that loading the file would apply, in order.
    entries: Vec<Entry>,
    /// New contents by line index. `None` deletes the line.
    edits: HashMap<usize, Option<String>>,
    appended: Vec<String>,
}

struct Entry {
    directive: Directive,
    setting: Option<&'static Setting>,
    /// `None` for a directive from an included file.
    line: Option<usize>,
}

impl Draft {
    fn new(text: TextFile, mut expand: impl FnMut(&Directive) -> Vec<Directive>) -> Self {
        let entry = |directive: Directive, line| Entry {
            setting: Setting::find(&directive.words[0]),
            directive,
            line,
        };
        let mut entries = Vec::new();
        for (number, line) in text.statements() {
            let Ok(directive) = Directive::parse(line, Origin::Stdin(number)) else { continue };
            if directive.name() == b"include" {
                entries.extend(expand(&directive).into_iter().map(|found| entry(found, None)));
            } else {
                entries.push(entry(directive, Some(number - 1)));
            }
        }
        Self { text, entries, edits: HashMap::new(), appended: Vec::new() }
    }

    fn facts(&self) -> Facts {
        facts(self.entries.iter().map(|entry| &entry.directive))
    }

    /// What the file says now, and the settings whose lines have been spoilt since start-up.
    fn saved_config(&self, mode: Mode) -> (Config, HashSet<&'static str>) {
        let mut config = Config::for_mode(mode);
        let (mut seen, mut unreadable) = (HashSet::new(), HashSet::new());
        for entry in &self.entries {
            let Some(setting) = entry.setting else { continue };
            let is_repeat = !seen.insert(setting.name());
            if setting.assign(&mut config, &entry.directive.argument_slices(), is_repeat).is_err() {
                unreadable.insert(setting.name());
            }
        }
        config.clamp();
        (config, unreadable)
    }

    fn write_setting(&mut self, setting: &Setting, config: &Config) {
        let is_about = |entry: &&Entry| entry.setting.is_some_and(|it| it.name() == setting.name());
        let entries: Vec<_> = self.entries.iter().filter(is_about).collect();
        let is_included = entries.iter().any(|entry| entry.line.is_none());
        let mut values = VecDeque::from(setting.spell(config));
        if is_included {
            // These two need a line of their own to undo what the included file said.
            match setting.name() {
                "save" if !config.save.is_empty() => values.push_front("\"\"".into()),
                "replicaof" if values.is_empty() => values.push_front("no one".into()),
                _ => {}
            }
        }
        for entry in entries {
            let Some(line) = entry.line else { continue };
            // The name stays as typed, since an older peer may know only that alias.
            let name = String::from_utf8_lossy(&entry.directive.words[0]);
            let value = if is_included { None } else { values.pop_front() };
            self.edits.insert(line, value.map(|value| format!("{name} {value}")));
        }
        self.appended.extend(values.iter().map(|value| format!("{} {value}", setting.name())));
    }

    fn write_directive(
        &mut self,
        name: &str,
        lines: &[String],
        comparison: Option<&Comparison<'_>>,
    ) -> io::Result<()> {
        let writes =
            |directive: &Directive| comparison.is_none_or(|it| it.writes(&Subject::of(directive)));
        let is_about = |entry: &&Entry| entry.directive.name() == name.as_bytes();
        let entries = self.entries.iter().filter(is_about);
        let mut old = Unmatched::new(entries.filter(|entry| writes(&entry.directive)));
        for line in lines {
            let new = Directive::parse(line.as_bytes(), Origin::CommandLine).ok();
            let mut new = new.filter(|_| !line.contains(['\n', '\r'])).ok_or_else(|| {
                io::Error::other(format!("a '{name}' line would not read back as it was written"))
            })?;
            let mut line = line.clone();
            if let Some(quorum) = comparison.and_then(|it| it.edited_quorum(&Subject::of(&new))) {
                line.truncate(line.rfind(' ').map_or(0, |space| space + 1));
                line += &spell_word(quorum);
                new.words.pop();
                new.words.push(quorum.to_vec());
            }
            if !writes(&new) || old.take_same(&new) {
                continue;
            }
            match old.take_outdated(&new) {
                Some(index) => drop(self.edits.insert(index, Some(line))),
                None => self.appended.push(line),
            }
        }
        self.edits.extend(old.left.into_values().flatten().map(|index| (index, None)));
        Ok(())
    }

    fn write_comments(&mut self, prefix: &str, lines: &[String]) -> io::Result<()> {
        if lines.iter().any(|line| !line.starts_with(prefix) || line.contains(['\n', '\r'])) {
            let cause = format!("a '{prefix}' line would not read back as it was written");
            return Err(io::Error::other(cause));
        }
        let mut lines = lines.iter().cloned();
        for (index, old) in self.text.lines.iter().enumerate() {
            if old.trim_ascii_start().starts_with(prefix.as_bytes()) {
                self.edits.insert(index, lines.next());
            }
        }
        self.appended.extend(lines);
        Ok(())
    }

    fn finish(mut self) -> Vec<u8> {
        let lines = std::mem::take(&mut self.text.lines).into_iter().enumerate();
        let edited = lines.filter_map(|(index, line)| match self.edits.remove(&index) {
            Some(edit) => edit.map(String::into_bytes),
            None => Some(line),
        });
        let mut lines: Vec<_> = edited.collect();
        if !self.appended.is_empty() && !lines.iter().any(|line| line == MARKER) {
            lines.push(MARKER.to_vec());
        }
        lines.extend(self.appended.into_iter().map(String::into_bytes));
        self.text.lines = lines;
        self.text.encode()
    }
}

/// The old entries of one directive that no new line has claimed. There may be thousands of them.
#[derive(Default)]
struct Unmatched {
    /// Each one's line, by its number here.
    left: HashMap<usize, Option<usize>>,
    // These keep the numbers of entries that have been claimed through the other.
    by_meaning: HashMap<Meaning, VecDeque<usize>>,
    by_subject: HashMap<Subject, VecDeque<usize>>,
}

type Meaning = (Subject, Vec<Vec<u8>>);

impl Unmatched {
    fn new<'a>(entries: impl Iterator<Item = &'a Entry>) -> Self {
        let mut all = Self::default();
        for (number, Entry { directive, line, .. }) in entries.enumerate() {
            all.left.insert(number, *line);
            all.by_meaning.entry(meaning(directive)).or_default().push_back(number);
            if line.is_some() {
                all.by_subject.entry(Subject::of(directive)).or_default().push_back(number);
            }
        }
        all
    }

    fn take_same(&mut self, new: &Directive) -> bool {
        let Some(numbers) = self.by_meaning.get_mut(&meaning(new)) else { return false };
        std::iter::from_fn(|| numbers.pop_front()).any(|number| self.left.remove(&number).is_some())
    }

    /// The first line of the file itself that is about the same thing.
    fn take_outdated(&mut self, new: &Directive) -> Option<usize> {
        let numbers = self.by_subject.get_mut(&Subject::of(new))?;
        std::iter::from_fn(|| numbers.pop_front()).find_map(|number| self.left.remove(&number))?
    }
}

/// Equal for two lines that say the same.
fn meaning(directive: &Directive) -> Meaning {
    (Subject::of(directive), directive.words.iter().skip(2).cloned().collect())
}
