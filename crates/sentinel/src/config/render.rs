//! Writes directives, in a form that the peers read too.

use super::options::{Setting, number};
use super::{Config, GroupConfig, GroupOptions, NOTE_PREFIX};
use crate::{Address, RunId};

impl Config {
    /// The lines that replace every `sentinel` line of the configuration file.
    pub fn render(&self) -> Vec<String> {
        self.render_over(&Self::default())
    }

    /// The lines of a state file, which [`Config::overlaid`] applies to `base`. Settings that
    /// still equal those of `base` are left out, so that editing them there takes effect.
    pub fn render_over(&self, base: &Self) -> Vec<String> {
        let mut lines = Lines::default();
        for group in &self.groups {
            let original = base.groups.iter().find(|original| original.name == group.name);
            lines.group(group, original);
        }
        let mut options = self.options.clone();
        if self.uses_names() {
            // A host name stops the next start if this is `no`, and a peer's if it is left out.
            options.resolve_hostnames = Some(true);
        }
        lines.changed_settings(None, options.values(), base.options.values());
        if let Some(id) = &self.id {
            lines.push("myid", &[id.as_str().as_bytes()]);
        }
        lines.push("current-epoch", &[&number(self.current_epoch)]);
        lines.0
    }

    /// The lines that replace those which begin with [`NOTE_PREFIX`], in either file.
    pub fn render_notes(&self) -> Vec<String> {
        let note = |group: &GroupConfig| {
            let histories: Vec<_> = group.histories.iter().map(RunId::as_str).collect();
            format!("{NOTE_PREFIX}{} {}", group.name, histories.join(" "))
        };
        self.groups.iter().filter(|group| !group.histories.is_empty()).map(note).collect()
    }

    fn uses_names(&self) -> bool {
        self.groups.iter().any(|group| {
            let sentinels = group.sentinels.iter().map(|(address, _)| address);
            let mut all = sentinels.chain(&group.replicas).chain([&group.primary]);
            all.any(|address| address.host.is_name())
        })
    }
}

#[derive(Default)]
struct Lines(Vec<String>);

impl Lines {
    fn group(&mut self, group: &GroupConfig, original: Option<&GroupConfig>) {
        let name = group.name.as_bytes();
        let key = |group: &GroupConfig| (group.primary.clone(), group.options.quorum);
        if original.map(key) != Some(key(group)) || group.config_epoch.0 > 0 {
            self.node("monitor", name, &group.primary, Some(&number(group.options.quorum)));
        }
        let unset = GroupOptions::default();
        let before = original.map_or(&unset, |original| &original.options);
        self.changed_settings(Some(name), group.options.values(), before.values());
        for (usual, renamed) in &group.options.renames {
            if before.renames.get(usual) != Some(renamed) {
                self.push("rename-command", &[name, usual, renamed]);
            }
        }
        for usual in before.renames.keys().filter(|it| !group.options.renames.contains_key(*it)) {
            self.push("rename-command", &[name, usual, usual]);
        }
        self.push("config-epoch", &[name, &number(group.config_epoch)]);
        self.push("leader-epoch", &[name, &number(group.vote_epoch)]);
        for replica in &group.replicas {
            self.node("known-replica", name, replica, None);
        }
        for (address, id) in &group.sentinels {
            self.node("known-sentinel", name, address, Some(id.as_str().as_bytes()));
        }
    }

    fn changed_settings<const N: usize>(
        &mut self,
        group: Option<&[u8]>,
        settings: [Setting; N],
        before: [Setting; N],
    ) {
        for ((name, value, default), (_, original, _)) in settings.into_iter().zip(before) {
            if value != original {
                let value = value.as_deref().unwrap_or(default.as_bytes());
                self.push(name, &group.into_iter().chain([value]).collect::<Vec<_>>());
            }
        }
    }

    fn node(&mut self, directive: &str, group: &[u8], address: &Address, last: Option<&[u8]>) {
        let host = address.host.to_string();
        let port = number(address.port);
        let words: Vec<_> = [group, host.as_bytes(), &port].into_iter().chain(last).collect();
        self.push(directive, &words);
    }

    fn push(&mut self, directive: &str, words: &[&[u8]]) {
        let is_bare = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
        let mut line = format!("sentinel {directive}");
        for word in words {
            line.push(' ');
            if !word.is_empty() && word.iter().all(is_bare) {
                line.extend(word.iter().copied().map(char::from));
            } else {
                line.push_str(&resp_codec::quote(word));
            }
        }
        self.0.push(line);
    }
}
