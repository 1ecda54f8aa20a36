//! What a seed stands for: settings, and a sequence of steps from an empty dataset.

use std::fmt;

use fastrand::Rng;
use regent_tests::Program;

use crate::grammar::{Family, Template};
use crate::words::Words;
use crate::{Command, compare, excluded, newer};

const STEPS: usize = 1000;

/// Connections that blocking commands wait on. With several, the order of service shows.
pub const WAITERS: usize = 3;

/// The limits of the compact encodings: a setting, its default, and a value that is soon crossed.
const LIMITS: [(&str, &str, &str); 11] = [
    ("hash-max-listpack-entries", "512", "6"),
    ("hash-max-listpack-value", "64", "16"),
    ("set-max-intset-entries", "512", "8"),
    ("set-max-listpack-entries", "128", "6"),
    ("set-max-listpack-value", "64", "16"),
    ("zset-max-listpack-entries", "128", "6"),
    ("zset-max-listpack-value", "64", "16"),
    ("list-max-listpack-size", "-2", "4"),
    ("stream-node-max-entries", "100", "4"),
    ("stream-node-max-bytes", "4096", "200"),
    ("hll-sparse-max-bytes", "3000", "150"),
];

pub struct Episode {
    pub protocol: &'static str,
    pub settings: Command,
    pub steps: Vec<Step>,
}

/// The unit of shrinking: any selection of an episode's steps can be run and compared.
#[derive(Clone)]
pub enum Step {
    /// Commands that can be sent without waiting for replies.
    Pipelined(Vec<Command>),
    /// A command that may block, on a connection of its own, until it is next needed.
    Wait {
        waiter: usize,
        command: Command,
    },
    /// A command of the SCAN family, followed to its end.
    Scan(Command),
    Dump(Command),
    RandomPop(Command),
}

impl Episode {
    pub fn new(seed: u64, peer: Program, families: &[Family], payloads: &[Vec<u8>]) -> Self {
        let mut rng = Rng::with_seed(seed);
        let has_small_limits = rng.u8(..4) > 0;
        let size = if has_small_limits { rng.usize(6..30) } else { rng.usize(30..700) };
        let mut words = Words::new(rng, size, payloads);

        let events = words.pick(&["EAmn", "EAmn", "KEA", "Kg$lshz"]);
        let mut settings = Command::new(["CONFIG", "SET", "notify-keyspace-events", events]);
        for (name, default, small) in LIMITS {
            settings.extend([name.into(), if has_small_limits { small } else { default }.into()]);
        }

        // A few families at a time build deeper states than all at once.
        let mut templates = Vec::new();
        for _ in 0..words.pick(&[1, 2, 3, 5, 20]) {
            templates.extend(&families[words.rng.usize(..families.len())].templates);
        }
        let protocol = words.pick(&["2", "3"]);
        let mut generator = Generator { peer, words, templates };
        Self { protocol, settings, steps: (0..STEPS).map(|_| generator.step()).collect() }
    }
}

impl Step {
    pub fn commands(&self) -> &[Command] {
        match self {
            Step::Pipelined(commands) => commands,
            Step::Wait { command, .. }
            | Step::Scan(command)
            | Step::Dump(command)
            | Step::RandomPop(command) => std::slice::from_ref(command),
        }
    }
}

impl fmt::Display for Episode {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}\nHELLO {}", self.settings, self.protocol)?;
        for step in &self.steps {
            if let Step::Wait { waiter, .. } = step {
                write!(out, "(on connection {}) ", waiter + 2)?;
            }
            step.commands().iter().try_for_each(|command| writeln!(out, "{command}"))?;
        }
        Ok(())
    }
}

struct Generator<'a> {
    peer: Program,
    words: Words<'a>,
    templates: Vec<&'a Template>,
}

impl Generator<'_> {
    fn step(&mut self) -> Step {
        let command = self.command();
        if let Some(step) = own_step(&command) {
            return step(command);
        }
        if may_block(&command) {
            if excluded::may_time_out(&command) || self.words.chance(50) {
                return self.transaction(command);
            }
            return Step::Wait { waiter: self.words.rng.usize(..WAITERS), command };
        }
        match self.words.rng.u8(..100) {
            0..3 => self.transaction(command),

            _ => Step::Pipelined(compare::with_context(command)),
        }
    }

    /// Nothing blocks inside a transaction.
    fn transaction(&mut self, first: Command) -> Step {
        let mut commands = vec![Command::new("MULTI")];
        commands.extend(compare::with_context(first));
        for _ in 0..self.words.rng.u8(..4) {
            let command = self.command();
            if own_step(&command).is_none() {
                commands.extend(compare::with_context(command));
            }
        }
        commands.push(Command::new(if self.words.chance(5) { "DISCARD" } else { "EXEC" }));
        Step::Pipelined(commands)
    }

    fn command(&mut self) -> Command {
        loop {
            let mut command = Command::default();
            self.words.pick(&self.templates).expand(&mut self.words, &mut command);
            while self.words.chance(12) {
                self.damage(&mut command);
            }
            if !excluded::is_excluded(&command) && !newer::is_excluded(self.peer, &command) {
                return command;
            }
        }
    }

    /// Makes one of the mistakes that a caller might, anywhere but in the name.
    fn damage(&mut self, command: &mut Command) {
        if command.len() == 1 {
            return command.push(self.words.junk());
        }
        let [at, other] = [(); 2].map(|()| self.words.rng.usize(1..command.len()));
        match self.words.rng.u8(..8) {
            0 => drop(command.remove(at)),
            1 => command.truncate(at),
            2 => command.insert(at + 1, self.words.junk()),
            3 => command.swap(at, other),
            4 => command[at].make_ascii_lowercase(),
            5 => command.extend_from_within(at..),
            _ => command[at] = self.words.junk(),
        }
    }
}

/// The kind of step for a command whose reply decides what is sent next.
fn own_step(command: &Command) -> Option<fn(Command) -> Step> {
    match command.name() {
        "SCAN" | "HSCAN" | "SSCAN" | "ZSCAN" => Some(Step::Scan),
        "DUMP" => Some(Step::Dump),
        "SPOP" => Some(Step::RandomPop),
        _ => None,
    }
}

fn may_block(command: &Command) -> bool {
    let name = command.name();
    let is_blocking_read = name.starts_with("XREAD") && command.has("BLOCK");
    is_blocking_read || ["BL", "BR", "BZ"].iter().any(|prefix| name.starts_with(prefix))
}
