//! From `sentinel` lines, wherever they stand, to a Sentinel's configuration.

use std::io;
use std::path::Path;

use config::text::TextFile;
use config::{ConfigError, Directive, Findings, Loaded, Origin};
use platform::hash::{HashMap, HashSet};
use sentinel::{Config, Word};

use super::scripts::is_executable;

pub(crate) struct Configs {
    /// What the config file and the flags say.
    pub written: Config,
    /// The same, with the state file laid over it.
    pub current: Config,
}

/// The result is of use only if no error is found.
pub(crate) fn read_config(loaded: &Loaded, findings: &mut Findings) -> Configs {
    let mut lines: Vec<_> = loaded.sentinel.iter().collect();
    drop_overridden_monitors(&mut lines);
    drop_lines_of_removed_groups(&mut lines, findings);
    warn_of_replaced_passwords(&lines, findings);
    let mut written = Config::default();
    overlay(&mut written, &lines, findings);

    let mut current = written.clone();
    if let Some(path) = written.state_file() {
        let state = read_state_file(&loaded.config.dir.join(path), findings);
        overlay(&mut current, &state.iter().collect::<Vec<_>>(), findings);
    }
    let error = |message| ConfigError { origin: Origin::Settings, message };
    if written.state_file().is_none() && loaded.file.is_none() {
        findings.errors.push(error("Sentinel needs a config file on disk to save state".into()));
    }
    for script in current.scripts().filter(|script| !is_executable(script)) {
        let message = format!("The script '{script}' seems non existing or non executable");
        findings.errors.push(error(message));
    }
    findings.warnings.extend(current.unused_logins());
    Configs { written, current }
}

fn overlay(config: &mut Config, lines: &[&Directive], findings: &mut Findings) {
    let words: Vec<&[Word]> = lines.iter().map(|line| line.arguments()).collect();
    let faults = config.overlay(&words);
    findings.errors.extend(faults.errors.iter().map(|error| lines[error.index].error(error)));
    faults.warnings.iter().for_each(|warning| findings.warn(lines[warning.index], warning));
}

/// A group that a flag or an included file declares is declared again in the file that is saved.
/// After a failover only that line is true, and it is the one that stands with the group's epoch.
/// Until then the last one wins, as for any setting.
fn drop_overridden_monitors(lines: &mut Vec<&Directive>) {
    let mut saved_in = HashMap::default();
    for line in lines.iter() {
        if let Some([group, epoch]) = values_of("config-epoch", line)
            && epoch != b"0"
        {
            saved_in.insert(group, &line.origin);
        }
    }
    let mut winners: HashMap<_, &Origin> = HashMap::default();
    for line in lines.iter() {
        let Some([group, ..]) = values_of("monitor", line) else { continue };
        let winner = winners.entry(group).or_insert(&line.origin);
        if !saved_in.get(group).is_some_and(|saved| saved.has_same_source(winner)) {
            *winner = &line.origin;
        }
    }
    lines.retain(|line| match values_of("monitor", line) {
        Some([group, ..]) => winners[group].has_same_source(&line.origin),
        _ => true,
    });
}

/// `SENTINEL REMOVE` can delete lines only from the file that is saved, which is the one with the ID.
fn drop_lines_of_removed_groups(lines: &mut Vec<&Directive>, findings: &mut Findings) {
    let Some(&id) = lines.iter().rfind(|line| values_of("myid", line).is_some()) else { return };
    let groups: HashSet<_> =
        lines.iter().filter_map(|&line| values_of("monitor", line)?.first()).collect();
    lines.retain(|line| {
        let is_left_over = !line.origin.has_same_source(&id.origin)
            && matches!(line.arguments(), [_, group, _, ..] if !groups.contains(group));
        if is_left_over {
            findings.warn(line, "has no effect, since no 'sentinel monitor' line names its group");
        }
        !is_left_over
    });
}

fn warn_of_replaced_passwords(lines: &[&Directive], findings: &mut Findings) {
    let mut latest = HashMap::default();
    for &line in lines {
        let values = values_of("auth-pass", line).or_else(|| values_of("sentinel-pass", line));
        let Some((password, group)) = values.and_then(<[Word]>::split_last) else { continue };
        if let Some((earlier, replaced)) = latest.insert(group, (line, password))
            && replaced != password
            && !replaced.is_empty()
        {
            let origin = &line.origin;
            let text =
                format!("has no effect, since it is set again ({origin}). Remove one of the two");
            findings.warn(earlier, text);
        }
    }
}

/// The words after the option's name, if the line sets that option.
fn values_of<'a>(option: &str, line: &'a Directive) -> Option<&'a [Word]> {
    let (name, values) = line.arguments().split_first()?;
    name.eq_ignore_ascii_case(option.as_bytes()).then_some(values)
}

fn read_state_file(path: &Path, findings: &mut Findings) -> Vec<Directive> {
    let text = match TextFile::read(path, findings) {
        Ok(text) => text,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Vec::new(),
        Err(error) => {
            let message = format!("can't read the state file: {error}");
            findings.errors.push(ConfigError { origin: Origin::File(path.into()), message });
            return Vec::new();
        }
    };
    let parse = |(number, line)| {
        let directive = Directive::parse(line, Origin::Line(path.into(), number))?;
        match directive.words[0].eq_ignore_ascii_case(b"sentinel") {
            true => Ok(directive),
            false => Err(directive.error("a state file holds only 'sentinel' directives")),
        }
    };
    text.statements().filter_map(|statement| findings.note(parse(statement))).collect()
}
