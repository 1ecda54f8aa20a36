//! What a seed decides before anything starts.

use std::time::Duration;

use fastrand::Rng;

use crate::faults::Fault;
use crate::themes::{FOUNDING, MAINTENANCE, MEMBERSHIP, THEMES, Theme};
use crate::workload::Habit;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Async,
    Quorum,
    /// The servers have a `group` line, and each runs its own Sentinel.
    Members,
    /// The same, with `durability async`.
    CacheMembers,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Persistence {
    None,
    Snapshots,
    AofEverySecond,
    AofAlways,
}

#[derive(Debug, Clone)]
pub struct Plan {
    pub mode: Mode,
    pub server_count: usize,
    pub persistence: Persistence,
    /// Nodes know each other by name, and not by address.
    pub uses_names: bool,
    pub down_after: Duration,
    /// How much a socket may have sent that the other end has not read.
    pub window_bytes: usize,
    /// The second server is in another building, on a link that carries this many bytes a second.
    pub far_link: Option<u64>,
    /// `quorum-voters`
    pub voters: usize,
    /// `quorum-auto-recovery`
    pub recovers: bool,
    /// In a quorum, the second server has `replica-priority 0`.
    pub has_barred_server: bool,
    /// More lines for each server's config.
    pub settings: Vec<&'static str>,
    pub habits: Vec<Habit>,
    pub faults: Vec<Fault>,
    /// One more server has the `group` line, and is not listed in it.
    pub has_reader: bool,
    /// A storm of these begins as the last member starts.
    pub founding_faults: Vec<Fault>,
}

/// A seed takes one line from each.
const SETTINGS: &[&[&str]] = &[
    &["", "repl-backlog-size 16kb"],
    &["", "repl-backlog-ttl 1"],
    &[
        "",
        "",
        "repl-diskless-sync no",
        "repl-diskless-load swapdb",
        "repl-diskless-load on-empty-db",
    ],
    &["", "repl-timeout 5\nrepl-ping-replica-period 1"],
    &["", "", "aof-use-rdb-preamble no"],
    &["", "", "", "rdbcompression no"],
    &["", "auto-aof-rewrite-min-size 16kb"],
    &["", "rdb-key-save-delay 2000", "key-load-delay 2000"],
    &["", "", "", "repl-diskless-sync-delay 1"],
    &["", "", "shutdown-on-sigterm failover"],
    &["", "", "client-output-buffer-limit replica 256kb 0 0"],
    &["", "", "keep-history 5"],
];

impl Mode {
    /// The modes whose names start so.
    pub fn named(prefix: &str) -> impl Iterator<Item = Self> {
        let all = [Self::Async, Self::Quorum, Self::Members, Self::CacheMembers];
        all.into_iter().filter(move |mode| mode.name().starts_with(prefix))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Async => "a_group",
            Self::Quorum => "a_quorum",
            Self::Members => "members",
            Self::CacheMembers => "cache_members",
        }
    }

    pub fn has_quorum(self) -> bool {
        matches!(self, Self::Quorum | Self::Members)
    }

    pub fn has_group_line(self) -> bool {
        matches!(self, Self::Members | Self::CacheMembers)
    }

    /// The modes get different plans and runs from one seed.
    pub fn own_seed(self, seed: u64) -> u64 {
        (u64::from(self.has_group_line()) << 48) + seed * 2 + u64::from(self.has_quorum())
    }
}

impl Persistence {
    pub fn has_aof(self) -> bool {
        matches!(self, Self::AofEverySecond | Self::AofAlways)
    }

    fn settings(self) -> &'static str {
        match self {
            Self::None => "save \"\"",
            Self::Snapshots => "save 5 1",
            Self::AofEverySecond => "save \"\"\nappendonly yes",
            Self::AofAlways => "save \"\"\nappendonly yes\nappendfsync always",
        }
    }
}

impl Plan {
    pub fn draw(seed: u64, mode: Mode) -> Self {
        use Persistence::{AofAlways, AofEverySecond, Snapshots};
        let rng = &mut Rng::with_seed(mode.own_seed(seed));
        let persistence =
            pick(rng, &[Persistence::None, Snapshots, AofEverySecond, AofAlways, AofAlways]);
        let mut settings: Vec<_> = SETTINGS.iter().map(|choices| pick(rng, choices)).collect();
        settings.retain(|lines| !lines.is_empty());
        settings.push(persistence.settings());
        let mut faults = Fault::of(mode).collect::<Vec<_>>();
        rng.shuffle(&mut faults);
        faults.truncate(rng.usize(1..=6));
        let mut plan = Self {
            mode,
            server_count: pick(rng, &[2, 3, 3, 3, 3, 4, 5]),
            persistence,
            uses_names: rng.u8(..8) == 0,
            down_after: Duration::from_millis(pick(rng, &[1000, 1000, 3000])),
            window_bytes: pick(rng, &[8 << 10, 256 << 10, 4 << 20]),
            // A majority that needs a slow voter stalls, and no check tells that from a fault.
            far_link: pick(rng, &[None, None, Some(500_000), Some(4_000_000)])
                .filter(|_| !mode.has_quorum()),
            voters: pick(rng, &[0, 0, 0, 3, 5]),
            recovers: rng.u8(..4) > 0,
            has_barred_server: mode.has_quorum() && rng.u8(..4) == 0,
            settings,
            habits: Habit::OPTIONAL.into_iter().filter(|_| rng.u8(..4) == 0).collect(),
            faults,
            has_reader: false,
            founding_faults: Vec::new(),
        };
        if rng.bool() {
            plan.follow(&THEMES[rng.usize(..THEMES.len())], rng);
        }
        if mode.has_group_line() {
            plan.draw_group(rng);
        }
        plan.voters = plan.voters.min(plan.server_count);
        plan.has_barred_server &= plan.server_count > 2;
        plan.uses_names |= plan.faults.iter().any(|fault| fault.needs_names());
        // Each needs a `maxmemory-policy` of its own.
        if plan.habits.contains(&Habit::FillsCache) && plan.habits.contains(&Habit::OverwritesStore)
        {
            let dropped = pick(rng, &[Habit::FillsCache, Habit::OverwritesStore]);
            plan.habits.retain(|&habit| habit != dropped);
        }
        plan
    }

    /// Takes two or three of the theme's faults, and most of its habits and settings.
    fn follow(&mut self, theme: &Theme, rng: &mut Rng) {
        let mut faults = theme.faults.to_vec();
        rng.shuffle(&mut faults);
        faults.truncate(rng.usize(2..=3));
        self.faults.truncate(usize::from(rng.u8(..4) == 0));
        self.faults.extend(faults);
        self.habits.retain(|habit| !theme.habits.contains(habit));
        self.habits.extend(theme.habits.iter().filter(|_| rng.u8(..4) > 0));
        self.settings.extend(theme.settings.iter().filter(|_| rng.u8(..4) > 0));
    }

    fn draw_group(&mut self, rng: &mut Rng) {
        self.server_count = self.server_count.max(3);
        self.uses_names = rng.bool();
        self.has_reader = rng.u8(..4) == 0;
        match rng.u8(..6) {
            0 => self.follow(&MEMBERSHIP, rng),
            1 => self.follow(&MAINTENANCE, rng),
            _ => {}
        }
        if rng.u8(..3) == 0 {
            self.founding_faults = (0..3).map(|_| pick(rng, FOUNDING)).collect();
        }
    }

    pub fn has_quorum(&self) -> bool {
        self.mode.has_quorum()
    }

    pub fn has_group_line(&self) -> bool {
        self.mode.has_group_line()
    }
}

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}
