//! One seed: both products side by side, and the verdict on Regent.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::AddAssign;
use std::path::Path;
use std::time::Instant;
use std::{env, fmt, fs, thread};

use fastrand::Rng;
use regent_tests::Program;

use crate::action::{self, Action, Faults, Files};
use crate::setup::Setup;
use crate::site::{Rest, Site};
use crate::situation::Situation;

const EPISODES: usize = 2;

pub struct Trial {
    regent: Site,
    redict: Site,
    faults: Faults,
    /// The writes that a server has been seen to load from a folder that Regent set aside.
    set_aside: BTreeSet<String>,
    tally: Tally,
    started: Instant,
    timeline: Vec<String>,
}

/// How much was really checked.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    actions: usize,
    /// Writes that Regent acknowledged and Redict kept, counted at each rest.
    pub compared: usize,
    only_set_aside: usize,
    /// Seeds that ended early, because Redict did not become whole again.
    cut_short: usize,
}

/// The error is a report, with the timeline.
pub fn run(seed: u64) -> Result<Tally, String> {
    let mut rng = Rng::with_seed(seed);
    let setup = Setup::choose(&mut rng);
    let mut trial = Trial::start(setup, setup);
    let mut verdict = trial.rest_and_judge();
    for _ in 0..EPISODES {
        if verdict != Ok(Rest::Whole) {
            break;
        }
        trial.make_trouble_and_recover(&mut rng.fork());
        verdict = trial.rest_and_judge();
    }
    if env::var_os("OPERATORS_TIMELINES").is_some() && verdict.is_ok() {
        println!("{setup:?}\n{}", trial.timeline.join("\n"));
    }
    match verdict {
        Ok(rest) => Ok(Tally { cut_short: usize::from(rest != Rest::Whole), ..trial.tally }),
        Err(fault) => Err(trial.report(seed, &fault)),
    }
}

impl Trial {
    pub fn start(for_regent: Setup, for_redict: Setup) -> Trial {
        Trial {
            regent: Site::start(Program::Regent, for_regent),
            redict: Site::start(Program::Redict, for_redict),
            faults: Faults::default(),
            set_aside: BTreeSet::new(),
            tally: Tally::default(),
            started: Instant::now(),
            timeline: Vec::new(),
        }
    }

    /// Returns Regent's situation afterwards, and Redict's.
    pub fn apply(&mut self, action: Action) -> [Situation; 2] {
        let acknowledged_before = self.regent.acknowledged.len();
        let situations = self.on_both(|site| site.apply(action));
        self.faults.record(action);
        self.tally.actions += 1;
        let event = match action {
            Action::Write { to, count } => {
                let taken = self.regent.acknowledged.len() - acknowledged_before;
                let to = to.map_or("the named".to_owned(), |seat| format!("{seat:?}"));
                format!("batch{} to {to} ({taken} of {count} OK)", self.regent.batches)
            }
            Action::Start(_, Files::Foreign) => {
                format!("{action:?}, with batch{}", self.regent.batches)
            }
            _ => format!("{action:?}"),
        };
        self.note(&event, &situations);
        situations
    }

    /// Returns how well Redict came to rest, or else what Regent did wrong.
    pub fn rest_and_judge(&mut self) -> Result<Rest, String> {
        let [ours, theirs] = self.on_both(Site::rest);
        let situations = self.on_both(Site::situation);
        self.note("At rest", &situations);
        if self.regent.has_panicked() {
            return Err("Regent panicked".into());
        }
        if theirs == Rest::Stuck {
            return Ok(theirs);
        }
        if ours == Rest::Stuck {
            return Err("Regent takes no writes, and Redict does".into());
        }

        let acknowledged = &self.regent.acknowledged;
        let owed = self.redict.primary().holds(acknowledged).expect("Redict serves reads");
        for host in &mut self.regent.hosts {
            self.set_aside.extend(host.find_set_aside(acknowledged));
        }
        let kept = self.regent.primary().holds(&owed).ok_or("Regent serves no reads")?;
        let missing = &owed - &kept;
        let lost = &missing - &self.set_aside;
        if !lost.is_empty() {
            return Err(format!(
                "Regent lost {} writes that Redict has: {}",
                lost.len(),
                batches(&lost)
            ));
        }
        self.tally.compared += owed.len();
        self.tally.only_set_aside += missing.len();
        if theirs == Rest::Whole && ours != Rest::Whole {
            return Err(
                "Redict's replicas all follow its primary again, and Regent's do not".into()
            );
        }
        Ok(theirs)
    }

    fn make_trouble_and_recover(&mut self, rng: &mut Rng) {
        let setup = self.regent.setup;
        let mut recovery_rng = rng.fork();
        let mut situations = self.on_both(Site::begin_episode);
        self.note("New seats", &situations);
        let mut opening = action::opening(rng, &setup).into_iter();
        for _ in 0..opening.len() + rng.usize(..8) {
            let [ours, theirs] = &situations;
            if ours != theirs || !ours.has_caught_up() {
                break;
            }
            let next = opening.next();
            let action = next.unwrap_or_else(|| action::trouble(rng, &setup, ours, &self.faults));
            situations = self.apply(action);
        }
        self.on_both(|site| site.is_recovering = true);
        // Regent's side shows what the operator stopped. Redict may have stopped more by itself.
        for action in action::recovery(&mut recovery_rng, &situations[0], &self.faults) {
            self.apply(action);
        }
    }

    fn on_both<T: Send>(&mut self, act: impl Fn(&mut Site) -> T + Sync) -> [T; 2] {
        thread::scope(|scope| {
            let theirs = scope.spawn(|| act(&mut self.redict));
            [act(&mut self.regent), theirs.join().expect("Redict's side does not panic")]
        })
    }

    fn note(&mut self, event: &str, [ours, theirs]: &[Situation; 2]) {
        let seconds = self.started.elapsed().as_secs_f64();
        let outcome =
            if ours == theirs { ours.to_string() } else { format!("{ours}; but Redict: {theirs}") };
        self.timeline.push(format!("{seconds:6.1} s  {event:<34} {outcome}"));
    }

    fn report(&self, seed: u64, fault: &str) -> String {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("operators-{seed}"));
        // It is there only if this seed has failed before.
        let _ = fs::remove_dir_all(&folder);
        fs::create_dir_all(&folder).unwrap();
        self.regent.keep_logs(&folder);
        self.redict.keep_logs(&folder);
        let timeline = self.timeline.join("\n");
        format!(
            "{fault}\n{:?}\n{timeline}\nThe logs are in {}",
            self.regent.setup,
            folder.display()
        )
    }
}

/// As in `5 of batch2, 30 of batch3`.
fn batches(keys: &BTreeSet<String>) -> String {
    let mut counts = BTreeMap::<_, usize>::new();
    for (batch, _) in keys.iter().filter_map(|key| key.split_once(':')) {
        *counts.entry(batch).or_default() += 1;
    }
    Vec::from_iter(counts.iter().map(|(batch, count)| format!("{count} of {batch}"))).join(", ")
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Tally) {
        self.actions += other.actions;
        self.compared += other.compared;
        self.only_set_aside += other.only_set_aside;
        self.cut_short += other.cut_short;
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Tally { actions, compared, only_set_aside, cut_short } = self;
        write!(
            f,
            "{actions} actions, {compared} writes compared, {only_set_aside} of them set aside"
        )?;
        if *cut_short > 0 {
            write!(f, ", {cut_short} cut short because Redict did not mend")?;
        }
        Ok(())
    }
}
