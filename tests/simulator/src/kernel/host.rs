//! A machine: an address, a disk and a wall clock.

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::time::Duration;

use super::disk::Disk;
use super::{ProcessState, World};

pub type HostId = usize;

pub struct Host {
    pub ip: IpAddr,
    pub disk: Disk,
    pub has_power: bool,
    /// How far its wall clock is ahead.
    pub clock_error_ms: i64,
    pub link: Link,
    /// What its link is like while nothing is wrong with it.
    pub usual_link: Link,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Link {
    /// The usual time that a packet takes, each way.
    pub latency: Duration,
    /// For each connection.
    pub bytes_per_second: u64,
}

impl Link {
    pub const NEAR: Self = Self { latency: Duration::from_micros(200), bytes_per_second: 1 << 30 };
}

impl Host {
    pub fn move_away(&mut self, bytes_per_second: u64) {
        self.usual_link = Link { latency: Duration::from_millis(3), bytes_per_second };
        self.link = self.usual_link;
    }

    pub fn is_far(&self) -> bool {
        self.usual_link != Link::NEAR
    }
}

impl World {
    pub fn add_host(&mut self) -> HostId {
        let id = self.hosts.len();
        self.hosts.push(Host {
            ip: Ipv4Addr::new(10, 0, 0, id as u8 + 1).into(),
            disk: Disk::default(),
            has_power: true,
            clock_error_ms: 0,
            link: Link::NEAR,
            usual_link: Link::NEAR,
        });
        id
    }

    /// Its processes end, its connections go silent, and its disk forgets some of what was not synced.
    pub fn cut_power(&mut self, host: HostId) {
        self.hosts[host].has_power = false;
        self.network.forget_sockets_of(host);
        for process in 0..self.processes.len() {
            if self.processes[process].host == host {
                // What an earlier process wrote may not have been synced either.
                self.processes[process].lost_power = true;
                self.end_process(process, ProcessState::Killed);
            }
        }
        self.hosts[host].disk.lose_power(&mut self.rng);
    }

    /// The processes that work in it go on doing so.
    pub fn rename_folder(&mut self, host: HostId, from: &Path, to: &Path) {
        self.hosts[host].disk.rename_folder(from, to);
        for process in self.processes.iter_mut().filter(|process| process.host == host) {
            if let Ok(within) = process.working_folder.strip_prefix(from) {
                process.working_folder = to.components().chain(within.components()).collect();
            }
        }
    }

    pub(super) fn host_at(&self, ip: IpAddr) -> Option<HostId> {
        self.hosts.iter().position(|host| host.ip == ip)
    }
}
