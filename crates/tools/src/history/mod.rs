//! `--history`: which moments of a folder can be restored, and what happened then.

mod incidents;

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Arg, Command, value_parser};
use commands::{CommandTable, Flags, KeyFlags, Row};
use resp_codec::parse_u64;

use self::incidents::Incidents;
use crate::past::{Item, Source, Survey};
use crate::text::{self, Patterns};
use crate::time::{just_before, show};

/// Enough to recognise a write by.
const MAX_SHOWN_WORDS: usize = 7;

pub fn run(arguments: &[OsString]) -> Result<ExitCode, Box<dyn Error>> {
    let matches = command().get_matches_from(arguments);
    let source = Source::find(matches.get_one::<PathBuf>("FOLDER").expect("it is required"))?;
    let mut out = BufWriter::new(io::stdout().lock());
    let patterns = Patterns::of(&matches, "match");
    let printed = if patterns.is_empty() {
        print_overview(&source, &mut out)
    } else {
        print_writes(&source, &patterns, &mut out)
    };
    let survey = match printed.and_then(|survey| out.flush().map(|()| survey)) {
        // The reader, such as `head`, has seen enough.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(ExitCode::SUCCESS),
        outcome => outcome?,
    };
    if !survey.damage.is_empty() {
        return Err(survey.damage.join("\n").into());
    }
    if survey.spans().is_empty() {
        let path = text::path(source.path());
        let advice =
            "That takes keep-history and appendonly. --restore can still read what it holds";
        return Err(format!("{path} has no moment to go back to. {advice}").into());
    }
    Ok(ExitCode::SUCCESS)
}

fn command() -> Command {
    Command::new("regent-server --history")
        .about("Shows which moments can be restored, and the flushes and deletions among them")
        .after_help("It only reads, so the folder's server may be running. Times are in UTC.")
        .no_binary_name(true)
        .arg(
            Arg::new("FOLDER")
                .required(true)
                .value_parser(value_parser!(PathBuf))
                .help("The data folder of a server with keep-history"),
        )
        .arg(Patterns::option("match", "List the writes to these keys instead. It may be repeated"))
}

fn print_overview(source: &Source, out: &mut impl Write) -> io::Result<Survey> {
    let mut incidents = Incidents::default();
    let mut db = 0;
    let survey = source.survey(|time, item| {
        follow_selection(item, &mut db);
        incidents.read(time, db, item);
    });
    let spans = survey.spans();
    if spans.is_empty() {
        return Ok(survey);
    }
    writeln!(out, "Can be restored:")?;
    for span in spans {
        writeln!(out, "  {} to {}", show(span.from), show(span.until))?;
    }
    if survey.has_discarded_writes() {
        writeln!(out, "Writes that a failover discarded are left out.")?;
    }
    let (incidents, dropped) = incidents.finish();
    if !incidents.is_empty() {
        writeln!(out, "\nWhat happened:")?;
    }
    if dropped > 0 {
        writeln!(out, "  ({dropped} earlier moments are not shown)")?;
    }
    for incident in incidents {
        let before = just_before(incident.time);
        write!(out, "  {}  {}", show(incident.time), incident.what)?;
        if incident.is_loss && survey.has(before) {
            write!(out, ". To undo it: --until {}", show(before))?;
        }
        writeln!(out)?;
    }
    Ok(survey)
}

fn print_writes(source: &Source, patterns: &Patterns, out: &mut impl Write) -> io::Result<Survey> {
    let mut table = CommandTable::default();
    table.add_data_commands();
    let mut db = 0;
    let mut outcome = Ok(());
    let survey = source.survey(|time, item| {
        follow_selection(item, &mut db);
        if let Item::Command(args) = item
            && outcome.is_ok()
            && let Some(index) = find_change(&table, args, patterns)
        {
            let time = time.map_or("(no time to restore)".into(), show);
            outcome = writeln!(out, "{time:24}  db {db}  {}", abridge(args, index));
        }
    });
    outcome.map(|()| survey)
}

/// The first words of a write, and the one at `index` wherever that is.
fn abridge(args: &[&[u8]], index: usize) -> String {
    let words: Vec<_> = args.iter().take(MAX_SHOWN_WORDS).map(|word| text::word(word)).collect();
    let start = words.join(" ");
    match args.len() - words.len() {
        0 => start,
        more if index < words.len() => format!("{start} ({more} more)"),
        more => format!("{start} ({more} more, with {})", text::word(args[index])),
    }
}

/// The index of a matching key that the command changes. A write that names no key, such as a flush,
/// may change any, and gives 0.
fn find_change(table: &CommandTable, args: &[&[u8]], patterns: &Patterns) -> Option<usize> {
    let is_write = |row: &&Row| row.has(Flags::WRITE) && row.spec.accepts_arg_count(args.len());
    let keys = table.find(args).filter(is_write)?.spec.find_keys(args).unwrap_or_default();
    if keys.is_empty() {
        return Some(0);
    }
    let changed = keys.into_iter().filter(|(_, flags)| !flags.contains(KeyFlags::RO));
    changed.map(|(index, _)| index).find(|&index| patterns.any_matches(args[index]))
}

fn follow_selection(item: &Item<'_>, db: &mut u64) {
    if let Item::Command([name, index]) = item
        && name.eq_ignore_ascii_case(b"select")
    {
        *db = parse_u64(index).unwrap_or(*db);
    }
}
