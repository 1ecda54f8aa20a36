//! One run: a calm start, a time of faults, and the recovery.

use std::collections::BTreeSet;

use fastrand::Rng;
use replication::{Address, LinkState};

use crate::ledger::Ledger;
use crate::network::{Event, Host, Network, PORT, Socket, host_at, ip_of};
use crate::referee::{Referee, Verdict};
use crate::server::Server;
use crate::storage;
use crate::watcher::{self, News, Watcher};

pub struct World {
    pub net: Network,
    /// A process that has crashed is `None`.
    pub servers: Vec<(Option<Server>, storage::Disk)>,
    pub watchers: Vec<(Option<Watcher>, watcher::Disk)>,
    /// What an operator wrote for each Sentinel.
    pub original_lines: Vec<String>,
    pub allows_lawlessness: bool,
    pub referee: Referee,
    pub ledger: Ledger,
    pub has_quorum: bool,
    /// Two blank servers can found a group of their own, so a run replaces only one.
    pub has_replaced_server: bool,
    pub timeline: Vec<String>,
    wake_times: Vec<u64>,
    is_healed: bool,
}

/// Enough for the Sentinels to find each other and the replicas.
const CALM_MS: u64 = 3_000;
const FAULTY_MS: u64 = 20_000;
/// Several times the longest wait of any rule: that for a replica that has turned primary.
const RECOVERY_MS: u64 = 45_000;

impl World {
    pub fn new(seed: u64, has_quorum: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (server_count, sentinel_count) = (
            if has_quorum { [3, 3, 3, 4, 5][rng.usize(..5)] } else { rng.usize(2..=4) },
            [3, 3, 3, 4, 5][rng.usize(..5)],
        );
        let original_lines = vec![
            format!(
                "sentinel monitor g {} {PORT} {}",
                ip_of(0),
                rng.usize(1..=sentinel_count / 2 + 1)
            ),
            format!("sentinel down-after-milliseconds g {}", [500, 1000, 2000][rng.usize(..3)]),
            format!("sentinel parallel-syncs g {}", rng.usize(1..=2)),
        ];
        let syncs_every_write = has_quorum && rng.bool();
        let mut server_disk = |host| storage::Disk {
            primary: (host != 0).then(|| Address { host: ip_of(0).to_string(), port: PORT }),
            priority: [100, 100, 10][rng.usize(..3)],
            has_quorum,
            syncs_every_write,
            ..Default::default()
        };
        Self {
            servers: (0..server_count).map(|host| (None, server_disk(host))).collect(),
            watchers: (0..sentinel_count)
                .map(|_| (None, watcher::Disk { lines: original_lines.clone(), is_failing: false }))
                .collect(),
            original_lines,
            allows_lawlessness: rng.u8(..3) == 0,
            net: Network::new(rng),
            referee: Referee::new(sentinel_count),
            timeline: Vec::new(),
            ledger: Ledger::default(),
            has_quorum,
            has_replaced_server: false,
            wake_times: vec![u64::MAX; server_count + sentinel_count],
            is_healed: false,
        }
    }

    pub fn run(&mut self) -> Verdict {
        self.hosts().try_for_each(|host| self.boot(host))?;
        for (at_ms, event) in
            [(0, Event::Write), (CALM_MS, Event::Fault), (CALM_MS + FAULTY_MS, Event::Heal)]
        {
            self.net.schedule(at_ms, event);
        }
        let mut calm_inspections = 0;
        // Twice in a row, so that what was on its way has arrived.
        while calm_inspections < 2 {
            match self.net.next_event() {
                Event::Arrival(socket) => self.deliver(socket)?,
                Event::Wake(host) if self.wake_times[host] <= self.net.now_ms => {
                    self.wake_times[host] = u64::MAX;
                    self.advance(host)?;
                }
                Event::Wake(_) => {}
                Event::Write => self.write()?,
                Event::Fault if self.is_healed => {}
                Event::Fault => self.inject_fault()?,
                Event::Heal => self.heal()?,
                Event::Inspect => {
                    self.rescue()?;
                    if self.net.now_ms == CALM_MS + FAULTY_MS + RECOVERY_MS / 3 {
                        self.reintroduce_group()?;
                    }
                    self.net.schedule(self.net.now_ms + 1000, Event::Inspect);
                    calm_inspections = match self.check_settled() {
                        Ok(()) => calm_inspections + 1,
                        Err(cause) if self.net.now_ms > CALM_MS + FAULTY_MS + RECOVERY_MS => {
                            self.note_servers();
                            return Err(cause);
                        }
                        Err(_) => 0,
                    };
                }
            }
        }
        Ok(())
    }

