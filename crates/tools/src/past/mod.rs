//! The data as it was: finding a source's files, reading their times, and replaying them.
//!
//! Nothing here writes to a source, or locks it, so its server may be running.

mod generation;
mod libraries;
mod memory;
mod replay;
mod rival;
mod source;
mod timeline;

use std::path::PathBuf;

use keyspace::UnixMs;
use wire::Lineage;

pub(crate) use self::generation::Item;
use self::generation::{Generation, Place};
pub use self::libraries::library_name;
pub(crate) use self::libraries::{Libraries, unpack_libraries};
pub(crate) use self::memory::check_room;
pub(crate) use self::replay::Data;
pub(crate) use self::source::Source;
pub(crate) use self::timeline::Survey;
use self::timeline::Timeline;
use crate::text;
use crate::time::show;

/// The data of a source, with what the operator should know of it.
pub(crate) struct Rebuilt {
    pub data: Data,
    /// `None` if it is all that the source has.
    pub moment: Option<UnixMs>,
    /// The manifest or the file that it was read from.
    pub origin: PathBuf,
    pub written_at: UnixMs,
    pub remarks: Vec<String>,
}

/// The spans that one log can restore, first and last moment included. For fuzzing.
pub fn spans_of_log(log: &[u8]) -> Vec<(UnixMs, UnixMs)> {
    let mut timeline = Timeline::default();
    timeline.begin_generation(0, Vec::new());
    let _up_to_any_damage = generation::walk_log(log, Place::default(), |place, item| {
        timeline.read(place, &item);
        Ok(std::ops::ControlFlow::Continue(()))
    });
    timeline.survey().spans().iter().map(|span| (span.from, span.until)).collect()
}

impl Source {
    /// Reads every log. `visit` gets each item with its time, if that is known.
    pub fn survey(&self, mut visit: impl FnMut(Option<UnixMs>, &Item<'_>)) -> Survey {
        self.read_logs(0, None, |_| false, &mut visit)
    }

    /// `heir` is the lineage of the server that the data is for. The writes that it has been
    /// deprived of by a failover are left out.
    pub fn rebuild(
        &self,
        until: Option<UnixMs>,
        heir: Option<&Lineage>,
    ) -> Result<Rebuilt, String> {
        match until {
            Some(until) => self.rebuild_at(until, heir),
            None if self.is_folder() => self.rebuild_latest(heir),
            None => replay::replay(self.live(), None, None),
        }
    }

    fn rebuild_at(&self, until: UnixMs, heir: Option<&Lineage>) -> Result<Rebuilt, String> {
        let has_it = |survey: &Survey| survey.has(until);
        let survey = self.read_logs(self.first_to_reach(until), heir, has_it, &mut |_, _| {});
        match survey.generation_at(until) {
            Some(index) => replay::replay(&self.open(index)?, Some(until), None),
            None => Err(self.explain_absence(until, heir)),
        }
    }

    fn rebuild_latest(&self, heir: Option<&Lineage>) -> Result<Rebuilt, String> {
        let survey = self.survey_from(self.len() - 1, heir);
        if let Some(damage) = survey.damage.first() {
            return Err(damage.clone());
        }
        if let Some(snapshot) = self.rival() {
            rival::check(self.live(), &survey, snapshot)?;
        }
        let mut rebuilt = if survey.needs_commit {
            let last = survey.last_moment().or_else(|| self.survey_from(0, heir).last_moment());
            self.rebuild_at(last.ok_or("The folder knows of no commit yet")?, heir)?
        } else {
            replay::replay(self.live(), None, self.first_discarded_write(&survey)?)?
        };
        if survey.has_discarded_writes() {
            rebuilt.remarks.push(discarded_advice(self.live()));
        }
        Ok(rebuilt)
    }

    /// Fails if the base has such writes already, since no replay can then leave them out.
    fn first_discarded_write(&self, survey: &Survey) -> Result<Option<Place>, String> {
        let Some(discarded) = survey.discarded else { return Ok(None) };
        if discarded.start.is_none() {
            let path = text::path(self.path());
            return Err(format!(
                "{path} has writes that a failover discarded, and they can't be told from the \
                 rest. To restore it with them, give that file as the source"
            ));
        }
        Ok(discarded.start)
    }

    /// Reads the logs from the generation `first` to the end.
    fn survey_from(&self, first: usize, heir: Option<&Lineage>) -> Survey {
        self.read_logs(first, heir, |_| false, &mut |_, _| {})
    }

    /// Reads one generation after another, until the survey so far `is_enough`.
    fn read_logs(
        &self,
        first: usize,
        heir: Option<&Lineage>,
        is_enough: impl Fn(&Survey) -> bool,
        visit: &mut dyn FnMut(Option<UnixMs>, &Item<'_>),
    ) -> Survey {
        let lineage_of = |index| self.open(index).ok()?.lineage();
        let lineages: Vec<_> = (first..self.len()).map(lineage_of).collect();
        let heir = heir.filter(|_| self.is_folder());
        let mut timeline = Timeline::default();
        for index in first..self.len() {
            let later = lineages[index - first + 1..].iter().flatten();
            timeline.begin_generation(index, later.chain(heir).cloned().collect());
            if let Some(base) = &lineages[index - first] {
                timeline.read_base(base.clone());
            }
            let outcome = self.open(index).and_then(|generation| {
                generation.walk_logs(|place, item| {
                    timeline.read(place, &item);
                    visit(timeline.time_of_writes(), &item);
                })
            });
            if let Err(damage) = outcome {
                timeline.handle_damage(damage);
            }
            if is_enough(&timeline.survey()) {
                break;
            }
        }
        timeline.survey()
    }

    fn explain_absence(&self, time: UnixMs, heir: Option<&Lineage>) -> String {
        let survey = self.survey_from(0, heir);
        let spans = survey.spans();
        let before = spans.iter().rev().find(|span| span.until < time).map(|span| show(span.until));
        let after = spans.iter().find(|span| span.from > time).map(|span| show(span.from));
        let time = show(time);
        let cause = match (before, after) {
            (Some(before), Some(after)) => format!(
                "{time} is in a gap of the history. The nearest moments are {before} and {after}. \
                 Another server's folder may have it"
            ),
            (Some(last), None) if survey.needs_commit => {
                format!("{time} is past the last commit that the folder knows of, at {last}")
            }
            (Some(last), None) => format!("{time} is past the end of the history, at {last}"),
            (None, Some(first)) => format!("{time} is before the history begins, at {first}"),
            (None, None) => format!(
                "{} has no times, which only an AOF with keep-history has. Leave out --until to \
                 restore what it holds",
                text::path(self.live().path())
            ),
        };
        let discarded = survey.discarded.and_then(|it| self.open(it.generation).ok());
        let advice = discarded.as_ref().map(discarded_advice);
        [cause].into_iter().chain(survey.damage).chain(advice).collect::<Vec<_>>().join(".\n")
    }
}

fn discarded_advice(generation: &Generation) -> String {
    format!(
        "The folder has writes that a failover discarded, and those are left out. To have them \
         too, give {} as the source",
        text::path(generation.path())
    )
}
