//! What an operator does, and how a seed picks it.
//!
//! An episode is trouble, then recovery, then rest. Trouble may destroy data, so it goes on only
//! while both products are in the same situation. Recovery ends no process, and so is fair to both
//! whatever each has made of the trouble.

use fastrand::Rng;

use crate::setup::Setup;
use crate::situation::{Seat, Situation, State};

pub const SENTINELS: usize = 3;

#[derive(Clone, Copy, Debug)]
pub enum Action {
    /// New keys, sent to this server or else to the named primary.
    Write {
        to: Option<Seat>,
        count: usize,
    },
    Stop(Seat, Ending),
    /// Every server, the replicas first.
    StopServers(Ending),
    /// Does nothing to a server that runs.
    Start(Seat, Files),
    Stall(Seat),
    Resume(Seat),
    Save(Seat),
    RewriteAof(Seat),
    /// Saves, and copies the data folder over the last backup.
    BackUp(Seat),
    FillDisk(Seat),
    FreeDisk(Seat),
    /// `REPLICAOF NO ONE` on this server, and nothing else.
    Detach(Seat),
    /// `REPLICAOF` on the first server, naming the second.
    Repoint(Seat, Seat),
    /// A failover by hand: detaches this server, and points all that run at it.
    Promote(Seat),
    /// Gives the Sentinels the time to replace a primary that is down.
    AwaitFailover,
    /// `SENTINEL FAILOVER`.
    AskForFailover,
    StopSentinel(usize),
    StopSentinels,
    StartSentinel(usize),
    /// Closes the named primary's links, as their timeout would. If its backlog is a brief one and
    /// no replica is up, waits until it has dropped that too.
    CutLinks,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Clean,
    Kill,
    /// A kill in the middle of a snapshot, or of an AOF rewrite.
    KillWhileSaving,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Files {
    Kept,
    Wiped,
    /// The last backup, if there is one.
    Backup,
    /// Those of an unrelated server, which has taken more writes than this group.
    Foreign,
}

/// What the operator has done and not yet undone, apart from what a [`Situation`] shows.
#[derive(Clone, Default)]
pub struct Faults {
    pub full_disks: Vec<Seat>,
    pub stopped_sentinels: Vec<usize>,
}

/// How an episode's trouble begins. Chance alone would rarely string these together.
pub fn opening(rng: &mut Rng, setup: &Setup) -> Vec<Action> {
    let primary = Seat(0);
    let replicas = (1..setup.servers).map(Seat);
    let failover =
        if setup.has_sentinels { Action::AwaitFailover } else { Action::Promote(Seat(1)) };
    let mut actions =
        vec![write(rng, None), Action::BackUp(Seat(rng.usize(..setup.servers))), write(rng, None)];
    match rng.u8(..8) {
        // The primary goes on alone.
        0 | 1 => {
            actions.extend(replicas.map(|seat| absence(rng, seat)));
            actions.extend([Action::CutLinks, write(rng, None)]);
        }
        // The primary is replaced, and one Sentinel may miss that. Later all the rest stops too.
        2 | 3 => {
            actions.push(absence(rng, primary));
            if setup.has_sentinels && rng.bool() {
                actions.push(Action::StopSentinel(0));
            }
            actions.extend([failover, write(rng, None)]);
            if rng.bool() {
                actions.extend(setup.has_sentinels.then_some(Action::StopSentinels));
                actions.push(Action::StopServers(ending(rng)));
            }
        }
        // A server is restarted before anything notices.
        4 => {
            let seat = Seat(rng.usize(..setup.servers));
            actions.extend([Action::Stop(seat, ending(rng)), Action::Start(seat, files(rng))]);
            actions.push(write(rng, None));
        }
        // A disk fills while writes go on.
        5 => {
            let seat = Seat(rng.usize(..setup.servers));
            actions.extend([Action::FillDisk(seat), write(rng, None)]);
        }
        _ => {}
    }
    actions
}

/// The next piece of trouble.
pub fn trouble(rng: &mut Rng, setup: &Setup, now: &Situation, faults: &Faults) -> Action {
    let mut choices = Vec::new();
    let mut offer = |weight: usize, action| choices.extend(std::iter::repeat_n(action, weight));
    let has_primary = now.state(now.named) == State::Primary;
    let is_replica = |seat| matches!(now.state(seat), State::Replica { .. });
    let has_replica = now.seats().any(is_replica);
    let is_watched = setup.has_sentinels && faults.stopped_sentinels.len() < 2;

    for seat in now.seats() {
        let is_named = seat == now.named;
        let is_full = faults.full_disks.contains(&seat);
        match now.state(seat) {
            State::Down => offer(6, Action::Start(seat, files(rng))),
            State::Stalled | State::Silent => {
                offer(2, Action::Resume(seat));
                offer(2, Action::Stop(seat, Ending::Kill));
            }
            State::Primary | State::Replica { .. } => {
                offer(if is_named { 10 } else { 5 }, Action::Stop(seat, ending(rng)));
                offer(2, Action::Stall(seat));
                offer(1, if is_full { Action::FreeDisk(seat) } else { Action::FillDisk(seat) });
                offer(1, Action::Save(seat));
                offer(usize::from(setup.has_aof()), Action::RewriteAof(seat));
                offer(usize::from(!is_full), Action::BackUp(seat));
            }
        }
        if now.state(seat) == State::Primary {
            offer(if is_named { 14 } else { 6 }, write(rng, Some(seat)));
        }
        if now.state(seat).is_up() && !setup.has_sentinels {
            let other = Seat((seat.0 + rng.usize(1..setup.servers)) % setup.servers);
            let would_loop =
                matches!(now.state(other), State::Replica { of, .. } if of != now.named);
            offer(if is_named || would_loop { 0 } else { 2 }, Action::Repoint(seat, other));
            offer(usize::from(is_replica(seat)), Action::Detach(seat));
            if !is_named {
                offer(if has_primary { 1 } else { 8 }, Action::Promote(seat));
            }
        }
    }
    if now.servers.iter().any(|state| state.is_up()) {
        offer(3, Action::StopServers(ending(rng)));
    }
    if has_primary {
        offer(if has_replica { 1 } else { 12 }, Action::CutLinks);
    }
    if is_watched {
        offer(if !has_primary && has_replica { 25 } else { 0 }, Action::AwaitFailover);
        let is_whole = now.seats().all(|seat| now.is_in_place(seat));
        offer(if is_whole { 3 } else { 0 }, Action::AskForFailover);
        offer(3, Action::StopSentinels);
    }
    if setup.has_sentinels && faults.stopped_sentinels.is_empty() {
        offer(if has_primary { 1 } else { 10 }, Action::StopSentinel(rng.usize(..SENTINELS)));
    }
    choices[rng.usize(..choices.len())]
}

/// Brings everything back in a random order, while the application goes on writing.
pub fn recovery(rng: &mut Rng, now: &Situation, faults: &Faults) -> Vec<Action> {
    let mut groups = Vec::new();
    for seat in now.seats() {
        let mut group = match now.state(seat) {
            State::Down => vec![Action::Start(seat, files(rng))],
            State::Stalled => vec![Action::Resume(seat)],
            _ => continue,
        };
        match rng.u8(..6) {
            0 => group.push(write(rng, None)),
            1 => group.push(write(rng, Some(seat))),
            2 | 3 => group.push(Action::AwaitFailover),
            _ => {}
        }
        groups.push(group);
    }
    groups.extend(faults.full_disks.iter().map(|&seat| vec![Action::FreeDisk(seat)]));
    for &index in &faults.stopped_sentinels {
        let mut group = vec![Action::StartSentinel(index)];
        group.extend(rng.bool().then_some(Action::AwaitFailover));
        groups.push(group);
    }
    rng.shuffle(&mut groups);
    groups.concat()
}

/// The largest batch overruns a brief backlog.
fn write(rng: &mut Rng, to: Option<Seat>) -> Action {
    Action::Write { to, count: [1, 5, 30, 300][rng.usize(..4)] }
}

fn absence(rng: &mut Rng, seat: Seat) -> Action {
    if rng.u8(..3) == 0 { Action::Stall(seat) } else { Action::Stop(seat, ending(rng)) }
}

fn ending(rng: &mut Rng) -> Ending {
    match rng.u8(..8) {
        0..3 => Ending::Clean,
        3..7 => Ending::Kill,
        _ => Ending::KillWhileSaving,
    }
}

fn files(rng: &mut Rng) -> Files {
    match rng.u8(..10) {
        0..5 => Files::Kept,
        5..7 => Files::Wiped,
        7..9 => Files::Backup,
        _ => Files::Foreign,
    }
}

impl Faults {
    pub fn record(&mut self, action: Action) {
        match action {
            Action::FillDisk(seat) => self.full_disks.push(seat),
            Action::FreeDisk(seat) => self.full_disks.retain(|&full| full != seat),
            Action::StopSentinel(index) => self.stopped_sentinels.push(index),
            Action::StopSentinels => self.stopped_sentinels = (0..SENTINELS).collect(),
            Action::StartSentinel(index) => self.stopped_sentinels.retain(|&it| it != index),
            _ => {}
        }
    }
}
