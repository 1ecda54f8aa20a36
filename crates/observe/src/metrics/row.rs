//! What a row of the table says: which fields make a metric, and how.

use std::collections::{BTreeMap, BTreeSet};

/// The lines of `INFO`, by name.
pub(super) type Fields<'a> = BTreeMap<&'a str, &'a str>;
/// Labels, and a value.
pub(super) type Sample<'a> = (Vec<(&'static str, &'a str)>, f64);

pub(super) struct Row {
    pub name: &'static str,
    pub is_counter: bool,
    /// A final `#` stands for any number, and a final `*` for any text. Each match is a sample.
    field: &'static str,
    /// In a field such as `keys=1,expires=0`, the one that is meant. It may end in `*` too.
    part: Option<&'static str>,
    reading: Reading,
    labels: &'static [(&'static str, Label)],
    help: Option<&'static str>,
}

/// Where a label's value comes from. One that is missing is empty.
#[derive(Clone, Copy)]
pub(super) enum Label {
    /// The field's whole name.
    Name,
    /// What the wildcard of the field has matched.
    Suffix,
    /// What the wildcard of the part has matched.
    PartSuffix,
    /// Another part of the same field.
    Part(&'static str),
    /// Another field.
    Field(&'static str),
}

#[derive(Clone, Copy)]
enum Reading {
    /// A number, of which so many make one of the metric's units. `ok` and `up` are 1, and `err`
    /// and `down` are 0.
    Number { per_unit: f64 },
    /// 1 for this word, and 0 for any other.
    Is(&'static str),
    /// How far the number is behind that of another field.
    Behind(&'static str),
    /// Always 1. The labels have the facts.
    Present,
}

pub(super) const fn gauge(name: &'static str, field: &'static str) -> Row {
    let reading = Reading::Number { per_unit: 1.0 };
    Row { name, is_counter: false, field, part: None, reading, labels: &[], help: None }
}

pub(super) const fn counter(name: &'static str, field: &'static str) -> Row {
    Row { is_counter: true, ..gauge(name, field) }
}

impl Row {
    pub const fn part(self, part: &'static str) -> Self {
        Self { part: Some(part), ..self }
    }

    pub const fn by(self, labels: &'static [(&'static str, Label)]) -> Self {
        Self { labels, ..self }
    }

    /// The field is in milliseconds, and the metric in seconds.
    pub const fn ms(self) -> Self {
        Self { reading: Reading::Number { per_unit: 1e3 }, ..self }
    }

    /// The field is in microseconds, and the metric in seconds.
    pub const fn us(self) -> Self {
        Self { reading: Reading::Number { per_unit: 1e6 }, ..self }
    }

    pub const fn is(self, word: &'static str) -> Self {
        Self { reading: Reading::Is(word), ..self }
    }

    pub const fn behind(self, field: &'static str) -> Self {
        Self { reading: Reading::Behind(field), ..self }
    }

    pub const fn present(self) -> Self {
        Self { reading: Reading::Present, ..self }
    }

    pub const fn says(self, help: &'static str) -> Self {
        Self { help: Some(help), ..self }
    }

    pub fn help(&self) -> String {
        match (self.help, self.part) {
            (Some(help), _) => help.to_owned(),
            (None, Some(part)) => format!("From {part} in {}.", self.field),
            (None, None) => format!("From {}.", self.field),
        }
    }

    /// Of several with the same labels, which Prometheus would refuse, only the first is given.
    pub fn samples<'a>(&self, fields: &Fields<'a>) -> Vec<Sample<'a>> {
        let stem = self.field.trim_end_matches(['#', '*']);
        let mut samples = Vec::new();
        for (&name, &text) in fields.range(stem..).take_while(|(name, _)| name.starts_with(stem)) {
            let Some(suffix) = matches(self.field, name) else { continue };
            for (part_suffix, value) in self.values(text) {
                let label = |source| match source {
                    Label::Name => name,
                    Label::Suffix => suffix,
                    Label::PartSuffix => part_suffix,
                    Label::Part(wanted) => find_part(text, wanted).unwrap_or_default(),
                    Label::Field(other) => fields.get(other).copied().unwrap_or_default(),
                };
                let labels = self.labels.iter().map(|&(name, source)| (name, label(source)));
                samples.extend(self.read(value, fields).map(|value| (labels.collect(), value)));
            }
        }
        if samples.len() > 1 {
            let mut seen = BTreeSet::new();
            samples.retain(|(labels, _): &Sample<'_>| seen.insert(labels.clone()));
        }
        samples
    }

    /// Each value that the row means in a field, with what the part's wildcard has matched.
    fn values<'a>(&self, text: &'a str) -> Vec<(&'a str, &'a str)> {
        let Some(pattern) = self.part else { return vec![("", text)] };
        parts(text).filter_map(|(name, value)| Some((matches(pattern, name)?, value))).collect()
    }

    fn read(&self, value: &str, fields: &Fields<'_>) -> Option<f64> {
        match self.reading {
            Reading::Number { per_unit } => Some(number(value)? / per_unit),
            Reading::Is(word) => Some((value == word).into()),
            Reading::Behind(other) => Some((number(fields.get(other)?)? - number(value)?).max(0.0)),
            Reading::Present => Some(1.0),
        }
    }
}

/// Returns what the wildcard stands for.
fn matches<'a>(pattern: &str, name: &'a str) -> Option<&'a str> {
    if let Some(stem) = pattern.strip_suffix('#') {
        return name.strip_prefix(stem).filter(|rest| rest.parse::<u64>().is_ok());
    }
    match pattern.strip_suffix('*') {
        Some(stem) => name.strip_prefix(stem),
        None => (name == pattern).then_some(""),
    }
}

fn parts(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.split(',').filter_map(|part| part.split_once('='))
}

fn find_part<'a>(text: &'a str, wanted: &str) -> Option<&'a str> {
    parts(text).find(|(name, _)| *name == wanted).map(|(_, value)| value)
}

fn number(text: &str) -> Option<f64> {
    match text {
        "ok" | "up" => Some(1.0),
        "err" | "down" => Some(0.0),
        _ => text.trim_end_matches('%').parse().ok(),
    }
}
