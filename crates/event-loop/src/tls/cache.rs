//! Sessions that clients may resume. `rustls`'s own cache never expires one, and always has a size.

use std::collections::VecDeque;
use std::fmt;
use std::time::{Duration, Instant};

use platform::hash::HashMap;
use platform::sync::Mutex;
use rustls::server::StoresServerSessions;

#[derive(Debug, Clone, Copy)]
pub(super) struct CacheLimits {
    pub sessions: usize,
    pub lifetime: Duration,
}

pub(super) struct Cache {
    limits: CacheLimits,
    sessions: Mutex<Sessions>,
}

#[derive(Default)]
struct Sessions {
    by_id: HashMap<Vec<u8>, (Instant, Vec<u8>)>,
    /// Oldest first. Those that have been taken stay here, and count, until they reach the front.
    ids: VecDeque<Vec<u8>>,
}

impl Cache {
    pub fn new(limits: CacheLimits) -> Self {
        Self { limits, sessions: Mutex::default() }
    }

    fn is_fresh(&self, (since, _): &(Instant, Vec<u8>)) -> bool {
        platform::time::since(*since) < self.limits.lifetime
    }
}

impl StoresServerSessions for Cache {
    fn put(&self, id: Vec<u8>, session: Vec<u8>) -> bool {
        /// More than come in, so that the cache shrinks, but not so many that a handshake stalls.
        const MAX_DROPPED: usize = 16;
        let Sessions { by_id, ids } = &mut *self.sessions.lock();
        ids.push_back(id.clone());
        by_id.insert(id, (platform::time::now(), session));
        for _ in 0..MAX_DROPPED {
            let is_full = ids.len() > self.limits.sessions;
            let is_gone = |id: &mut Vec<u8>| by_id.get(id).is_none_or(|it| !self.is_fresh(it));
            let Some(id) = ids.pop_front_if(|id| is_full || is_gone(id)) else { break };
            by_id.remove(&id);
        }
        true
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        let sessions = self.sessions.lock();
        sessions.by_id.get(id).filter(|it| self.is_fresh(it)).map(|(_, session)| session.clone())
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        let taken = self.sessions.lock().by_id.remove(id);
        taken.filter(|it| self.is_fresh(it)).map(|(_, session)| session)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

/// Sessions hold keys.
impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("limits", &self.limits).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(sessions: usize, lifetime: Duration) -> Cache {
        let cache = Cache::new(CacheLimits { sessions, lifetime });
        (0..100).for_each(|id| assert!(cache.put(vec![id], vec![id])));
        cache
    }

    #[test]
    fn the_oldest_sessions_make_room_and_each_is_taken_once() {
        let cache = filled(2, Duration::MAX);
        assert_eq!([97, 98].map(|id| cache.get(&[id])), [None, Some(vec![98])]);
        assert_eq!([99, 99].map(|id| cache.take(&[id])), [Some(vec![99]), None]);
    }

    #[test]
    fn a_cache_without_a_size_is_bounded_by_the_lifetime() {
        assert_eq!(filled(usize::MAX, Duration::MAX).get(&[0]), Some(vec![0]));
        let cache = filled(usize::MAX, Duration::ZERO);
        assert_eq!(cache.get(&[99]), None);
        assert!(cache.sessions.lock().by_id.is_empty());
    }
}
