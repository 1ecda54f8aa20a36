//! Which one change of the configuration a leader makes next.
//!
//! Any single change is safe. These rules only decide which are useful.

use std::cmp::Reverse;

use wire::quorum::{Configuration, FIRST_LEVEL, OWN_LEVEL, Voter};
use wire::{HostPort, ReplId};

/// A member that is attached to the leader.
#[derive(Debug, Clone)]
pub(super) struct Member<'a> {
    pub id: ReplId,
    pub address: &'a HostPort,
    pub priority: u32,
    /// The highest protocol level that it offers.
    pub level: u32,
    /// It asks not to be given a vote.
    pub is_reader: bool,
    pub progress: Progress,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    /// Its connection is open, as one to a host that has lost power is.
    Silent,
    Behind,
    CaughtUp,
}

/// What a leader sees of its group.
#[derive(Debug)]
pub(super) struct Roster<'a> {
    pub config: &'a Configuration,
    pub leader: Voter,
    pub followers: Vec<Member<'a>>,
    /// How many voters there are to be, or zero for any odd number.
    pub size: usize,
    /// The member that a `FAILOVER` waits for.
    pub heir: Option<ReplId>,
    /// The voters that may not have been told yet who the leader is.
    pub expected: &'a [ReplId],
    /// The last change has removed a voter, so that a learner may take its place.
    pub has_freed_a_place: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Change {
    Add(Voter),
    Remove(ReplId),
    Move(Voter),
    RaiseLevel,
    Resize(usize),
}

/// Fewer voters than this survive no failure, so every learner is welcome.
const SMALLEST_SAFE_SIZE: usize = 3;

