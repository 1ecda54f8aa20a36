//! The settings table as a page of the manual.

use crate::setting::{Change, Setting};
use crate::table::Config;

/// One Markdown table for each section of the settings.
pub fn manual() -> String {
    let defaults = Config::default();
    let mut page = String::new();
    for section in Setting::all().chunk_by(|one, next| one.section == next.section) {
        page += &format!("\n## {}\n\n", section[0].section);
        page += "| Setting | Default | Takes | Meaning |\n|---|---|---|---|\n";
        page.extend(section.iter().map(|setting| row(setting, &defaults)));
    }
    page
}

fn row(setting: &Setting, defaults: &Config) -> String {
    let names: Vec<_> = setting.names().map(|name| format!("`{name}`")).collect();
    let default = match setting.show(defaults).as_slice() {
        [] => String::new(),
        _ if setting.name() == "dir" => "`.`".to_owned(),
        value => format!("`{}`", String::from_utf8_lossy(value)),
    };
    let (before, after) = match setting.change {
        Change::NoEffect | Change::ImmutableNoEffect => ("**No effect.**", ""),
        Change::Immutable => ("", "Set only at start."),
        Change::AtUse | Change::Runs(_) => ("", ""),
    };
    let own = if setting.is_extension { "Only Regent has it." } else { "" };
    let meaning: Vec<_> =
        [before, setting.summary, after, own].into_iter().filter(|part| !part.is_empty()).collect();
    let names = names.join(", ");
    let takes = setting.accepted_values();
    format!("| {names} | {default} | {takes} | {} |\n", meaning.join(" "))
}
