//! What differs in a Sentinel that runs inside a member: whose votes are needed, and what is known
//! of a server from the Sentinel beside it.

use std::mem;

use wire::Info;

use super::Group;
use super::members::{OtherSentinel, Server};
use super::servers::PRIMARY;
use crate::context::Context;
use crate::{Address, Level, RunId, Seat, Seating, Time};

/// It is empty in a separate Sentinel.
#[derive(Debug, Default)]
pub(super) struct Seats {
    all: Vec<Seat>,
    /// Set when a primary was replaced that was only busy. Its client may send the same command again.
    wary_until: Option<Time>,
    /// Since when a server could be chosen in place of a primary that is down.
    has_choice_since: Option<Time>,
}

/// How long the next primary may then be busy. It is twice the peers' default `down-after`.
const WARY_PATIENCE_MS: u64 = 60_000;
/// For how long after the last slow command. It outlasts the pauses of a job that is retried.
const WARY_MS: u64 = 600_000;
/// A Sentinel that is not needed is forgotten once it has missed this many hellos.
const LIFETIME_HELLOS: u64 = 5;

impl Seats {
    pub fn majority(&self) -> usize {
        self.all.iter().filter(|seat| seat.votes).count() / 2 + 1
    }

    /// Whether these include a majority of those that vote. Others count while they answer, but
    /// two Sentinels may differ on who those are.
    fn are_enough(&self, sentinels: &[&RunId]) -> bool {
        let voting = self.all.iter().filter(|it| it.votes && sentinels.contains(&&it.sentinel));
        self.all.is_empty() || voting.count() >= self.majority()
    }

    fn exchange_votes(&mut self, one: usize, other: usize) {
        let [one, other] = self.all.get_disjoint_mut([one, other]).expect("they are two seats");
        mem::swap(&mut one.votes, &mut other.votes);
        mem::swap(&mut one.voter, &mut other.voter);
    }

    /// Whether a Sentinel counts even while it is down.
    pub fn always_counts(&self, id: &RunId) -> bool {
        self.all.is_empty() || self.all.iter().any(|seat| seat.votes && seat.sentinel == *id)
    }
}

impl Group {
    pub fn seat(&mut self, seating: &Seating, cx: &mut Context) {
        // The primary that it has saved may be long gone, with every member that it knew.
        if self.seats.all.is_empty() {
            let servers: Vec<_> = seating.seats.iter().map(|seat| seat.server.clone()).collect();
            self.learn_of(&servers, cx);
        }
        self.learn_of(&seating.readers, cx);
        self.seats.all.clone_from(&seating.seats);
        self.options.quorum = self.seats.majority();
        self.options.down_after_ms = Some(seating.down_after_ms);
        self.apply_options(cx);
    }

    /// Members come and go with no `SENTINEL RESET`, so one that has gone must not count for ever.
    pub(super) fn tend_seats(&mut self, cx: &mut Context) {
        if self.seats.all.is_empty() {
            return;
        }
        self.follow_moved_voters(cx);
        for sentinel in &mut self.sentinels {
            let answers = sentinel.down_since.is_none()
                && cx.links[sentinel.link].is_working()
                && !sentinel.is_impersonated(cx);
            sentinel.counts = answers || self.seats.always_counts(&sentinel.run_id);
        }
        let lifetime_ms = cx.env.timing.hellos_ms(LIFETIME_HELLOS);
        while let Some(index) =
            self.sentinels.iter().position(|it| !it.counts && cx.reached(it.heard_at + lifetime_ms))
        {
            self.announce_sentinel(Level::Notice, "-forgotten", index, cx);
            self.remove_sentinel(index, cx);
            cx.save();
        }
        let owed_since = cx.links[self.servers.primary().commands].health.unready_since;
        let is_overdue = owed_since.is_some_and(|since| cx.now() >= since + self.down_after_ms);
        if is_overdue && self.is_wary(cx) {
            self.seats.wary_until = Some(cx.now() + WARY_MS);
        }
    }

