//! A client that keeps writing to whichever server the Sentinels name.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::{Client, Frame, Group, Node, Reply, wait_for, wait_until};

/// Adds 0, 1, 2 and so on to a set, each until it is acknowledged. Like an application's client,
/// it asks the Sentinels again only after an error.
pub struct SteadyWriter {
    is_stopped: Arc<AtomicBool>,
    count: Arc<AtomicU64>,
    thread: JoinHandle<Duration>,
}

pub struct Acknowledged {
    pub count: u64,
    pub longest_pause: Duration,
}

impl SteadyWriter {
    pub fn start(group: &Group) -> Self {
        Self::following(group.sentinels.iter().map(Node::address).collect())
    }

    pub fn following(sentinels: Vec<SocketAddr>) -> Self {
        let is_stopped = Arc::new(AtomicBool::new(false));
        let count = Arc::new(AtomicU64::new(0));
        let thread = thread::spawn({
            let is_stopped = Arc::clone(&is_stopped);
            let count = Arc::clone(&count);
            move || write(&sentinels, &is_stopped, &count)
        });
        let writer = Self { is_stopped, count, thread };
        writer.wait_for_progress();
        writer
    }

    #[track_caller]
    pub fn wait_for_progress(&self) {
        let target = self.count.load(Relaxed) + 50;
        wait_until("more writes are acknowledged", || self.count.load(Relaxed) >= target);
    }

    #[track_caller]
    pub fn stop(self) -> Acknowledged {
        self.wait_for_progress();
        self.is_stopped.store(true, Relaxed);
        let longest_pause = self.thread.join().expect("the writer ran");
        Acknowledged { count: self.count.load(Relaxed), longest_pause }
    }
}

impl Acknowledged {
    /// How many of the writes a server lacks.
    #[track_caller]
    pub fn missing_from(&self, server: &Node) -> u64 {
        let members = wait_for("the set is read", || {
            server.client().try_call("SMEMBERS steady").ok().filter(|it| it.as_error().is_none())
        });
        let is_acknowledged = |member: &&Frame| (member.int() as u64) < self.count;
        self.count - members.items().iter().filter(is_acknowledged).count() as u64
    }
}

/// Returns the longest time between two acknowledgements.
fn write(sentinels: &[SocketAddr], is_stopped: &AtomicBool, count: &AtomicU64) -> Duration {
    let mut primary = None;
    let mut acknowledged_at = Instant::now();
    let mut longest_pause = Duration::ZERO;
    while !is_stopped.load(Relaxed) {
        if primary.is_none() {
            primary = find_primary(sentinels[fastrand::usize(..sentinels.len())]).ok();
        }
        let request = format!("SADD steady {}", count.load(Relaxed));
        let reply = primary.as_mut().and_then(|client| client.try_call(request).ok());
        if reply.is_some_and(|reply| reply.as_error().is_none()) {
            count.fetch_add(1, Relaxed);
            longest_pause = longest_pause.max(acknowledged_at.elapsed());
            acknowledged_at = Instant::now();
        } else {
            primary = None;
        }
        thread::sleep(Duration::from_millis(1));
    }
    longest_pause
}

fn find_primary(sentinel: SocketAddr) -> io::Result<Client> {
    let request = ["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Group::NAME];
    let port = Client::try_connect(sentinel)?.try_call(request)?.items()[1].int() as u16;
    let mut client = Client::try_connect((Ipv4Addr::LOCALHOST, port).into())?;
    client.set_timeout(Duration::from_secs(5));
    Ok(client)
}
