//! Host names, resolved off the loop.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{IpAddr, ToSocketAddrs};

use crossbeam_channel::{Receiver, Sender, unbounded};

use crate::Waker;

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

/// At least one address, IPv4 first; or why there is none.
type Resolution = Result<Vec<IpAddr>, String>;

impl<Tag> Resolver<Tag> {
    pub fn new(waker: Waker) -> Self {
        let (finished, outcomes) = unbounded();
        Self { waker, waiting: HashMap::new(), finished, outcomes, ready: VecDeque::new() }
    }

    /// The answer comes from [`Resolver::poll`], with `tag`. That for an address comes at once.
    pub fn resolve(&mut self, host: &str, tag: Tag) {
        if let Some(tags) = self.waiting.get_mut(host) {
            return tags.push(tag);
        }
        let resolution = match host.parse() {
            Ok(address) => Ok(vec![address]),
            Err(_) => match self.spawn_lookup(host.into()) {
                Ok(()) => return drop(self.waiting.insert(host.into(), vec![tag])),
                Err(error) => Err(format!("could not start a lookup: {error}")),
            },
        };
        self.ready.push_back((tag, resolution));
        self.waker.wake();
    }

    pub fn poll(&mut self) -> Option<(Tag, Resolution)> {
        if !self.waiting.is_empty() {
            for (host, resolution) in self.outcomes.try_iter() {
                let tags = self.waiting.remove(&host).unwrap_or_default();
                self.ready.extend(tags.into_iter().map(|tag| (tag, resolution.clone())));
            }
        }
        self.ready.pop_front()
    }

    fn spawn_lookup(&self, host: String) -> io::Result<()> {
        let (finished, waker) = (self.finished.clone(), self.waker.clone());
        let lookup = move || {
            let resolution = look_up(&host);
            if finished.send((host, resolution)).is_ok() {
                waker.wake();
            }
        };
        crate::spawn("resolver", lookup)
    }
}

fn look_up(host: &str) -> Resolution {
    let found = (host, 0).to_socket_addrs().map_err(|error| error.to_string())?;
    let mut addresses: Vec<_> = found.map(|address| address.ip()).collect();
    addresses.sort_by_key(IpAddr::is_ipv6);
    if addresses.is_empty() { Err("the name has no address".into()) } else { Ok(addresses) }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::*;
    use crate::EventLoop;

    #[test]
    fn every_request_for_a_name_is_answered() {
        let mut event_loop = EventLoop::new().unwrap();
        let mut resolver = Resolver::new(event_loop.handle().waker());
        for (tag, host) in ["::1", "localhost", "localhost"].into_iter().enumerate() {
            resolver.resolve(host, tag);
        }
        let (mut answered, deadline) = (Vec::new(), Instant::now() + Duration::from_secs(30));
        while answered.len() < 3 && Instant::now() < deadline {
            event_loop.wait(Duration::from_secs(1), &mut Vec::new()).unwrap();
            while let Some((tag, addresses)) = resolver.poll() {
                assert!(addresses.unwrap()[0].is_loopback());
                answered.push(tag);
            }
        }
        assert_eq!(answered, [0, 1, 2]);
    }
}
