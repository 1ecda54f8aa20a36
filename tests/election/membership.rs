//! Learners, changes of the voters, and a server that starts on a copy of another's folder.
//!
//! Four servers, with two elections in three entries or one in four. A primary may add or remove anyone at any
//! time, which covers every policy. Each election is one step, since `grants` takes those apart.

use stateright::{Checker, Model, Property};

const SERVERS: usize = 4;
/// The last server may start on a copy of this one's folder.
const ORIGINAL: usize = 1;
const SPARE: usize = SERVERS - 1;
const SAFE: &str = "no committed entry is lost";

/// One bit for each ID, or for each server.
type Set = u8;

/// A write is an entry that keeps the voters as they are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Entry {
    epoch: u8,
    voters: Set,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Server {
    id: usize,
    log: Vec<Entry>,
    promised: u8,
    mandate: Option<Mandate>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Mandate {
    /// For each ID, how many entries it has acknowledged.
    held: [usize; SERVERS],
    is_all_committed: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct State {
    servers: [Server; SERVERS],
    committed: Vec<Entry>,
    has_diverged: bool,
    has_cloned: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Step {
    Elect {
        candidate: usize,
        granters: Set,
    },
    Append {
        primary: usize,
        changed: Set,
    },
    Copy {
        primary: usize,
        replica: usize,
    },
    Clone,
    /// A primary hears from both holders of an ID, and this one takes a new one.
    Rename {
        primary: usize,
        second: usize,
    },
}

/// The protocol, with at most one rule taken out.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Rules {
    All,
    LearnersCount,
    SwapInOneRecord,
    ChangeBeforeCommit,
    RenameBeforeTheFirstCatchesUp,
    /// No rule can prevent this. It is the limit that the manual states.
    OnlyOneOfTwoIsHeard,
}

#[derive(Debug, Clone, Copy)]
struct Group {
    rules: Rules,
    last_epoch: u8,
    max_log: usize,
}

/// Rival primaries need the first bounds, and a replacement with an election after it the second.
fn groups(rules: Rules) -> [Group; 2] {
    [Group { rules, last_epoch: 3, max_log: 3 }, Group { rules, last_epoch: 2, max_log: 4 }]
}

fn can_lose_entry(rules: Rules) -> bool {
    groups(rules).iter().any(|group| group.checker().spawn_bfs().join().discovery(SAFE).is_some())
}

fn has(set: Set, member: usize) -> bool {
    set & (1 << member) != 0
}

fn is_majority(of: Set, supporters: Set) -> bool {
    2 * supporters.count_ones() > of.count_ones()
}

impl Server {
    fn last(&self) -> Entry {
        self.log.last().copied().unwrap_or(Entry { epoch: 0, voters: 0 })
    }

    fn rank(&self) -> (u8, usize) {
        (self.last().epoch, self.log.len())
    }
}

impl State {
    fn twin_of(&self, index: usize) -> Option<usize> {
        (0..SERVERS)
            .find(|&other| other != index && self.servers[other].id == self.servers[index].id)
    }
}

impl Group {
    /// Those of the IDs that count.
    fn counted(self, ids: Set, voters: Set) -> Set {
        if self.rules == Rules::LearnersCount { ids } else { ids & voters }
    }

    fn elect(self, state: &mut State, candidate: usize, granters: Set) -> Option<()> {
        let own = state.servers[candidate].clone();
        let voters = own.last().voters;
        let mut ids = 0;
        let mut epoch = 0;
        for index in (0..SERVERS).filter(|&index| has(granters, index)) {
            let granter = &state.servers[index];
            let is_heard_alone = state.twin_of(index).is_some_and(|twin| !has(granters, twin));
            if granter.rank() > own.rank()
                || (is_heard_alone && self.rules != Rules::OnlyOneOfTwoIsHeard)
            {
                return None;
            }
            ids |= 1 << granter.id;
            epoch = epoch.max(granter.promised + 1);
        }
        let may_stand =
            has(granters, candidate) && own.log.len() < self.max_log && epoch <= self.last_epoch;
        let counted = self.counted(ids, voters);
        // Any other learner's grant changes nothing but its own promise.
        let has_idle_grant = ids != counted | (1 << own.id);
        if !may_stand || has_idle_grant || !is_majority(voters, counted) {
            return None;
        }
        for index in (0..SERVERS).filter(|&index| has(granters, index)) {
            state.servers[index].promised = epoch;
            state.servers[index].mandate = None;
        }
        let winner = &mut state.servers[candidate];
        winner.log.push(Entry { epoch, voters });
        winner.mandate = Some(Mandate { held: [0; SERVERS], is_all_committed: false });
        self.count_copies(state, candidate);
        Some(())
    }

    fn append(self, state: &mut State, primary: usize, changed: Set) -> Option<()> {
        let own = &mut state.servers[primary];
        let voters = own.last().voters;
        let entry = Entry { epoch: own.promised, voters: voters ^ changed };
        let mandate = own.mandate.as_mut()?;
        let most_changes = if self.rules == Rules::SwapInOneRecord { 2 } else { 1 };
        let is_due =
            changed == 0 || mandate.is_all_committed || self.rules == Rules::ChangeBeforeCommit;
        let is_allowed = entry.voters != 0
            && changed.count_ones() <= most_changes
            && !has(changed & voters, own.id);
        if !is_due || !is_allowed || own.log.len() >= self.max_log {
            return None;
        }
        mandate.is_all_committed = false;
        own.log.push(entry);
        self.count_copies(state, primary);
        Some(())
    }

    fn copy(self, state: &mut State, primary: usize, replica: usize) -> Option<()> {
        let leader = state.servers[primary].clone();
        let follower = &mut state.servers[replica];
        let accepts = leader.promised >= follower.promised && leader.id != follower.id;
        if leader.mandate.is_none() || !accepts {
            return None;
        }
        *follower = Server { id: follower.id, mandate: None, ..leader };
        let (id, len) = (follower.id, follower.log.len());
        state.servers[primary].mandate.as_mut()?.held[id] = len;
        self.count_copies(state, primary);
        Some(())
    }

    fn count_copies(self, state: &mut State, primary: usize) {
        let own = &mut state.servers[primary];
        let voters = own.last().voters;
        let Some(mandate) = &mut own.mandate else { return };
        mandate.held[own.id] = own.log.len();
        let holders =
            |len| (0..SERVERS).filter(|&id| mandate.held[id] >= len).map(|id| 1 << id).sum();
        let is_committed = |&len: &usize| {
            own.log[len - 1].epoch == own.promised
                && is_majority(voters, self.counted(holders(len), voters))
        };
        let Some(len) = (1..=own.log.len()).rev().find(is_committed) else { return };
        mandate.is_all_committed = len == own.log.len();
        if own.log[..len].starts_with(&state.committed) {
            state.committed = own.log[..len].to_vec();
        } else if !state.committed.starts_with(&own.log[..len]) {
            state.has_diverged = true;
        }
    }

    fn rename(self, state: &mut State, primary: usize, second: usize) -> Option<()> {
        let leader = &state.servers[primary];
        let first = &state.servers[state.twin_of(second)?];
        let has_caught_up =
            first.log == leader.log || self.rules == Rules::RenameBeforeTheFirstCatchesUp;
        let are_attached = first.promised.max(state.servers[second].promised) <= leader.promised;
        let leads = leader.mandate.is_some() && state.servers[second].mandate.is_none();
        if !leads || !are_attached || !has_caught_up {
            return None;
        }
        state.servers[second].id = SPARE;
        Some(())
    }
}

impl Model for Group {
    type State = State;
    type Action = Step;

    /// Three voters and a blank learner. Rival primaries can also do harm among four voters.
    fn init_states(&self) -> Vec<State> {
        let group = |voters: Set| {
            let first = Entry { epoch: 1, voters };
            let mandate = Mandate { held: [0; SERVERS], is_all_committed: true };
            let server = |id| Server {
                id,
                log: if has(voters, id) { vec![first] } else { Vec::new() },
                promised: u8::from(has(voters, id)),
                mandate: (id == 0).then(|| mandate.clone()),
            };
            let servers = std::array::from_fn(server);
            State { servers, committed: vec![first], has_diverged: false, has_cloned: false }
        };
        let has_rivals = self.last_epoch > 2;
        [group(0b0111)].into_iter().chain(has_rivals.then(|| group(0b1111))).collect()
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        steps.push(Step::Clone);
        for one in 0..SERVERS {
            let sets = 0..1 << SERVERS;
            let granters = sets.clone().filter(|&set| has(set, one));
            steps.extend(granters.map(|granters| Step::Elect { candidate: one, granters }));
            if state.servers[one].mandate.is_none() {
                continue;
            }
            steps.extend(sets.map(|changed| Step::Append { primary: one, changed }));
            for other in (0..SERVERS).filter(|&other| other != one) {
                steps.push(Step::Copy { primary: one, replica: other });
                steps.push(Step::Rename { primary: one, second: other });
            }
        }
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        let mut next = state.clone();
        match step {
            Step::Elect { candidate, granters } => self.elect(&mut next, candidate, granters)?,
            Step::Append { primary, changed } => self.append(&mut next, primary, changed)?,
            Step::Copy { primary, replica } => self.copy(&mut next, primary, replica)?,
            Step::Rename { primary, second } => self.rename(&mut next, primary, second)?,
            Step::Clone => {
                let is_unused = |it: &Server| it.log.iter().all(|entry| !has(entry.voters, SPARE));
                let is_blank = state.servers[SPARE].log.is_empty();
                if !is_blank || !state.servers.iter().all(is_unused) {
                    return None;
                }
                next.servers[SPARE] = Server { mandate: None, ..state.servers[ORIGINAL].clone() };
                next.has_cloned = true;
            }
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let safe = Property::always(SAFE, |_, state: &State| {
            let epoch = state.committed.last().map_or(0, |entry| entry.epoch);
            let lacks_it = |it: &Server| {
                it.mandate.is_some()
                    && it.promised >= epoch
                    && !it.log.starts_with(&state.committed)
            };
            !state.has_diverged && !state.servers.iter().any(lacks_it)
        });
        if self.rules != Rules::All || self.max_log < 4 {
            return vec![safe];
        }
        let replaced =
            Property::sometimes("a learner replaces a voter and is elected", |_, state: &State| {
                let leads = state.servers[SPARE].mandate.is_some() && !state.has_cloned;
                leads
                    && state
                        .committed
                        .iter()
                        .map(|it| it.voters)
                        .eq([0b0111, 0b0011, 0b1011, 0b1011])
            });
        let joined = Property::sometimes("a clone votes under a new ID", |_, state: &State| {
            let votes = state.committed.last().is_some_and(|entry| has(entry.voters, SPARE));
            state.has_cloned && state.servers[SPARE].id == SPARE && votes
        });
        vec![safe, replaced, joined]
    }
}

#[test]
fn no_change_of_members_loses_a_committed_entry() {
    for group in groups(Rules::All) {
        let checker = group.checker().spawn_dfs().join();
        println!("{} states", checker.unique_state_count());
        checker.assert_properties();
    }
}

#[test]
fn each_rule_is_needed() {
    for rules in [
        Rules::LearnersCount,
        Rules::SwapInOneRecord,
        Rules::ChangeBeforeCommit,
        Rules::RenameBeforeTheFirstCatchesUp,
    ] {
        assert!(can_lose_entry(rules), "nothing is lost under {rules:?}");
    }
}

#[test]
fn a_clone_that_is_heard_without_its_original_can_lose_an_entry() {
    assert!(can_lose_entry(Rules::OnlyOneOfTwoIsHeard));
}
