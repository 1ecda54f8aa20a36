//! What a group adds to the metrics, and how its members are logged in to.

use std::sync::Arc;

use super::Group;
use crate::context::Context;
use crate::link::Access;
use crate::{Address, Answer, Time};

impl Group {
    /// A line like those of `INFO`, from what is known already. It asks no member anything.
    pub fn figures(&self, cx: &Context) -> String {
        let is_up = self.servers.primary().down_since.is_none();
        let would_succeed = is_up && self.forecast(Time::LONG_AGO, cx).obstacles.is_empty();
        let has_quorum = !matches!(self.check_quorum(Time::LONG_AGO, cx), Answer::Error(_));
        let replicas = self.servers.replicas().iter().filter(|it| it.down_since.is_none());
        let others = self.sentinels.iter().filter(|it| it.down_since.is_none());
        let counts = &self.chronicle.counts;
        let mut figures = vec![
            ("up", u64::from(is_up)),
            ("would_succeed", would_succeed.into()),
            ("ckquorum", has_quorum.into()),
            ("ok_slaves", replicas.count() as u64),
            ("ok_sentinels", 1 + others.count() as u64),
            ("epoch", self.config_epoch.0),
            ("failovers", counts.promotions),
            ("unplanned", counts.unplanned),
            ("abandoned", counts.abandoned),
        ];
        if let Some(last) = self.chronicle.past.iter().rfind(|it| it.outcome.is_promotion()) {
            figures.extend([("last_began_ms", last.began_unix_ms), ("last_ms", last.duration_ms)]);
        }
        let parts = figures.into_iter().map(|(name, value)| format!(",{name}={value}"));
        self.summary(cx) + &parts.collect::<String>()
    }

    /// Each member as clients are told its address, with the login that this Sentinel uses there.
    pub fn accesses(&self, cx: &Context) -> Vec<(Address, Arc<Access>)> {
        let servers = self.servers.iter().map(|it| (&it.address, self.access.clone()));
        let sentinels = self.sentinels.iter().map(|it| (&it.address, cx.sentinel_access()));
        servers.chain(sentinels).map(|(address, access)| (cx.announced(address), access)).collect()
    }
}