    pub fn hosts(&self) -> std::ops::Range<Host> {
        0..self.servers.len() + self.watchers.len()
    }

    pub fn note(&mut self, host: Host, text: &str) {
        let kind = if host < self.servers.len() { "server" } else { "Sentinel" };
        self.timeline.push(format!("{:>6} {kind} {host}: {text}", self.net.now_ms));
    }

    fn note_servers(&mut self) {
        let names = [
            "master_host",
            "master_link_status",
            "master_repl_offset",
            "repl_data_stale",
            "quorum_status",
            "quorum_id",
            "quorum_vouches",
            "quorum_epoch",
            "quorum_promised",
            "quorum_voters",
        ];
        for host in 0..self.servers.len() {
            let fields = names.map(|name| self.field(host, name));
            self.note(host, &format!("ends with {}", fields.join(" ")));
        }
    }

    pub fn watcher(&mut self, host: Host) -> Option<&mut (Option<Watcher>, watcher::Disk)> {
        self.watchers.get_mut(host.checked_sub(self.servers.len())?)
    }

    pub fn is_running(&mut self, host: Host) -> bool {
        self.watcher(host)
            .map(|(watcher, _)| watcher.is_some())
            .unwrap_or_else(|| self.servers[host].0.is_some())
    }

    /// Does nothing to a process that is running.
    pub fn boot(&mut self, host: Host) -> Verdict {
        if self.is_running(host) {
            return Ok(());
        }
        self.note(host, "starts");
        if let Some((server, disk)) = self.servers.get_mut(host) {
            self.referee.handle_boot(
                host,
                disk.snapshot.and_then(|(_, position)| position).map(|position| position.id),
            );
            *server = Some(Server::boot(host, disk, &mut self.net));
        } else {
            let (watcher, disk) = &mut self.watchers[host - self.servers.len()];
            *watcher = Some(Watcher::boot(host, disk, &mut self.net));
        }
        self.advance(host)
    }

    /// Lets a process do what is due, and checks the rules.
    pub fn advance(&mut self, host: Host) -> Verdict {
        if self.net.paused.contains(&host) {
            return Ok(());
        }
        let mut wake_at_ms = None;
        if let Some((Some(server), disk)) = self.servers.get_mut(host) {
            self.referee.check_server(host, server)?;
            wake_at_ms = server.advance(disk, &mut self.net);
            for reply in server.sent.drain(..).filter(|_| self.has_quorum) {
                self.ledger.check_reply(host, reply)?;
            }
            self.referee.check_server(host, server)?;
        } else if let Some((Some(watcher), disk)) =
            host.checked_sub(self.servers.len()).map(|index| &mut self.watchers[index])
        {
            wake_at_ms = watcher.advance(disk, &mut self.net);
            for news in std::mem::take(&mut watcher.news) {
                self.timeline.extend(match &news {
                    News::Event(channel, message) => {
                        Some(format!("{:>6} Sentinel {host}: {channel} {message}", self.net.now_ms))
                    }
                    News::Log(text) => {
                        Some(format!("{:>6} Sentinel {host}: {text}", self.net.now_ms))
                    }
                    _ => None,
                });
                self.referee.check_news(self.net.now_ms, host, watcher, &news)?;
            }
        }
        if let Some(at_ms) = wake_at_ms.filter(|&at_ms| at_ms < self.wake_times[host]) {
            self.wake_times[host] = at_ms;
            self.net.schedule(at_ms, Event::Wake(host));
        }
        Ok(())
    }

    fn deliver(&mut self, socket: Socket) -> Verdict {
        let Some(packet) = self.net.receive(socket) else { return Ok(()) };
        let host = self.net.host_of(socket);
        match (self.servers.get_mut(host), packet) {
            (Some((Some(server), disk)), packet) => {
                server.handle(socket, packet, disk, &mut self.net)
            }
            (Some(_), _) => self.net.close(socket),
            (None, packet) => match &mut self.watchers[host - self.servers.len()].0 {
                Some(watcher) => watcher.handle(socket, packet, &mut self.net),
                None => self.net.close(socket),
            },
        }
        self.advance(host)
    }

