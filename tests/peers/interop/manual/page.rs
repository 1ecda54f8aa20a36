//! The commands on a page, and what it shows of their output.

/// A command with one of these changes nothing, so it is repeated until it prints what the page
/// shows, as a reader who is told to wait would. Any other runs once.
const LOOKS: [&str; 10] = [
    "--status",
    "--history",
    "--check-migration",
    "journalctl",
    " PING",
    " INFO",
    " GET ",
    " GET-MASTER-ADDR-BY-NAME",
    " CKQUORUM",
    "openssl s_client",
];

/// A question, and the reader's answer as a terminal shows it.
const QUESTION: &str = "Type yes: ";
const ANSWER: &str = "yes\n";

#[derive(Clone)]
pub struct Step {
    pub line: usize,
    pub host: String,
    pub command: String,
    pub shown: Vec<String>,
    /// It is in a comment, and sets the scene or checks the result.
    pub is_hidden: bool,
}

impl Step {
    pub fn only_looks(&self) -> bool {
        LOOKS.iter().any(|word| self.command.contains(word))
    }

    /// The command, with the answer to a question that the page shows.
    pub fn script(&self) -> String {
        match self.shown.iter().any(|line| line.contains(QUESTION)) {
            true => format!("printf {ANSWER:?} | {}", self.command),
            false => self.command.clone(),
        }
    }

    /// A command that is shown without output must print nothing, and succeed.
    pub fn accepts(&self, printed: &str, succeeded: bool) -> bool {
        let shown = tidy(self.shown.iter().map(String::as_str));
        let printed = printed.replace(QUESTION, &format!("{QUESTION}{ANSWER}"));
        (succeeded || !shown.is_empty()) && lines_match(&shown, &tidy(printed.lines()))
    }
}

pub fn steps(page: &str) -> Vec<Step> {
    let mut steps = Vec::new();
    let mut lines = page.lines().zip(1..);
    while let Some((line, _)) = lines.next() {
        let end = match line.trim() {
            "```console" => "```",
            "<!-- test" => "-->",
            _ => continue,
        };
        let indent = &line[..line.len() - line.trim_start().len()];
        let block = lines.by_ref().take_while(|(line, _)| line.trim() != end);
        let block = block.map(|(line, number)| (line.strip_prefix(indent).unwrap_or(line), number));
        for step in parse_block(block, end == "-->") {
            let hosts = step.host.split(',');
            steps.extend(hosts.map(|host| Step { host: host.to_owned(), ..step.clone() }));
        }
    }
    steps
}

fn parse_block<'a>(
    mut block: impl Iterator<Item = (&'a str, usize)>,
    is_hidden: bool,
) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    while let Some((text, line)) = block.next() {
        let Some((host, start)) = split_prompt(text) else {
            let step = steps.last_mut().unwrap_or_else(|| panic!("line {line} has no prompt"));
            step.shown.push(text.to_owned());
            continue;
        };
        let mut command = start.to_owned();
        while command.ends_with('\\') || command.contains("<<END") && !command.ends_with("\nEND") {
            let (more, _) = block.next().unwrap_or_else(|| panic!("line {line} has no end"));
            command = format!("{command}\n{more}");
        }
        steps.push(Step { line, host: host.to_owned(), command, shown: Vec::new(), is_hidden });
    }
    steps
}

fn split_prompt(line: &str) -> Option<(&str, &str)> {
    match line.split_once("$ ")? {
        ("", command) => Some(("db1", command)),
        (hosts, command) => {
            (hosts.starts_with("db") && !hosts.contains(' ')).then_some((hosts, command))
        }
    }
}

/// Leaves out empty lines. `--status` draws replicas in the order in which they were found, so those
/// are sorted.
fn tidy<'a>(lines: impl Iterator<Item = &'a str>) -> Vec<String> {
    let lines = lines.map(str::trim_end).filter(|line| !line.is_empty());
    let mut lines: Vec<_> = lines.map(|line| line.replace('└', "├")).collect();
    let is_replica = |line: &String| line.starts_with('├');
    lines.chunk_by_mut(|a, b| is_replica(a) && is_replica(b)).for_each(<[String]>::sort);
    lines
}

/// A line that is only `...` stands for any number of lines.
fn lines_match(shown: &[String], printed: &[String]) -> bool {
    match shown {
        [] => printed.is_empty(),
        [gap, rest @ ..] if gap.trim() == "..." => {
            (0..=printed.len()).any(|skipped| lines_match(rest, &printed[skipped..]))
        }
        [first, rest @ ..] => {
            printed.first().is_some_and(|line| line_matches(first, line))
                && lines_match(rest, &printed[1..])
        }
    }
}

/// Within a line, `...` stands for any text.
fn line_matches(shown: &str, printed: &str) -> bool {
    let Some((start, rest)) = shown.split_once("...") else { return shown == printed };
    let Some(tail) = printed.strip_prefix(start) else { return false };
    (0..=tail.len()).filter_map(|at| tail.get(at..)).any(|tail| line_matches(rest, tail))
}

#[test]
fn output_that_differs_from_the_page_is_refused() {
    let steps = steps("```console\ndb1,db2$ look\nfirst ... last\n...\nend\n$ quiet\n```");
    let [look, _, quiet] = &steps[..] else { panic!("one step for each host") };
    assert!(look.accepts("first and last\nmore\nend\n", false));
    for wrong in ["", "first and least\nend", "first and last", "first and last\nend\nmore"] {
        assert!(!look.accepts(wrong, true), "{wrong}");
    }
    assert!(quiet.accepts("", true));
    assert!(!quiet.accepts("", false));
    assert!(!quiet.accepts("noise", true));
}