    /// Only a primary records a voter's new address, and it takes that voter's Sentinel to elect one. So
    /// a seat's vote goes with its voter as soon as that answers at another seat, and not at its own.
    fn follow_moved_voters(&mut self, cx: &Context) {
        let occupant = |seat: &Seat| {
            let server = self.servers.iter().find(|it| it.address == seat.server)?;
            cx.links[server.commands].is_working().then_some(server.membership()?.id)
        };
        let occupants: Vec<_> = self.seats.all.iter().map(occupant).collect();
        for from in 0..occupants.len() {
            let voter = self.seats.all[from].voter;
            if voter.is_none() || occupants[from] == voter {
                continue;
            }
            if let Some(to) = occupants.iter().position(|&occupant| occupant == voter) {
                self.seats.exchange_votes(from, to);
            }
        }
    }

    /// Lists a replica by the entry that it gives as its own, if this Sentinel has met it under another
    /// name or address. Those may lead elsewhere soon. Returns whether the lists have changed.
    pub(super) fn relist_by_own_entry(&mut self, index: usize, cx: &mut Context) -> bool {
        let server = &self.servers[index];
        if !cx.env.is_seated || index == PRIMARY || self.is_elected() {
            return false;
        }
        let text = server.report.as_ref().and_then(|report| str::from_utf8(&report.text).ok());
        let entry = text.and_then(|text| wire::info_field(text, "group_address"));
        let entry = entry.and_then(|entry| Address::parse_joined(entry.as_bytes()));
        let Some(entry) = entry.filter(|entry| *entry != server.address) else { return false };
        self.announce(Level::Notice, "-dup-slave", index, cx);
        self.remove_server(index, cx);
        if self.servers.iter().all(|server| server.address != entry) {
            let index = self.add_server(entry, cx);
            self.announce(Level::Notice, "+slave", index, cx);
        }
        cx.save();
        true
    }

    /// The time from which the Sentinels stand in turn. After a refusal they may all have waited for the
    /// same report, and must not then stand at once. `None` while no server could be chosen.
    pub(super) fn turns_begin_at(&mut self, down_since: Time, cx: &mut Context) -> Option<Time> {
        if !cx.env.is_seated {
            return Some(down_since);
        }
        let known = self.seats.has_choice_since.take().filter(|&since| since >= down_since);
        self.seats.has_choice_since = self.has_successor(cx).then(|| known.unwrap_or(cx.now()));
        self.seats.has_choice_since
    }

    /// Whether the seats let these Sentinels elect one of them. A server that leads already may
    /// have been forced, because most of the voters that this member knows of are gone.
    pub(super) fn are_seats_enough(&self, sentinels: &[&RunId]) -> bool {
        self.seats.are_enough(sentinels)
            || self.servers.replicas().iter().any(|server| self.is_leading(server))
    }

    /// One that cannot win must not take votes from another, whose member knows of later voters.
    pub(super) fn could_win(&self, cx: &Context) -> bool {
        self.are_seats_enough(&self.answering_ids(cx))
    }

    /// Whether enough Sentinels would outlast the primary, whose process has one of them.
    pub(super) fn are_enough_without_primary(&self, cx: &Context) -> bool {
        let own_seat = self.primary_seats(cx).next();
        let mut ids = self.answering_ids(cx);
        ids.retain(|&id| own_seat.is_none_or(|seat| seat.sentinel != *id));
        self.seats.are_enough(&ids)
    }

    /// Whether the primary has handed over to a server that this Sentinel has yet to hear from. To
    /// promote another now would make two primaries.
    pub(super) fn awaits_successor(&self, cx: &mut Context) -> bool {
        let primary = self.servers.primary();
        let is_unheard =
            |it: &Server| primary.follows(it, cx) && !it.info().is_some_and(Info::is_primary);
        !self.seats.all.is_empty()
            && primary.info().is_some_and(Info::is_linked)
            && self.servers.replicas().iter().any(is_unheard)
            && !cx.reached(primary.role_since + self.down_after_ms)
    }

    /// How long the primary may be busy.
    pub(super) fn patience_ms(&self, cx: &Context) -> u64 {
        let answers = |sentinel: &OtherSentinel| {
            let health = &cx.links[sentinel.link].health;
            health.silent_since.is_none_or(|since| cx.now() < since + self.down_after_ms)
                && !health.is_gone
        };
        match self.is_wary(cx) && self.is_primary_process_alive(answers, cx) {
            true => self.down_after_ms.max(WARY_PATIENCE_MS),
            false => self.down_after_ms,
        }
    }

