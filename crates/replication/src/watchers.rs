//! The Sentinels whose hellos pass through this server. `INFO` lists them, so that a Sentinel can
//! tell when an address that it knows has gone to another group's server.

use std::time::{Duration, Instant};

use crate::ReplId;

#[derive(Debug, Default)]
pub(crate) struct Watchers(Vec<Watcher>);

#[derive(Debug)]
pub(crate) struct Watcher {
    pub(crate) id: ReplId,
    pub(crate) group: String,
    heard_at: Instant,
}

/// Three hellos.
const LIFETIME: Duration = Duration::from_secs(6);
/// Anyone who may publish can make one up.
const MAX_WATCHERS: usize = 16;

impl Watchers {
    pub(crate) fn handle_hello(&mut self, now: Instant, message: &[u8]) {
        let fields: Vec<_> = message.splitn(9, |&byte| byte == b',').collect();
        let [_, _, id, _, group, _, _, _] = fields[..] else { return };
        let (Some(id), group) = (ReplId::parse(id), resp_codec::info_word(group)) else { return };
        self.0.retain(|old| now < old.heard_at + LIFETIME && (old.id, &old.group) != (id, &group));
        if self.0.len() < MAX_WATCHERS {
            self.0.push(Watcher { id, group, heard_at: now });
        }
    }

    pub(crate) fn current(&self, now: Instant) -> impl Iterator<Item = &Watcher> {
        self.0.iter().filter(move |watcher| now < watcher.heard_at + LIFETIME)
    }
}
