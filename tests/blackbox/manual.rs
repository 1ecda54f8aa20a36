//! The manual agrees with itself, with the source and with `--help`. `tests/peers/interop/manual`
//! runs its commands.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use regent_tests::Program;

const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// An error reply that has one of these is Regent's own, since no peer has such a thing.
const OWN_WORDS: [&str; 6] = ["Regent", "durability quorum", "QUORUM", "voter", "epoch", "'group'"];
const ERROR_CODES: [&str; 5] = ["ERR ", "TRYAGAIN ", "LOADING ", "DENIED ", "MISCONF "];

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let root = Path::new(REPOSITORY);
    let mut pages = files_under(&root.join("docs"), "md");
    pages.push(root.join("README.md"));
    let mut dead = Vec::new();
    let mut reached = Vec::new();
    for page in &pages {
        let prose = prose_lines(page).join("\n");
        let links = prose.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            if !target.exists() || !anchor.is_empty() && !has_anchor(&target, anchor) {
                dead.push(format!("{}: {link}", page.display()));
            } else if !file.is_empty() {
                reached.push(target.canonicalize().unwrap());
            }
        }
    }
    assert!(dead.is_empty(), "these links are dead: {dead:#?}");

    pages.retain(|page| !reached.contains(&page.canonicalize().unwrap()));
    pages.retain(|page| *page != root.join("README.md"));
    assert!(pages.is_empty(), "no page links to these: {pages:#?}");
}

#[test]
fn every_page_that_the_source_names_exists() {
    let root = Path::new(REPOSITORY);
    let folders = [("crates", "rs"), ("bin", "rs"), ("tests", "rs"), ("conf", "conf")];
    for file in folders.iter().flat_map(|(name, kind)| files_under(&root.join(name), kind)) {
        let text = fs::read_to_string(&file).unwrap();
        for word in text.split(|it: char| !it.is_alphanumeric() && !"/-.".contains(it)) {
            let page = word.trim_end_matches('.');
            let is_page = page.starts_with("docs/") && page.ends_with(".md");
            assert!(!is_page || root.join(page).exists(), "{} names {page}", file.display());
        }
    }
}

#[test]
fn the_man_page_has_every_option_of_help() {
    let help = Command::new(Program::Regent.server()).arg("--help").output().unwrap().stdout;
    let help = String::from_utf8(help).unwrap();
    let man = fs::read_to_string(Path::new(REPOSITORY).join("conf/regent-server.1")).unwrap();
    let man = man.replace('\\', "");
    let lines = help.lines().filter(|line| line.trim_start().starts_with('-'));
    let options: Vec<_> =
        lines.filter_map(|line| line.split(' ').find(|word| word.starts_with("--"))).collect();
    assert!(options.contains(&"--status"), "{help}");
    for option in options {
        assert!(man.contains(&format!(".TP\n.B {option}\n")), "the man page lacks {option}");
    }
}

#[test]
fn every_listed_message_is_in_the_source() {
    let literals = literals();
    let mut listed = listed_messages();
    listed.retain(|phrase| !literals.iter().any(|literal| has_phrase(&literal.text, phrase)));
    assert!(listed.is_empty(), "docs/messages.md lists what the source lacks: {listed:#?}");
}

/// A warning that only passes on a text that was made elsewhere is beyond this test.
#[test]
fn every_warning_event_and_error_of_our_own_is_listed() {
    let listed = listed_messages();
    let literals = literals();
    let kinds: [fn(&Literal) -> bool; 3] =
        [Literal::is_warning, Literal::is_event, Literal::is_own_error];
    for is_of_kind in kinds {
        let mut found: Vec<_> = literals.iter().filter(|it| is_of_kind(it)).collect();
        assert!(found.len() > 10, "the search of the source no longer finds its messages");
        found.retain(|literal| !listed.iter().any(|phrase| has_phrase(&literal.text, phrase)));
        let missing: Vec<_> = found.iter().map(|literal| &literal.text).collect();
        assert!(missing.is_empty(), "add these to docs/messages.md: {missing:#?}");
    }
}

