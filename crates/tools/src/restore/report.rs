//! What a restore says before it starts, and when it is done.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};

use keyspace::Entry;

use super::journal::Journal;
use super::plan::{Plan, Skip, Skips};
use super::request::Request;
use super::undo::Saved;
use crate::text::{self, cannot};

/// So that the whole plan fits on one screen.
const MAX_LISTED: usize = 10;

/// A dry run lists every key, unless that would flood a terminal.
pub fn print_plan(plan: &Plan<'_>, request: &Request, journal: &Journal) -> io::Result<()> {
    let is_whole = request.is_dry_run && !io::stdout().is_terminal();
    let limit = if is_whole { usize::MAX } else { MAX_LISTED };
    let out = &mut BufWriter::new(io::stdout().lock());
    writeln!(out)?;
    for (verb, overwrites) in [("add", false), ("overwrite", true)] {
        let steps = plan.steps.iter().filter(|step| step.old.is_some() == overwrites);
        let count = steps.clone().count();
        writeln!(out, "It will {verb} {}{}", text::keys(count), if count > 0 { ":" } else { "." })?;
        list(out, count, limit, steps.map(|step| describe(step.db, step.entry, is_whole)))?;
        for library in plan.libraries.iter().filter(|it| it.old.is_some() == overwrites) {
            writeln!(out, "It will {verb} the function library {}.", text::word(library.name))?;
        }
    }
    if !plan.expired.is_empty() {
        writeln!(out, "It skips {} whose expiry has passed:", text::keys(plan.expired.len()))?;
        let lines = plan.expired.iter().map(|&(db, entry)| describe(db, entry, is_whole));
        list(out, plan.expired.len(), limit, lines)?;
    }
    let earlier = format!(
        "an earlier run has dealt with. To restore those again, delete {}",
        text::path(journal.path())
    );
    for (count, reason) in [
        (plan.same.len(), "the target has unchanged."),
        (plan.kept.len(), "the target has, because of --only-missing."),
        (plan.settled, &earlier),
    ] {
        if count > 0 {
            writeln!(out, "It leaves {} that {reason}", text::keys(count))?;
        }
    }
    if plan.doubted > 0 {
        writeln!(
            out,
            "Nothing shows whether the target got {} of this plan from an earlier run. Jobs among \
             them that have finished since would be queued again.",
            text::keys(plan.doubted)
        )?;
    }
    writeln!(out, "It deletes nothing.\n")?;
    out.flush()
}

/// A long list of skipped keys goes to a file beside the journal.
pub fn print_outcome(plan: &Plan<'_>, skips: &Skips, journal: &Journal) -> Result<(), String> {
    let written = plan.steps.len() - skips.keys.len();
    match plan.libraries.len() - skips.libraries.len() {
        0 => println!("Restored {}.", text::keys(written)),
        count => {
            let libraries = text::count(count, "function library", "function libraries");
            println!("Restored {} and {libraries}.", text::keys(written));
        }
    }
    for (&index, skip) in &skips.libraries {
        println!("Skipped the library {}: {}", text::word(plan.libraries[index].name), why(skip));
    }
    let count = skips.keys.len();
    if count == 0 {
        return Ok(());
    }
    let lines = |is_whole| {
        skips.keys.iter().map(move |(&index, skip)| {
            let step = &plan.steps[index];
            format!("{}: {}", describe(step.db, step.entry, is_whole), why(skip))
        })
    };
    println!("Skipped {}:", text::keys(count));
    list(&mut io::stdout(), count, MAX_LISTED, lines(false)).map_err(|error| error.to_string())?;
    if count > MAX_LISTED {
        let path = journal.path().with_extension("skipped");
        let write = || {
            let mut out = BufWriter::new(File::options().append(true).create(true).open(&path)?);
            list(&mut out, count, count, lines(true))?;
            out.flush()
        };
        write().map_err(|error| cannot("write", &path, error))?;
        println!("They are all listed in {}", text::path(&path));
    }
    Ok(())
}

/// `saved` is oldest first. Where two runs have overwritten a key, the first has its original.
pub fn print_undo(saved: &[Saved], address: &str) {
    let command =
        |it: &Saved| format!("regent-server --restore {} {address}", text::path(it.path()));
    match saved {
        [] => {}
        [only] => println!("To undo the overwrites: {}", command(only)),
        several => {
            println!("To undo the overwrites of this restore's runs, in this order:");
            several.iter().rev().for_each(|it| println!("  {}", command(it)));
        }
    }
}

fn list(
    out: &mut impl Write,
    count: usize,
    limit: usize,
    lines: impl Iterator<Item = String>,
) -> io::Result<()> {
    let mut lines: Vec<_> = lines.take(limit).collect();
    lines.sort_unstable();
    lines.iter().try_for_each(|line| writeln!(out, "  {line}"))?;
    if count > limit {
        writeln!(out, "  and {} more", count - limit)?;
    }
    Ok(())
}

fn describe(db: u32, entry: &Entry, is_whole: bool) -> String {
    let key = if is_whole { text::whole_word(entry.key()) } else { text::word(entry.key()) };
    format!("db {db}  {key} ({})", entry.value().type_name())
}

fn why(skip: &Skip) -> &str {
    match skip {
        Skip::Changed => "it has changed since the plan",
        Skip::Expired => "its expiry has passed",
        Skip::Failed(cause) => cause,
    }
}
