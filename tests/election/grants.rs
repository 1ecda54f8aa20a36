//! The election, grant by grant, among voters that never change.
//!
//! Three servers, two elections and up to three entries. Any Sentinel may ask for any grant at any
//! time and use it however late, and any server may restart without its data.

use stateright::{Checker, Model, Property};

const SERVERS: usize = 3;
const LAST_EPOCH: u8 = 3;
const MAX_LOG: usize = 3;

/// Each entry is the epoch that wrote it. An epoch's first entry is its record.
type Log = Vec<u8>;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Server {
    log: Log,
    promised: u8,
    leads: bool,
    vouches: bool,
    /// It has granted the promised epoch to itself, in this run.
    stands: bool,
    /// For each epoch, whom it granted that to, and the rank that it showed.
    grants: [Option<(usize, Rank)>; LAST_EPOCH as usize + 1],
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct State {
    servers: [Server; SERVERS],
    committed: Log,
    has_lost_write: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Step {
    Grant { voter: usize, epoch: u8, candidate: usize },
    Lead(usize),
    Write(usize),
    Copy { primary: usize, replica: usize },
    Forget(usize),
}

type Rank = (u8, usize);

/// The protocol, with at most one rule taken out.
#[derive(Clone, Copy, PartialEq)]
enum Rules {
    All,
    NoFence,
    OffsetAlone,
    ForgetfulVotes,
}

fn last_epoch(log: &Log) -> u8 {
    log.last().copied().unwrap_or(0)
}

/// Each step returns `None` if the state does not allow it.
impl Rules {
    fn rank(self, log: &Log) -> Rank {
        let epoch = if self == Rules::OffsetAlone { 0 } else { last_epoch(log) };
        (epoch, log.len())
    }

    fn grant(self, state: &mut State, voter: usize, epoch: u8, candidate: usize) -> Option<()> {
        let server = &mut state.servers[voter];
        if epoch <= server.promised {
            return None;
        }
        server.promised = epoch;
        server.leads = false;
        server.stands = server.vouches && candidate == voter;
        server.grants[epoch as usize] = server.vouches.then(|| (candidate, self.rank(&server.log)));
        Some(())
    }

    fn lead(self, state: &mut State, index: usize) -> Option<()> {
        let own = &state.servers[index];
        let supports = |voter: &&Server| {
            voter.grants[own.promised as usize]
                .is_some_and(|(to, rank)| to == index && rank <= self.rank(&own.log))
        };
        let is_elected = own.stands && 2 * state.servers.iter().filter(supports).count() > SERVERS;
        if !is_elected || own.log.len() >= MAX_LOG {
            return None;
        }
        let own = &mut state.servers[index];
        own.log.push(own.promised);
        own.leads = true;
        own.stands = false;
        Some(())
    }

    fn write(self, state: &mut State, index: usize) -> Option<()> {
        let own = &mut state.servers[index];
        if !own.leads || own.log.len() >= MAX_LOG {
            return None;
        }
        own.log.push(own.promised);
        Some(())
    }

    fn copy(self, state: &mut State, primary: usize, replica: usize) -> Option<()> {
        let Server { log, promised: epoch, leads, .. } = state.servers[primary].clone();
        let follower = &mut state.servers[replica];
        let floor =
            if self == Rules::NoFence { last_epoch(&follower.log) } else { follower.promised };
        if !leads || epoch < floor {
            return None;
        }
        follower.promised = follower.promised.max(epoch);
        follower.log = log.clone();
        follower.leads = false;
        follower.stands = false;
        follower.vouches = true;
        // With three servers, the primary and one replica are a majority.
        if log.starts_with(&state.committed) {
            state.committed = log;
        } else if !state.committed.starts_with(&log) {
            state.has_lost_write = true;
        }
        Some(())
    }

    fn forget(self, server: &mut Server) {
        server.log.clear();
        server.leads = false;
        server.stands = false;
        server.vouches = self == Rules::ForgetfulVotes;
    }
}

impl Model for Rules {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let server = |index| Server {
            log: vec![1],
            promised: 1,
            leads: index == 0,
            vouches: true,
            stands: false,
            grants: Default::default(),
        };
        vec![State {
            servers: std::array::from_fn(server),
            committed: vec![1],
            has_lost_write: false,
        }]
    }

    fn actions(&self, _: &State, steps: &mut Vec<Step>) {
        for one in 0..SERVERS {
            steps.extend([Step::Lead(one), Step::Write(one), Step::Forget(one)]);
            for other in 0..SERVERS {
                steps.extend((one != other).then_some(Step::Copy { primary: one, replica: other }));
                steps.extend((2..=LAST_EPOCH).map(|epoch| Step::Grant {
                    voter: one,
                    epoch,
                    candidate: other,
                }));
            }
        }
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        let mut next = state.clone();
        match step {
            Step::Grant { voter, epoch, candidate } => {
                self.grant(&mut next, voter, epoch, candidate)?
            }
            Step::Lead(index) => self.lead(&mut next, index)?,
            Step::Write(index) => self.write(&mut next, index)?,
            Step::Copy { primary, replica } => self.copy(&mut next, primary, replica)?,
            Step::Forget(index) => self.forget(&mut next.servers[index]),
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("no committed write is lost", |_, state: &State| {
                let epoch = last_epoch(&state.committed);
                let lacks_it = |server: &Server| {
                    server.leads
                        && server.promised >= epoch
                        && !server.log.starts_with(&state.committed)
                };
                !state.has_lost_write && !state.servers.iter().any(lacks_it)
            }),
            Property::sometimes("both elections lead to a commit", |_, state: &State| {
                state.committed == [1, 2, 3]
            }),
        ]
    }
}

#[test]
fn no_order_of_events_loses_a_committed_write() {
    let checker = Rules::All.checker().spawn_dfs().join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn each_rule_is_needed() {
    for rules in [Rules::NoFence, Rules::OffsetAlone, Rules::ForgetfulVotes] {
        rules.checker().spawn_bfs().join().assert_any_discovery("no committed write is lost");
    }
}
