//! A failover as one Sentinel saw it: an entry of `SENTINEL HISTORY`, and a line in its file.

use std::fmt;

use crate::{Address, Epoch};

/// It displays as its values, with spaces between them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Failover {
    /// When the Sentinel first missed the primary, or was asked to replace it.
    pub began_unix_ms: u64,
    pub duration_ms: u64,
    pub cause: Cause,
    pub outcome: Outcome,
    /// That of the configuration which held afterwards.
    pub epoch: Epoch,
    /// This Sentinel carried it out.
    pub was_leader: bool,
    pub from: Address,
    /// The primary afterwards. It is the same server unless another was promoted.
    pub to: Address,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Requested,
    Forced,
    Handover,
    Gone,
    Silent,
    Restarted,
    DiskStalled,
    NoMajority,
    Unfit,
    /// The Sentinel heard of the new primary before it had missed the old one.
    Unseen,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Pending,
    Promoted,
    /// The same, without a majority that could prove its data.
    Lossy,
    Returned,
    Abandoned,
}

impl Failover {
    const NAMES: [&str; 8] =
        ["began", "duration", "cause", "outcome", "epoch", "part", "from", "to"];

    /// Each name, with its value. No value is empty or has a space.
    pub fn fields(&self) -> impl ExactSizeIterator<Item = (&'static str, String)> {
        Self::NAMES.into_iter().zip([
            self.began_unix_ms.to_string(),
            self.duration_ms.to_string(),
            self.cause.name().to_owned(),
            self.outcome.name().to_owned(),
            self.epoch.to_string(),
            if self.was_leader { "leader" } else { "observer" }.to_owned(),
            self.from.to_string(),
            self.to.to_string(),
        ])
    }

    /// `field` gives the value that has a name.
    pub fn read<'a>(field: impl Fn(&str) -> Option<&'a str>) -> Option<Self> {
        let values: Option<Vec<_>> = Self::NAMES.into_iter().map(field).collect();
        Self::parse(&values?)
    }

    /// Takes the values in order. Any further ones are a later release's.
    pub fn parse(values: &[&str]) -> Option<Self> {
        let [began, duration, cause, outcome, epoch, part, from, to] = *values.first_chunk()?;
        Some(Self {
            began_unix_ms: began.parse().ok()?,
            duration_ms: duration.parse().ok()?,
            cause: Cause::ALL.into_iter().find(|it| it.name() == cause).unwrap_or(Cause::Unseen),
            outcome: Outcome::ALL.into_iter().find(|it| it.name() == outcome)?,
            epoch: Epoch::parse(epoch.as_bytes())?,
            was_leader: part == "leader",
            from: Address::parse_joined(from.as_bytes())?,
            to: Address::parse_joined(to.as_bytes())?,
        })
    }

    pub fn ended_unix_ms(&self) -> u64 {
        self.began_unix_ms.saturating_add(self.duration_ms)
    }
}

impl Cause {
    const ALL: [Self; 10] = [
        Self::Requested,
        Self::Forced,
        Self::Handover,
        Self::Gone,
        Self::Silent,
        Self::Restarted,
        Self::DiskStalled,
        Self::NoMajority,
        Self::Unfit,
        Self::Unseen,
    ];

    pub fn name(self) -> &'static str {
        self.words().0
    }

    /// A clause, for a person.
    pub fn explanation(self) -> &'static str {
        self.words().1
    }

    /// Whether something went wrong with the primary.
    pub fn is_fault(self) -> bool {
        !matches!(self, Self::Requested | Self::Handover | Self::Unseen)
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Requested => ("requested", "a Sentinel asked the primary to hand over"),
            Self::Forced => ("forced", "the primary was asked to hand over, and did not"),
            Self::Handover => ("handover", "the primary handed over"),
            Self::Gone => ("gone", "the primary's process was gone"),
            Self::Silent => ("silent", "the primary stopped answering"),
            Self::Restarted => ("restarted", "the primary restarted"),
            Self::DiskStalled => ("disk-stalled", "the primary's disk stalled"),
            Self::NoMajority => ("no-majority", "the primary lost its majority"),
            Self::Unfit => ("unfit", "the primary answered, but could not take writes"),
            Self::Unseen => ("unseen", "no Sentinel that answers saw why"),
        }
    }
}

impl Outcome {
    const ALL: [Self; 5] =
        [Self::Pending, Self::Promoted, Self::Lossy, Self::Returned, Self::Abandoned];

    pub fn name(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Promoted => "promoted",
            Self::Lossy => "lossy",
            Self::Returned => "returned",
            Self::Abandoned => "abandoned",
        }
    }

    /// Whether it began an epoch.
    pub fn is_promotion(self) -> bool {
        matches!(self, Self::Promoted | Self::Lossy)
    }
}

impl fmt::Display for Failover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let values: Vec<_> = self.fields().map(|(_, value)| value).collect();
        f.write_str(&values.join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Option<Failover> {
        Failover::parse(&line.split(' ').collect::<Vec<_>>())
    }

    #[test]
    fn every_cause_and_outcome_is_read_back() {
        for (cause, outcome) in Cause::ALL.into_iter().zip(Outcome::ALL.into_iter().cycle()) {
            let line =
                format!("1700 14 {} {} 3 leader db1:1 [::1]:2", cause.name(), outcome.name());
            assert_eq!(parse(&line).unwrap().to_string(), line);
        }
    }

    #[test]
    fn a_later_release_is_understood_as_far_as_it_can_be() {
        let later = parse("1700 14 flood promoted 3 observer db1:1 db2:2 more").unwrap();
        assert_eq!(later.cause, Cause::Unseen);
        assert_eq!(parse("1700 14 gone promoted 3 observer db1:1"), None);
        assert_eq!(parse("1700 14 gone promoted 3 observer <b>:1 db2:2"), None);
    }
}