fn files_under(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() && !path.ends_with("target") && !path.ends_with("node_modules") {
            files.extend(files_under(&path, extension));
        } else if path.extension().is_some_and(|found| found == extension) {
            files.push(path);
        }
    }
    files
}

fn prose_lines(page: &Path) -> Vec<String> {
    let text = fs::read_to_string(page).unwrap();
    text.split("```").step_by(2).flat_map(str::lines).map(str::to_owned).collect()
}

/// Anchors are made from headings as GitHub makes them.
fn has_anchor(page: &Path, anchor: &str) -> bool {
    prose_lines(page).iter().filter(|line| line.starts_with('#')).any(|heading| {
        let mut made = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        made.retain(|it| it.is_alphanumeric() || "-_".contains(it));
        made == anchor
    })
}

/// What is in backticks in the first column of each table.
fn listed_messages() -> Vec<String> {
    let lines = prose_lines(&Path::new(REPOSITORY).join("docs/messages.md"));
    let cells = lines.iter().filter_map(|line| line.strip_prefix("| ")?.split(" | ").next());
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).map(str::to_owned).collect()
}

/// An event must match whole. In any other phrase, `...` stands for any text.
fn has_phrase(text: &str, phrase: &str) -> bool {
    if phrase.starts_with(['+', '-']) {
        return text == phrase;
    }
    let mut pieces = phrase.split("...");
    pieces.try_fold(text, |rest, piece| Some(rest.split_once(piece)?.1)).is_some()
}

/// A string in the product's source, with the code between it and its neighbours, less white space.
struct Literal {
    text: String,
    before: String,
    after: String,
    is_in_sentinel: bool,
}

impl Literal {
    fn is_warning(&self) -> bool {
        let calls = ["warn!(", "log::error!(", "log(Level::Warning,", "Level::Warning,format!("];
        let is_logged = calls.iter().any(|call| self.before.ends_with(call))
            || self.before.ends_with("text=format!(")
                && self.after.contains("log(Level::Warning,text)");
        let words = self.text.split(' ').filter(|word| !word.contains('{'));
        is_logged && words.count() > 1
    }

    fn is_event(&self) -> bool {
        let name = self.text.strip_prefix(['+', '-']).unwrap_or_default();
        let is_name = name.len() > 2 && name.chars().all(|it| it.is_ascii_lowercase() || it == '-');
        self.is_in_sentinel && is_name
    }

    fn is_own_error(&self) -> bool {
        ERROR_CODES.iter().any(|code| self.text.starts_with(code))
            && OWN_WORDS.iter().any(|word| self.text.contains(word))
    }
}

fn literals() -> Vec<Literal> {
    let crates = Path::new(REPOSITORY).join("crates");
    let mut literals = Vec::new();
    for file in files_under(&crates, "rs") {
        let name = file.strip_prefix(&crates).unwrap();
        if name.to_string_lossy().contains("test") {
            continue;
        }
        let source = fs::read_to_string(&file).unwrap();
        let product = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let pieces = split_at_quotes(product);
        literals.extend(pieces.windows(3).step_by(2).map(|piece| Literal {
            text: piece[1].clone(),
            before: piece[0].split_whitespace().collect(),
            after: piece[2].split_whitespace().collect(),
            is_in_sentinel: name.starts_with("sentinel"),
        }));
    }
    literals
}

/// Code and strings in turn, without comments.
fn split_at_quotes(source: &str) -> Vec<String> {
    let lines: Vec<_> = source.lines().filter(|it| !it.trim_start().starts_with("//")).collect();
    let source = lines.join("\n").replace("'\"'", "");
    let mut pieces = vec![String::new()];
    let mut characters = source.chars().peekable();
    while let Some(character) = characters.next() {
        let piece = pieces.last_mut().unwrap();
        match character {
            '"' => pieces.push(String::new()),
            '\\' => match characters.next() {
                Some('\n') => while characters.next_if_eq(&' ').is_some() {},
                escaped => piece.extend(escaped),
            },
            _ => piece.push(character),
        }
    }
    pieces
}