    /// Call it just before the primary is replaced.
    pub(super) fn note_deposal(&mut self, cx: &mut Context) {
        let primary = self.servers.primary();
        let health = &cx.links[primary.commands].health;
        let Some(down_since) = primary.down_since.filter(|_| !health.is_gone) else { return };
        if health.has_disk_failed() {
            return;
        }
        // A slow write keeps the replicas busy too, and the primary then waits for them. Its own Sentinel
        // cannot tell that from being cut off.
        let is_own = self.primary_seats(cx).any(|seat| seat.sentinel == cx.id);
        let awaits_voters =
            primary.membership().is_some_and(|it| it.is_leader() && !self.is_leading(primary));
        let is_silent =
            health.silent_since.is_some_and(|since| cx.now() >= since + self.down_after_ms);
        let is_held_up = is_silent || (awaits_voters && !is_own);
        let has_answered = |sentinel: &OtherSentinel| {
            sentinel.opinion.as_ref().is_some_and(|opinion| opinion.asked_at >= down_since)
        };
        if is_held_up && self.is_primary_process_alive(has_answered, cx) {
            let text = format!(
                "{} was alive, but too busy to answer. In case that command is sent again, the next primary may be busy for {} s. SLOWLOG GET there shows the command",
                primary.address,
                WARY_PATIENCE_MS / 1000
            );
            cx.env.log(Level::Warning, text);
            self.seats.wary_until = Some(cx.now() + WARY_MS);
        }
    }

    /// Whether every member answers, the primary is blank, and none has data that this Sentinel knows.
    /// The primary then waits for whoever has any, in a history that began just before it was lost.
    pub(super) fn has_lost_track(&self) -> bool {
        let Some(since) = self.servers.primary().down_since else { return false };
        let has_answered = |server: &Server| server.info_since(since).is_some_and(|it| !it.loading);
        let is_heard = |seat: &Seat| {
            self.servers.iter().any(|server| server.address == seat.server && has_answered(server))
        };
        let mut reports = self.servers.iter().filter_map(Server::info);
        !self.seats.all.is_empty()
            && self.seats.all.iter().all(is_heard)
            && self.servers.primary().info_since(since).is_some_and(|info| !info.has_keys)
            && !reports.any(|info| info.has_keys && self.shares_history(info))
    }

    fn is_wary(&self, cx: &Context) -> bool {
        self.seats.wary_until.is_some_and(|until| cx.now() < until)
    }

    fn primary_seats(&self, cx: &Context) -> impl Iterator<Item = &Seat> {
        self.seats.all.iter().filter(|seat| self.is_primary_at(&seat.server, cx))
    }

    /// This Sentinel, and those that are not down.
    fn answering_ids<'a>(&'a self, cx: &'a Context) -> Vec<&'a RunId> {
        let answering = self.sentinels.iter().filter(|it| it.down_since.is_none());
        answering.map(|it| &it.run_id).chain([&cx.id]).collect()
    }

    /// Whether the Sentinel in the primary's process is this one, or another that `is_alive`.
    fn is_primary_process_alive(
        &self,
        is_alive: impl Fn(&OtherSentinel) -> bool,
        cx: &Context,
    ) -> bool {
        self.primary_seats(cx).any(|seat| {
            seat.sentinel == cx.id
                || self.sentinels.iter().any(|it| it.run_id == seat.sentinel && is_alive(it))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Address;

    #[test]
    fn the_sentinels_of_learners_do_not_make_up_a_majority() {
        let ids = [1, 2, 3, 4, 5].map(|it| RunId::parse(format!("{it:040}").as_bytes()).unwrap());
        let seat = |index: usize| Seat {
            voter: None,
            server: Address::parse_joined(format!("db{index}:6379").as_bytes()).unwrap(),
            sentinel: ids[index].clone(),
            votes: index < 3,
        };
        let seats = Seats { all: (0..5).map(seat).collect(), ..Seats::default() };
        assert!(seats.are_enough(&[&ids[1], &ids[2]]));
        assert!(!seats.are_enough(&[&ids[0], &ids[3], &ids[4]]));
        assert!(Seats::default().are_enough(&[&ids[0]]));
    }
}