    /// Every server gets a read, or a write if it thinks it is a primary, and any may save.
    fn write(&mut self) -> Verdict {
        let next_ms = self.net.now_ms + self.net.rng.u64(1..600);
        self.net.schedule(next_ms, Event::Write);
        for host in 0..self.servers.len() {
            let (Some(server), disk) = &mut self.servers[host] else { continue };
            if self.net.paused.contains(&host) || self.is_healed {
                continue;
            }
            let before = server.data;
            server.serve_client(
                (self.net.rng.u8(..4) != 0).then(|| self.net.rng.u64(1..)),
                self.ledger.shown(),
            );
            if server.data != before {
                self.ledger.handle_write(before, server.data);
            }
            if self.net.rng.u8(..10) == 0 && !disk.syncs_every_write {
                server.save(disk);
            }
            self.advance(host)?;
        }
        Ok(())
    }

    fn heal(&mut self) -> Verdict {
        self.timeline.push(format!("{:>6} everything heals", self.net.now_ms));
        self.is_healed = true;
        self.net.cuts.clear();
        self.net.paused.clear();
        self.net.max_delay_ms = self.net.max_delay_ms.min(30);
        self.net.retransmit();
        self.watchers.iter_mut().for_each(|(_, disk)| disk.is_failing = false);
        self.net.schedule(self.net.now_ms + 1000, Event::Inspect);
        self.hosts().try_for_each(|host| self.boot(host).and_then(|()| self.advance(host)))
    }

    /// Whether lost state and `RESET` have left what cannot be told from several groups: Sentinels
    /// that name different primaries have forgotten each other, and have no server to meet on but
    /// one that they warned of as a stranger.
    pub fn has_split(&self) -> bool {
        let host_of = |address: &sentinel::Address| host_at(&address.host.to_string());
        let watchers = self.watchers.iter().flat_map(|(watcher, _)| watcher);
        let views: Vec<_> = watchers
            .zip(self.servers.len()..)
            .map(|(watcher, host)| {
                let group = watcher.machine.config().groups.remove(0);
                let replicas = group.replicas.iter().map(host_of);
                let mut known: BTreeSet<_> =
                    replicas.filter(|it| !watcher.strangers.contains(it)).collect();
                known.extend(group.sentinels.iter().map(|(address, _)| host_of(address)));
                known.extend([host, host_of(&group.primary)]);
                (group.primary, known)
            })
            .collect();
        let pairs = views.iter().flat_map(|one| views.iter().map(move |other| (one, other)));
        let mut rivals = pairs.filter(|(one, other)| one.0 != other.0).peekable();
        self.referee.are_sentinels_lawless
            && rivals.peek().is_some()
            && rivals.all(|(one, other)| one.1.is_disjoint(&other.1))
    }

    /// One primary, which everyone names and follows. A server that every Sentinel was made to
    /// forget while it was away is no longer in the group.
    fn check_settled(&self) -> Verdict {
        let groups: Vec<_> = self
            .watchers
            .iter()
            .flat_map(|(watcher, _)| watcher)
            .map(|watcher| watcher.machine.config().groups.remove(0))
            .collect();
        let host_of = |address: &sentinel::Address| host_at(&address.host.to_string());
        let named: BTreeSet<_> = groups.iter().map(|group| host_of(&group.primary)).collect();
        if self.has_split() {
            return Ok(());
        }
        let (Some(&host), 1) = (named.first(), named.len()) else {
            return Err(format!("the Sentinels name servers {named:?}"));
        };
        let server = |host: Host| self.servers[host].0.as_ref().expect("all have been restarted");
        if !server(host).machine.is_primary() || server(host).machine.unavailability().is_some() {
            return Err(format!("server {host} is named, and is no working primary"));
        }
        self.ledger.check_survivor(host, server(host).data)?;
        let known: BTreeSet<_> =
            groups.iter().flat_map(|group| &group.replicas).map(host_of).collect();
        for other in (0..self.servers.len()).filter(|other| {
            *other != host && (known.contains(other) || !self.referee.are_sentinels_lawless)
        }) {
            let machine = &server(other).machine;
            let follows = machine.primary().is_some_and(|address| host_at(&address.host) == host);
            if !follows
                || machine.link_state() != Some(LinkState::Connected)
                || server(other).data != server(host).data
            {
                return Err(format!("server {other} is no copy of server {host}"));
            }
        }
        Ok(())
    }
}
