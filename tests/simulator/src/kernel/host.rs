//! A machine: an address, a disk and a wall clock.

use std::net::{IpAddr, Ipv4Addr};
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
    /// The usual time that its packets take, each way.
    pub latency: Duration,
    pub bytes_per_second: u64,
}

impl Host {
    pub const USUAL_LATENCY: Duration = Duration::from_micros(200);
    pub const USUAL_BYTES_PER_SECOND: u64 = 1 << 30;
}

impl World {
    pub fn add_host(&mut self) -> HostId {
        let id = self.hosts.len();
        self.hosts.push(Host {
            ip: Ipv4Addr::new(10, 0, 0, id as u8 + 1).into(),
            disk: Disk::default(),
            has_power: true,
            clock_error_ms: 0,
            latency: Host::USUAL_LATENCY,
            bytes_per_second: Host::USUAL_BYTES_PER_SECOND,
        });
        id
    }

    /// Its processes end, its connections go silent, and its disk forgets some of what was not synced.
    pub fn cut_power(&mut self, host: HostId) {
        self.hosts[host].has_power = false;
        self.network.forget_sockets_of(host);
        for process in 0..self.processes.len() {
            if self.processes[process].host == host {
                self.end_process(process, ProcessState::Killed);
            }
        }
        self.hosts[host].disk.lose_power(&mut self.rng);
    }

    pub(super) fn host_at(&self, ip: IpAddr) -> Option<HostId> {
        self.hosts.iter().position(|host| host.ip == ip)
    }
}
