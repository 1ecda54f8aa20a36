//! Host names, resolved off the loop.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};

use platform::channel::{Receiver, Sender, unbounded};
use platform::hash::HashMap;

use crate::{Waker, look_up, parse_address};

/// Resolves each name on a thread of its own, so a lookup that hangs delays no other name.
/// Requests for a name that is being resolved share that lookup, which bounds the threads.
#[derive(Debug)]
pub struct Resolver<Tag> {
    waker: Waker,
    waiting: HashMap<String, Vec<Tag>>,
    finished: Sender<(String, Resolution)>,
    outcomes: Receiver<(String, Resolution)>,
    ready: VecDeque<(Tag, Resolution)>,
}

/// What [`look_up`] gives for port 0.
type Resolution = Result<Vec<SocketAddr>, String>;

impl<Tag> Resolver<Tag> {
    pub fn new(waker: Waker) -> Self {
        let (finished, outcomes) = unbounded();
        Self { waker, waiting: HashMap::default(), finished, outcomes, ready: VecDeque::new() }
    }

    /// The answer comes from [`Resolver::poll_resolved`], with `tag`. That for an address comes at once.
    pub fn resolve(&mut self, host: &str, tag: Tag) {
        // A lookup that is over may be of any age, if nobody has polled since.
        self.collect_outcomes();
        if let Some(tags) = self.waiting.get_mut(host) {
            return tags.push(tag);
        }
        let resolution = match parse_address(host, 0) {
            Some(address) => Ok(vec![address]),
            None => match self.spawn_lookup(host.into()) {
                Ok(()) => return drop(self.waiting.insert(host.into(), vec![tag])),
                Err(error) => Err(format!("could not start a lookup: {error}")),
            },
        };
        self.ready.push_back((tag, resolution));
        self.waker.wake();
    }

    /// Gives the IPv4 addresses first.
    #[deprecated = "use `poll_resolved`, which keeps the system's order and IPv6 scopes"]
    pub fn poll(&mut self) -> Option<(Tag, Result<Vec<IpAddr>, String>)> {
        let (tag, resolution) = self.poll_resolved()?;
        let addresses = resolution.map(|mut found| {
            found.sort_by_key(SocketAddr::is_ipv6);
            found.iter().map(SocketAddr::ip).collect()
        });
        Some((tag, addresses))
    }

    pub fn poll_resolved(&mut self) -> Option<(Tag, Resolution)> {
        self.collect_outcomes();
        self.ready.pop_front()
    }

    fn collect_outcomes(&mut self) {
        if !self.waiting.is_empty() {
            for (host, resolution) in self.outcomes.try_iter() {
                let tags = self.waiting.remove(&host).unwrap_or_default();
                self.ready.extend(tags.into_iter().map(|tag| (tag, resolution.clone())));
            }
        }
    }

    fn spawn_lookup(&self, host: String) -> io::Result<()> {
        let finished = self.finished.clone();
        let waker = self.waker.clone();
        let lookup = move || {
            let resolution = look_up(&host, 0).map_err(|error| error.to_string());
            if finished.send((host, resolution)).is_ok() {
                waker.wake();
            }
        };
        crate::spawn("resolver", lookup)
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::*;
    use crate::EventLoop;

    #[test]
    fn an_answer_that_nobody_has_collected_is_not_given_to_a_later_request() {
        let event_loop = EventLoop::new().unwrap();
        let mut resolver = Resolver::new(event_loop.handle().waker());
        resolver.waiting.insert("localhost".into(), vec!["earlier"]);
        resolver.finished.send(("localhost".into(), Err("outdated".into()))).unwrap();
        resolver.resolve("localhost", "later");
        assert_eq!(resolver.poll_resolved(), Some(("earlier", Err("outdated".into()))));
        assert!(resolver.poll_resolved().is_none_or(|(_, addresses)| addresses.is_ok()));
    }

    #[test]
    fn every_request_for_a_name_is_answered() {
        let mut event_loop = EventLoop::new().unwrap();
        let mut resolver = Resolver::new(event_loop.handle().waker());
        for (tag, host) in ["::1", "localhost", "localhost"].into_iter().enumerate() {
            resolver.resolve(host, tag);
        }
        let mut answered = Vec::new();
        let deadline = Instant::now() + Duration::from_secs(30);
        while answered.len() < 3 && Instant::now() < deadline {
            event_loop.wait(Duration::from_secs(1), &mut Vec::new()).unwrap();
            while let Some((tag, addresses)) = resolver.poll_resolved() {
                assert!(addresses.unwrap()[0].ip().is_loopback());
                answered.push(tag);
            }
        }
        assert_eq!(answered, [0, 1, 2]);
    }
}
