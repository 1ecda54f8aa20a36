//! The command table as a page of the manual.

use std::collections::BTreeMap;

use commands::{CommandTable, Spec};

/// One Markdown table for each family of commands.
pub(crate) fn manual(tables: &[CommandTable]) -> String {
    let mut groups: BTreeMap<_, BTreeMap<_, _>> = BTreeMap::new();
    for row in tables.iter().flat_map(CommandTable::iter).filter(|row| !row.is_container) {
        groups.entry(row.spec.group).or_default().entry(row.spec.name).or_insert(line(&row.spec));
    }
    let mut page = String::new();
    for (group, lines) in groups {
        page += &format!("\n## {group}\n\n| Command | What it does |\n|---|---|\n");
        page.extend(lines.into_values());
    }
    page
}

fn line(spec: &Spec) -> String {
    let name = spec.name.to_ascii_uppercase().replace('|', " ");
    let usage = format!("{name} {}", spec.syntax).trim_end().replace('|', "\\|");
    format!("| `{usage}` | {} |\n", spec.summary)
}
