//! Whether this Sentinel could replace the primary, if it died now.
//!
//! The rules are those of `election` and `selection`, applied to what the members have said and to
//! what `rehearsal` and `canvass` have tried.

mod sentinels;
mod servers;

use resp_codec::ReplyBuf;

use super::Group;
use crate::context::Context;
use crate::{Address, Time};

/// The reply of `SENTINEL CHECK`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Forecast {
    /// This Sentinel would stand for election.
    stands: bool,
    /// The replicas that it might choose.
    candidates: Vec<Address>,
    /// Any one of these stops a failover.
    pub(super) obstacles: Vec<Obstacle>,
    /// What is wrong, and would not stop it.
    pub(super) warnings: Vec<Finding>,
    unverified: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Obstacle {
    pub summary: Finding,
    /// What each member adds to it.
    pub details: Vec<Finding>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Finding {
    pub fault: Fault,
    /// Whole sentences, with the cure. It holds no figure that changes while the fault stays.
    pub text: String,
}

/// Whether an operator has to step in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    /// A sound group goes through this state, as when a replica restarts.
    Passing,
    /// A group that is still being started may look like this.
    Likely,
    Certain,
}

impl Group {
    /// A member that has not answered since `since` is not counted on.
    pub(super) fn forecast(&self, since: Time, cx: &Context) -> Forecast {
        let mut forecast = Forecast { stands: self.may_stand(cx), ..Forecast::default() };
        self.forecast_election(since, &mut forecast, cx);
        self.forecast_promotion(since, &mut forecast, cx);
        forecast
    }
}

impl Forecast {
    pub(crate) fn write(&self, reply: &mut ReplyBuf) {
        let obstacles: Vec<_> = self.obstacles.iter().flat_map(Obstacle::findings).collect();
        reply.map(5);
        reply.bulk("stands");
        reply.bulk(if self.stands { "yes" } else { "no" });
        reply.bulk("candidates");
        reply.bulks(self.candidates.iter().map(Address::to_string));
        reply.bulk("obstacles");
        reply.bulks(obstacles.iter().map(|finding| &finding.text));
        reply.bulk("warnings");
        reply.bulks(self.warnings.iter().map(|finding| &finding.text));
        reply.bulk("unverified");
        reply.bulks(&self.unverified);
    }

    fn block(&mut self, summary: Finding, details: Vec<Finding>) {
        self.obstacles.push(Obstacle { summary, details });
    }
}

impl Obstacle {
    pub fn findings(&self) -> impl Iterator<Item = &Finding> {
        [&self.summary].into_iter().chain(&self.details)
    }
}

impl Fault {
    fn says(self, text: impl Into<String>) -> Finding {
        Finding { fault: self, text: text.into() }
    }
}
