//! The notation of `templates.txt`.

use std::iter::Peekable;
use std::str::Chars;

use regent_tests::Program;

use crate::Command;
use crate::words::Words;

/// Templates that use the same keys.
pub struct Family {
    /// A template appears as many times as its weight.
    pub templates: Vec<Template>,
}

#[derive(Clone)]
pub struct Template(Vec<Part>);

#[derive(Clone)]
enum Part {
    Literal(String),
    Word(String),
    OneOf(Vec<Template>),
    Optional(Vec<Template>),
    Repeated(Vec<Template>),
}

/// What this peer understands.
pub fn families(peer: Program) -> Vec<Family> {
    let mut families: Vec<Family> = Vec::new();
    let mut is_for_peer = true;
    for line in include_str!("templates.txt").lines() {
        if let Some(peers) = line.strip_prefix("only ") {
            is_for_peer = peers.split(' ').any(|name| name == format!("{peer:?}"));
        } else if line.starts_with("family ") {
            is_for_peer = true;
            families.push(Family { templates: Vec::new() });
        } else if is_for_peer && !line.is_empty() && !line.starts_with('#') {
            let weighted =
                line.split_once("x ").and_then(|(n, rest)| Some((n.parse().ok()?, rest)));
            let (weight, text) = weighted.unwrap_or((1, line));
            let template = Template(vec![Part::OneOf(choices(&mut text.chars().peekable(), None))]);
            let family = families.last_mut().expect("a family line comes first");
            family.templates.extend(vec![template; weight]);
        }
    }
    families.retain(|family| !family.templates.is_empty());
    families
}

impl Template {
    pub fn expand(&self, words: &mut Words, command: &mut Command) {
        for part in &self.0 {
            let (choices, times) = match part {
                Part::Literal(text) => {
                    command.push(text.clone().into_bytes());
                    continue;
                }
                Part::Word(name) => {
                    words.push(name, command);
                    continue;
                }
                Part::OneOf(choices) => (choices, 1),
                Part::Optional(choices) => (choices, usize::from(words.chance(40))),
                Part::Repeated(choices) => (choices, words.repetitions()),
            };
            for _ in 0..times {
                choices[words.rng.usize(..choices.len())].expand(words, command);
            }
        }
    }
}

/// Reads alternatives up to the closing bracket, or to the end of the line if that is `None`.
fn choices(text: &mut Peekable<Chars>, closing: Option<char>) -> Vec<Template> {
    let mut all = Vec::new();
    let mut parts = Vec::new();
    loop {
        match text.next() {
            next if next == closing => break,
            None | Some(')' | ']' | '}') => panic!("unbalanced brackets in templates.txt"),
            Some(' ') => {}
            Some('|') => all.push(Template(std::mem::take(&mut parts))),
            Some('(') => parts.push(Part::OneOf(choices(text, Some(')')))),
            Some('[') => parts.push(Part::Optional(choices(text, Some(']')))),
            Some('{') => parts.push(Part::Repeated(choices(text, Some('}')))),
            Some(first) => {
                let rest = std::iter::from_fn(|| text.next_if(|&next| !" |()[]{}".contains(next)));
                let rest: String = rest.collect();
                let is_word = first == '$' && !rest.is_empty();
                parts.push(if is_word {
                    Part::Word(rest)
                } else {
                    Part::Literal(format!("{first}{rest}"))
                });
            }
        }
    }
    all.push(Template(parts));
    all
}