impl Roster<'_> {
    pub fn next_change(&self) -> Option<Change> {
        if !self.config.voters.has(self.leader.id) {
            return Some(Change::Add(self.leader.clone()));
        }
        self.make_learner_a_voter()
            .or_else(|| self.relieve_reader())
            .or_else(|| self.shrink())
            .or_else(|| self.update())
    }

    /// Whether a voter is missing whose place a learner could take, now or in a moment.
    pub fn has_vacancy(&self) -> bool {
        self.absent().next().is_some()
    }

    pub fn is_caught_up(&self, id: ReplId) -> bool {
        self.followers.iter().any(|it| it.id == id && it.progress == Progress::CaughtUp)
    }

    /// Whom an interim leader should hand over to.
    pub fn best_successor(&self) -> Option<&HostPort> {
        let is_fit = |it: &&Member| it.priority != 0 && it.progress == Progress::CaughtUp;
        let preference = |it: &&Member| (it.priority, !self.config.voters.has(it.id));
        self.followers.iter().filter(is_fit).min_by_key(preference).map(|it| it.address)
    }

    fn make_learner_a_voter(&self) -> Option<Change> {
        let learner = self.learners().min_by_key(|it| {
            let takes_a_place = self.absent().any(|voter| voter.is_at(it.address));
            (Some(it.id) != self.heir, !takes_a_place, preference(it))
        })?;
        let is_heir = Some(learner.id) == self.heir;
        let dead = self.dead_voter(learner);
        let has_room = self.may_grow() || (is_heir && self.config.voters.count() == 1);
        let is_short = dead.is_none() && self.config.voters.count() < SMALLEST_SAFE_SIZE;
        if has_room && (is_short || self.has_freed_a_place || !self.has_vacancy()) {
            return Some(Change::Add(learner.as_voter()));
        }
        let reader = self.voting_reader().filter(|&id| Some(id) != self.heir);
        let makes_way_for_heir = || self.least_preferred().filter(|_| is_heir);
        self.removal_of(dead.or(reader).or_else(makes_way_for_heir)?)
    }

    /// One that has led for a moment keeps its vote only while the group is short of voters.
    fn relieve_reader(&self) -> Option<Change> {
        let reader = self.voting_reader()?;
        let is_spare = self.config.voters.count() > SMALLEST_SAFE_SIZE && self.heir.is_none();
        self.removal_of(reader).filter(|_| is_spare)
    }

    fn voting_reader(&self) -> Option<ReplId> {
        self.present().find(|it| it.is_reader && self.config.voters.has(it.id)).map(|it| it.id)
    }

    fn shrink(&self) -> Option<Change> {
        if self.size == 0 || self.config.voters.count() <= self.size || self.heir.is_some() {
            return None;
        }
        let absent = self.absent().next().map(|voter| voter.id);
        self.removal_of(absent.or_else(|| self.least_preferred())?)
    }

    /// The changes that leave the voters who they are.
    fn update(&self) -> Option<Change> {
        let has_moved = |it: &&Member| {
            self.config.voters.get(it.id).is_some_and(|voter| !voter.is_at(it.address))
        };
        if let Some(moved) = self.present().find(has_moved) {
            return Some(Change::Move(moved.as_voter()));
        }
        let own_address = self.config.voters.get(self.leader.id)?.address.as_ref();
        if self.leader.address.as_ref().is_some_and(|address| own_address != Some(address)) {
            return Some(Change::Move(self.leader.clone()));
        }
        if self.config.level > FIRST_LEVEL {
            return (self.config.size != self.size).then_some(Change::Resize(self.size));
        }
        // A leader that is alone has been forced, and does not know who will come back.
        let do_all_offer_it = !self.has_vacancy()
            && self.config.voters.count() > 1
            && self.followers.iter().all(|it| it.level >= OWN_LEVEL);
        do_all_offer_it.then_some(Change::RaiseLevel)
    }

    fn may_grow(&self) -> bool {
        let count = self.config.voters.count();
        match self.size {
            0 => {
                count < SMALLEST_SAFE_SIZE || count.is_multiple_of(2) || self.learners().count() > 1
            }
            size => count < size,
        }
    }

    fn dead_voter(&self, learner: &Member) -> Option<ReplId> {
        let at_its_address = self.absent().find(|voter| voter.is_at(learner.address));
        let any = || self.absent().find(|voter| !self.expected.contains(&voter.id));
        at_its_address.or_else(any).map(|voter| voter.id)
    }

    /// A removal that could not be committed would only keep an absent voter from helping.
    fn removal_of(&self, id: ReplId) -> Option<Change> {
        let remaining = self.config.voters.count() - 1;
        let absent = self.absent().filter(|voter| voter.id != id).count();
        (2 * absent < remaining).then_some(Change::Remove(id))
    }

    fn least_preferred(&self) -> Option<ReplId> {
        let voters = self.present().filter(|it| self.config.voters.has(it.id));
        let worth = |it: &&Member| (it.progress == Progress::CaughtUp, Reverse(preference(it)));
        voters.min_by_key(worth).map(|it| it.id)
    }

    fn present(&self) -> impl Iterator<Item = &Member<'_>> {
        self.followers.iter().filter(|it| it.progress != Progress::Silent)
    }

    fn absent(&self) -> impl Iterator<Item = &Voter> {
        let is_present = |id| id == self.leader.id || self.present().any(|it| it.id == id);
        self.config.voters.iter().filter(move |voter| !is_present(voter.id))
    }

    /// Those that have caught up, and may be given a vote.
    fn learners(&self) -> impl Iterator<Item = &Member<'_>> {
        let caught_up = self.followers.iter().filter(|it| it.progress == Progress::CaughtUp);
        let willing = caught_up.filter(|it| !it.is_reader || Some(it.id) == self.heir);
        willing.filter(|it| !self.config.voters.has(it.id))
    }
}

impl Member<'_> {
    fn as_voter(&self) -> Voter {
        Voter { id: self.id, address: Some(self.address.clone()) }
    }
}

impl Change {
    pub fn apply(&self, config: &mut Configuration) {
        let voters = &mut config.voters.0;
        match self {
            Self::Add(voter) => voters.push(voter.clone()),
            Self::Remove(id) => voters.retain(|voter| voter.id != *id),
            Self::Move(moved) => {
                for voter in voters.iter_mut().filter(|voter| voter.id == moved.id) {
                    voter.clone_from(moved);
                }
            }
            Self::RaiseLevel => config.level = OWN_LEVEL,
            Self::Resize(size) => config.size = *size,
        }
    }
}

/// Lowest first, as Sentinels choose.
fn preference(follower: &Member) -> (bool, u32) {
    (follower.priority == 0, follower.priority)
}

#[cfg(test)]
mod tests {
    use wire::quorum::Voters;

    use super::*;

    fn id(digit: char) -> ReplId {
        ReplId::parse(digit.to_string().repeat(40).as_bytes()).unwrap()
    }

