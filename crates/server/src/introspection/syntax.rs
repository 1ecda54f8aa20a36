//! A row's syntax line as the tree of arguments in `COMMAND DOCS`, from which shells make hints.

use std::iter::Peekable;

use resp_codec::ReplyBuf;

#[derive(Debug, Default, PartialEq)]
pub(super) struct Argument {
    name: String,
    kind: &'static str,
    is_optional: bool,
    is_repeated: bool,
    parts: Vec<Argument>,
}

/// Inside brackets, `|` parts whole runs of words. Outside, it parts its two neighbours.
pub(super) fn parse(syntax: &str) -> Vec<Argument> {
    let spaced = syntax.replace('[', " [ ").replace(']', " ] ");
    let mut arguments: Vec<Argument> = Vec::new();
    for (index, mut run) in
        alternatives(&mut spaced.split_whitespace().peekable()).into_iter().enumerate()
    {
        if let Some(mut before) = arguments.pop_if(|_| index > 0 && !run.is_empty()) {
            if before.kind != "oneof" || before.is_optional {
                before = Argument {
                    name: before.name.clone(),
                    kind: "oneof",
                    parts: vec![before],
                    ..Argument::default()
                };
            }
            before.parts.push(run.remove(0));
            arguments.push(before);
        }
        arguments.extend(run);
    }
    arguments
}

pub(super) fn describe(reply: &mut ReplyBuf, arguments: &[Argument]) {
    reply.array(arguments.len());
    for argument in arguments {
        let is_token = argument.kind == "pure-token";
        let flags = [("optional", argument.is_optional), ("multiple", argument.is_repeated)];
        let flags: Vec<_> =
            flags.iter().filter(|(_, is_set)| *is_set).map(|(name, _)| name.to_string()).collect();
        reply.map(3 + usize::from(!flags.is_empty()));
        ["name", &argument.name.to_lowercase(), "type", argument.kind]
            .iter()
            .for_each(|word| reply.bulk(word));
        if !flags.is_empty() {
            reply.bulk("flags");
            super::describe::status_set(reply, flags.into_iter());
        }
        if argument.parts.is_empty() {
            reply.bulk(if is_token { "token" } else { "display_text" });
            reply.bulk(&argument.name);
        } else {
            reply.bulk("arguments");
            describe(reply, &argument.parts);
        }
    }
}

/// Reads up to a closing bracket, or to the end.
fn alternatives<'a>(words: &mut Peekable<impl Iterator<Item = &'a str>>) -> Vec<Vec<Argument>> {
    let mut runs = Vec::new();
    let mut run = Vec::<Argument>::new();
    while let Some(word) = words.next().filter(|&word| word != "]") {
        match word {
            "|" => runs.push(std::mem::take(&mut run)),
            "..." if words.peek() == Some(&"]") => {
                run = vec![Argument { is_repeated: true, ..Argument::group("block", run) }];
            }
            "..." => run.last_mut().into_iter().for_each(|last| last.is_repeated = true),
            "[" => {
                let choices =
                    alternatives(words).into_iter().map(|run| Argument::group("block", run));
                run.push(Argument {
                    is_optional: true,
                    ..Argument::group("oneof", choices.collect())
                });
            }
            _ => {
                let is_token = !word.contains(|letter: char| letter.is_ascii_lowercase());
                let kind = if is_token {
                    "pure-token"
                } else if word == "key" {
                    "key"
                } else {
                    "string"
                };
                run.push(Argument { name: word.into(), kind, ..Argument::default() });
            }
        }
    }
    runs.push(run);
    runs
}

impl Argument {
    /// A group of one is that one.
    fn group(kind: &'static str, mut parts: Vec<Self>) -> Self {
        if parts.len() == 1 {
            return parts.remove(0);
        }
        let name = parts.first().map(|first| first.name.clone()).unwrap_or_default();
        Self { name, kind, parts, ..Self::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outline(arguments: &[Argument], separator: &str) -> String {
        let one = |argument: &Argument| {
            let inner = match argument.kind {
                "oneof" => format!("<{}>", outline(&argument.parts, "|")),
                "block" => format!("({})", outline(&argument.parts, " ")),
                _ => argument.name.clone(),
            };
            inner
                + if argument.is_optional { "?" } else { "" }
                + if argument.is_repeated { "*" } else { "" }
        };
        arguments.iter().map(one).collect::<Vec<_>>().join(separator)
    }

    #[test]
    fn choices_options_and_repeats_are_told_apart() {
        let parsed = parse("AND | OR | NOT key [EX seconds | PERSIST] [field value ...]");
        assert_eq!(
            outline(&parsed, " "),
            "<AND|OR|NOT> key <(EX seconds)|PERSIST>? (field value)?*"
        );
    }
}
