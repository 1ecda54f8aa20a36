//! What goes wrong, and what operators do meanwhile.

use crate::network::{Event, Host, PORT, ip_of};
use crate::referee::Verdict;
use crate::world::World;

impl World {
    /// Faults come in bursts, so that they fall inside failovers as well as between them.
    pub fn inject_fault(&mut self) -> Verdict {
        let longest_ms = [20, 300, 1500, 3000][self.net.rng.usize(..4)];
        let next_ms = self.net.now_ms + self.net.rng.u64(1..longest_ms);
        self.net.schedule(next_ms, Event::Fault);
        let primary = self
            .servers
            .iter()
            .position(|(server, _)| server.as_ref().is_some_and(|it| it.machine.is_primary()));
        let host = primary
            .filter(|_| self.net.rng.u8(..3) == 0)
            .unwrap_or(self.net.rng.usize(self.hosts()));
        match self.net.rng.u8(..22) {
            0..4 => self.crash(host),
            4..8 => self
                .hosts()
                .filter(|_| self.net.rng.bool())
                .collect::<Vec<_>>()
                .into_iter()
                .try_for_each(|host| self.boot(host))?,
            8..11 => self.partition(host),
            11..13 => {
                self.note(host, "has its network mended, as has everyone");
                self.net.cuts.clear();
            }
            13 => {
                self.note(host, "has connections reset");
                for socket in self.net.open_sockets(host) {
                    if self.net.rng.bool() {
                        self.net.reset(socket);
                    }
                }
            }
            14 => {
                self.net.max_delay_ms = [1, 3, 30, 200][self.net.rng.usize(..4)];
                self.note(
                    host,
                    &format!("sees delays of up to {} ms, as does everyone", self.net.max_delay_ms),
                );
            }
            15 => self.toggle_pauses(host)?,
            16 | 17 => self.administer(primary),
            _ => self.meddle(),
        }
        self.net.retransmit();
        self.hosts().try_for_each(|host| self.advance(host))
    }

    pub fn crash(&mut self, host: Host) {
        self.note(host, "crashes");
        self.net.open_sockets(host).into_iter().for_each(|socket| self.net.close(socket));
        self.net.paused.remove(&host);
        self.referee.handle_crash(host);
        let loses_disk = self.net.rng.u8(..4) == 0;
        if let Some((server, disk)) = self.servers.get_mut(host) {
            if let Some(server) = server.take().filter(|_| self.has_quorum && self.net.rng.bool()) {
                server.save(disk);
                disk.memory = server.machine.sealed_memory().or(disk.memory.take());
            }
            if loses_disk {
                (disk.snapshot, disk.provenance, disk.mark) = (None, None, None);
                let is_replaced =
                    self.has_quorum && !std::mem::replace(&mut self.has_replaced_server, true);
                disk.memory.take_if(|_| is_replaced);
                self.note(
                    host,
                    if is_replaced { "is replaced by a blank server" } else { "loses its data" },
                );
            }
            return;
        }
        let (watcher, disk) = &mut self.watchers[host - self.servers.len()];
        *watcher = None;
        if loses_disk && self.allows_lawlessness {
            disk.lines = self.original_lines.clone();
            self.referee.are_sentinels_lawless = true;
            self.note(host, "loses its state");
        }
    }

    /// Cuts a host and a few others off from the rest, in one direction or both.
    fn partition(&mut self, host: Host) {
        let (island, rest): (Vec<_>, Vec<_>) =
            self.hosts().partition(|&other| other == host || self.net.rng.u8(..4) == 0);
        let (outwards, inwards) =
            [(true, true), (true, true), (true, false), (false, true)][self.net.rng.usize(..4)];
        for (&inside, &outside) in
            island.iter().flat_map(|inside| rest.iter().map(move |outside| (inside, outside)))
        {
            self.net.cuts.extend(
                outwards
                    .then_some((inside, outside))
                    .into_iter()
                    .chain(inwards.then_some((outside, inside))),
            );
        }
        self.note(
            host,
            &format!("is cut off, with {island:?}; outwards: {outwards}, inwards: {inwards}"),
        );
    }

    fn toggle_pauses(&mut self, host: Host) -> Verdict {
        if let Some(paused) = self.net.paused.pop_first() {
            self.note(paused, "resumes");
            return self.advance(paused);
        }
        if self.is_running(host) {
            self.note(host, "pauses");
            self.net.paused.insert(host);
        }
        Ok(())
    }

    /// Gives a server of a quorum a command, none of which may cost a write.
    fn administer(&mut self, primary: Option<Host>) {
        let other = self.net.rng.usize(..self.servers.len());
        let Some(primary) =
            primary.filter(|host| self.has_quorum && !self.net.paused.contains(host))
        else {
            return;
        };
        match self.net.rng.u8(..4) {
            0 => self.command_server(primary, "FAILOVER TIMEOUT 500"),
            1 if !self.net.paused.contains(&other)
                && !self.field(other, "quorum_group").is_empty() =>
            {
                self.command_server(other, "SLAVEOF NO ONE")
            }
            _ => self.command_server(primary, &format!("QUORUM REMOVE {}:{PORT}", ip_of(other))),
        }
    }

    /// Troubles a Sentinel, or gives it a command.
    fn meddle(&mut self) {
        let (index, choice) = (self.net.rng.usize(..self.watchers.len()), self.net.rng.u8(..6));
        let host = self.servers.len() + index;
        let (Some(watcher), disk) = &mut self.watchers[index] else { return };
        let text = match choice {
            _ if self.net.paused.contains(&host) => return,
            0 => {
                disk.is_failing = !disk.is_failing;
                format!("has a disk that fails: {}", disk.is_failing)
            }
            1 => {
                watcher.skew_ms += self.net.rng.u64(..20_000);
                format!("has its clock step to {} ms ahead", watcher.skew_ms)
            }
            _ => {
                let commands = [
                    "FLUSHCONFIG",
                    "SET g down-after-milliseconds 700",
                    "RESET g",
                    "FAILOVER g",
                    "FAILOVER g",
                ];
                let command =
                    self.net.rng.usize(..if self.allows_lawlessness { commands.len() } else { 2 });
                self.referee.are_sentinels_lawless |= command >= 2;
                let error = watcher.command(&format!("SENTINEL {}", commands[command]), &self.net);
                format!("is told {}: {}", commands[command], error.as_deref().unwrap_or("OK"))
            }
        };
        self.note(host, &text);
    }
}
