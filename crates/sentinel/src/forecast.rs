//! What a Sentinel expects of a failover.

use resp_codec::ReplyBuf;

use crate::Address;

/// The reply of `SENTINEL CHECK`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Forecast {
    /// This Sentinel would stand for election.
    pub(crate) stands: bool,
    /// The replicas that it might choose.
    pub(crate) candidates: Vec<Address>,
    /// Any one of these stops a failover.
    pub(crate) obstacles: Vec<Obstacle>,
    /// What is wrong, and would not stop it.
    pub(crate) warnings: Vec<Finding>,
    pub(crate) unverified: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Obstacle {
    pub summary: Finding,
    /// What each member adds to it.
    pub details: Vec<Finding>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Finding {
    pub fault: Fault,
    /// Whole sentences, with the cure. It holds no figure that changes while the fault stays.
    pub text: String,
}

/// Whether an operator has to step in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fault {
    /// A sound group goes through this state, as when a replica restarts.
    Passing,
    /// A group that is still being started may look like this.
    Likely,
    Certain,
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

    pub(crate) fn block(&mut self, summary: Finding, details: Vec<Finding>) {
        self.obstacles.push(Obstacle { summary, details });
    }
}

impl Obstacle {
    pub fn findings(&self) -> impl Iterator<Item = &Finding> {
        [&self.summary].into_iter().chain(&self.details)
    }
}

impl Fault {
    pub fn says(self, text: impl Into<String>) -> Finding {
        Finding { fault: self, text: text.into() }
    }
}
