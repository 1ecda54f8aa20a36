//! The replicas that are members of a quorum.

use std::time::{Duration, Instant};

use super::{Downstream, Replica};
use crate::action::Actions;
use crate::consensus::Follower;
use crate::streak::Streak;
use crate::{ConnectionId, ReplId};

/// A replica that is refused asks again every second. After this long, it has given up.
const CONTEST_LIFETIME: Duration = Duration::from_secs(3);

impl Downstream {
    pub(crate) fn followers(&self) -> Vec<Follower<'_>> {
        self.replicas.iter().filter_map(Replica::as_follower).collect()
    }

    /// The other process that is attached with an applicant's ID, and since when that is contested.
    pub(crate) fn contest(
        &mut self,
        now: Instant,
        applicant: ConnectionId,
        id: ReplId,
    ) -> Option<(Follower<'_>, Instant)> {
        let process = self.introduction(applicant).node;
        let is_holder = |it: &&mut Replica| it.member() == Some(id) && it.node() != process;
        let holder = self.replicas.iter_mut().find(is_holder)?;
        let ongoing = holder.contested.filter(|streak| now < streak.last_at + CONTEST_LIFETIME);
        let streak = Streak::extend(ongoing, now);
        holder.contested = Some(streak);
        Some((holder.as_follower()?, streak.since))
    }

    pub(crate) fn drop_member(&mut self, id: ReplId, actions: &mut Actions) {
        self.drop_where(actions, |replica| {
            (replica.member() == Some(id)).then(|| "it has connected again".to_owned())
        });
    }

    /// They would skip the records that they do not understand.
    pub(crate) fn drop_below_level(&mut self, level: u32, actions: &mut Actions) {
        self.drop_where(actions, |replica| {
            let is_too_old = replica.as_follower().is_some_and(|it| it.level < level);
            is_too_old.then(|| format!("it does not speak protocol level {level}"))
        });
    }

    /// Reports that a newcomer has been told that it will not vote.
    pub(crate) fn welcome(&mut self, id: ReplId) {
        for replica in self.replicas.iter_mut().filter(|it| it.member() == Some(id)) {
            replica.newcomer_since = None;
        }
    }
}