    /// Each server is a digit, and `0` is the leader. Returns the voters after each change.
    fn changes(voters: &str, caught_up: &str, adjust: impl Fn(&mut Roster)) -> String {
        let addresses: Vec<_> = (0..10).map(|port| HostPort { host: "h".into(), port }).collect();
        let address = |digit: char| &addresses[digit.to_digit(10).unwrap() as usize];
        let voter = |digit| Voter { id: id(digit), address: Some(address(digit).clone()) };
        let voters = Voters(voters.chars().map(voter).collect());
        let mut config = Configuration { voters, ..Configuration::default() };
        let mut steps = Vec::new();
        let mut last = None;
        loop {
            let follower = |digit| Member {
                id: id(digit),
                address: address(digit),
                priority: 100,
                level: FIRST_LEVEL,
                is_reader: false,
                progress: Progress::CaughtUp,
            };
            let mut roster = Roster {
                config: &config,
                leader: voter('0'),
                followers: caught_up.chars().map(follower).collect(),
                size: 0,
                heir: None,
                expected: &[],
                has_freed_a_place: matches!(last, Some(Change::Remove(_))),
            };
            adjust(&mut roster);
            let Some(change) = roster.next_change() else { return steps.join(" ") };
            change.apply(&mut config);
            let digits = config.voters.iter().map(|it| it.id.as_bytes()[0] as char);
            let raised = (change == Change::RaiseLevel).then_some('^');
            steps.push(digits.chain(raised).collect::<String>());
            last = Some(change);
        }
    }

    #[test]
    fn voters_grow_to_three_and_then_only_to_an_odd_number() {
        assert_eq!(changes("0", "12", |_| {}), "01 012");
        assert_eq!(changes("012", "123", |_| {}), "");
        assert_eq!(changes("012", "1234", |_| {}), "0123 01234");
        assert_eq!(
            changes("012", "1234", |roster| roster.followers[3].progress = Progress::Behind),
            ""
        );
    }

    #[test]
    fn a_set_size_is_kept_to_in_both_directions() {
        assert_eq!(changes("012", "1234", |roster| roster.size = 3), "");
        assert_eq!(changes("012", "1234", |roster| roster.size = 4), "0123");
        assert_eq!(changes("01234", "134", |roster| roster.size = 3), "0134 034");
    }

    #[test]
    fn a_dead_voter_goes_only_for_a_learner_that_has_caught_up() {
        assert_eq!(changes("012", "1", |_| {}), "");
        assert_eq!(
            changes("012", "13", |roster| roster.followers[1].progress = Progress::Behind),
            ""
        );
        assert_eq!(changes("012", "13", |_| {}), "01 013");
        assert_eq!(
            changes("012", "123", |it| it.followers[1].progress = Progress::Silent),
            "01 013"
        );
        assert_eq!(changes("01234", "125", |_| {}), "0124 01245");
        assert_eq!(changes("01", "2", |_| {}), "0 02");
    }

    #[test]
    fn no_voter_goes_without_a_majority_or_before_it_could_find_a_new_primary() {
        assert_eq!(changes("012", "34", |_| {}), "");
        let expected: &[ReplId] = vec![id('2')].leak();
        assert_eq!(changes("012", "13", |roster| roster.expected = expected), "");
        assert_eq!(changes("012", "134", |roster| roster.expected = expected), "");
    }

    #[test]
    fn a_learner_that_is_to_take_over_is_given_a_vote() {
        let adjust = |roster: &mut Roster| {
            roster.heir = Some(id('3'));
            roster.followers[1].priority = 0;
        };
        assert_eq!(changes("012", "123", adjust), "01 013");
    }

    #[test]
    fn a_reader_gets_no_vote_and_gives_its_own_up_for_a_learner() {
        fn reader(index: usize) -> impl Fn(&mut Roster) {
            move |roster| roster.followers[index].is_reader = true
        }
        assert_eq!(changes("012", "13", reader(1)), "");
        assert_eq!(changes("012", "1234", reader(3)), "");
        assert_eq!(changes("012", "12", reader(1)), "");
        assert_eq!(changes("012", "123", reader(1)), "01 013");
        assert_eq!(changes("0123", "123", reader(1)), "013");
    }

    #[test]
    fn the_level_rises_only_once_every_member_offers_it() {
        fn offering(count: usize) -> impl Fn(&mut Roster) {
            move |roster| roster.followers[..count].iter_mut().for_each(|it| it.level = OWN_LEVEL)
        }
        assert_eq!(changes("012", "12", offering(1)), "");
        assert_eq!(changes("012", "1", offering(1)), "");
        assert_eq!(changes("012", "123", offering(2)), "");
        assert_eq!(changes("012", "12", offering(2)), "012^");
    }
}
