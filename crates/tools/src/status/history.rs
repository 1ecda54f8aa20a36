//! The group's past failovers, from what each of its Sentinels remembers.

use jiff::Timestamp;
use serde_json::{Value, json};
use wire::failover::{Cause, Failover, Outcome};

use super::survey::Group;

/// Sentinels notice an outage at different moments, and their clocks differ a little.
const SLACK_MS: u64 = 2000;
/// The rest are in the JSON.
const MAX_DRAWN: usize = 10;

/// Newest first.
pub fn of(group: &Group) -> Vec<&Failover> {
    merge(group.views().map(|view| &view.failovers[..]))
}

pub fn draw(group: &Group) -> Vec<String> {
    let line = |it: &Failover| {
        let began = time(it.began_unix_ms);
        format!("{began}  {} ms  {}: {}", it.duration_ms, it.cause.explanation(), outcome(it))
    };
    of(group).into_iter().take(MAX_DRAWN).map(line).collect()
}

pub fn json(group: &Group) -> Value {
    let entry = |it: &Failover| {
        json!({
            "began": time(it.began_unix_ms),
            "began_unix_ms": it.began_unix_ms,
            "duration_ms": it.duration_ms,
            "cause": it.cause.name(),
            "cause_text": it.cause.explanation(),
            "outcome": it.outcome.name(),
            "outcome_text": outcome(it),
            "epoch": it.epoch.0,
            "from": it.from.to_string(),
            "to": it.to.to_string(),
        })
    };
    of(group).into_iter().map(entry).collect()
}

/// Each failover once, as its best witness tells it: the leader, or else one that saw the cause.
fn merge<'a>(accounts: impl Iterator<Item = &'a [Failover]>) -> Vec<&'a Failover> {
    let by_witness =
        |(witness, account): (usize, &'a [Failover])| account.iter().map(move |it| (witness, it));
    let mut entries: Vec<_> = accounts.enumerate().flat_map(by_witness).collect();
    entries.sort_by_key(|(_, it)| {
        (
            it.outcome == Outcome::Pending,
            !it.was_leader,
            it.cause == Cause::Unseen,
            it.began_unix_ms,
        )
    });
    let mut merged: Vec<(usize, &Failover)> = Vec::new();
    for (witness, entry) in entries {
        if !merged.iter().any(|(other, known)| *other != witness && is_told_by(entry, known)) {
            merged.push((witness, entry));
        }
    }
    merged.sort_by_key(|(_, it)| std::cmp::Reverse((it.epoch, it.began_unix_ms)));
    merged.into_iter().map(|(_, entry)| entry).collect()
}

fn is_told_by(entry: &Failover, known: &Failover) -> bool {
    if entry.outcome.is_promotion() {
        return known.outcome.is_promotion()
            && (entry.epoch, &entry.to) == (known.epoch, &known.to);
    }
    let begins_before_end = |one: &Failover, other: &Failover| {
        one.began_unix_ms <= other.ended_unix_ms().saturating_add(SLACK_MS)
    };
    // A Sentinel that has yet to hear how it ended still takes it for pending.
    let is_alike = entry.outcome == known.outcome
        || (entry.outcome == Outcome::Pending && known.epoch > entry.epoch);
    is_alike
        && entry.from == known.from
        && begins_before_end(entry, known)
        && begins_before_end(known, entry)
}

fn outcome(failover: &Failover) -> String {
    let Failover { from, to, .. } = failover;
    let promotion = match from == to {
        true => format!("{to} was elected again"),
        false => format!("{to} replaced {from}"),
    };
    match failover.outcome {
        Outcome::Promoted => promotion,
        Outcome::Lossy => format!("{promotion}, and writes may have been lost"),
        Outcome::Pending => format!("{from} has not been replaced yet"),
        Outcome::Returned => format!("{from} came back before it was replaced"),
        Outcome::Abandoned => format!("the Sentinel gave up replacing {from}"),
    }
}

fn time(unix_ms: u64) -> String {
    let time = i64::try_from(unix_ms).ok().and_then(|ms| Timestamp::from_millisecond(ms).ok());
    format!("{:.3}", time.unwrap_or(Timestamp::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each account is one Sentinel's entries, with commas between them.
    #[track_caller]
    fn check(accounts: &[&str], expected: &[&str]) {
        let parse = |line: &str| Failover::parse(&line.split(' ').collect::<Vec<_>>()).unwrap();
        let accounts: Vec<Vec<_>> =
            accounts.iter().map(|it| it.split(", ").map(parse).collect()).collect();
        let merged = merge(accounts.iter().map(Vec::as_slice));
        assert_eq!(merged.iter().map(ToString::to_string).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_promotion_is_told_once_by_its_best_witness() {
        let led = "1000 9 gone promoted 1 leader a:1 b:1";
        let seen = "990 20 silent promoted 1 observer a:1 b:1";
        let heard = "900 0 unseen promoted 1 observer a:1 b:1";
        let unheard = "990 5000 gone pending 0 observer a:1 a:1";
        check(&[heard, seen, led, unheard], &[led]);
        check(&[heard, seen], &[seen]);
    }

    #[test]
    fn outages_that_follow_each_other_stay_apart_and_the_newest_comes_first() {
        let first = "1000 500 silent returned 0 observer a:1 a:1";
        let second = "2000 500 silent returned 0 observer a:1 a:1";
        let later = "90000 500 silent returned 0 observer a:1 a:1";
        let echo = "1010 500 silent returned 0 observer a:1 a:1";
        check(
            &[&format!("{second}, {first}"), &format!("{later}, {echo}")],
            &[later, second, first],
        );
    }
}
