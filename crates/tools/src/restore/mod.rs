//! `--restore`: bringing keys back into a running primary, as ordinary writes.
//!
//! The data is rebuilt here, and compared with the target's to make a *plan*. Nothing is written
//! until that has passed its checks and has been accepted. Each batch of the plan is then one
//! transaction, which also advances a *marker* on the target. So after a failover, or in a second
//! run, the marker says exactly which batches the group has. Once it is gone, the *journal* does.

mod apply;
mod checks;
mod earlier;
mod fetch;
mod fetch_stream;
mod journal;
mod marker;
mod pieces;
mod plan;
mod position;
mod record;
mod report;
mod request;
mod staging;
mod step;
mod target;
mod undo;

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, BufRead, Read, Write};
use std::process::ExitCode;

use self::apply::Run;
use self::journal::{Journal, Until};
use self::plan::Plan;
pub use self::record::sound_journal_len;
use self::request::Request;
use self::target::Target;
use self::undo::Undo;
use crate::past::{Rebuilt, Source};
use crate::time::show;
use crate::{options, text};

type Outcome<T> = Result<T, Box<dyn Error>>;

pub fn run(arguments: &[OsString]) -> Outcome<ExitCode> {
    let matches = request::command().get_matches_from(arguments);
    let request = Request::of(&matches);
    let (mut target, mut journal, rebuilt) =
        prepare(&request, options::dialler(&matches)?).map_err(unchanged)?;
    let mut undo = Undo::new(&request);
    let plan = decide(&request, &rebuilt, &journal, &mut target, &mut undo).map_err(unchanged)?;
    let code = match plan {
        Some(plan) => carry_out(&plan, &mut target, &mut journal, undo)?,
        None => ExitCode::SUCCESS,
    };
    // The process is about to end, and to free millions of keys one by one would only delay that.
    std::mem::forget(rebuilt);
    Ok(code)
}

fn prepare(
    request: &Request,
    dialler: crate::dial::Dialler,
) -> Outcome<(Target, Journal, Rebuilt)> {
    // The files are opened first, so that the target's lineage is as new as anything in them.
    let source = Source::find(&request.source)?;
    let mut target = Target::connect(dialler, &request.address)?;
    let journal = Journal::find(request, &source, &mut target)?;
    explain_moment(&journal);
    let rebuilt = source.rebuild(journal.until().moment(), target.lineage().as_ref())?;
    let moment = rebuilt.moment.map(|it| format!(", as of {}", show(it))).unwrap_or_default();
    println!("Source: {}{moment}", text::path(&request.source));
    if source.is_folder() {
        let origin = text::path(&rebuilt.origin);
        println!("Read from: {origin}, last written at {}", show(rebuilt.written_at));
    }
    rebuilt.remarks.iter().for_each(|remark| println!("Note: {remark}."));
    target.revive()?;
    println!("Target: {}", target.describe());
    Ok((target, journal, rebuilt))
}

fn explain_moment(journal: &Journal) {
    match journal.until() {
        Until::Latest | Until::At(_) => {}
        Until::Resumed(_) => println!(
            "This continues an earlier run, and keeps its moment. To start afresh, delete {}",
            text::path(journal.path())
        ),
        Until::Anew { other, .. } => println!(
            "This is a new restore, since an earlier run chose other keys. To continue that one \
             with these keys, give --until {}",
            show(other)
        ),
    }
}

/// Returns `None` for a dry run.
fn decide<'a>(
    request: &Request,
    rebuilt: &'a Rebuilt,
    journal: &Journal,
    target: &mut Target,
    undo: &mut Undo,
) -> Outcome<Option<Plan<'a>>> {
    let plan = Plan::make(request, rebuilt, journal, target, undo)?;
    report::print_plan(&plan, request, journal)?;
    checks::check(&plan, target)?;
    if request.is_dry_run {
        println!("This was a dry run. Nothing was changed.");
        return Ok(None);
    }
    if plan.doubted > 0 && request.is_confirmed {
        return Err("That needs your answer, so run it without --yes.".into());
    }
    if !plan.is_empty() && !request.is_confirmed {
        ask()?;
        // The answer may have taken hours.
        target.revive()?;
        checks::check(&plan, target)?;
    }
    Ok(Some(plan))
}

fn ask() -> Outcome<()> {
    print!("Go ahead? Type yes: ");
    io::stdout().flush()?;
    let mut answer = String::new();
    if io::stdin().lock().take(100).read_line(&mut answer)? == 0 {
        println!();
        return Err("There was no answer. With --yes, it does not ask.".into());
    }
    match &answer.trim().to_lowercase()[..] {
        "yes" | "y" => Ok(()),
        _ => Err("The answer was not yes.".into()),
    }
}

fn carry_out(
    plan: &Plan<'_>,
    target: &mut Target,
    journal: &mut Journal,
    undo: Undo,
) -> Outcome<ExitCode> {
    journal.close_earlier_runs(target).map_err(unchanged)?;
    let mut all_saved = journal.earlier().saved.clone();
    if plan.is_empty() {
        println!("There is nothing to restore.");
        report::print_undo(&all_saved, target.address());
        return Ok(ExitCode::SUCCESS);
    }
    let saved = undo.install().map_err(unchanged)?;
    let marker = journal.begin_run(plan.entries(), saved.as_ref(), target).map_err(unchanged)?;
    if let Some(saved) = &saved {
        println!("What it overwrites is saved in {}", text::path(saved.path()));
    }
    let mut run = Run::new(plan, marker, target, journal);
    let written = run.write();
    if let Some(saved) = saved {
        saved.leave_out(&run.untouched())?;
        all_saved.push(saved);
    }
    let outcome = written.and_then(|()| run.finish());
    if let Ok(skips) = &outcome {
        report::print_outcome(plan, skips, journal)?;
    }
    report::print_undo(&all_saved, target.address());
    let skips = outcome
        .map_err(|fault| format!("{fault}\nThe restore is unfinished. Run it again to resume."))?;
    Ok(if skips.has_failure() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn unchanged(error: impl std::fmt::Display) -> String {
    format!("{error}\nNothing was changed.")
}
